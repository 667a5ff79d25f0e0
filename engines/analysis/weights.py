"""Finds the outputs that weighted passes, such as those of `split`, estimate from too small an effective sample."""

import numpy as np

from engines.analysis import special

MIN_EFFECTIVE = 16
FALSE_DEPENDENCE = 0.001  # the chance of finding that an output follows the total weight when it does not


def too_few_effective(groups: np.ndarray, totals: np.ndarray, estimates: np.ndarray, medians: np.ndarray) -> np.ndarray:
    """For each group, from each pass's total weight and estimate, and the group's weighted median.

    The total weight has the known mean 1, so its mean squared error shows even weight that no pass has found.
    The inverse of that error is a pass's effective sample. A small one harms only the outputs that are nonzero in
    the heavy states: the rare event that the passes were steered towards is still estimated well.
    """
    n = np.bincount(groups, minlength=len(medians))

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(groups, values, len(medians)) / n

    with np.errstate(all="ignore"):
        is_small = mean((totals - 1) ** 2) > 1 / MIN_EFFECTIVE
        x, y = totals - mean(totals)[groups], estimates - mean(estimates)[groups]
        y = y / mean(abs(y))[groups]  # The squares of tiny probabilities would vanish.
        explained = np.minimum(mean(x * y) ** 2 / (mean(x * x) * mean(y * y)), 1)
        follows_total = special.betainc((n - 2) / 2, 0.5, 1 - explained) < FALSE_DEPENDENCE  # Pearson's test
    return is_small & ((abs(medians) > 0) | follows_total)
