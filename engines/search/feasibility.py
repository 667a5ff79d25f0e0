"""Whether designs meet their constraints: feasible, infeasible, or undecided on the evidence so far.

A constraint is on a mean. Its slack is how far a value lies beyond the limit, so it is met if the mean slack is at most
zero. A verdict is given where an interval for that mean lies on one side of zero, and the sample can support it. The
error rate is divided among all the intervals (Bonferroni's rule), so that all the verdicts hold together.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from engines.analysis.confidence import student_half_width
from engines.analysis.evidence import FEW_DIFFER, NEVER_VARIED, SKEWED
from engines.analysis.statistics import sample_statistics
from engines.search.problem import Limit, Verdict
from engines.search.rare_values import ROUNDING, assumed_size, rare_half_width

MISSING = "missing values"  # a flag
CUT_OFF = "cut off"  # a flag: an exact engine left too much probability unresolved
# A sample that lacks its far tail looks both symmetric and precise, so every interval allows for this much skewness
# on either side. An exponential law has 2. The effect fades as the sample grows.
LEAST_SKEW = 4.0
SKEW_MARGIN = 3.0  # A sample flagged as skewed still decides if an interval so many times as long would.


class Sample(NamedTuple):
    """What one design's replications say of one constraint."""

    slacks: np.ndarray  # NaN for a missing value
    limit: Limit = Limit()
    is_event: bool = False  # whether the constrained value is 0 or 1
    rare_size: float = np.inf  # how far off it may be when it differs, if it never has


def feasibility(verdicts: Sequence[Verdict]) -> bool | None:
    """A design's verdict, from those on its constraints. None is undecided."""
    if any(verdict.is_met is False for verdict in verdicts):
        return False
    return True if all(verdict.is_met for verdict in verdicts) else None


def excess(verdicts: Sequence[Verdict], limits: Sequence[Limit]) -> float:
    """A design's largest mean slack, as a share of its limit. Of designs that fail, the lowest is the nearest."""
    shares = [verdict.mean / (abs(limit.value) or 1) for verdict, limit in zip(verdicts, limits, strict=True)]
    return float(np.nan_to_num(shares, nan=np.inf, posinf=np.inf).max(initial=-np.inf))


def samples_of(slacks: Sequence[Sequence[np.ndarray]], limits: Sequence[Limit]) -> list[list[Sample]]:
    """`slacks[design][constraint]`, each with what all the designs show of its constraint."""
    columns = [([rows[place] for rows in slacks], limit) for place, limit in enumerate(limits)]
    events = [_are_events(*column) for column in columns]
    sizes = [assumed_size(*column) for column in columns]
    return [[Sample(*each) for each in zip(rows, limits, events, sizes, strict=True)] for rows in slacks]


def _are_events(samples: Sequence[np.ndarray], limit: Limit) -> bool:
    """Whether a constrained value is 0/1: by its type, or because the designs' slacks show both values and no other."""
    slacks = np.concatenate(samples)
    seen = set(np.unique(slacks[~np.isnan(slacks)])[:3].tolist())
    both = {limit.slack(0.0), limit.slack(1.0)}
    return seen <= both if limit.is_boolean else seen == both


def exact_verdict(slack: float, limit: Limit, unresolved: float = 0.0) -> Verdict:
    """The verdict on a mean that is known, but for `unresolved` either way."""
    if np.isnan(slack):
        return Verdict(None, slack, slack, slack, None, MISSING)
    if abs(slack) <= ROUNDING * abs(limit.value):
        slack = 0.0
    if unresolved <= ROUNDING * max(abs(limit.value), abs(slack)):
        unresolved = 0.0
    low, high = slack - unresolved, slack + unresolved
    if not unresolved:
        return Verdict(bool(slack < 0 if limit.is_strict else slack <= 0), slack, low, high, None)
    if low <= 0 <= high:
        return Verdict(None, slack, low, high, None, CUT_OFF)
    return Verdict(bool(high < 0), slack, low, high, None)


def sampled_verdicts(samples: Sequence[Sample], risk: float, magnitude: float = 0.0) -> list[Verdict]:
    """A verdict for each sample, from an interval that misses the mean with probability `risk`.

    Slacks that differ only by the rounding of numbers as large as `magnitude`, or as their limit, count as equal.
    """
    if not samples:
        return []
    groups = np.repeat(np.arange(len(samples)), [len(sample.slacks) for sample in samples])
    values = np.concatenate([sample.slacks for sample in samples])
    magnitudes = np.array([max(abs(sample.limit.value), magnitude) for sample in samples])
    found = sample_statistics(groups, values, len(samples), 1 - risk, False, magnitude=magnitudes)
    mean, n = found["mean"], found["n"]
    least = _least_half_width(found["sd"], n, risk)
    lows, highs = np.fmin(found["ci_low"], mean - least), np.fmax(found["ci_high"], mean + least)

    verdicts = []
    for place, sample in enumerate(samples):
        if sample.limit.is_exact:
            verdicts.append(exact_verdict(float(np.fmax.reduce(sample.slacks, initial=np.nan)), sample.limit))
        elif sample.is_event and n[place]:
            verdicts.append(_event_verdict(sample, risk))
        else:
            numbers = float(mean[place]), float(lows[place]), float(highs[place])
            estimate = Verdict(None, *numbers, int(n[place]), found["flag"][place])
            verdicts.append(_mean_verdict(sample, estimate, risk))
    return verdicts


