"""Selection within a budget, by optimal computing budget allocation (OCBA)."""

import numpy as np
from scipy import special

from engines.analysis.evidence import FEW_DIFFER, HANDFUL, HANDFUL_OF_EVENTS, NEVER_VARIED
from engines.analysis.stopping import RARE_AFTER
from engines.search import bernoulli
from engines.search.doubts import Doubt, doubts_about_lead, without_probability
from engines.search.problem import TOO_CLOSE, Found, Problem, Step, in_words

SETTLED = 0.001  # 0/1 designs share the budget evenly until their p-values add up to less than this.


def ocba(problem: Problem, alive: np.ndarray, opening: np.ndarray, budget: int, spent: int | None = None) -> Found:
    """Spends `budget` replications in all, in batches, on the designs that are hardest to tell from the leader.

    `opening` has the first costs of the designs in `alive`. `spent` is what has gone of the budget, if not that many
    for every design. The probability that it states is an estimate, and no guarantee.
    """
    samples, steps = list(opening), []
    left = budget - (spent or problem.size * opening.shape[1])
    cleared = None  # the leader, if no design was in doubt against it; only the verdict looks again
    while True:
        counts = np.array([len(each) for each in samples])
        means = np.array([each.mean() for each in samples])
        variances = np.array([each.var(ddof=1) for each in samples])
        best = int(means.argmin())
        steps.append(Step(int(alive[best]), means[best]))
        is_constant = not any(np.ptp(each) for each in samples)
        if left <= 0 or (is_constant and counts.min() >= RARE_AFTER):
            break
        batch = min(left, max(len(alive), counts.sum() // 8))
        doubtful = np.zeros(len(alive), bool) if best == cleared else _doubtful(samples, best)
        cleared = None if doubtful.any() else best
        wanted = _shares(samples, means, variances, doubtful) * (counts.sum() + batch)
        short = np.maximum(wanted - counts, 0)
        # Rounding the running total makes the whole numbers add up to the batch.
        extra = np.diff(np.round(np.cumsum(short) / short.sum() * batch), prepend=0).astype(int)
        for place in np.flatnonzero(extra):
            more = problem.costs([int(alive[place])], range(counts[place], counts[place] + extra[place]))[0]
            samples[place] = np.append(samples[place], np.where(np.isfinite(more), more, means[place]))
        left -= batch

    within = f"Within a budget of {budget:,} replications"
    found = Found(alive[np.argsort(means, kind="stable")[:3]].tolist(), steps, f"{within} no design did better.")
    if bernoulli.is_zero_one(samples):
        doubt = _few_disagreements(samples, best)
        chance = 1 - float(bernoulli.p_values(samples, best).sum())
    else:
        doubt = next(filter(None, doubts_about_lead(samples, best)), None)
        chance = 1 - _chance_of_error(counts, means, variances)
    if doubt:
        return without_probability(found, doubt, f"search.budget={doubt.needed * problem.size:.0f}")
    if chance <= 0.5:
        text = f"{found.assurance} Others are too close to tell from it: raise search.budget."
        return found._replace(assurance=text, flag=TOO_CLOSE)
    text = f"{within} it is the best: estimated probability {in_words(chance)}."
    return found._replace(assurance=text, probability=chance)


def _doubtful(samples: list[np.ndarray], best: int) -> np.ndarray:
    """Which designs' samples cannot yet show that the leader is better."""
    if bernoulli.is_zero_one(samples):
        return bernoulli.p_values(samples, best) > SETTLED / len(samples)
    return np.array([doubt is not None for doubt in doubts_about_lead(samples, best)])


def _shares(samples: list[np.ndarray], means: np.ndarray, variances: np.ndarray, doubtful: np.ndarray) -> np.ndarray:
    """Each design's share of the replications. OCBA alone would starve one whose rare event has not yet occurred."""
    favoured = doubtful | (np.arange(len(means)) == means.argmin())
    even = favoured / favoured.sum()
    if not variances.any() or bernoulli.is_zero_one(samples):
        return even
    optimal = _ocba_shares(means, variances)
    return (even + optimal) / 2 if doubtful.any() else optimal


def _ocba_shares(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The shares that asymptotically maximise the chance of picking the best.

    A rival's is in proportion to its variance over its squared gap to the leader. The leader's balances the rest.
    """
    best = means.argmin()
    floor = 1e-6 * variances.max()  # It keeps ties and constants finite.
    variances = np.maximum(variances, floor)
    shares = variances / np.maximum((means - means[best]) ** 2, floor)
    shares[best] = 0
    shares[best] = np.sqrt(variances[best] * (shares**2 / variances).sum())
    return shares / shares.sum()


def _chance_of_error(counts: np.ndarray, means: np.ndarray, variances: np.ndarray) -> float:
    """Bonferroni's bound on the chance that another design is better, from Welch's tests."""
    best, squares = means.argmin(), variances / counts
    with np.errstate(all="ignore"):
        shares = squares / (squares + squares[best])
        degrees = 1 / (shares**2 / (counts - 1) + (1 - shares) ** 2 / (counts[best] - 1))
        chances = special.stdtr(degrees, (means[best] - means) / np.sqrt(squares + squares[best]))
    return float(np.delete(chances, best).sum())


def _few_disagreements(samples: list[np.ndarray], best: int) -> Doubt | None:
    """Between 0/1 designs, only the replications in which they disagree are evidence."""
    lead = samples[best]
    pairs = [(each[: len(lead)], lead[: len(each)]) for place, each in enumerate(samples) if place != best]
    differing, n = min((int((rival != own).sum()), len(own)) for rival, own in pairs)
    if differing >= HANDFUL_OF_EVENTS:
        return None
    flag = FEW_DIFFER if differing else NEVER_VARIED
    return Doubt("the pick's lead over a rival", flag, n, HANDFUL * n // max(differing, 1))
