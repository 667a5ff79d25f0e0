"""Bounds the mean of a value that seldom or never varies, such as the share of callers who give up at ample staffing.

Its sample bounds how often it differs from its usual value, by Clopper and Pearson's interval, but not by how much. So
the size of a difference is assumed, generously, from what all the designs have shown. This rule is our own.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from engines.analysis.evidence import HANDFUL
from engines.search.problem import Limit

SIZE_MARGIN = 10.0  # Differences are taken to average at most so many times the largest that was seen.
ROUNDING = 1e-12  # Values that are this near, relatively, are equal.


def assumed_size(samples: Sequence[np.ndarray], limit: Limit) -> float:
    """How far off a value may be, on average, when it differs in a design whose own slacks never did."""
    finite = [own for own in (slacks[np.isfinite(slacks)] for slacks in samples) if len(own)]
    if not finite:
        return np.inf
    values = [limit.value + (own if limit.is_upper else -own) for own in finite]
    rounding = ROUNDING * max(abs(limit.value), *(abs(own).max() for own in values))
    if ranges := [span for span in map(np.ptp, values) if span > rounding]:
        return SIZE_MARGIN * float(min(ranges))  # The design that varies least is the most like one that does not.
    usual = np.array([own[0] for own in values])
    if np.ptp(usual) > rounding:  # It differs between the designs and in nothing else, as a price does.
        return 0.0
    return max(1.0, abs(float(usual[0])), SIZE_MARGIN * abs(float(finite[0][0])))


def rare_half_width(slacks: np.ndarray, size: float, risk: float) -> float:
    """How far the mean may be from the sample's. `size` is from `assumed_size`; a handful of values bound nothing."""
    finite = slacks[np.isfinite(slacks)]
    if len(finite) < HANDFUL:
        return np.inf
    rounding = ROUNDING * abs(finite).max()
    n_differing = int((abs(finite - np.median(finite)) > rounding).sum())
    if n_differing:
        size = max(size, SIZE_MARGIN * float(np.ptp(finite)))
    if n_differing == len(finite):
        return size
    return size * float(special.betaincinv(n_differing + 1, len(finite) - n_differing, 1 - risk / 2))
