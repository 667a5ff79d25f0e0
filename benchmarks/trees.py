"""The tree engines."""

import math
import runpy
import statistics
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
from scipy import stats

from benchmarks.measure import CASES, MODELS, Figure, benchmark, best_of, command, require, warm, work
from engines import Chance, StepModel
from engines.interface import Design, Job
from engines.trees.breadth import Merge
from engines.trees.frontier_distributed import GROUP_SAMPLE_KEYS, MIN_SAMPLE_KEYS
from orchestrator import load

DUEL = f"{CASES}/duel.py:Duel"
GROUP_SIZES, PROJECTED_SIZE, LEVEL_SECONDS = (8, 16), 220, 1.0
PARCEL_BYTES = {"1 kB": 1_000, "200 kB": 200_000}  # Ray sends the first inside a call, and stores the second.


@benchmark
def pascal() -> Iterator[Figure]:
    seconds = {
        name: work(warm(experiment="pascal", engine=name, horizon=22))["compute_s"]
        for name in ("baseline", "tree", "merge")
    }
    for name, target in (("tree", ""), ("merge", ">= 7,000")):
        detail = f"{seconds['baseline']:.3g} s and {seconds[name]:.3g} s"
        yield Figure(f"Pascal, depth 22: baseline / {name}", seconds["baseline"] / seconds[name], target, detail)


@benchmark
def pascal_command() -> Iterator[Figure]:
    """The speedups that a user sees, each run in a fresh process."""
    arguments = "experiment=pascal", "engine=baseline,tree,merge", "horizon=22"
    runs = [load(command(*arguments, watch=False).folder) for _ in range(5)]
    for name, target in (("tree", ">= 4"), ("merge", ">= 7,000")):
        speedups = [work(results, name)["speedup"] for results in runs]
        detail = f"from {min(speedups):,.1f} to {max(speedups):,.1f}"
        label = f"Pascal, depth 22, median of five commands: baseline / {name}"
        yield Figure(label, statistics.median(speedups), target, detail)


def _duel_in_a_dict(horizon: int) -> tuple[float, int]:
    """The duel's outcomes written out by hand, with the frontier in a dict."""
    frontier, transitions = {(100, 100, 30): 1.0}, 0
    for _ in range(horizon):
        following: dict[tuple[int, int, int], float] = defaultdict(float)
        for state, mass in frontier.items():
            red, blue, ammunition = state
            reds = mass * red / (red + blue)
            blues = mass - reds
            following[red, blue - 1, ammunition] += reds * 0.3
            if ammunition:
                following[state] += reds * 0.7 + blues * 0.75 * 0.95
                following[red - 1, blue, ammunition] += blues * 0.25
                following[red, blue, ammunition - 1] += blues * 0.75 * 0.05
            else:
                following[state] += reds * 0.7 + blues
            transitions += 5 if ammunition else 3
        frontier = following
    return sum(red * mass for (red, _, _), mass in frontier.items()), transitions


@benchmark
def dict_loop() -> Iterator[Figure]:
    horizon = 99  # No side can have lost by then, which spares the loop that check.
    ours = warm(DUEL, engine="merge", horizon=horizon)
    seconds, (red_left, transitions) = best_of(lambda: _duel_in_a_dict(horizon))
    require(
        math.isclose(red_left, ours.summary["mean"][1], rel_tol=1e-12) and transitions == work(ours)["transitions"],
        "the dict loop",
    )
    rates = transitions / work(ours)["compute_s"], transitions / seconds
    yield Figure(
        "Duel, 99 steps: merge / Python dict loop",
        rates[0] / rates[1],
        ">= 50",
        f"{rates[0] / 1e6:.0f} and {rates[1] / 1e6:.2f} M transitions/s",
    )


JUMPS = {1: 38, 4: 14, 9: 31, 21: 42, 28: 84, 36: 44, 51: 67, 71: 91, 80: 100}
JUMPS |= {16: 6, 47: 26, 49: 11, 56: 53, 62: 19, 64: 60, 87: 24, 93: 73, 95: 75, 98: 78}


@dataclass(frozen=True)
class Snakes(StepModel):
    def initial(self) -> tuple[int, int]:
        return 0, 0

    def step(self, state: tuple[int, int], chance: Chance) -> tuple[int, int]:
        square, turns = state
        target = square + chance.integers(1, 7)
        if target > 100:
            target = square
        return JUMPS.get(target, target), turns + 1

    def done(self, state: tuple[int, int]) -> bool:
        return state[0] == 100

    def outputs(self, state: tuple[int, int]) -> dict[str, float]:
        return {"turns": state[1]}


@dataclass(frozen=True)
class Ruin(StepModel):
    def initial(self) -> int:
        return 30

    def step(self, state: int, chance: Chance) -> int:
        return state + (1 if chance.bernoulli(0.49) else -1)

    def done(self, state: int) -> bool:
        return state in (0, 60)

    def outputs(self, state: int) -> dict[str, float]:
        return {"won": state == 60}


