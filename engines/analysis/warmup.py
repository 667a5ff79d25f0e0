"""Suggests how much of a series' start to leave out."""

import numpy as np

BATCH, FEWEST_BATCHES = 5, 6


def mser5(values: np.ndarray) -> int | None:
    """The number of entries whose removal leaves the smallest standard error; None if the series never settles."""
    batches = values[: len(values) // BATCH * BATCH].reshape(-1, BATCH).mean(axis=1)
    rest, half = (batches - batches[-1])[::-1], len(batches) // 2
    counts = np.arange(1, len(rest) + 1)
    scores = ((np.cumsum(rest**2) - np.cumsum(rest) ** 2 / counts) / counts**2)[::-1]
    best = int(scores[: half + 1].argmin())
    return BATCH * best if best < half else None
