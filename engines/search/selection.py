"""Picks the best of a modest set: with a guarantee (Kim and Nelson), or within a budget (OCBA)."""

import numpy as np
from scipy import special

from engines.search.problem import Found, Problem, Step, in_words

USUAL_BUDGET = 100  # replications for each design


def select(
    problem: Problem,
    first: int,
    probability: float,
    max_replications: int,
    indifference: float | None = None,
    budget: int | None = None,
) -> Found:
    opening = problem.costs(range(problem.size), range(first))
    means = opening.mean(axis=1)
    alive = np.flatnonzero(np.isfinite(means))
    if problem.exact or len(alive) < 2:
        picks = np.argsort(means, kind="stable")[: max(1, min(3, len(alive)))].tolist()
        return Found(picks, [Step(picks[0], means[picks[0]])], "No design is better.", 1.0)
    if indifference:
        return _kim_nelson(problem, alive, opening[alive], probability, indifference, max_replications)
    return _ocba(problem, alive, opening[alive], budget or max(USUAL_BUDGET, first) * problem.size)


def _kim_nelson(
    problem: Problem, alive: np.ndarray, opening: np.ndarray, probability: float, zone: float, most: int
) -> Found:
    count, stage = opening.shape
    h_squared = (stage - 1) * ((2 * (1 - probability) / (count - 1)) ** (-2 / (stage - 1)) - 1)
    reach = h_squared * np.array([(opening - row).var(axis=1, ddof=1) for row in opening]) / (2 * zone)
    totals, ahead = opening.sum(axis=1), np.empty((count, 0))
    steps: list[Step] = []
    dropped: list[int] = []
    while True:
        slack = np.maximum(reach - zone * stage / 2, 0)
        stays = (totals[:, None] <= totals + slack).all(axis=1)
        if not steps or not stays.all():
            dropped = alive[~stays][np.argsort(totals[~stays], kind="stable")].tolist() + dropped
            alive, totals, ahead, reach = alive[stays], totals[stays], ahead[stays], reach[np.ix_(stays, stays)]
            steps.append(Step(int(alive[totals.argmin()]), totals.min() / stage))
        is_settled = len(alive) == 1 or reach.max() <= zone * stage / 2
        if is_settled or stage >= most:
            break
        if not ahead.shape[1]:  # A batch keeps the workers busy; its replications are still judged one by one.
            ahead = problem.costs(alive.tolist(), range(stage, min(stage + max(stage // 4, 10), most)))
        totals, ahead, stage = totals + ahead[:, 0], ahead[:, 1:], stage + 1
    picks = (alive[np.argsort(totals, kind="stable")].tolist() + dropped)[:3]
    if not is_settled:
        text = f"The guarantee was not reached: {len(alive)} designs were left at search.max_replications={most:,}."
        return Found(picks, steps, text)
    text = f"With probability {probability:g} or more, it is the best or within {zone:g} of the best."
    return Found(picks, steps, text, probability)


def _ocba(problem: Problem, alive: np.ndarray, opening: np.ndarray, budget: int) -> Found:
    samples, steps = list(opening), []
    left = budget - problem.size * opening.shape[1]
    while True:
        counts, means = np.array([len(each) for each in samples]), np.array([each.mean() for each in samples])
        variances, best = np.array([each.var(ddof=1) for each in samples]), int(means.argmin())
        steps.append(Step(int(alive[best]), means[best]))
        if left <= 0 or not variances.any():
            break
        batch = min(left, max(len(alive), counts.sum() // 8))
        short = np.maximum(_ocba_shares(means, variances) * (counts.sum() + batch) - counts, 0)
        extra = np.diff(np.round(np.cumsum(short) / short.sum() * batch), prepend=0).astype(int)
        for place in np.flatnonzero(extra):
            more = problem.costs([int(alive[place])], range(counts[place], counts[place] + extra[place]))[0]
            samples[place] = np.append(samples[place], np.where(np.isfinite(more), more, means[place]))
        left -= batch
    errors = np.sqrt(variances / counts + variances[best] / counts[best])
    doubts = np.where(errors > 0, special.ndtr((means[best] - means) / np.where(errors > 0, errors, 1)), 0)
    chance = max(0.0, 1 - float(np.delete(doubts, best).sum()))
    text = f"Within a budget of {budget:,} replications it is the best: estimated probability {in_words(chance)}."
    return Found(alive[np.argsort(means, kind="stable")[:3]].tolist(), steps, text, chance)


def _ocba_shares(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    best, floor = means.argmin(), 1e-6 * variances.max()  # The floor keeps ties and constants finite.
    variances = np.maximum(variances, floor)
    shares = variances / np.maximum((means - means[best]) ** 2, floor)
    shares[best] = 0
    shares[best] = np.sqrt(variances[best] * (shares**2 / variances).sum())
    return shares / shares.sum()
