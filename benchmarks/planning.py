"""The planners' models beside plain versions of them."""

import math
import random
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.measure import Figure, benchmark, best_of, require, warm, work
from engines import Group
from engines.models.operations import EXAMPLE


def _simpy_workforce(seed: int) -> float:
    """The paper's scenario with a process for each person. Returns the mean population from year 240."""
    import simpy

    env, draws, ranks = simpy.Environment(), random.Random(seed), [[], [], [], []]
    places: dict[Any, int] = {}

    def leave(person: Any, rank: int) -> None:
        place, last = places.pop(person), ranks[rank].pop()
        if last is not person:
            ranks[rank][place], places[last] = last, place

    def enter(person: Any, rank: int) -> None:
        places[person] = len(ranks[rank])
        ranks[rank].append(person)

    def promote() -> None:
        for rank, target in ((3, 3), (2, 30), (1, 60), (2, 30), (3, 3), (2, 30), (1, 60)):
            while len(ranks[rank]) < target * (10 if env.now >= 150 else 1) and ranks[rank - 1]:
                leave(person := draws.choice(ranks[rank - 1]), rank - 1)
                enter(person, rank)
                held[person] = rank
                person.interrupt()

    def career(delay: float) -> Iterator[Any]:
        yield env.timeout(delay)
        enter(me := env.active_process, 0)
        held[me] = 0
        env.timeout(0).callbacks.append(lambda _: promote())
        while True:
            try:
                yield env.timeout(draws.expovariate(0.1))
                break
            except simpy.Interrupt:
                pass
        leave(me, held.pop(me))
        promote()

    held: dict[Any, int] = {}
    totals = []
    for year in range(350):
        for _ in range(int((193 if year >= 150 else 19.3) + draws.random())):
            env.process(career(draws.random()))
        promote()
        env.run(year + 1)
        totals.append(len(held))
    return float(np.mean(totals[239:]))


@benchmark
def workforce() -> Iterator[Figure]:
    ours = warm("workforce", replications=100, params={"steady_from": 240})
    seconds, total = best_of(lambda: _simpy_workforce(0))
    require(
        math.isclose(total, ours.summary.set_index("output")["mean"]["steady.total"], rel_tol=0.03), "SimPy's workforce"
    )
    mine = work(ours)["compute_s"] / 100
    yield Figure(
        "Workforce: SimPy / ours, a replication", seconds / mine, ">= 30", f"{seconds:.2f} s and {1000 * mine:.1f} ms"
    )


def _plain_schedule(years: float) -> list[tuple[str, str, float, float]]:
    draws, schedule, rows = random.Random(0), [], [dict(row) for row in EXAMPLE]
    for line in ("domestic", "abroad"):
        own = [row for row in rows if row["line"] == line]
        load = sum(row["frequency"] * (row["low"] + row["mode"] + row["high"]) / 3 for row in own)
        weights = list(np.cumsum([row["frequency"] / (1 - load) for row in own]).tolist())
        time = draws.expovariate(weights[-1])
        while time < years:
            (row,) = draws.choices(own, cum_weights=weights)
            duration = draws.triangular(row["low"], row["high"], row["mode"])
            schedule.append((line, row["type"], time, duration))
            time += duration + draws.expovariate(weights[-1])
    return schedule


@benchmark
def schedules() -> Iterator[Figure]:
    years = 50_000
    ours = warm("operations", replications=20, params={"years": years, "samples": 0})
    count = ours.replications.filter(like="frequency").to_numpy().sum() * years
    seconds, plain = best_of(lambda: _plain_schedule(years))
    require(math.isclose(len(plain), count / 20, rel_tol=0.02), "the plain loop's schedule")
    rate, theirs = count / work(ours)["compute_s"], len(plain) / seconds
    yield Figure(
        "Schedules: M operations a second",
        rate / 1e6,
        ">= 5",
        f"{rate / theirs:.0f} times a Python loop's {theirs / 1e6:.2f}",
    )


@benchmark
def removals() -> Iterator[Figure]:
    size, each, rng = 20_000, 5, np.random.default_rng(0)

    def ordered() -> None:
        group = Group(size, rng)
        while len(group):
            group.remove(each)

    def fresh() -> None:
        members = list(range(size))
        while members:
            for place in sorted(rng.choice(len(members), each, replace=False).tolist(), reverse=True):
                members[place] = members[-1]
                members.pop()

    theirs, ours = best_of(fresh)[0], best_of(ordered)[0]
    yield Figure(
        "4,000 removals of 5: fresh draws / one ordering",
        theirs / ours,
        "",
        f"{1000 * theirs:.1f} ms and {1000 * ours:.1f} ms",
    )
