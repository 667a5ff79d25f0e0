"""The child process of a profile: it loads the experiment as a run would, and replicates a few of its points.

It sends its parent a `Plan`, waits for a go-ahead, and then sends a `Measurement`. After another go-ahead it sends the
`Tally` of some unsampled replications, and then the `LineCounts`. At any time it may send a note, as a string, or an
exception for the parent to raise.
"""

import gc
import os
import signal
import sys
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple, NoReturn

from engines import notes
from engines.collector import Failure, ResultCollector
from engines.gc import DUE_OBJECTS
from engines.interface import Design, Engine
from engines.runtime.functions import state_of
from orchestrator.common.progress import Progress
from orchestrator.config.request import Request
from orchestrator.errors import ExperimentError
from orchestrator.execution.output_capture import FilePrints
from orchestrator.experiment.experiment import Experiment, as_experiment_errors
from orchestrator.loading.simpy_swap import kernel_watch
from orchestrator.profiling.plan import Plan, plan_of, with_upstream_values
from orchestrator.profiling.py_spy import allow_sampling_by
from orchestrator.profiling.simpy_choice import Loaded, NeedsStock, loaded_as_in_run
from orchestrator.profiling.stacks import Samples
from orchestrator.profiling.timer import TimerSampler
from orchestrator.workflow.commands import open_with_features

BATCH_SECONDS = 0.05
TIMING_SECONDS = 0.3
COUNTING_SECONDS = 0.5
FEWEST_IN_PASS = 100
FEWEST_IN_BLOCKS = 50_000  # for step and event models, where setting a batch up costs as much as many replications
ENOUGH_FAILURES = 10


class Budget(NamedTuple):
    """Seconds on the clock: how long to sample, and when to give up waiting for a replication to end."""

    usual: float = 3.0
    longest: float = 10.0


@dataclass
class Tally:
    """Replications that ended, with or without a result."""

    by_point: Counter[int] = field(default_factory=Counter)
    processor_s: float = 0.0
    failed: int = 0
    first_failure: Failure | None = None

    @property
    def count(self) -> int:
        return self.by_point.total()


class Measurement(NamedTuple):
    """The first replication is kept apart from the later ones, because it fills caches and imports libraries."""

    first: Tally
    later: Tally
    samples: Samples
    has_printed: bool = False


class LineCounts(NamedTuple):
    """The most times that each of the user's lines ran in one replication. Unless `is_whole`, counting was cut off."""

    counts: dict[tuple[str, int], int]
    is_whole: bool


def first_replication(engine: Engine, design: Design, numbers: range, collector: ResultCollector) -> None:
    """Runs replications under a frame by which their samples are recognised."""
    engine.run([design], numbers, collector)


def later_replications(engine: Engine, design: Design, numbers: range, collector: ResultCollector) -> None:
    """Like `first_replication`, under another name."""
    engine.run([design], numbers, collector)