def _least_half_width(sd: np.ndarray, n: np.ndarray, risk: float) -> np.ndarray:
    """Student's half-width, plus the first term of the Cornish-Fisher expansion of his statistic at LEAST_SKEW."""
    with np.errstate(all="ignore"):
        root = np.sqrt(n)
        t = student_half_width(root, n, 1 - risk)
        return (t + LEAST_SKEW * (2 * t**2 + 1) / (6 * root)) * sd / root


def _mean_verdict(sample: Sample, found: Verdict, risk: float) -> Verdict:
    """Decides from the interval and the flag of the finite values, and from those that are not finite."""
    if np.isposinf(sample.slacks).any():
        return Verdict(False, np.inf, np.inf, np.inf, len(sample.slacks))
    mean, low, high = found.mean, found.low, found.high
    is_met = None
    if found.flag in (NEVER_VARIED, FEW_DIFFER):
        half_width = rare_half_width(sample.slacks, sample.rare_size, risk)
        if half_width == 0:
            is_met = exact_verdict(mean, sample.limit).is_met
        elif abs(mean) > half_width:
            is_met = mean < 0
        if np.isfinite(half_width):
            found = found._replace(low=mean - half_width, high=mean + half_width)
        elif found.flag == NEVER_VARIED:
            found = found._replace(low=np.nan, high=np.nan)
    else:
        stretch = SKEW_MARGIN if found.flag == SKEWED else 1.0
        # Only the side of the long tail is in doubt.
        above, below = (stretch, 1.0) if _has_upper_tail(sample.slacks, mean) else (1.0, stretch)
        if mean + above * (high - mean) <= 0:
            is_met = True
        elif mean - below * (mean - low) > 0:
            is_met = False
    if found.n == len(sample.slacks):
        return found._replace(is_met=is_met)
    # A replication without a value may be the very one that broke the limit.
    return found._replace(is_met=False if is_met is False else None, flag=MISSING)


def _has_upper_tail(slacks: np.ndarray, mean: float) -> bool:
    centred = slacks[np.isfinite(slacks)] - mean
    scale = abs(centred).max(initial=0) or 1
    return bool(((centred / scale) ** 3).sum() >= 0)


def _event_verdict(sample: Sample, risk: float) -> Verdict:
    """By Clopper and Pearson's exact interval, in which a missing value counts against either verdict."""
    good, bad = sorted((sample.limit.slack(0.0), sample.limit.slack(1.0)))
    size = len(sample.slacks)
    n_good, n_bad = int((sample.slacks == good).sum()), int((sample.slacks == bad).sum())

    def least_share(count: int) -> float:
        return float(special.betaincinv(count, size - count + 1, risk / 2)) if count else 0.0

    low, high = good + least_share(n_bad), bad - least_share(n_good)
    is_met = True if high <= 0 else False if low > 0 else None
    n = n_good + n_bad
    return Verdict(is_met, good + n_bad / n, low, high, n, MISSING if n < size else None)


def judge(slacks: Sequence[Sequence[np.ndarray]], limits: Sequence[Limit], risk: float) -> list[list[Verdict]]:
    """Each design's verdict on each constraint, from `slacks[design][constraint]`. All hold but for `risk`."""
    if not len(slacks) or not limits:
        return [[] for _ in slacks]
    samples = [sample for own in samples_of(slacks, limits) for sample in own]
    n_intervals = len(slacks) * max(sum(not limit.is_exact for limit in limits), 1)
    verdicts = sampled_verdicts(samples, risk / n_intervals)
    return [verdicts[start : start + len(limits)] for start in range(0, len(verdicts), len(limits))]


def ranked(costs: np.ndarray, verdicts: Sequence[Sequence[Verdict]], limits: Sequence[Limit]) -> list[int]:
    """The places of the designs, from the best to the worst.

    The feasible come first, by cost, and among equals by their room to spare. Then come the undecided whose estimates
    meet the limits, likewise, and then the rest, the nearest first. A design without a cost comes last.
    """

    def order(place: int) -> tuple[bool, int, float, float]:
        is_feasible, beyond = feasibility(verdicts[place]), excess(verdicts[place], limits)
        has_no_cost = not np.isfinite(costs[place])
        if is_feasible or (is_feasible is None and beyond <= 0):
            return has_no_cost, 0 if is_feasible else 1, costs[place], beyond
        return has_no_cost, 2 if is_feasible is None else 3, beyond, costs[place]

    return sorted(range(len(costs)), key=order)
