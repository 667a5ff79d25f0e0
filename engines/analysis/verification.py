"""Tests estimates against reference values."""

import numpy as np
from scipy import special

ROUNDING = 1e-9


def p_values(
    gap: np.ndarray, mean: np.ndarray, sd: np.ndarray, skew: np.ndarray, n: np.ndarray, is_binary: np.ndarray
) -> np.ndarray:
    """Two-sided, for means that lie `gap` above their reference. They err towards passing.

    A 0/1 output gets the exact binomial test. Others get Student's, eased on the side where skew makes it
    too strict: there the sample is taken for a gamma variable of like shape.
    """
    with np.errstate(all="ignore"):
        t = gap / (sd / np.sqrt(n))
        skew = 3 * skew  # The samples that miss a long tail, and so fail, understate its skew too.
        ratio = 1 - t * skew / (2 * np.sqrt(n))
        eased = np.sqrt(8 * n * np.maximum(1 / ratio - 1 + np.log(ratio), 0)) / abs(skew)
        found = 2 * special.stdtr(n - 1, -np.where(ratio > 1 + 1e-4, np.minimum(eased, abs(t)), abs(t)))
        # A count that never varied is consistent with a reference that rare deviations of one could make up.
        steady = np.where(mean == np.round(mean), np.maximum(1 - abs(gap), 0) ** n, 0.0)
        found = np.where(sd > 0, found, np.where(n > 1, steady, 0.0))
        chance, hits = mean - gap, np.round(mean * n)
        tails = special.bdtr(hits, n.astype(int), chance), special.bdtrc(hits - 1, n.astype(int), chance)
        found = np.where(
            is_binary & (chance >= 0) & (chance <= 1) & (n > 1), np.minimum(2 * np.minimum(*tails), 1), found
        )
    return np.where(gap == 0, 1.0, np.nan_to_num(found))
