"""Times stock SimPy and the native kernel like for like, within a small share of a run's time.

Each side runs in its own copy of the fork server. It runs each design's first replication, which pays for imports and
caches and is left out, and then times the next ones. Stock SimPy goes first, and the kernel repeats exactly the
replications that it got through. A side that overruns its limit is ended, and then there is no figure.
"""

import faulthandler
import math
import signal
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from engines.collector import ResultCollector
from engines.interface import Design
from orchestrator.execution.timing import processor_seconds

TIME_SHARE = 0.1  # of the run, is the allowance for both sides together
MIN_ALLOWANCE = 0.2  # in seconds, of which a small model uses about half
MIN_LIMIT = 1.0  # seconds on the clock for a side, so that an import or a busy machine does not cost the figure
TIMED_SHARE, MAX_TIMED_SECONDS = 0.15, 0.4  # of the allowance, for stock SimPy's timed replications
MIN_TIMED_SECONDS = 0.002  # Less than this on stock SimPy shows mostly noise.
RESTART_SECONDS = 3.0  # the least limit that covers a side's new process, where there is no forking
RUNS_PER_DESIGN = 4  # at the least: one to warm up and one to time, on each side


class TimingPlan(NamedTuple):
    """What one side is to time."""

    counts: Sequence[int]  # for each design, the most replications after the first
    seconds: float  # for each design, after which no further one starts
    limit: float  # the seconds on the clock that the whole side may take


class Timing(NamedTuple):
    """One design's replications on one side, in processor seconds."""

    first_s: float  # the first replication
    warm_s: float  # all those after it
    n_warm: int
    n_failed: int


def allowance_for(run_seconds: float) -> float:
    """The seconds that timing may add to a run."""
    return max(TIME_SHARE * run_seconds, MIN_ALLOWANCE)


def limit_for(allowance: float) -> float:
    """The seconds on the clock after which a side is given up."""
    return max(allowance, MIN_LIMIT)


def affordable_points(points: list[int], cost: float, allowance: float) -> list[int]:
    """All these points, three that span them, or none, if a replication on the kernel takes `cost` seconds."""
    for chosen in (points, sorted({points[0], points[len(points) // 2], points[-1]})):
        if RUNS_PER_DESIGN * len(chosen) * cost < allowance:
            return chosen
    return []


def stock_plan(designs: Sequence[Design], allowance: float) -> TimingPlan:
    """Stock SimPy times as many of each design's replications as its share of the allowance holds."""
    counts = [max(design.replications - 1, 1) for design in designs]
    seconds = min(TIMED_SHARE * allowance, MAX_TIMED_SECONDS)
    return TimingPlan(counts, seconds / len(designs), limit_for(allowance))


def kernel_plan(stock: Sequence[Timing], allowance: float) -> TimingPlan:
    """The kernel times the same replications."""
    return TimingPlan([each.n_warm for each in stock], math.inf, limit_for(allowance))


def end_process_after(seconds: float) -> None:
    """Ends this process after so long on the clock. A timer of processor time would coarsen `process_time` on Linux."""
    seconds = max(seconds, 1e-6)  # Zero would turn the timer off.
    if hasattr(signal, "setitimer"):
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.setitimer(signal.ITIMER_REAL, seconds)
    else:
        faulthandler.dump_traceback_later(seconds, exit=True)


def time_designs(
    run: Callable[[Design, range, float], ResultCollector], designs: Sequence[Design], plan: TimingPlan
) -> list[Timing]:
    """One side's timings. `run` does a design's replications for at most some seconds."""
    timings: list[Timing] = []
    for design, count in zip(designs, plan.counts, strict=True):
        _, first_s = processor_seconds(partial(run, design, range(1), math.inf))
        collector, warm_s = processor_seconds(partial(run, design, range(1, count + 1), plan.seconds))
        timings.append(Timing(first_s, warm_s, collector.n_finished, len(collector.failures)))
    return timings


def is_measurable(stock: Sequence[Timing]) -> bool:
    """Whether stock SimPy's side ran long enough to be timed, and did more than fail."""
    has_results = any(each.n_failed < each.n_warm for each in stock)
    return has_results and sum(each.warm_s for each in stock) >= MIN_TIMED_SECONDS


def mean_seconds(timings: Sequence[Timing]) -> float:
    """The time of a warm replication, with the same weight for each design."""
    return sum(each.warm_s / each.n_warm for each in timings) / len(timings)


def whole_run_seconds(timings: Sequence[Timing], count: int) -> float:
    """What `count` replications would take in one process, its cold start included."""
    cold_start = max(timings[0].first_s - mean_seconds(timings[:1]), 0.0)
    return cold_start + count * mean_seconds(timings)


def speedup(stock: Sequence[Timing], native: Sequence[Timing]) -> float | None:
    """Stock SimPy's time over the kernel's, or None unless both did the same work."""
    stock_work, native_work = ([(each.n_warm, each.n_failed) for each in side] for side in (stock, native))
    if not stock or stock_work != native_work or not mean_seconds(native):
        return None
    return mean_seconds(stock) / mean_seconds(native)
