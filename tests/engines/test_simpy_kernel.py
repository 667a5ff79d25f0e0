"""The native SimPy kernel against stock SimPy, which is the reference for every expected value here."""

import abc
import copy
import functools
import gc
import inspect
import pickle
import random
import shutil
import sys
import traceback
import weakref
from typing import Generic, TypeVar

import pytest
import simpy as stock
import simpy.util
from simpy_programs import Program, show

from engines import simpy_kernel
from engines.simpy_kernel import Unsupported, availability, usage


@pytest.fixture
def native():
    return simpy_kernel.modules()["simpy"]


@pytest.mark.parametrize("first", range(0, 300, 100))
def test_random_programs_give_the_same_trace(native, first):
    entries = 0
    for seed in range(first, first + 100):
        expected = Program(stock, seed).run()
        assert Program(native, seed).run() == expected, f"seed {seed}"
        entries += len(expected)
    assert entries > 5000


def own_attributes_and_weak_references(simpy):
    env = simpy.Environment()
    desk = simpy.Resource(env)
    for each in (env, desk, desk.request(), env.timeout(1)):
        each.label = "mine"
        yield weakref.ref(each)().label, "label" in dir(each), hasattr(each, "_defused")
        del each.label
        yield hasattr(each, "label")
    env.now = 3


def two_subclasses_combined(simpy):
    class Counted(simpy.Resource):
        def __init__(self, *args):
            had_users = hasattr(self, "users")
            super().__init__(*args)
            self.calls = [had_users]

        def _do_put(self, event):
            self.calls.append(event.priority)
            return super()._do_put(event)

        @property
        def capacity(self):
            return 2

    class Both(simpy.PreemptiveResource, Counted):
        pass

    desk = Both(simpy.Environment(), 1)
    yield [desk.request(3).triggered for _ in range(3)], desk.calls


def own_request_and_queue(simpy):
    class Ticket(simpy.resources.resource.PriorityRequest):
        def cancel(self):
            cancelled.append(self.priority)
            super().cancel()

    class Short(simpy.PriorityResource):
        PutQueue = functools.partial(simpy.resources.resource.SortedQueue, 2)
        request = simpy.core.BoundClass(Ticket)

    cancelled, desk = [], Short(simpy.Environment())
    with desk.request(5), desk.request(4), desk.request(3):
        yield [each.priority for each in desk.queue]
    yield cancelled
    yield [desk.request() for _ in range(5)]


def event_that_skips_init(simpy):
    class Bare(simpy.Event):
        def __init__(self):
            pass

    yield Bare().triggered, hasattr(Bare(), "env"), hasattr(Bare(), "callbacks")
    yield Bare().ok


def generics(simpy):
    item = TypeVar("item")

    class Typed(simpy.Store, Generic[item]):
        pass

    class Custom(simpy.resources.base.BaseResource[simpy.resources.base.Put, simpy.resources.base.Get]):
        pass

    yield Typed[int](simpy.Environment()).items, Custom(simpy.Environment(), 3).capacity
    yield simpy.Store[int]


def copies(simpy):
    env = simpy.Environment()
    store = simpy.Store(env, 1)
    store.put("a"), store.put("b"), store.get()
    twin = copy.deepcopy(store)
    twin._env.run()
    yield store.items, twin.items, len(env._queue), twin._env.peek()


def closing_a_generator_keeps_the_slot(simpy):
    def user():
        with desk.request() as turn:
            yield turn
            yield env.timeout(5)

    env = simpy.Environment()
    desk, users = simpy.Resource(env), [user(), user()]
    for each in users:
        env.process(each)
    env.run(1)
    for each in users:
        each.close()
    yield desk.count, desk.queue


def yielding_no_event(simpy):
    def wrong():
        yield 3

    env = simpy.Environment()
    env.process(wrong())
    yield env.run()


def traceback_of_a_failure(simpy):
    def broken():
        yield env.timeout(1)
        raise KeyError(1)

    env = simpy.Environment()
    process = env.process(broken())
    process.defused = True
    env.run()
    yield [frame.name for frame in traceback.extract_tb(process.value.__traceback__)]


def utilities_and_real_time(simpy):
    def late():
        return (yield env.timeout(1, env.now))

    env = simpy.RealtimeEnvironment(factor=1e-6, strict=False)
    yield env.run(env.run(simpy.util.start_delayed(env, late(), 2))), env.now


@pytest.mark.parametrize(
    "scenario",
    [
        own_attributes_and_weak_references,
        two_subclasses_combined,
        own_request_and_queue,
        event_that_skips_init,
        generics,
        copies,
        closing_a_generator_keeps_the_slot,
        yielding_no_event,
        traceback_of_a_failure,
        utilities_and_real_time,
    ],
)
def test_scenario_is_observed_alike(native, scenario):
    def observe(simpy):
        seen = []
        try:
            seen.extend(map(show, scenario(simpy)))
        except (AttributeError, RuntimeError, TypeError) as error:
            seen.append(show(error))
        return seen

    assert observe(native) == observe(stock) != []


def test_modules_offer_simpys_classes_and_leave_stock_alone(native):
    for name, module in simpy_kernel.modules().items():
        assert sys.modules[name] is not module
        for member, original in vars(sys.modules[name]).items():
            if isinstance(original, type) and original.__module__.startswith("simpy"):
                ours = getattr(module, member)
                assert ours is not original
                assert repr(ours) == repr(original)
                assert not [each for each in dir(original) if not each.startswith("_") and not hasattr(ours, each)]
    assert native.__version__ == stock.__version__