class _Workload:
    """Replicates the designs in three phases, each of which ends with a message to the parent."""

    def __init__(self, engine: Engine, loaded: Loaded, plan: Plan, prints: FilePrints, parent: Connection) -> None:
        self.engine, self.prints, self.parent = engine, prints, parent
        self.designs, self.modules = loaded.designs, plan.modules
        self.kernel_use = kernel_watch(loaded.is_on_kernel)
        self.is_on_kernel = loaded.is_on_kernel
        self.first, self.later = Tally(), Tally()
        self.has_printed = False
        self.noted = set(plan.notes)
        self.sampler = TimerSampler(plan.modules, self._check_deadline)
        self.deadline = 0.0

    def sample(self, budget: Budget) -> None:
        """Replicates under the samplers until the usual time is up, or longer where a busy machine gave it little."""
        self.deadline = time.monotonic() + budget.longest
        self.sampler.start()
        self._run(self.designs[0], range(1), self.first)
        began = time.monotonic()
        for _ in self._batches(self.later):
            waited = time.monotonic() - began
            is_starved = self.later.processor_s < budget.usual / 2 and waited < 0.6 * budget.longest
            has_enough = waited > budget.usual and not is_starved
            if has_enough or self.later.failed == self.later.count >= ENOUGH_FAILURES:
                break
        if self.is_on_kernel and self.later.failed == self.later.count:
            raise NeedsStock("it fails with the kernel")
        self._send_measurement()

    def time_unsampled(self) -> None:
        """Times short replications again, because sampling slows them, most of all by emptying the caches."""
        tally = Tally()
        if self.later.processor_s / self.later.count * len(self.designs) < TIMING_SECONDS:
            deadline = time.monotonic() + 5 * TIMING_SECONDS
            for _ in self._batches(tally):
                if tally.processor_s > TIMING_SECONDS or time.monotonic() > deadline:
                    break
        self.parent.send(tally)

    def _batches(self, tally: Tally) -> Iterator[None]:
        """Replicates all the designs equally often, as a run does, and yields after each short batch.

        It passes again and again over the run's own replications, or over the first few if the run has fewer.
        """
        fewest = FEWEST_IN_PASS if self.engine.model.kind == "function" else FEWEST_IN_BLOCKS
        in_pass = max(self.designs[0].replications, fewest)
        start, size = 0, 1
        while True:
            began, processor_before = time.monotonic(), tally.processor_s
            numbers = range(start, min(start + size, in_pass))
            for design in self.designs:
                self._run(design, numbers, tally)
            is_brief = tally.processor_s - processor_before < BATCH_SECONDS
            if is_brief and time.monotonic() - began < 10 * BATCH_SECONDS:
                size = min(2 * size, in_pass)
            start = numbers.stop % in_pass
            if start == 0:
                self._restore_variables()
            yield

    def _run(self, design: Design, numbers: range, tally: Tally) -> None:
        marked = first_replication if tally is self.first else later_replications
        while numbers:  # A collector that is full ends a batch early.
            collector = ResultCollector(audit_share=0.0)
            began = time.process_time() - self.sampler.processor_s
            marked(self.engine, design, numbers, collector)
            tally.processor_s += time.process_time() - self.sampler.processor_s - began
            if refusal := self.kernel_use().refusal:
                raise NeedsStock(refusal)
            tally.by_point[design.point] += collector.n_finished
            tally.failed += len(collector.failures)
            tally.first_failure = tally.first_failure or next(iter(collector.failures), None)
            self.has_printed |= bool(self.prints.take())
            for note in set(collector.notes) - self.noted:
                self.noted.add(note)
                self.parent.send(note)
            numbers = numbers[collector.n_finished :]

    def _restore_variables(self) -> None:
        """Otherwise a list that each replication adds to would grow far longer than it does in the run."""
        if self.engine.model.kind == "function":
            for design in self.designs:
                snapshot = state_of(self.engine.model.variant(design.params)[0]).snapshot
                if snapshot.changed():
                    snapshot.restore()

    def _send_measurement(self) -> None:
        self.sampler.stop()
        self.parent.send(Measurement(self.first, self.later, self.sampler.samples, self.has_printed))
        self.parent.recv()

    def _check_deadline(self) -> None:
        if time.monotonic() > self.deadline:
            self._send_measurement()
            self.parent.send(Tally())
            self._finish(LineCounts({}, is_whole=False))

    def count_lines(self) -> None:
        """Traces a replication of each design, to tell a line that runs often from one that is slow once."""
        most, counts = Counter[tuple[str, int]](), Counter[tuple[str, int]]()
        deadline = time.process_time() + COUNTING_SECONDS

        def trace(frame: FrameType, event: str, _: Any) -> Any:
            file = frame.f_code.co_filename
            if time.process_time() > deadline:
                self._finish(LineCounts(most | counts, is_whole=False))
            if event == "line":
                counts[file, frame.f_lineno] += 1
            return trace if event != "call" or self.modules.frame("", file, 0).is_own else None

        for design in self.designs:
            sys.settrace(trace)
            self.engine.run([design], range(1), ResultCollector(audit_share=0.0))
            sys.settrace(None)
            most |= counts
            counts.clear()
        self._finish(LineCounts(most, is_whole=True))

    def _finish(self, counts: LineCounts) -> NoReturn:
        """Ends the process on the spot, since a model could catch an exception."""
        self.parent.send(counts)
        os._exit(0)


def _work(experiment: Experiment, budget: Budget, why_stock: str, prints: FilePrints, parent: Connection) -> None:
    points = sorted({0, len(experiment.points) // 2, len(experiment.points) - 1})
    designs = [experiment.design(point, "replicate") for point in points]
    with loaded_as_in_run(experiment, designs, why_stock) as loaded:
        engine = experiment.engine_class("replicate")(loaded.model, experiment.config.compile)
        prepared = ResultCollector(audit_share=0.0)
        engine.run(loaded.designs, range(0), prepared)  # This compiles, or imports each point's variant.
        prints.take()
        plan = plan_of(experiment, points, prepared, loaded.note)
        workload = _Workload(engine, loaded, plan, prints, parent)
        # A worker has Python's usual threshold, and does not search its libraries' objects for garbage.
        gc.set_threshold(DUE_OBJECTS)
        gc.freeze()
        parent.send(plan)
        parent.recv()
        workload.sample(budget)
        workload.time_unsampled()
        workload.count_lines()


def serve(request: Request, budget: Budget, why_stock: str, folder: Path, parent: Connection) -> None:
    """The child's program. Whatever the model prints goes to a file in `folder`, as it does in a worker."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    allow_sampling_by(os.getppid())
    prints = FilePrints(folder / "prints")
    sys.stdout = sys.stderr = os.fdopen(1, "w", buffering=1, encoding="utf-8", errors="backslashreplace", closefd=False)
    try:
        with notes.listening(parent.send), open_with_features(request) as experiment, as_experiment_errors():
            _work(with_upstream_values(experiment, Progress()), budget, why_stock, prints, parent)
    except (ExperimentError, NeedsStock) as error:
        signal.signal(signal.SIGALRM, signal.SIG_IGN)
        parent.send(error)