class _Replay:
    """A `Chance` that repeats some draws, takes the first option of each later one, and queues the other options."""

    def __init__(self) -> None:
        self.queue: list[tuple[tuple[Any, ...], float]] = []
        self.drawn: tuple[Any, ...] = ()
        self.place, self.weight = 0, 1.0

    def _new(self, options: Sequence[tuple[Any, float]]) -> Any:
        for value, probability in options[1:]:
            self.queue.append(((*self.drawn, value), self.weight * probability))
        value, probability = options[0]
        self.drawn += (value,)
        self.weight *= probability
        return value

    def bernoulli(self, p: float) -> bool:
        self.place += 1
        if self.place <= len(self.drawn):
            return self.drawn[self.place - 1]
        return self._new(((False, 1 - p), (True, p)) if 0 < p < 1 else ((p == 1, 1.0),))

    def integers(self, low: int, high: int) -> int:
        self.place += 1
        if self.place <= len(self.drawn):
            return self.drawn[self.place - 1]
        return self._new([(value, 1 / (high - low)) for value in range(low, high)])


def _model_in_a_dict(model: Any, horizon: int | None) -> tuple[float, int]:
    """Any step model, with the frontier in a dict and no checks. Gives the first mean, and the transitions."""
    frontier, chance, step, done = {model.initial(): 1.0}, _Replay(), model.step, model.done
    finals: dict[Any, float] = defaultdict(float)
    queue, level, transitions = chance.queue, 0, 0
    while level != horizon and sum(frontier.values()) >= 1e-15:
        following: dict[Any, float] = defaultdict(float)
        for state, mass in frontier.items():
            queue.append(((), mass))
            while queue:
                chance.drawn, chance.weight = queue.pop()
                chance.place = 0
                child = step(state, chance)
                following[child] += chance.weight
                transitions += 1
        for state in [state for state in following if done(state)]:
            finals[state] += following.pop(state)
        frontier, level = following, level + 1
    if horizon is not None:
        finals.update(frontier)
    return sum(mass * next(iter(model.outputs(state).values())) for state, mass in finals.items()), transitions


@benchmark
def interpreted_dict_loop() -> Iterator[Figure]:
    duel = runpy.run_path(f"{CASES}/duel.py")["Duel"]
    cases = {"Snakes and ladders": (Snakes, Snakes, None), "Ruin": (Ruin, Ruin, None), "Duel": (DUEL, duel, 50)}
    for name, (target, model, horizon) in cases.items():
        ours = warm(target, engine="merge", horizon=horizon, compile=False)
        seconds, (mean, transitions) = best_of(partial(_model_in_a_dict, model(), horizon))
        is_same = math.isclose(mean, ours.summary["mean"][0], rel_tol=1e-10)
        require(is_same and transitions == work(ours)["transitions"], f"the dict loop on {name}")
        mine = work(ours)["compute_s"]
        detail = f"{seconds:.3f} s and {mine:.3f} s, for {transitions:,} transitions"
        yield Figure(f"{name}: dict loop over step() / interpreted merge", seconds / mine, ">= 1", detail)


@benchmark
def storm() -> Iterator[Figure]:
    from benchmarks.peers.storm_duel import check

    ours, (seconds, answer) = warm(DUEL, engine="merge", horizon=250), best_of(check)
    require(math.isclose(answer, ours.summary["mean"][0], rel_tol=1e-10), "Storm's probability")
    mine = work(ours)["compute_s"]
    yield Figure("Duel, 250 steps: Storm / merge", seconds / mine, ">= 4, aim 10", f"{seconds:.2f} s and {mine:.2f} s")


@benchmark
def spread() -> Iterator[Figure]:
    arguments = f"model={MODELS}:Drift", "engine=merge", "horizon=72", "tracking=false"
    command(*arguments, "params.side=3", "workers=0")  # Fills the compiler's cache.
    idle = {workers: command(*arguments, "params.side=3", f"workers={workers}") for workers in (1, 2)}
    one, two = (command(*arguments, f"workers={workers}") for workers in (1, 2))
    first, second = load(one.folder), load(two.folder)
    require(np.allclose(first.distribution["probability"], second.distribution["probability"], 1e-12, 0), "two actors")
    walls = [work(each)["wall_s"] - work(each)["compile_s"] for each in (first, second)]
    detail = f"{walls[0]:.1f} s and {walls[1]:.1f} s"
    yield Figure("10M live states: two actors / one", walls[0] / walls[1], ">= 1.5", detail)
    live = 3270**2 - 70 * 71 // 2
    for workers, usage in {1: one, 2: two}.items():
        extra = usage.actor_bytes - idle[workers].actor_bytes
        detail = f"{extra / 1e6:.0f} MB more than on a tiny tree"
        yield Figure(f"10M live states: bytes a state, {workers} actor(s)", extra / live, "<= 100", detail)


