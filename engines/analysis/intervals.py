"""Confidence intervals for means, on whole arrays at once."""

import numpy as np
from scipy import special


def student_half_width(sd: np.ndarray, n: np.ndarray, confidence: float) -> np.ndarray:
    """NaN where there are fewer than two values."""
    sizes, places = np.unique(n, return_inverse=True)
    with np.errstate(all="ignore"):
        return special.stdtrit(sizes - 1.0, (1 + confidence) / 2)[places] * sd / np.sqrt(n)


def wilson(share: np.ndarray, n: np.ndarray, confidence: float) -> tuple[np.ndarray, np.ndarray]:
    """For 0/1 outputs. Unlike Student's, it has width when there were no successes."""
    with np.errstate(all="ignore"):
        pull = special.ndtri((1 + confidence) / 2) ** 2 / n
        centre = (share + pull / 2) / (1 + pull)
        half = np.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    return np.where(share == 0, 0.0, centre - half), np.where(share == 1, 1.0, centre + half)
