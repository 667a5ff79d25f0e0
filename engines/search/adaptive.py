"""Searches ranges and choices for the best design, within a budget of replications.

It explores the space with Optuna's sampler, refines the leader with response surfaces, and selects among a few
finalists on fresh replications. Every choice depends only on `Problem.rng` and the values seen.
"""

import math

from engines.search.adaptive_exploration import explore
from engines.search.adaptive_refinement import Region
from engines.search.adaptive_samples import Samples, Simulator
from engines.search.adaptive_selection import select_cheapest, select_exact, select_shown_feasible
from engines.search.problem import FRESH, Found, Problem
from engines.search.space import Position

# Shares of the budget. Showing that a design is feasible takes more than comparing designs does.
EXPLORING, RACING = 0.27, 0.08
SELECTING, SELECTING_FEASIBLE = 0.15, 0.4
MAX_EXPLORED = 400  # designs; a larger budget buys more replications of each
ATTEMPTS = 5  # at exploring, while every design fails
MAX_EXACT = 2000  # designs, where each needs only one run
ROUNDS, MAX_ROUNDS = 16, 40  # of refinement
RIVALS = 8  # designs in a race between two stages
FINALISTS = 6
MAX_PICKS = 3
LEAST_SEARCH = 10  # replications
ENOUGH = 10  # replications of each design of a small space, for all of them to be tried
# Distances from the limits at which finalists are sought, in standard errors of half the last stage's replications.
CAUTIONS = (4.0, 2.5, 5.5, 8.0, 13.0)


def least_budget(fresh: int, exact: bool) -> int:
    """The smallest budget that allows a search, if a pick gets `fresh` replications afterwards."""
    return fresh + (1 if exact else LEAST_SEARCH)


