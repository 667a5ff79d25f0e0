"""Picks the best of a modest set: with a guarantee, or within a budget."""

import numpy as np

from engines.search.constrained import select_feasible
from engines.search.elimination import eliminate
from engines.search.ocba import ocba
from engines.search.problem import Found, Problem, Step

DEFAULT_BUDGET = 100  # replications for each design


def select(
    problem: Problem,
    first: int,
    probability: float,
    max_replications: int,
    indifference: float | None = None,
    budget: int | None = None,
) -> Found:
    """Gives every design `first` replications, and then spends more where they decide the choice.

    With an `indifference` zone, designs are eliminated until the pick is within it of the best with `probability`.
    Otherwise OCBA shares out a `budget` of replications. With constraints, the choice is among the feasible.
    """
    budget = None if indifference else budget or max(DEFAULT_BUDGET, first) * problem.size
    if problem.slacks:
        designs = list(filter(problem.is_allowed or (lambda _: True), range(problem.size))) or range(problem.size)
        return select_feasible(problem, designs, first, probability, max_replications, indifference, budget)
    opening = problem.costs(range(problem.size), range(first))
    means = opening.mean(axis=1)
    alive = np.flatnonzero(np.isfinite(means))
    if problem.exact or problem.has_exact_costs or len(alive) < 2:
        picks = np.argsort(means, kind="stable")[: max(1, min(3, len(alive)))].tolist()
        return Found(picks, [Step(picks[0], means[picks[0]])], "No design is better.", 1.0)
    if indifference:
        return eliminate(problem, alive, opening[alive], probability, indifference, max_replications)
    return ocba(problem, alive, opening[alive], budget or 0)
