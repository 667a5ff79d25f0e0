"""Runs a function model up to its first `branch(...)` once, and then forks a copy for each design.

This is simulation cloning, with the operating system's copy-on-write pages as the shared
state. For each replication the engine forks a parent, which runs the shared past. At the first branch the parent forks
one clone after another, each of which runs on with one design's values and sends its outputs back through a pipe.
The parent sends on what it has collected, and then runs the last design itself.

A fork costs some milliseconds. Designs whose past is too brief to repay that are run from the start instead, many in
one process, for as long as the model leaves its own variables as it found them. A past's length may be random, so
forking is tried again at growing intervals.

Forking is safe only in a process without other threads, so a scheduler must run this engine in one.
"""

import gc
import importlib
import io
import itertools
import os
import pickle
import signal
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, NoReturn

from engines.collector import Failure, ResultCollector, describe_failure
from engines.gc import DeferredCollection
from engines.interface import Design, Engine
from engines.modelling.model import Model
from engines.modelling.outputs import read_outputs
from engines.rng.streams import FunctionStreams, stream_key
from engines.runtime import forks
from engines.runtime.functions import Branch, Call, parameter_generators, replicate_function, state_of
from engines.runtime.generators import reseed_all
from engines.runtime.model_state import is_library_file
from engines.sampling.fork_costs import Ledger, Stopwatch, net_gain

TRIAL_CLONES = 2  # are enough to time a fork
STATE_CHECK_SHARE = 0.05  # of the time of designs that run from the start
FROM_THE_START = "clone runs {which} from the start, with the same results, because {why}."

# A design's pickled result, the status with which its process died, or None if it has to run without forking.
Reply = bytes | int | None


class _Handover(NamedTuple):
    """What a parent sends before it runs the last design, so that a crash there loses no other."""

    replies: list[Reply]
    gain: float = 0.0  # the seconds that its forks saved, or lost if negative
    is_last: bool = True  # whether it ends here, and runs no design itself


class _CloneGroup:
    """One replication of designs that share a past. A parent process runs that past, and forks the clones.

    In a trial, the parent stops after a few clones if they do not pay, and the other designs get no reply.
    """

    def __init__(self, engine: "Clone", designs: Sequence[Design], replication: int, is_trial: bool = False) -> None:
        self.engine, self.designs, self.replication, self.is_trial = engine, designs, replication, is_trial
        self.branch: Branch | None = None
        self.gain = 0.0

    def run(self) -> list[Reply]:
        """The designs' replies. A process that was killed gets a second attempt, in case that came from outside."""
        replies = self._attempt()
        if all(reply == -signal.SIGKILL for reply in replies):
            return self._attempt()
        if len(replies) == len(self.designs) and replies[-1] == -signal.SIGKILL:  # The others have had theirs.
            replies[-1:] = _CloneGroup(self.engine, self.designs[-1:], self.replication)._attempt()
        return replies

    def _attempt(self) -> list[Reply]:
        start, clock_start = time.process_time(), time.perf_counter()
        reader, self.writer = os.pipe()
        if (parent := forks.fork()) == 0:
            os.close(reader)
            self._run_model()
        os.close(self.writer)
        data, status = forks.read_all(reader, parent)
        messages = io.BytesIO(data)
        try:
            handover: _Handover = pickle.load(messages)
        except (EOFError, pickle.UnpicklingError):  # It died in the shared past.
            return [status] * len(self.designs)
        self.gain = handover.gain
        if handover.is_last:
            return handover.replies
        self.gain += net_gain(0.0, time.process_time() - start, time.perf_counter() - clock_start)  # the parent's fork
        last = messages.read()
        return [*handover.replies, last if last and status == 0 else status]

    def _run_model(self) -> NoReturn:
        """Starts in the parent, and ends there and in each clone."""
        model, design = self.engine.model, self.designs[0]
        try:
            signal.setitimer(signal.ITIMER_REAL, self.engine.timeout or 0)
            self._stopwatch, n_modules = Stopwatch(), len(sys.modules)
            try:
                call = Call(model, design)
                supplied = FunctionStreams(call.key, model.supplied).start(self.replication)
                arguments = call.arguments(self.replication)
                with DeferredCollection("simpy" in sys.modules):  # as under `replicate`
                    result: Any = read_outputs(model.target(**supplied, branch=self._branch, **arguments))
            except BaseException as error:
                result = describe_failure(design.point, self.replication, error)
            read = self.branch.read if self.branch else set()
            reply = pickle.dumps((result, read, self.engine.news(), _libraries_after(n_modules)))
            if not self.branch:
                reply = pickle.dumps(_Handover([reply] * len(self.designs)))
            forks.send_reply(self.writer, reply)
        finally:
            os._exit(1)

    def _branch(self, name: str) -> Any:
        """What the model calls as `branch`. The first call forks."""
        if self.branch is None:
            model, design = self.engine.model, self._fork_clones()
            own = {name: value for name, value in design.params.items() if name not in model.parameters}
            if generators := parameter_generators(own):
                reseed_all(generators, stream_key(design.seed, design.stream), self.replication)
            self.branch = Branch(model, design.params)
        return self.branch(name)

    def _fork_clones(self) -> Design:
        """Returns in each clone with its design, and at last in the parent with the last design."""
        if threading.active_count() > 1:
            forks.send_reply(self.writer, pickle.dumps(_Handover([None] * len(self.designs))))
        seconds_left = signal.setitimer(signal.ITIMER_REAL, 0)[0]
        past_seconds = self._stopwatch.seconds()
        positions = list(forks.file_positions())
        gc.freeze()  # A collection would touch, and so copy, every page of the shared past.
        design = self._serve_clones(past_seconds)
        forks.rewind_files(positions)
        signal.setitimer(signal.ITIMER_REAL, seconds_left)
        return design

    def _serve_clones(self, past_seconds: float) -> Design:
        """Forks and awaits a clone for each design but the last, and hands over their replies."""
        replies: list[Reply] = []
        start, clock_start = time.process_time(), time.perf_counter()
        with forks.forking() as fork:
            for design in self.designs[:-1]:
                if self.is_trial and len(replies) == TRIAL_CLONES:
                    gain = net_gain(
                        len(replies) * past_seconds, time.process_time() - start, time.perf_counter() - clock_start
                    )
                    if gain < 0:
                        forks.send_reply(self.writer, pickle.dumps(_Handover(replies, gain)))
                for _ in range(forks.ATTEMPTS):
                    reader, writer = os.pipe()
                    if (clone := fork()) == 0:
                        os.close(reader)
                        os.close(self.writer)
                        self.writer = writer
                        return design
                    os.close(writer)
                    data, status = forks.read_reply(reader, clone)
                    if status != -signal.SIGKILL:
                        break
                replies.append(data or status)
        gain = net_gain(len(replies) * past_seconds, time.process_time() - start, 0.0)  # The engine counts the clock.
        forks.write_all(self.writer, pickle.dumps(_Handover(replies, gain, is_last=False)))
        return self.designs[-1]


