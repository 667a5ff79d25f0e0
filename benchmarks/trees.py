"""The tree engines."""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy import stats

from benchmarks.measure import CASES, MODELS, Figure, benchmark, best_of, command, require, warm, work
from orchestrator import load

DUEL = f"{CASES}/duel.py:Duel"


@benchmark
def pascal() -> Iterator[Figure]:
    seconds = {
        name: work(warm(experiment="pascal", engine=name, horizon=22))["compute_s"]
        for name in ("baseline", "tree", "merge")
    }
    for name, target in (("tree", ""), ("merge", ">= 7,000")):
        detail = f"{seconds['baseline']:.3g} s and {seconds[name]:.3g} s"
        yield Figure(f"Pascal, depth 22: baseline / {name}", seconds["baseline"] / seconds[name], target, detail)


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
    seconds, (red_left, transitions) = best_of(lambda: _duel_in_a_dict(horizon), 1)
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
