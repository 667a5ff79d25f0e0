"""What a level of a distributed tree costs the driver, and what a parcel costs the actors, in processor seconds.

Groups larger than the machine can be measured so, but their rounds last long, and Ray's threads use some processor
time even in a process that only waits. That idle rate is measured, and taken off.
"""

import copy
import statistics
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import psutil

from benchmarks.measure import best_of
from engines.interface import Design
from engines.trees.breadth import Merge
from engines.trees.frontier_distributed import DistributedFrontier
from engines.trees.progress import UNLIMITED
from orchestrator.execution.ray.group import ActorGroup

WARM_ROUNDS, ROUNDS = 2, 8
IDLE_SECONDS = 2.0


class LevelCost(NamedTuple):
    """The driver's seconds for one level."""

    total: float
    ranges: float  # the part spent choosing the ranges of keys
    keys: int  # in the sample that they were chosen from
    idle_rate: float  # what waiting costs in each second, which `total` leaves out


class ExchangeCost(NamedTuple):
    """The seconds for one exchange."""

    driver: float
    actor: float  # the mean of the members
    services: float  # Ray's other processes, all together, idling included


def _idle_rate() -> float:
    """The share of a core that this process uses while it waits."""
    start, wall_start = time.process_time(), time.perf_counter()
    time.sleep(IDLE_SECONDS)
    return (time.process_time() - start) / (time.perf_counter() - wall_start)


def level_cost(design: Design, snapshot: Sequence[Any], group: ActorGroup) -> LevelCost:
    """Times real levels, each with the call for the members' times that a run makes once a second."""
    frontier = DistributedFrontier(design, copy.deepcopy(list(snapshot)), group, merging=True)
    totals, walls = [], []
    for _ in range(WARM_ROUNDS + ROUNDS):
        start, wall_start = time.process_time(), time.perf_counter()
        frontier.advance(UNLIMITED, 0.0, UNLIMITED)
        group.everyone("member_seconds")
        totals.append(time.process_time() - start)
        walls.append(time.perf_counter() - wall_start)
    idle_rate = _idle_rate()
    total = statistics.mean(totals[WARM_ROUNDS:]) - idle_rate * statistics.mean(walls[WARM_ROUNDS:])
    keys = sum(len(summary.sample) for summary in frontier.summaries)
    return LevelCost(total, best_of(frontier._ranges)[0], keys, idle_rate)


class Sender:
    """A partition that only sends and takes parcels."""

    def address(self, ranks: list[int], n_bytes: int) -> None:
        self.parcels = {rank: np.ones(n_bytes, np.uint8) for rank in ranks}

    def idle_rate(self) -> float:
        return _idle_rate()

    def send(self) -> dict[int, np.ndarray]:
        return self.parcels

    def take(self, *parcels: np.ndarray) -> float:
        """Reads the parcels, and gives the processor seconds of all this process's threads so far."""
        for parcel in parcels:
            parcel.copy()
        return time.process_time()


class SendingOnly(Merge):
    """The engine whose partitions are senders."""

    def partition(self, design: Design) -> Any:
        return Sender()


def _service_seconds() -> float:
    children = psutil.Process().children(recursive=True)
    return sum(sum(child.cpu_times()[:2]) for child in children if not child.name().startswith("ray::"))


def exchange_cost(group: ActorGroup, peers: int, n_bytes: int) -> ExchangeCost:
    """Times exchanges in a group of senders, each of which has a parcel for so many others."""
    ranks = np.arange(group.size)
    group.get([group.call(rank, "address", np.roll(ranks, -rank)[1 : peers + 1].tolist(), n_bytes) for rank in ranks])
    idle_rates = [group.call(rank, "idle_rate") for rank in ranks]
    driver_idle_rate = _idle_rate()
    actor_idle_rate = statistics.mean(group.get(idle_rates))
    for _ in range(WARM_ROUNDS):
        actors_before = group.exchange("send", "take")
    services_before = _service_seconds()
    driver_before, wall_before = time.process_time(), time.perf_counter()
    for _ in range(ROUNDS):
        actors_after = group.exchange("send", "take")
    wall = time.perf_counter() - wall_before
    driver = time.process_time() - driver_before - driver_idle_rate * wall
    actor = statistics.mean(actors_after) - statistics.mean(actors_before) - actor_idle_rate * wall
    return ExchangeCost(driver / ROUNDS, actor / ROUNDS, (_service_seconds() - services_before) / ROUNDS)