class _Replay:
    """Replications of designs from the start, all in one forked process, as `replicate` would run them."""

    def __init__(self, engine: "Clone", designs: Sequence[Design], replications: range) -> None:
        self.engine, self.designs, self.replications = engine, designs, replications
        self._next_check = 0.0

    def run(self, collector: ResultCollector) -> bool:
        """Reports them all, or else none and returns False: if the process died, or the model keeps state."""
        self._begin_outside = collector.begin
        self._positions = list(forks.file_positions())
        reader, writer = os.pipe()
        if (child := forks.fork()) == 0:
            try:
                os.close(reader)
                forks.send_reply(writer, pickle.dumps((self._replicate(), self.engine.news())))
            finally:
                os._exit(1)
        os.close(writer)
        data, _ = forks.read_reply(reader, child)
        forks.rewind_files(self._positions)
        if data is None:
            return False
        results, files_opened = pickle.loads(data)
        collector.absorb(results)
        self.engine.files_opened.append(files_opened)
        return True

    def _replicate(self) -> ResultCollector:
        gc.freeze()  # A collection would copy the pages of all that was loaded before.
        results = ResultCollector(begin=self._begin)
        for design in self.designs:
            rest = self.replications
            while rest:  # It stops early whenever the results have grown large.
                before = results.n_finished
                replicate_function(self.engine.model, design, rest, results)
                rest = rest[results.n_finished - before :]
        signal.setitimer(signal.ITIMER_REAL, 0)
        self._exit_if_changed()
        return results

    def _begin(self, point: int, replication: int) -> None:
        self._begin_outside(point, replication)
        if (now := time.perf_counter()) >= self._next_check:
            self._exit_if_changed()
            self._next_check = now + (time.perf_counter() - now) / STATE_CHECK_SHARE
        if self.engine.timeout:
            signal.setitimer(signal.ITIMER_REAL, self.engine.timeout)

    def _exit_if_changed(self) -> None:
        """Ends the process if the next replication would not find the model as a fork does."""
        has_read = any(os.lseek(descriptor, 0, os.SEEK_CUR) != position for descriptor, position in self._positions)
        if has_read or state_of(self.engine.model).snapshot.changed():
            os._exit(1)


