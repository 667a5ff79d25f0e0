"""Stochastic descent: one unit at a time moves to the part where it does the most good."""

import itertools
from collections.abc import Sequence

import numpy as np

from engines.search.doubts import with_caveat
from engines.search.problem import Found, Problem, Step, latest_leaders


def descent(problem: Problem, updates: int, penalty: float, start: Sequence[int] | None = None) -> Found:
    """Cassandras and Gong's stochastic descent over the ways to allocate a total, from `start` or the most even one.

    Each update draws some parts as candidates, tries every move of one unit among them, and takes the best if it
    helps. For an additive cost, that is the move that marginal costs give. A part's chance of being a candidate falls
    by `penalty` whenever it was the best receiver and still no gain. Exact costs ignore `updates`, and go on until no
    move helps.
    """
    numbers = {shares: number for number, shares in enumerate(problem.allocations)}
    shares = tuple(start) if start else min(numbers, key=lambda each: sum(share * share for share in each))
    chances = np.ones(len(shares))  # of being a candidate
    used = 0  # replications; each update takes new ones
    steps = [Step(numbers[shares], problem.costs([numbers[shares]], range(1)).mean())]
    seen: list[float] = []  # the leader's costs, since it took the lead
    for update in itertools.count(1) if problem.exact else range(1, updates + 1):
        if (chances > 0).sum() < 2:
            break
        parts = np.flatnonzero(problem.rng.random(len(shares)) < chances).tolist()
        moves = [(_moved(shares, giver, receiver), receiver) for giver, receiver in itertools.permutations(parts, 2)]
        moves = [(moved, receiver) for moved, receiver in moves if moved in numbers]
        if not moves and not problem.exact:
            continue
        trials = range(used, used + update)  # Later differences are smaller, and need more replications.
        samples = problem.costs([numbers[shares], *(numbers[move] for move, _ in moves)], trials)
        costs = samples.mean(axis=1)
        used = trials.stop
        best = int(costs.argmin())  # 0 is the leader itself
        if best:
            shares, seen = moves[best - 1][0], []
        elif problem.exact:
            return Found(latest_leaders(steps), steps, "No move of one unit improves on it.")
        else:
            best_move = costs[1:].argmin()
            _, receiver = moves[best_move]
            if (samples[1 + best_move] != samples[0]).any():  # Equal values say nothing against a part.
                chances[receiver] -= penalty
        seen.extend(samples[best])
        steps.append(Step(numbers[shares], costs[best]))
    n_moves = sum(before.leader != after.leader for before, after in itertools.pairwise(steps))
    n_updates = len(steps) - 1
    effort = f"{n_moves} move{'s' * (n_moves != 1)} in {n_updates} update{'s' * (n_updates != 1)}"
    text = f"It was reached by {effort}, and may be only a local optimum."
    found = Found(latest_leaders(steps), steps, text)
    return found if problem.exact else with_caveat(found, seen)


def _moved(shares: tuple[int, ...], giver: int, receiver: int) -> tuple[int, ...]:
    """The allocation after one unit has gone from one part to another."""
    return tuple(share + (part == receiver) - (part == giver) for part, share in enumerate(shares))
