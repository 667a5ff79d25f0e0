"""Projects how many workers one driver can feed, from costs measured on two. These are not measured speedups.

Each cost is the processor time of the driver's whole process, Ray's threads included, over a whole run on real actors:
sending and receiving shards, the checks' samples, writing, the journal, and the summary. A run of two replications is
subtracted. So is what Ray's threads use while nothing happens, which the projection adds back as a constant load. The
actors use an engine that answers at once, and the plan is told what size of shard to cut.

The projection is for a long run, of one number a replication, without a search or a target of precision. It leaves
out the shorter shards at a run's start and end, the network, the disk's speed, and Ray's own processes.
"""

import shutil
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

from benchmarks.measure import MODELS, TRIES, Figure, benchmark, best_of, require, warm
from orchestrator.execution import plan
from orchestrator.execution.dispatch import Dispatch
from orchestrator.execution.ray.session import connected
from orchestrator.store.folder import Folder
from orchestrator.summary.estimates import summarise

ENGINE = {"_target_": "benchmarks.instant.Instant"}
POINTS, REPLICATIONS = 20, 2_000_000
FULL_SHARD = 900_000  # what a worker of a pool of 220 is given at 10 µs each; no larger one is assumed
MEDIUM_SHARD, SMALL_SHARD = 60_000, 1000  # The first is just large enough for a worker to encode.
SHARD_SECONDS, IDLE_SECONDS = 9.0, 3.0
AWAITED_CALLS = 250
BUSY = 0.5
FOLDER = Path("scaling")


class Cost(NamedTuple):
    """What a run cost the driver."""

    seconds: float
    wall_s: float
    shards: int
    replications: int

    def beyond(self, other: "Cost", idle_load: float) -> "Cost":
        """What it cost more than another run, without the load that an idle driver has too."""
        more = Cost(*(mine - theirs for mine, theirs in zip(self, other, strict=True)))
        return more._replace(seconds=more.seconds - idle_load * more.wall_s)


def _run(replications: int, shard_size: int, points: int = POINTS) -> Cost:
    """Runs a sweep into FOLDER, in shards of this size."""
    shards, receive, measure = 0, Dispatch.receive, plan.Plan.measure

    def counted(*arguments: object) -> None:
        nonlocal shards
        shards += 1
        receive(*arguments)

    def as_if_costly(queue: plan.Plan, covered: int, seconds: float) -> None:
        measure(queue, covered, covered * SHARD_SECONDS / shard_size)

    shutil.rmtree(FOLDER, ignore_errors=True)
    started = time.perf_counter()
    config = {"grid": {"shift": list(range(points))}, "replications": replications, "output": str(FOLDER)}
    with (
        mock.patch.object(Dispatch, "receive", counted),
        mock.patch.object(plan.Plan, "measure", as_if_costly),
        mock.patch.multiple(plan, SHORTEST_SECONDS=SHARD_SECONDS, LONGEST_SECONDS=SHARD_SECONDS),
    ):
        seconds, _ = best_of(lambda: warm(f"{MODELS}:trivial", 1, engine=ENGINE, workers=2, **config), 1)
    return Cost(seconds, time.perf_counter() - started, shards, points * replications)


def _cheapest(replications: int, shard_size: int, points: int = POINTS) -> Cost:
    return min(_run(replications, shard_size, points) for _ in range(TRIES))


def _summary_seconds() -> float:
    """What the driver alone needs for the summary of FOLDER, which must be what the workers stored."""
    folder = Folder(FOLDER)
    seconds, own = best_of(lambda: summarise(folder), 1)
    require(own.equals(folder.read("summary.parquet")), "the workers' summary and the driver's")
    return seconds


def _polling_seconds() -> float:
    """What each busy worker adds to a turn of the driver's loop, which asks Ray twice about all unfinished calls."""
    import ray

    @ray.remote(num_cpus=0)
    class Sleeper:
        def sleep(self, seconds: float) -> None:
            time.sleep(seconds)

    sleeper = Sleeper.remote()
    ray.get(sleeper.sleep.remote(0))
    calls = [sleeper.sleep.remote(60) for _ in range(AWAITED_CALLS)]
    seconds, _ = best_of(lambda: [ray.wait(calls, num_returns=len(calls), timeout=0) for _ in range(100)])
    ray.kill(sleeper)
    return 2 * seconds / 100 / AWAITED_CALLS


