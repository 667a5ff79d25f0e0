"""Takes a profile: starts the workload in a child process, samples it, and ends it.

The child starts before the model is loaded: as a fork where that is safe, and otherwise as a new interpreter. A crash,
or a replication that never ends, then costs only the child.
"""

import math
import multiprocessing
import signal
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

from engines.runtime.forks import is_fork_safe
from orchestrator.common.processes import end_processes
from orchestrator.config.request import Request
from orchestrator.errors import ExperimentError, RunStopped
from orchestrator.execution.output_capture import read_prints
from orchestrator.profiling import workload
from orchestrator.profiling.plan import Plan
from orchestrator.profiling.py_spy import SAMPLES_PER_SECOND, PySpy, Unavailable
from orchestrator.profiling.simpy_choice import NeedsStock
from orchestrator.profiling.stacks import Samples, under, with_native_calls
from orchestrator.profiling.workload import Budget, LineCounts, Measurement, Tally

SMALLEST_YIELD = 0.1  # py-spy's samples for each of the timer's; it is normally near 1
GRACE_SECONDS = 2.0  # for a child that is in native code, where it cannot see that its time is up


class Profile(NamedTuple):
    """All that was measured. If no replication ended, `tally` is empty, and the samples show how the first starts."""

    plan: Plan
    tally: Tally
    samples: Samples
    sample_count: float  # of those that are far enough apart to count as independent
    line_counts: LineCounts
    replication_s: float | None  # processor time
    has_printed: bool
    seconds: float  # for which it was sampled
    why_without_py_spy: str  # empty if py-spy gave the lines


def _serve(parents_end: Connection, *arguments: Any) -> None:
    parents_end.close()  # Otherwise the child would not notice if its parent died.
    workload.serve(*arguments)


class _Child:
    """The parent's end of the workload's process."""

    def __init__(
        self, request: Request, budget: Budget, why_stock: str, folder: Path, note: Callable[[str], None]
    ) -> None:
        context: Any = multiprocessing.get_context("fork" if is_fork_safe() else "spawn")
        self._folder, self._note = folder, note
        self._pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(self._pipe, request, budget, why_stock, folder, theirs))
        self.process.start()
        theirs.close()

    def go_on(self) -> None:
        self._pipe.send(None)

    def receive(self, seconds: float | None = None) -> Any:
        """The next message that is no note, or None if none comes in time."""
        while self._pipe.poll(seconds):
            try:
                message = self._pipe.recv()
            except (EOFError, OSError):
                raise self._crash() from None
            if isinstance(message, Exception):
                raise message
            if not isinstance(message, str):
                return message
            self._note(message)
        return None

    def _crash(self) -> RunStopped:
        self.process.join(GRACE_SECONDS)
        status = self.process.exitcode or 0
        cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
        last_words = read_prints(self._folder / "prints")[-1500:].strip()
        printed = f" Its last prints:\n{last_words}" if last_words else ""
        return RunStopped(f"The model's process ended ({cause}), so there is no profile.{printed}")

    def close(self) -> None:
        if self.process.pid and self.process.is_alive():
            end_processes([self.process.pid])
        self.process.join()
        self._pipe.close()


def take_profile(request: Request, note: Callable[[str], None], budget: Budget) -> Profile:
    """Profiles the request's model. Bad input raises ExperimentError, and a crash RunStopped."""
    if not hasattr(signal, "setitimer"):
        raise ExperimentError("`profile` needs timer signals, which this system lacks. Use Linux, macOS or WSL.")
    try:
        return _sampled(request, note, budget, why_stock="")
    except NeedsStock as reason:
        return _sampled(request, note, budget, str(reason))


def _sampled(request: Request, note: Callable[[str], None], budget: Budget, why_stock: str) -> Profile:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        child = stack.enter_context(closing(_Child(request, budget, why_stock, folder, note)))
        plan: Plan = child.receive()
        note(f"Profiling {plan.model} for a few seconds ...")
        spy, why_without = None, ""
        try:
            spy = stack.enter_context(closing(PySpy(child.process.pid or 0, folder)))
            spy.await_start()
        except Unavailable as error:
            why_without = str(error)

        began = time.monotonic()
        child.go_on()
        measured: Measurement | None = child.receive(budget.longest + GRACE_SECONDS)
        seconds = time.monotonic() - began
        exact: Samples = {}
        try:
            exact = spy.samples(plan.modules) if spy else {}
        except Unavailable as error:
            why_without = str(error)

        unsampled = counts = None
        if measured:
            child.go_on()
            unsampled = child.receive(budget.longest)
        if unsampled:
            counts = child.receive(budget.longest / 2)

    first, later, named, has_printed = measured or Measurement(Tally(), Tally(), {})
    tally, marker = (later, workload.later_replications) if later.count else (first, workload.first_replication)
    exact, named = under(marker.__name__, exact), under(marker.__name__, named)
    if sum(exact.values()) < SMALLEST_YIELD * sum(named.values()):
        exact, why_without = {}, why_without or "it took too few samples"
    samples = with_native_calls(exact, named) if exact else named
    # On a busy machine py-spy can sample several times while the model hardly moves.
    apart = max(sum(named.values()), SAMPLES_PER_SECOND * tally.processor_s) if tally.count else math.inf
    count = min(sum(samples.values()), max(apart, 1))
    timed = unsampled if unsampled and unsampled.count else tally
    replication_s = timed.processor_s / timed.count if timed.count else None
    counts = counts or LineCounts({}, is_whole=False)
    return Profile(plan, tally, samples, count, counts, replication_s, has_printed, seconds, why_without)