def _routing_costs() -> tuple[dict[int, Any], dict[tuple[int, str], Any]]:
    """The cost of a level at each size of group, and of an exchange with two neighbours or of each size of parcel."""
    from benchmarks.group_costs import SendingOnly, exchange_cost, level_cost
    from orchestrator.execution.ray.group import ActorGroup

    levels, exchanges, coordinate = {}, {}, Merge.coordinate

    def target_of(kind: type) -> str:
        return f"{kind.__module__}.{kind.__name__}"

    def measure_first(engine: Merge, design: Design, snapshot: Any, whole: ActorGroup) -> Job:
        """Measures groups of some of the run's actors, and then lets the run go on."""

        def group_of(size: int, kind: type) -> ActorGroup:
            return ActorGroup(whole.pool, target_of(kind), design, whole.workers[:size])

        require(whole.size == max(GROUP_SIZES), "the number of actors")
        for size in GROUP_SIZES:
            levels[size] = level_cost(design, snapshot, group_of(size, Merge))
            senders = group_of(size, SendingOnly)
            exchanges[size, "neighbours"] = exchange_cost(senders, 2, max(PARCEL_BYTES.values()))
            for name, n_bytes in PARCEL_BYTES.items():
                exchanges[size, name] = exchange_cost(senders, size - 1, n_bytes)
        whole.form(target_of(Merge), design)
        return coordinate(engine, design, snapshot, whole)

    model = f"{CASES}/scatter.py:Scatter"
    config = {"engine": {"name": "merge", "spread_states": 100_000}, "horizon": 6}
    alone = warm(model, 1, **config).distribution["probability"]
    with mock.patch.object(Merge, "coordinate", measure_first):
        shared = warm(model, 1, workers=max(GROUP_SIZES), **config).distribution["probability"]
    require(levels and np.allclose(alone, shared, 1e-12, 0), "the distributed tree")
    return levels, exchanges


@benchmark
def routing() -> Iterator[Figure]:
    """Processor time in groups whose every member sends to every other, and a projection from the largest."""
    levels, exchanges = _routing_costs()
    for size, level in levels.items():
        detail = (
            f"{1000 * level.ranges:.1f} to choose ranges, {1000 * (level.total - level.ranges) / size:.2f} an actor"
        )
        yield Figure(f"{size} actors: driver's ms a level", 1000 * level.total, "", detail)
    for size in GROUP_SIZES:
        for name in PARCEL_BYTES:
            cost = exchanges[size, name]
            detail = f"and {1000 * cost.services / (size * (size - 1)):.2f} in Ray's services"
            yield Figure(f"{size} actors: actor's ms a parcel of {name}", 1000 * cost.actor / (size - 1), "", detail)

    largest = max(GROUP_SIZES)
    level, few, all_pairs = levels[largest], exchanges[largest, "neighbours"], exchanges[largest, "200 kB"]
    detail = f"{1000 * all_pairs.driver:.1f} ms and {1000 * few.driver:.1f} ms"
    yield Figure(f"{largest} actors: driver's time, all pairs / neighbours", all_pairs.driver / few.driver, "", detail)
    counts = np.arange(100_000)
    keys = np.maximum(GROUP_SAMPLE_KEYS, MIN_SAMPLE_KEYS * counts)
    driver = (level.total - level.ranges) * counts / largest + level.ranges * keys / level.keys
    driver += level.idle_rate * LEVEL_SECONDS
    detail = f"until the driver works for half of a {LEVEL_SECONDS:g} s level"
    ceiling = np.argmax(driver > LEVEL_SECONDS / 2) - 1
    yield Figure("Projection: actors for one tree", ceiling, f">= {PROJECTED_SIZE}", detail)
    label = f"Projection, {PROJECTED_SIZE} actors:"
    detail = f"with {1000 * level.idle_rate * LEVEL_SECONDS:.0f} of idling"
    yield Figure(f"{label} driver's ms a level", 1000 * driver[PROJECTED_SIZE], "", detail)
    yield Figure(f"{label} actor's ms a level, two neighbours", 1000 * few.actor, "", "parcels of 200 kB, as measured")
    for name in PARCEL_BYTES:
        cost, scale = exchanges[largest, name], 1000 * (PROJECTED_SIZE - 1) / (largest - 1)
        detail = f"and {cost.services / largest * scale:.0f} for each actor in Ray's services"
        yield Figure(f"{label} actor's ms a level, {name} to all", cost.actor * scale, "", detail)


@benchmark
def split() -> Iterator[Figure]:
    model, options = f"{CASES}/labels.py:Labels", {"params": {"needed": 15}, "horizon": 36}
    costs = {}
    for engine, replications in {"replicate": 2_000_000, "split": 200}.items():
        results = warm(model, engine=engine, replications=replications, **options)
        costs[engine] = results.replications["outputs.rare"].var() * work(results)["compute_s"] / replications
    detail = f"variance × seconds: {costs['replicate']:.2g} and {costs['split']:.2g}"
    yield Figure("Event of 0.002: efficiency of split / replicate", costs["replicate"] / costs["split"], "", detail)
    results, truth = warm(model, engine="split", horizon=36), stats.binom(36, 0.2).sf(23)
    detail = f"{results.summary['mean'][0]:.4g} for {truth:.4g}, in {work(results)['compute_s']:.2f} s"
    yield Figure(
        "Event of 1.7e-9: relative error of split", abs(results.summary["mean"][0] / truth - 1), "<= 0.1", detail
    )
