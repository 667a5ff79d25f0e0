"""Confidence intervals for means, on whole arrays at once."""

import numpy as np

from engines.analysis import special


def student_half_width(sd: np.ndarray, n: np.ndarray, confidence: float) -> np.ndarray:
    """Half the width of Student's interval for a mean. NaN where there are fewer than two values."""
    sizes, places = np.unique(n, return_inverse=True)
    with np.errstate(all="ignore"):
        return special.stdtrit(sizes - 1.0, (1 + confidence) / 2)[places] * sd / np.sqrt(n)


def wilson(share: np.ndarray, n: np.ndarray, confidence: float) -> tuple[np.ndarray, np.ndarray]:
    """Wilson's score interval for a proportion. Unlike Student's, it has width when there were no successes."""
    with np.errstate(all="ignore"):
        pull = special.ndtri((1 + confidence) / 2) ** 2 / n
        centre = (share + pull / 2) / (1 + pull)
        half = np.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    return np.where(share == 0, 0.0, centre - half), np.where(share == 1, 1.0, centre + half)


def willink(
    mean: np.ndarray, sd: np.ndarray, skew: np.ndarray, n: np.ndarray, confidence: float
) -> tuple[np.ndarray, np.ndarray]:
    """Student's interval, extended on the side of the long tail to the limit of Willink (2005).

    `skew` is m3 / m2^1.5, from plain central moments. The short side stays Student's, which errs on the safe side.
    """
    t = student_half_width(np.sqrt(n), n, confidence)
    with np.errstate(all="ignore"):
        a = abs(skew) * np.sqrt(n - 1.0) / (6 * (n - 2.0))
        long = np.fmax((1 - np.cbrt(1 - 6 * a * (t + a))) / (2 * a), t)
        error = sd / np.sqrt(n)
        return mean - np.where(skew < 0, long, t) * error, mean + np.where(skew > 0, long, t) * error


def tango(gains: np.ndarray, losses: np.ndarray, n: np.ndarray, confidence: float) -> tuple[np.ndarray, np.ndarray]:
    """Tango's score interval for a difference of paired proportions, from the counts of pairs that disagree.

    Each limit is the furthest difference that the score test accepts, found by bisection.
    """
    z = special.ndtri((1 + confidence) / 2)

    def upper_limit(up: np.ndarray, down: np.ndarray) -> np.ndarray:
        inside, outside = (up - down) / n, np.ones(len(n))
        for _ in range(60):
            delta = (inside + outside) / 2
            # The likeliest chance of a loss, given this difference, is the root of a quadratic.
            linear = (2 * n - up + down) * delta - up - down
            loss = (np.sqrt(np.maximum(linear**2 + 8 * n * down * delta * (1 - delta), 0)) - linear) / (4 * n)
            kept = (n * delta - up + down) ** 2 <= z**2 * n * (2 * loss + delta * (1 - delta))
            inside, outside = np.where(kept, delta, inside), np.where(kept, outside, delta)
        return outside

    return -upper_limit(losses, gains), upper_limit(gains, losses)


def quantile_ranks(n: np.ndarray, share: float, confidence: float) -> tuple[np.ndarray, np.ndarray]:
    """The ranks, from 1, of two order statistics that enclose a quantile of any distribution.

    A rank of 0 or n + 1 means that the sample is too small to bound that side.
    """
    sizes, places = np.unique(n, return_inverse=True)

    def lower_rank(chance: float) -> np.ndarray:
        # The largest rank r with P(Binomial(n, chance) < r) at most half the error rate, by bisection.
        safe, unsafe = np.zeros_like(sizes), sizes + 1
        while (unsafe - safe > 1).any():
            middle = (safe + unsafe) // 2
            holds = special.betainc(sizes - middle + 1, np.maximum(middle, 1), 1 - chance) <= (1 - confidence) / 2
            safe, unsafe = np.where(holds, middle, safe), np.where(holds, unsafe, middle)
        return safe

    return lower_rank(share)[places], (sizes + 1 - lower_rank(1 - share))[places]