def adaptive(problem: Problem, budget: int) -> Found:
    """The best design that it finds in `problem.space`. `budget` includes `problem.fresh` for each pick.

    It states a probability only where it has tried every design exactly.
    """
    budget, least = int(budget), least_budget(problem.fresh, problem.exact)
    if budget < least:
        raise ValueError(f"search.budget={budget:,} is too small for search=adaptive. Raise it to {least:,} or more.")
    n_picks = min(max(budget // (20 * max(problem.fresh, 1)), 1), MAX_PICKS)
    available = min(budget - n_picks * problem.fresh, FRESH // 2)
    simulator = Simulator(problem, available)
    found = _search_exact(simulator) if problem.exact else _search_noisy(simulator)

    tried, size = len(simulator.numbers) - len(simulator.forbidden), simulator.space.size
    is_complete = len(simulator.numbers) == size
    found = found._replace(picks=found.picks[:n_picks])
    if problem.exact and is_complete:
        probability = 1.0 if found.feasible and not found.open_rivals else None
        return found._replace(assurance="Every design was compared.", probability=probability)
    designs = "every design" if is_complete else f"{tried:,} design{'s' * (tried != 1)}"
    caveat = "no probability is stated" if is_complete else "a better one may not have been tried"
    spent = "" if problem.exact else f" in {available - simulator.left:,} replications"
    return found._replace(assurance=f"The search compared {designs}{spent}; {caveat}.")


def _search_noisy(simulator: Simulator) -> Found:
    problem, space, budget = simulator.problem, simulator.space, simulator.left
    selecting = max(int(budget * (SELECTING_FEASIBLE if problem.slacks else SELECTING)), 2)
    cautions = [each / math.sqrt(selecting / 2) for each in CAUTIONS] if problem.slacks else [0.0]
    designs = min(int(1.5 * math.sqrt(budget)), MAX_EXPLORED)
    explored = Samples(simulator, 0)
    region = None
    if space.size <= max(designs, EXPLORING * budget / ENOUGH):
        _try_all(explored, max(int(EXPLORING * budget / space.size), 1), selecting)
        if space.size > 1:
            explored.race(explored.contenders(int(space.size)), simulator.left - selecting, FINALISTS)
    else:
        for _ in range(ATTEMPTS):
            if not explored.means():
                explore(explored, designs, max(int(EXPLORING * budget / (2 * designs)), 1), selecting)
        region = _refine(explored, budget, selecting, cautions[0])

    simulator.require_design()
    fitted = region.expected(region.best(cautions)) if region else {}
    finalists = _finalists(explored, region, list(fitted))
    final = Samples(simulator, FRESH // 2)
    if problem.slacks:
        return select_shown_feasible(final, finalists, fitted)
    return select_cheapest(final, finalists, finalists[0] in fitted)


def _try_all(samples: Samples, count: int, keep: int) -> None:
    """Simulates every design of a small space."""
    positions = list(samples.simulator.space.positions())
    samples.extend(positions, count, keep)
    if samples.lift_ban():
        samples.extend(positions, count, keep)
    samples.note(samples.ranked()[0])


def _refine(explored: Samples, budget: int, keep: int, caution: float) -> Region | None:
    """Refines the leader, until `keep` of the budget is left. None if there is nothing to refine, or too little budget.

    Halfway, the centre races the designs that differ from it in one choice, and the best explored with other choices.
    """
    simulator = explored.simulator
    racing = int(RACING * budget)
    leaders = explored.race(explored.contenders(RIVALS), min(racing, simulator.left - keep))
    if not leaders:
        return None
    region = Region(simulator, leaders[0])
    has_choices = any(len(each) > 1 for each in simulator.space.choices.values())
    spare = simulator.left - keep - racing * has_choices
    count = max(spare // (ROUNDS * region.width), 2)
    count = min(count, max(4 * ENOUGH, spare // (MAX_ROUNDS * region.width)))
    rounds = spare // (count * region.width)
    if rounds < 2 or all(each.size == 1 for each in simulator.space.ranges.values()):
        # More designs, or else more replications, are the better use of the budget.
        first = min(map(explored.count, explored.outputs))
        explore(explored, min((simulator.left - keep) // (4 * first), MAX_EXPLORED), first, keep)
        explored.race(explored.contenders(2 * RIVALS), simulator.left - keep)
        return None

    start = FRESH // 4
    for number in range(MAX_ROUNDS):
        if has_choices and number == rounds // 3:
            rivals = [region.centre, *_other_choices(explored, region.centre)]
            winners = explored.race(rivals, min(racing, simulator.left - keep))
            if winners and not _has_same_choices(explored, winners[0], region.centre):
                region = Region(simulator, winners[0])
        if simulator.left - keep < count * region.width:
            break
        region.advance(Samples(simulator, start + number * count), count, caution)
    return region


def _has_same_choices(samples: Samples, one: Position, other: Position) -> bool:
    ranges = len(samples.simulator.space.ranges)
    return one[ranges:] == other[ranges:]


def _other_choices(explored: Samples, centre: Position) -> list[Position]:
    """The best designs explored with other choices than the centre's, and the centre with one choice changed."""
    simulator = explored.simulator
    best: dict[Position, Position] = {}
    for position in explored.contenders(len(explored.outputs)):
        if not _has_same_choices(explored, position, centre):
            best.setdefault(position[len(simulator.space.ranges) :], position)
    changed = [each for each in simulator.space.neighbours(centre) if not _has_same_choices(explored, each, centre)]
    drawn = simulator.problem.rng.permutation(len(changed))[:RIVALS]
    return [*list(best.values())[: RIVALS // 2], *(changed[place] for place in drawn)]


def _finalists(explored: Samples, region: Region | None, fitted: list[Position]) -> list[Position]:
    """The surface's best designs first, if there is one, and then the best of those explored, in case it is wrong."""
    simulator = explored.simulator
    if not simulator.problem.slacks:
        runners_up = region.runners_up(2) if region else []
        finalists = [*fitted, *runners_up, *explored.contenders(2 if fitted else FINALISTS)]
    elif fitted:
        finalists = [*fitted, explored.ranked(CAUTIONS[0])[0], *explored.contenders(1)]
    else:
        finalists = [*explored.contenders(FINALISTS - 2), *(explored.ranked(each)[0] for each in CAUTIONS[::-2])]
    allowed = simulator.allowed(list(dict.fromkeys(finalists)))
    return allowed[: min(FINALISTS, max(simulator.left // 2, 1))] or explored.ranked()[:1]


def _search_exact(simulator: Simulator) -> Found:
    """Tries every design if the budget allows. Otherwise it explores and refines in turn, on one run a design."""
    samples = Samples(simulator, 0)
    if simulator.space.size <= simulator.left:
        _try_all(samples, 1, 0)
        return select_exact(samples)
    keep = max(simulator.left - MAX_EXACT, 0)
    designs = min(max(int(EXPLORING * simulator.left), 1), MAX_EXPLORED)
    refined: set[Position] = set()
    before = math.inf
    while keep < simulator.left < before:
        before = simulator.left
        explore(samples, designs, 1, keep)
        while (leader := samples.ranked()[0]) not in refined and not samples.has_failed(leader):
            refined.add(leader)
            if simulator.space.ranges:
                region = Region(simulator, leader)
                for _ in range(ROUNDS):
                    if simulator.left - keep >= region.width:
                        region.advance(samples, 1)
                samples.extend([region.centre], 1, keep)
            leader = samples.ranked()[0]
            samples.extend(simulator.space.neighbours(leader), 1, keep)
            if samples.ranked()[0] == leader:
                refined.add(leader)
    return select_exact(samples)
