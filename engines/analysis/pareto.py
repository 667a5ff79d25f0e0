"""The Pareto front of designs whose costs are estimated, and the designs that noise cannot separate from it.

A design is ruled out only if one rival is shown to be no worse in every objective. For a design of the true front that
is false in at least one objective, whichever the rival, so each pair takes one one-sided test's share of the error
rate, however many objectives there are. That rate is divided among a design's possible rivals (Bonferroni's rule), and
among the designs not yet ruled out (Holm's step-down rule). Leaving a test out can only keep more designs, so only
the most promising rivals are tried, which bounds the time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from engines.analysis import special
from engines.analysis.confidence import student_half_width
from engines.analysis.evidence import NEVER_VARIED
from engines.analysis.statistics import Columns, paired_statistics, sample_statistics

FRONT, INSEPARABLE, DOMINATED, NO_VALUE = "front", "inseparable", "dominated", "no value"
TIE = 1e-12  # Means that differ by less than this share of their size differ by rounding.
LAYERS = 3  # Rivals come from the estimated front, and from the fronts that remain as each is removed.
MAX_RIVALS = 12  # for each design
MAX_STEPS = 4  # of Holm's rule
BATCH_VALUES = 500_000  # paired at once
NOBODY = -1


class Costs:
    """One objective's values, with their `statistics`. `means` has the means as costs, of which less is better."""

    def __init__(self, samples: Sequence[np.ndarray], confidence: float, is_exact: bool = False, sign: int = 1) -> None:
        """`samples` has each design's values by replication, in any number, with NaN for a missing one.

        With `is_exact` they have no noise. `sign` is -1 if more is better.
        """
        self.samples = samples
        self.sign = sign
        self.is_exact = is_exact
        values = np.concatenate([np.empty(0), *samples])
        groups = np.repeat(np.arange(len(samples)), np.array([len(each) for each in samples], int))
        seen = values[np.isfinite(values)]
        self.is_binary = bool(((seen == 0) | (seen == 1)).all() and seen.any() and not seen.all())
        self.statistics: Columns = sample_statistics(groups, values, len(samples), confidence)
        self.means = sign * _with_ties(self.statistics["mean"])

        repeated = self.statistics["n"] > 1
        self.never_varied = bool(repeated.any() and (self.statistics["flag"][repeated] == NEVER_VARIED).all())
        # One value throughout is what an unseen event looks like. A value for each design is what a price looks like.
        tells_apart = len(np.unique(self.means[np.isfinite(self.means)])) > 1
        self.is_fixed = is_exact or (self.never_varied and tells_apart)
        if self.is_binary and not self.is_fixed:
            self.statistics = sample_statistics(groups, values, len(samples), confidence, boolean=True)


class Front(NamedTuple):
    """An entry for each design."""

    status: np.ndarray
    dominated_by: np.ndarray  # the rival that rules it out, or that is ahead of an inseparable one; else NOBODY
    flag: np.ndarray  # why the differences that rule it out are doubtful, or None


def pareto_front(objectives: Sequence[Costs], confidence: float, is_feasible: np.ndarray | None = None) -> Front:
    """With probability `confidence`, no design of the true front is called dominated.

    A design that is not known to be feasible neither rules another out, nor takes a feasible one off the front.
    """
    means = np.column_stack([each.means for each in objectives])
    has_value = np.isfinite(means).all(axis=1)
    can_rule = has_value if is_feasible is None else has_value & is_feasible
    rivals = _rivals(objectives, means, has_value, can_rule)
    status = np.where(has_value, FRONT, NO_VALUE).astype(object)
    front = Front(status, rivals[:, 0].copy(), np.full(len(means), None))

    in_doubt = np.flatnonzero(has_value & ~can_rule & (front.dominated_by == NOBODY))
    ahead = dominators(means[in_doubt])
    front.dominated_by[in_doubt] = np.where(ahead == NOBODY, NOBODY, in_doubt[ahead])
    status[front.dominated_by != NOBODY] = INSEPARABLE

    kept = int(has_value.sum())
    for _ in range(MAX_STEPS):
        tests = max(kept * (has_value.sum() - 1), 2)
        _rule_out(front, objectives, rivals, min((1 - confidence) / tests, 0.25))
        before, kept = kept, int((has_value & (status != DOMINATED)).sum())
        if kept == before:
            break
    return front


def dominators(means: np.ndarray) -> np.ndarray:
    """For each row of costs, a row of the front that dominates it, or NOBODY. Equal rows do not dominate each other."""
    found = np.full(len(means), NOBODY)
    left = np.lexsort(means.T[::-1])
    columns = means[left].T.copy()
    while len(left):  # No row can dominate the first in this order.
        is_beaten = _is_dominated(columns, columns[:, :1])
        found[left[is_beaten]] = left[0]
        if is_beaten.any():
            left, columns = left[~is_beaten], columns[:, ~is_beaten]
        left, columns = left[1:], columns[:, 1:]
    return found


def _is_dominated(own: np.ndarray, rival: np.ndarray) -> np.ndarray:
    """Both have a row for each objective."""
    return np.logical_and((rival <= own).all(axis=0), (rival < own).any(axis=0))


def _with_ties(means: np.ndarray) -> np.ndarray:
    """Makes equal the means that differ only by rounding, such as 3 * 0.1 and 0.3."""
    order = np.argsort(means)
    ascending = means[order]
    is_new = np.ones(len(means), bool)
    is_new[1:] = ~np.isclose(ascending[1:], ascending[:-1], rtol=TIE, atol=0)
    tied = np.empty(len(means))
    tied[order] = ascending[is_new][np.cumsum(is_new) - 1]
    return tied


