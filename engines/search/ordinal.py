"""Ordinal optimisation: order settles long before values do, so short runs are enough to find good designs."""

import numpy as np

from engines.search.problem import Found, Problem, Step, in_words

RIVALS, DRAWS = 2000, 1000


def ordinal(problem: Problem, first: int, top: int, refine: int, sample: int | None = None) -> Found:
    """`sample` has had its effect before: the problem holds the sampled designs."""
    short = problem.costs(range(problem.size), range(first)).mean(axis=1)
    order = np.argsort(short, kind="stable")
    order = order[np.isfinite(short[order])] if np.isfinite(short).any() else order
    kept, rivals = order[:top], order[top : top + RIVALS]
    longer = problem.costs(kept.tolist(), range(first, first + refine))
    refined = (first * short[kept] + longer.sum(axis=1)) / (first + refine)
    picks = kept[np.argsort(refined, kind="stable")].tolist()
    steps = [Step(int(kept[0]), short[kept[0]]), Step(picks[0], refined.min())]
    if problem.exact or not len(rivals):
        return Found(picks, steps, f"All {problem.size:,} designs were compared in full.", 1.0)
    usable = np.isfinite(refined)
    if usable.sum() < 2 or refine < 2:
        return Found(picks, steps, "Estimating the alignment probability needs search.top and search.refine above 1.")
    chance = _alignment(problem.rng, short[kept][usable], longer[usable], short[rivals], first)
    text = f"The {len(kept)} kept include the best of {problem.size:,}: estimated probability {in_words(chance)}."
    return Found(picks, steps, text, chance)


def _alignment(
    rng: np.random.Generator, short: np.ndarray, longer: np.ndarray, rivals: np.ndarray, first: int
) -> float:
    """How often a kept design is best, when the true costs are drawn around their estimates.

    Noise that a replication gives to all designs alike changes no order, so it is taken out.
    """
    count, refine = longer.shape
    relative = longer - longer.mean(axis=0)
    noise = np.sqrt(relative.var(axis=1, ddof=1).sum() / (count - 1))
    kept = (first * (short - short.mean()) + relative.sum(axis=1)) / (first + refine)
    inside = rng.normal(kept, noise / np.sqrt(first + refine), (DRAWS, count)).min(axis=1)
    outside = rng.normal(rivals - short.mean(), noise / np.sqrt(first), (DRAWS, len(rivals))).min(axis=1)
    return float(np.mean(inside <= outside))