class Clone(Engine):
    """Shares the work before a function model's first `branch(...)` among designs that differ only after it."""

    kinds = ("function",)
    batch_size = 256
    forks = True

    def __init__(self, model: Model, compile: bool = True) -> None:
        super().__init__(model, compile)
        self.timeout: float | None = None
        self.news: Callable[[], Any] = list  # What a copy should bring back besides its outputs.
        self.files_opened: list[Any] = []
        self.may_fork = False  # until whoever runs this engine knows it to be safe
        self._may_replay = True  # until the model has crashed or kept state in a replay
        self._ledgers: defaultdict[int, Ledger] = defaultdict(Ledger)
        self._libraries: set[str] = set()  # those that a copy had to import

    @classmethod
    def why_unsupported(cls, model: Model, design: Design) -> str | None:
        if reason := super().why_unsupported(model, design):
            return reason
        if "branch" not in model.supplied:
            return f"{model.name} has no branch argument to say where designs part"
        return None

    @classmethod
    def batch_key(cls, model: Model, design: Design) -> Hashable:
        ordinary = sorted((name, _identity(value)) for name, value in design.params.items() if name in model.parameters)
        return design.seed, design.stream, *ordinary

    def run(self, designs: Sequence[Design], replications: range, collector: ResultCollector) -> None:
        collector.compiled = False
        state_of(self.model)  # Once, and not in every copy.
        if not self.may_fork:
            why = "replications are isolated, or a thread was started as the model was imported"
            why = why if hasattr(os, "fork") else "this system cannot fork"
            return self._run_here(designs, replications, collector, why)
        _warm_up()
        # Lone designs share nothing whatever their past, so what is learned of one holds for the others.
        key = hash((self.batch_key(self.model, designs[0]), len(designs))) if len(designs) > 1 else 0
        ledger, rest = self._ledgers[key], replications
        while rest:
            block = rest[: min(ledger.n_to_replay, len(rest))]
            if block and self._replay(designs, block, collector):
                ledger.n_to_replay -= len(block)
                rest = rest[len(block) :]
            else:
                ledger.add(self._clone(designs, rest[0], collector, is_trial=self._may_replay and ledger.gain <= 0))
                rest = rest[1:]

    def _clone(self, designs: Sequence[Design], replication: int, collector: ResultCollector, is_trial: bool) -> float:
        """Runs one replication of these designs by forking, and returns the seconds that this gained."""
        positions = list(forks.file_positions())
        group = _CloneGroup(self, designs, replication, is_trial)
        replies = group.run()
        forks.rewind_files(positions)
        for design, reply in zip(designs, replies, strict=False):
            self._report(design, replication, reply, collector)
        others = designs[len(replies) :]
        if others and not self._replay(others, range(replication, replication + 1), collector):
            self._clone(others, replication, collector, is_trial=False)
        return group.gain

    def _replay(self, designs: Sequence[Design], replications: range, collector: ResultCollector) -> bool:
        """Runs them from the start in one forked process, and returns whether that could be done."""
        self._may_replay = self._may_replay and _Replay(self, designs, replications).run(collector)
        if self._may_replay:
            collector.note(FROM_THE_START.format(which="some designs", why="they share too little to repay a fork"))
        return self._may_replay

    def _run_here(self, designs: Sequence[Design], replications: range, collector: ResultCollector, why: str) -> None:
        """Runs them from the start in this process."""
        collector.note(FROM_THE_START.format(which="each design", why=why))
        for replication, design in itertools.product(replications, designs):
            replicate_function(self.model, design, range(replication, replication + 1), collector)

    def _report(self, design: Design, replication: int, reply: Reply, collector: ResultCollector) -> None:
        if reply is None:
            why = "the model had threads running at its first branch"
            return self._run_here([design], range(replication, replication + 1), collector, why)
        if isinstance(reply, int):
            return collector.add_failure(forks.describe_death(design.point, replication, reply, self.timeout))
        result, read, files_opened, libraries = pickle.loads(reply)
        self.files_opened.append(files_opened)
        self._preload(libraries)
        collector.count(**{f"read {name}": 1 for name in read})
        if isinstance(result, Failure):
            return collector.add_failure(result._replace(point=design.point))
        collector.record(design.point, replication, result)

    def _preload(self, libraries: list[str]) -> None:
        """Otherwise every copy would import anew the libraries that the model imports inside its functions."""
        for name in libraries:
            if name not in self._libraries:
                self._libraries.add(name)
                with suppress(Exception):
                    importlib.import_module(name)
                gc.freeze()


def _libraries_after(n_modules: int) -> list[str]:
    """The library modules that were imported after the first so many, and are safe to import before forking."""
    if len(sys.modules) <= n_modules or threading.active_count() > 1:  # Importing them might start that thread.
        return []
    newest = itertools.islice(reversed(sys.modules), len(sys.modules) - n_modules)
    files = {name: getattr(sys.modules[name], "__file__", None) for name in list(newest)}
    return sorted(name for name, file in files.items() if file and is_library_file(file))


def _warm_up() -> None:
    """Fills the caches that sorting and pickling outputs use, so that no clone has to."""
    pickle.dumps(read_outputs({"number": 1.0, "count": 1, "series": [1.0]}))


def _identity(value: Any) -> Hashable:
    """Equal for values that are surely the same, hashable or not."""
    try:
        return pickle.dumps(value)
    except Exception:
        return id(value)