def _rivals(objectives: Sequence[Costs], means: np.ndarray, has_value: np.ndarray, can_rule: np.ndarray) -> np.ndarray:
    """For each design, some that dominate it in the estimates: the front's first, and the clearest of those first."""
    layer = np.full(len(means), LAYERS)
    left = np.flatnonzero(can_rule)
    for depth in range(LAYERS):
        is_first = dominators(means[left]) == NOBODY
        layer[left[is_first]] = depth
        left = left[~is_first]
    pool = np.flatnonzero(layer < LAYERS)
    pool_means = means[pool].T.copy()

    noisy = [place for place, each in enumerate(objectives) if not each.is_fixed]
    rivals = np.full((len(means), MAX_RIVALS), NOBODY)
    with np.errstate(all="ignore"):
        errors = np.column_stack([each.statistics["sd"] / np.sqrt(each.statistics["n"]) for each in objectives])
        noisy_means, errors = means[:, noisy], errors[:, noisy]
        for design in np.flatnonzero(has_value):
            ahead = pool[_is_dominated(means[design][:, None], pool_means)]
            leads = (noisy_means[design] - noisy_means[ahead]) / np.hypot(errors[design], errors[ahead])
            weakest_lead = leads.min(axis=1, initial=np.inf)
            chosen = ahead[np.lexsort((-weakest_lead, layer[ahead]))[:MAX_RIVALS]]
            rivals[design, : len(chosen)] = chosen
    return rivals


def _rule_out(front: Front, objectives: Sequence[Costs], rivals: np.ndarray, level: float) -> None:
    """Marks the designs that one of their rivals beats in every noisy objective, each test erring at `level`."""
    for turn in rivals.T:
        designs = np.flatnonzero((front.status == INSEPARABLE) & (turn != NOBODY))
        flags = np.full(len(turn), None)
        for costs in objectives:
            if costs.is_fixed or not len(designs):
                continue
            sizes = np.cumsum([len(costs.samples[design]) for design in designs.tolist()])
            batches = np.split(designs, np.flatnonzero(np.diff(sizes // BATCH_VALUES)) + 1)
            outcomes = [_is_better(costs, turn[batch], batch, level) for batch in batches]
            is_better, flag = map(np.concatenate, zip(*outcomes, strict=True))
            flags[designs] = np.where(flag.astype(bool), flag, flags[designs])
            designs = designs[is_better]
        front.status[designs] = DOMINATED
        front.dominated_by[designs] = turn[designs]
        front.flag[designs] = flags[designs]


def _is_better(costs: Costs, rivals: np.ndarray, designs: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Whether each rival's mean is shown to be better than its design's, and the flag of their paired differences."""
    pairs = [_paired(costs.samples[rival], costs.samples[own]) for rival, own in zip(rivals, designs, strict=True)]
    firsts, seconds, counts = zip(*pairs, strict=True)
    first, second, fewest = np.concatenate(firsts), np.concatenate(seconds), np.array(counts, float)
    if costs.sign < 0:
        first, second = second, first
    groups = np.repeat(np.arange(len(pairs)), [len(each) for each in firsts])
    confidence = 1 - 2 * level
    gap = paired_statistics(groups, first, second, len(pairs), confidence, boolean=costs.is_binary)

    with np.errstate(all="ignore"):
        # With missing values, the variance is only as well known as that of the smaller sample.
        widths = [student_half_width(n / np.sqrt(n - 1), n, confidence) for n in (fewest, gap["n"] + 0.0)]
        upper = gap["mean"] + (gap["ci_high"] - gap["mean"]) * widths[0] / widths[1]
    is_constant = (gap["flag"] == NEVER_VARIED) & ~gap["binary"]
    is_below = np.where(is_constant, gap["mean"], upper) < 0

    # Where the interval is in doubt, or there is none, the sign test must agree.
    rounding = TIE * np.maximum(abs(first), abs(second))
    wins = np.bincount(groups, second - first > rounding, len(pairs))
    losses = np.bincount(groups, first - second > rounding, len(pairs))
    wins_mostly = (wins > 0) & (special.betainc(np.maximum(wins, 1), losses + 1, 0.5) <= level)
    return is_below & (fewest > 1) & (wins_mostly | ~gap["flag"].astype(bool)), gap["flag"]


def _paired(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Two designs' values in the replications that both have reached, and how many the one with fewer has.

    Dropping the pairs that lack one value would compare other means than those of the designs, if values are missing
    for a reason. So each sample is filled to keep its own mean, and the variance of that mean (the delta method).
    """
    size = min(len(first), len(second))
    first, second = first[:size], second[:size]
    has_first, has_second = np.isfinite(first), np.isfinite(second)
    fewest = min(np.count_nonzero(has_first), np.count_nonzero(has_second))
    if fewest == size:
        return first, second, size
    if fewest == 0:
        return first[:0], second[:0], 0
    has_either = has_first | has_second
    return _filled(first[has_either]), _filled(second[has_either]), int(fewest)


def _filled(values: np.ndarray) -> np.ndarray:
    is_known = np.isfinite(values)
    if is_known.all():
        return values
    mean = values[is_known].mean()
    return mean + np.where(is_known, values - mean, 0) / is_known.mean()
