"""Seeded random SimPy programs, each of which returns a trace of everything that it can observe.

A program is a function of the package that it is given, so stock SimPy and the native kernel run the very same one.
Delays come from a few small values, to make ties common.
"""

import heapq
import random
import re
from fractions import Fraction

import numpy as np

DELAYS = {
    "integer": [0, 0, 1, 1, 2, 3],
    "float": [0, 0.0, 0.1, 0.2, 0.3, 1, 1.5],
    "numpy": [0, 1, 0.5, np.float64(0.5), np.float64(1), np.int64(1), np.int64(2)],
    "fraction": [0, 1, Fraction(1, 3), Fraction(2, 3)],
    "huge": [0, 1, 2, 2**53 - 2, 2**70],
    "odd": [0, -0.0, 1, True, 0.5, 2, np.float32(0.1), float("inf"), float("nan")],
}


def show(value):
    """A value's type and text, without addresses."""
    return re.sub(r"0x[0-9a-f]+", "", f"{type(value).__name__} {value!r}")


class Forwarder:
    """Acts as a generator without being one."""

    def __init__(self, generator):
        self.send, self.throw, self.__name__ = generator.send, generator.throw, "forwarder"


class Program:
    def __init__(self, simpy, seed):
        self.simpy, self.random, self.trace = simpy, random.Random(seed), []
        self.pick = self.random.choice
        self.delays = DELAYS[self.pick(list(DELAYS))]
        # Half the programs keep to the kernel's own classes, and so to its quickest paths.
        self.meddles = seed % 2
        self.env = self.variant(simpy.Environment, "step", "schedule")(self.pick([0, 0, 0.0, -2, 5]))
        hooks = ("_do_put", "_do_get", "_trigger_put", "_trigger_get")
        kinds = (simpy.Resource, simpy.PriorityResource, simpy.PreemptiveResource)
        self.resources = [self.variant(kind, *hooks)(self.env, self.pick([1, 2])) for kind in kinds]
        kinds = (simpy.Store, simpy.PriorityStore, simpy.FilterStore)
        self.stores = [self.variant(kind, *hooks)(self.env, self.pick([1, 3, float("inf")])) for kind in kinds]
        self.tank = self.variant(simpy.Container, *hooks)(self.env, 6, self.pick([0, 2.5]))
        self.signals = [self.variant(simpy.Event, "succeed", "fail")(self.env) for _ in range(4)]
        self.processes = []
        self.actions = [self.sleep, self.use, self.use, self.hold, self.stock, self.fill, self.combine, self.signal]
        self.actions += [self.interrupt, self.spawn, self.look, self.misuse] + [self.meddle] * self.meddles

    def note(self, *seen):
        self.trace.append([show(each) for each in (self.env.now, *seen)])

    def logged(self, name, function):
        def wrapper(*args, **keywords):
            self.note(name, len(args), keywords)
            return function(*args, **keywords)

        return wrapper

    def variant(self, cls, *methods):
        """The class, or sometimes a subclass that records calls of one method."""
        if not self.meddles or self.random.random() < 0.7:
            return cls
        name = self.pick(methods)
        return type("Watched", (cls,), {name: self.logged(name, getattr(cls, name))})

    def timeout(self):
        return self.env.timeout(self.pick(self.delays), self.pick([None, "x", (1, 2)]))

    def start(self, steps):
        generator = self.life(len(self.processes), steps)
        maker = self.variant(self.simpy.Process, "_resume")
        self.processes.append(maker(self.env, Forwarder(generator) if self.random.random() < 0.1 else generator))
        return self.processes[-1]

    def life(self, name, steps):
        for _ in range(steps):
            action = self.pick(self.actions)
            try:
                self.note(name, action.__name__, (yield from action()))
            except self.simpy.Interrupt as interrupt:
                self.note(name, str(interrupt) if isinstance(interrupt.cause, int) else vars(interrupt.cause))
            except Exception as error:
                self.note(name, error, error.__cause__)
        if self.random.random() < 0.1:
            raise KeyError(name)
        return self.pick([None, name, (name,), StopIteration(name)])

    def sleep(self):
        return (yield self.timeout())

    def request(self, resource):
        if not isinstance(resource, self.simpy.PriorityResource):
            return resource.request()
        if self.random.random() < 0.5:
            return resource.request(self.pick([0, 1, -1]))
        return resource.request(priority=self.pick([0, 1, 0.5, Fraction(1, 2)]), preempt=self.pick([True, False]))

    def use(self):
        resource = self.pick(self.resources)
        with self.request(resource) as turn:
            got = yield turn if self.random.random() < 0.6 else turn | self.timeout()
            self.note(got, turn.triggered, turn.usage_since, turn.proc, resource.count, len(resource.queue))
            yield self.timeout()

    def hold(self):
        resource = self.pick(self.resources)
        turn = self.request(resource)
        yield self.timeout()
        turn.cancel()
        return (yield resource.release(turn))

    def stock(self):
        store, item = self.pick(self.stores), self.random.randrange(5)
        if self.random.random() < 0.5:
            request = store.put(item)
        elif isinstance(store, self.simpy.FilterStore):
            request = store.get(lambda held: held >= item)
        else:
            request = store.get()
        with request:
            return (yield request | self.timeout()), store.items

    def fill(self):
        with self.pick([self.tank.put, self.tank.get])(self.pick([1, 2, 0.5, 4])) as request:
            return (yield self.timeout() | request), self.tank.level

    def some_event(self, depth):
        kind = self.random.randrange(8 if depth else 4)
        if kind < 4:
            return self.timeout() if kind < 2 else self.pick(self.signals if kind == 2 else self.processes)
        if kind < 6:
            one, other = self.some_event(depth - 1), self.some_event(depth - 1)
            return one & other if kind == 4 else one | other
        parts = [self.some_event(depth - 1) for _ in range(self.random.randrange(4))]
        if kind == 6:
            return self.pick([self.env.all_of, self.env.any_of])(iter(parts))
        maker = self.variant(self.simpy.events.Condition, "_check", "_build_value", "_populate_value")
        return maker(self.env, lambda events, count: count >= 2, parts)

    def combine(self):
        value = yield self.some_event(2) | self.timeout()
        return value, list(value.values()), value == value.todict()

    def signal(self):
        index = self.random.randrange(len(self.signals))
        event = self.signals[index]
        if self.random.random() < 0.8:
            self.signals[index] = self.env.event()
        if self.random.random() < 0.7:
            event.succeed(index)
        else:
            event.fail(OSError(index, "broken"))
        return (yield self.pick([event, self.timeout()]))

    def interrupt(self):
        self.pick(self.processes).interrupt(self.random.randrange(9))
        yield self.timeout()

    def spawn(self):
        return (yield self.start(2))

    def look(self):
        process = self.pick(self.processes)
        self.note(process.is_alive, process.target, self.env.active_process, self.env.peek())
        event = self.pick([*self.signals, process, process.target or process])
        self.note(event.triggered, event.processed, event.defused, getattr(event, "ok", "unset"))
        if self.random.random() < 0.3:
            self.note(event.callbacks)
            event.callbacks.insert(0, self.note)
        yield self.timeout()
        return event.value

    def misuse(self):
        mistakes = [
            lambda: self.env.timeout(-1),
            lambda: self.env.process(3),
            lambda: self.env.event().fail("text"),
            lambda: self.tank.get(0),
            lambda: self.timeout().succeed(),
            lambda: self.timeout() & self.simpy.Environment().event(),
        ]
        yield self.pick(mistakes)()

    def meddle(self):
        """What models do below the public interface."""
        env, resource, kind = self.env, self.pick(self.resources), self.random.randrange(8)
        if kind == 0:
            self.note(env._queue)
        elif kind == 1:
            owner, name = self.pick([(env, "step"), (env, "schedule"), (resource, "release"), (resource, "_do_put")])
            setattr(owner, name, self.logged(name, getattr(owner, name)))
        elif kind == 2:
            resource._capacity = self.pick([1, 2, 3])
            resource._trigger_put(None)
        elif kind == 3:
            resource.queue.reverse()
        elif kind == 4:
            for waiting in resource.queue[-1:]:
                waiting.key = (-5, 0, False)
        elif kind == 5:
            self.tank._level = 3
        else:
            event = env.event()
            event._ok, event._value = True, "by hand"
            if kind == 6:
                env.schedule(event, self.pick([-3, 0, 2, 1000, 0.5]), self.pick(self.delays))
            else:
                heapq.heappush(env._queue, (env.now, 1, next(env._eid), event))
            return (yield event)
        yield self.timeout()

    def run(self):
        for _ in range(self.random.randint(3, 9)):
            self.start(self.random.randint(3, 10))
        for turn in range(40):
            try:
                kind = self.random.randrange(3) if turn < 12 else 3
                if kind == 0:
                    self.env.step()
                elif kind == 1:
                    self.note(self.env.run(self.env.now + self.pick([0, 1, 0.5])))
                else:
                    self.note(self.env.run(self.some_event(1) if kind == 2 else None))
            except Exception as error:
                self.note(error, error.__cause__)
        return list(self.trace)