def most_workers(
    replication_s: float, shard_s: Callable[[np.ndarray], np.ndarray], polling_s: float, idle_load: float
) -> int:
    """The most workers that keep the driver's core no more than half busy. `shard_s` is its cost by a shard's size."""
    workers = np.arange(1, 100_001)
    sizes = np.clip(np.vectorize(plan.longest_seconds)(workers) / replication_s, 1, FULL_SHARD)
    busy = idle_load + workers * (shard_s(sizes) + workers * polling_s) / (sizes * replication_s)
    return int(np.argmax(np.append(busy, np.inf) > BUSY))


@benchmark
def scaling() -> Iterator[Figure]:
    with connected("local", 2):
        _run(1, 1, points=2)  # The first run imports much, and subtracting that would flatter the others.
        fixed = _cheapest(1, 1, points=2)
        idle_load = best_of(lambda: time.sleep(IDLE_SECONDS), 1)[0] / IDLE_SECONDS
        small = _cheapest(25 * SMALL_SHARD, SMALL_SHARD).beyond(fixed, idle_load)
        medium = _cheapest(REPLICATIONS, MEDIUM_SHARD).beyond(fixed, idle_load)
        full = _cheapest(REPLICATIONS, FULL_SHARD).beyond(fixed, idle_load)
        summary_s = _summary_seconds() / full.replications
        polling_s = _polling_seconds()
    # The two large runs differ only in their number of shards.
    shard_s = (medium.seconds - full.seconds) / (medium.shards - full.shards)
    row_s = (full.seconds - shard_s * full.shards) / full.replications
    small_shard_s = small.seconds / small.shards
    if min(shard_s, row_s, small_shard_s) <= 0:
        raise SystemExit("A cost came out negative, so the timings are noise. Run this on an idle machine.")

    detail = f"{full.replications / 1e6:.0f} million of one number, at {POINTS} points, in {full.shards} shards"
    yield Figure("Driver: ns for each replication, in all", 1e9 * full.seconds / full.replications, "", detail)
    yield Figure("Driver: ms for each large shard", 1e3 * shard_s, "", f"the same in {medium.shards} shards")
    yield Figure("Driver: ns for each replication, besides", 1e9 * row_s, "", "what the shards leave unexplained")
    detail = f"{small.shards} of up to {SMALL_SHARD:,}, which it encodes and summarises itself"
    yield Figure("Driver: ms for each small shard", 1e3 * small_shard_s, "", detail)
    yield Figure("Driver: µs a shard for each busy worker", 1e6 * polling_s, "", f"polling {AWAITED_CALLS} calls")
    yield Figure("Driver: % of a core when idle", 100 * idle_load, "", "Ray's threads")
    yield Figure(
        "Driver: ns to summarise a number itself", 1e9 * summary_s, "", "as it must for series, or a single point"
    )

    def large(sizes: np.ndarray, extra_s: float = 0.0) -> np.ndarray:
        return shard_s + sizes * (row_s + extra_s)

    def smaller(sizes: np.ndarray) -> np.ndarray:
        return small_shard_s * np.maximum(sizes / SMALL_SHARD, 1)

    project = partial(most_workers, polling_s=polling_s, idle_load=idle_load)
    assumed = "its core half busy; a long run; as many points as workers; no limit from network or disk"
    yield Figure("Projection: workers for replications of 10 µs", project(1e-5, large), "≥ 220", assumed)
    one_point = project(1e-5, partial(large, extra_s=summary_s))
    yield Figure("Projection: the same for a single point", one_point, "", "with the driver's own summary")
    yield Figure("Projection: workers for replications of 10 ms", project(1e-2, smaller), "", "as above")
    megabytes = sum(file["size"] for file in Folder(FOLDER).files("replications")) / 1e6
    rate = megabytes / full.replications * 220 / 1e-5
    yield Figure("Projection: MB/s to the driver's disk", rate, "", "from 220 workers, at 10 µs a replication")