def test_pickles_load_under_the_stand_ins(native, monkeypatch):
    values = [native.PriorityItem(1, "a"), native.Interrupt("why"), native.Store, native.events.Condition.all_events]
    for name, module in simpy_kernel.modules().items():
        monkeypatch.setitem(sys.modules, name, module)
    assert show(pickle.loads(pickle.dumps(values))) == show(values)


def test_what_cannot_be_followed_is_refused_and_counted(native):
    class Computed(native.Container):
        _level = property(lambda self: 1)

    environments, refusals = usage.environments, usage.refusals
    env = native.Environment()
    for attempt in (lambda: Computed(env), lambda: vars(env), lambda: setattr(native.events, "NORMAL", 5)):
        with pytest.raises(Unsupported, match="does not support"):
            attempt()
    assert (usage.environments, usage.refusals) == (environments + 1, refusals + 3)
    with pytest.raises(Unsupported, match="__class__"):
        env.__class__ = type("Traced", (native.Environment,), {})
    assert usage.refusals == refusals + 4


def test_a_change_to_a_class_is_counted_even_if_undone(native):
    before = usage.refusals
    native.Resource.monitored = True
    del native.Resource.monitored
    assert usage.refusals == before + 1
    assert usage.last_refusal.endswith("setting an attribute on the class Resource")
    assert native.Resource.__annotations__ is not None
    type("Derived", (native.Resource, abc.ABC), {})(native.Environment()).request()
    assert usage.refusals == before + 1


def test_changed_classes_stop_the_simulation_and_are_put_right(native):
    env, before = native.Environment(), usage.refusals
    native.Timeout.__init__ = native.Event.label = None
    del native.Resource.request
    for attempt in (env.run, native.Environment):
        with pytest.raises(Unsupported, match="class Event"):
            attempt()
    assert usage.refusals > before
    assert not hasattr(native.Event, "label")
    assert env.run(native.Timeout(env, delay=2, value=5) & native.Resource(env).request()) and env.now == 2


def test_signatures_are_simpys(native):
    def described(target):
        return [(each.name, repr(each.default)) for each in inspect.signature(target).parameters.values()]

    def targets(simpy):
        class Inheriting(simpy.Container):
            pass

        class Overriding(simpy.Store):
            def __init__(self, env, colour="red"):
                pass

        env = simpy.Environment()
        classes = [simpy.Environment, simpy.Resource, simpy.PreemptiveResource, simpy.AllOf, Inheriting, Overriding]
        return [*classes, env.run, env.timeout, env.event().succeed, simpy.PriorityResource(env).request]

    assert list(map(described, targets(native))) == list(map(described, targets(stock)))
    assert str(inspect.signature(native.Store)) == str(inspect.signature(stock.Store))


def test_the_calendar_is_simpys_list_whenever_it_is_first_read(native):
    def calendar(simpy, seed):
        env, draw = simpy.Environment(), random.Random(seed)
        waiting = 0
        for _ in range(draw.randrange(120)):
            if waiting and draw.random() < 0.42:
                env.step()
                waiting -= 1
            else:
                env.timeout(draw.choice([0, 0, 0.01 * draw.random(), 9 * draw.random()]))
                waiting += 1
        return [entry[:3] for entry in env._queue]

    for seed in range(300):
        assert calendar(native, seed) == calendar(stock, seed), f"seed {seed}"


def test_misuse_raises_and_does_not_crash(native):
    """Every method, on instances that were never initialised, with arguments of the wrong kind."""
    classes = {
        each for module in simpy_kernel.modules().values() for each in vars(module).values() if type(each) is type
    }
    raised = 0
    for cls in classes - {native.RealtimeEnvironment}:
        if not issubclass(cls, native.Environment | native.Event | native.resources.base.BaseResource):
            continue
        names = [name for name in dir(cls) if not name.startswith("__")] + ["__init__", "__repr__", "__exit__"]
        for kind in (cls, type("Derived", (cls,), {})):
            for name in names:
                for arguments in ((), (None,), (1, "a"), (kind.__new__(kind), 1, None)):
                    for owner, given in ((kind.__new__(kind), arguments), (kind, (3, *arguments))):
                        try:
                            getattr(owner, name)(*given)
                        except Exception:
                            raised += 1
    assert raised > 1000


def test_long_chains_neither_overflow_the_stack_nor_leak(native):
    env = native.Environment()
    chain = nested = env.timeout(0)
    for _ in range(100_000):
        chain = native.Timeout(env, 0, chain)
    for _ in range(5000):
        nested = nested | env.event()
    with pytest.raises(RecursionError):
        nested._remove_check_callbacks()
    env.run(chain)
    env.timeout(9)
    gone = weakref.ref(env)
    del env, chain, nested
    gc.collect()
    assert gone() is None


def test_reasons_for_being_unavailable(tmp_path, monkeypatch):
    assert simpy_kernel.why_unavailable() is None
    monkeypatch.setattr(availability, "source_files", list)
    assert "built from other sources" in simpy_kernel.why_unavailable()
    monkeypatch.setattr(availability, "FOLDER", tmp_path)
    assert "C compiler" in simpy_kernel.why_unavailable()

    edited = shutil.copytree(availability.simpy_folder(), tmp_path / "simpy")
    with (edited / "core.py").open("a") as source:
        source.write("Infinity = 1e9\n")
    monkeypatch.setattr(availability, "simpy_folder", lambda: edited)
    assert "not a release" in simpy_kernel.why_unavailable()
    monkeypatch.setattr(availability, "simpy_folder", lambda: None)
    assert simpy_kernel.why_unavailable() == "SimPy is not installed"
