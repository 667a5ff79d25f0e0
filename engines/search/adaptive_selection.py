"""The last stage of an adaptive search: finalists compete on replications that played no part in choosing them."""

from collections.abc import Sequence

import numpy as np

from engines.search.adaptive_samples import Samples
from engines.search.feasibility import MISSING, exact_verdict, feasibility, judge, ranked
from engines.search.problem import UNDECIDED, Found, Limit, Verdict
from engines.search.space import Position

UPSET = 1.0  # standard errors by which a rival must beat the surface's best design, which rests on many more values
LOOKS = (0.025, 0.16, 0.35, 0.65)  # A finalist's constraints are judged when it has had these shares of the budget.
NARROWER = 0.7  # The allowance for skewness makes the first, small sample's interval wider than its size explains.
SURFACE_WEIGHT = 0.2  # Under constraints, the surface counts as this share of the last stage's replications.

Outputs = dict[Position, np.ndarray]
Verdicts = dict[Position, list[Verdict]]


def select_cheapest(samples: Samples, finalists: list[Position], has_favourite: bool) -> Found:
    """Races the finalists with all of the budget. The first may be a favourite, which wins ties."""
    simulator = samples.simulator
    alive = finalists
    for remaining in range(max(int(np.ceil(np.log2(len(finalists)))), 1), 0, -1):
        if not alive:
            break
        samples.extend(alive, max(samples.level(alive, simulator.left // remaining), 1))
        order = samples.contenders(len(alive), alive)
        if has_favourite and finalists[0] in order:
            ahead = [rival for rival in order if _beats(samples, rival, finalists[0])]
            order = list(dict.fromkeys([*ahead, finalists[0], *order]))
        alive = order[: max(-(-len(alive) // 2), 2)]
        if alive:
            samples.note(alive[0])
    return _answer(samples, list(dict.fromkeys([*alive, *samples.ranked()])))


def _beats(samples: Samples, rival: Position, favourite: Position) -> bool:
    count = min(samples.count(rival), samples.count(favourite))
    gains = samples.outputs[favourite][0, :count] - samples.outputs[rival][0, :count]
    return count > 1 and gains.mean() > UPSET * gains.std(ddof=1) / np.sqrt(count)


def select_shown_feasible(samples: Samples, finalists: list[Position], fitted: Outputs) -> Found:
    """Looks for the cheapest finalist that the budget can show to be feasible.

    The finalists lie at several distances from the limits, and `fitted` has the surface's outputs for some of them.
    Replications go to one undecided design at a time. The sample sizes at which a design may be judged are fixed
    beforehand, and the error rate is divided among all of them and all the finalists, so the verdicts hold together
    whichever are reached. The surface only guides the choices: a verdict rests on the design's own replications.
    """
    simulator = samples.simulator
    sizes = sorted({max(int(share * simulator.left), 2) for share in LOOKS})
    risk = (1 - simulator.problem.confidence) / (len(sizes) * len(finalists))
    weight = SURFACE_WEIGHT * simulator.left
    verdicts: Verdicts = {}

    def look(positions: list[Position], size: int) -> None:
        samples.extend(positions, size)
        slacks = [list(samples.raw[each][1:]) for each in positions]
        verdicts.update(zip(positions, judge(slacks, _limits(samples), risk * len(positions)), strict=True))
        samples.note(_in_order(samples, verdicts, _estimates(samples, fitted, weight))[0])

    look(finalists, sizes[0])
    while target := _most_promising(samples, verdicts, _estimates(samples, fitted, weight), sizes):
        look([target], next(size for size in sizes if size > samples.count(target)))

    order = _in_order(samples, verdicts, _estimates(samples, fitted, weight))
    shown = [each for each in order if feasibility(verdicts[each])][:3]
    if len(shown) > 1 and not simulator.problem.has_exact_costs:
        # What is left of the budget compares the costs of the feasible.
        samples.extend(shown, samples.level(shown, simulator.left))
    return _judged_answer(samples, verdicts, _estimates(samples, fitted, weight))


def _estimates(samples: Samples, fitted: Outputs, weight: float) -> Outputs:
    """Each design's mean outputs, drawn towards the surface's as if that were `weight` replications.

    A surface knows differences better than levels, so it is first shifted to agree with the new replications.
    """
    means = samples.means()
    if known := [each for each in fitted if each in means]:
        counts = np.array([samples.count(each) for each in known])
        shift = counts @ np.array([means[each] - fitted[each] for each in known]) / counts.sum()
        first = int(samples.simulator.problem.has_exact_costs)
        for position, count in zip(known, counts, strict=True):
            pull = (fitted[position] + shift - means[position]) * weight / (weight + count)
            means[position][first:] += pull[first:]
    return means


def _most_promising(samples: Samples, verdicts: Verdicts, means: Outputs, sizes: list[int]) -> Position | None:
    """The undecided design to replicate next: the cheapest that looks provable, or else the nearest to being so.

    Until one design is shown to be feasible, it has to look provable at its next size, so a safe one comes first.
    """
    left, costs = samples.simulator.left, _costs(samples, means)
    to_beat = min((costs[each] for each in verdicts if feasibility(verdicts[each])), default=np.inf)
    outlooks = {}
    for position, own in verdicts.items():
        count = samples.count(position)
        reachable = [size for size in sizes if 0 < size - count <= left]
        is_open = feasibility(own) is None and all(verdict.flag != MISSING for verdict in own)
        if not (reachable and is_open and costs[position] < to_beat):
            continue
        narrowing = np.sqrt(count / reachable[-1 if to_beat < np.inf else 0]) * (NARROWER if count == sizes[0] else 1)
        # How many of its half-widths at that size each open constraint's mean lies beyond the limit.
        distances = [
            slack / ((verdict.high - verdict.mean) * narrowing)
            for slack, verdict in zip(means[position][1:], own, strict=True)
            if verdict.is_met is None and verdict.high > verdict.mean
        ]
        outlooks[position] = max(distances, default=0.0)
    if provable := [position for position, distance in outlooks.items() if distance <= -1]:
        return min(provable, key=costs.__getitem__)
    return min(outlooks, key=outlooks.__getitem__, default=None)


def select_exact(samples: Samples) -> Found:
    """The best of all designs tried, whose outputs have no noise."""
    simulator = samples.simulator
    simulator.require_design()
    if not simulator.problem.slacks:
        return _answer(samples, samples.ranked())
    positions = [each for each in samples.outputs if each not in simulator.forbidden]
    limits, unresolved = _limits(samples), simulator.problem.unresolved
    designs = [simulator.numbers[each] for each in positions]
    margins = unresolved(designs) if unresolved else np.zeros((len(designs), len(limits)))
    verdicts = {
        position: list(map(exact_verdict, samples.raw[position][1:, 0], limits, own))
        for position, own in zip(positions, margins, strict=True)
    }
    return _judged_answer(samples, verdicts, samples.means())


def _answer(samples: Samples, order: Sequence[Position]) -> Found:
    """The designs in this order, without the failures after the first."""
    samples.note(order[0])
    kept = [order[0], *(each for each in order[1:] if not samples.has_failed(each))]
    return Found([samples.simulator.numbers[each] for each in kept], samples.simulator.steps, "")


def _limits(samples: Samples) -> Sequence[Limit]:
    rows = len(next(iter(samples.outputs.values())))
    return samples.simulator.problem.limits or [Limit()] * (rows - 1)


def _costs(samples: Samples, means: Outputs) -> dict[Position, float]:
    return {each: means[each][0] if each in means else np.inf for each in samples.outputs}


def _in_order(samples: Samples, verdicts: Verdicts, means: Outputs) -> list[Position]:
    positions, costs = list(verdicts), _costs(samples, means)
    places = ranked(np.array([costs[each] for each in positions]), list(verdicts.values()), _limits(samples))
    return [positions[place] for place in places]


def _judged_answer(samples: Samples, verdicts: Verdicts, means: Outputs) -> Found:
    order = _in_order(samples, verdicts, means)
    numbers, costs, pick = samples.simulator.numbers, _costs(samples, means), order[0]
    is_feasible = feasibility(verdicts[pick])
    rivals = [each for each in order if feasibility(verdicts[each]) is None and costs[each] < costs[pick]]
    return _answer(samples, order)._replace(
        flag=UNDECIDED if is_feasible is None else None,
        feasible=is_feasible,
        verdicts={numbers[position]: own for position, own in verdicts.items()},
        open_rivals=[numbers[each] for each in sorted(rivals, key=costs.__getitem__)],
    )
