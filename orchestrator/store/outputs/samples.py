"""One list of values for each of many replications, and the reductions of each list to a number.

The lists lie end to end in one array. Each result depends only on its own list, and so not on how the work was cut
into commits. A missing entry makes the result missing, and so does an empty list, except for a count or a sum.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

LONG = 64  # From this length on, sorting list by list is quicker than sorting all at once.


class Sample(NamedTuple):
    """`counts` and `is_known` have an item for each replication, and `values` and `times` one for each entry."""

    values: np.ndarray
    counts: np.ndarray
    is_known: np.ndarray
    times: np.ndarray | None = None

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.counts) - self.counts

    @property
    def owners(self) -> np.ndarray:
        """The replication of each entry."""
        return self.spread(np.arange(len(self.counts)))

    def spread(self, numbers: np.ndarray) -> np.ndarray:
        """Each replication's number, for each of its entries."""
        return np.repeat(np.broadcast_to(numbers, self.counts.shape), self.counts)

    def reduced(self, operation: np.ufunc, values: np.ndarray, if_empty: float = np.nan) -> np.ndarray:
        """Folds each replication's stretch of `values`."""
        results = np.full(len(self.counts), if_empty)
        has_entries = self.counts > 0
        results[has_entries] = operation.reduceat(values.astype(float, copy=False), self.starts[has_entries])
        return results

    def has_any(self, flags: np.ndarray) -> np.ndarray:
        """For each replication, whether any of its entries is flagged."""
        return self.reduced(np.add, flags, 0.0) > 0

    def where(self, is_kept: np.ndarray) -> "Sample":
        """Only these entries."""
        counts = self.reduced(np.add, is_kept, 0.0).astype(np.int64)
        return Sample(self.values[is_kept], counts, self.is_known, None if self.times is None else self.times[is_kept])

    def in_order_of_time(self) -> "Sample":
        """Entries at the same time keep their order."""
        assert self.times is not None
        falls = np.flatnonzero(self.times[1:] < self.times[:-1]) + 1
        if np.isin(falls, self.starts).all():
            return self
        order = np.lexsort((self.times, self.owners))
        return self._replace(values=self.values[order], times=self.times[order])


def aligned(samples: list[Sample]) -> list[Sample]:
    """Samples that can be combined entry by entry. A replication is unknown if their lengths or times differ."""
    is_alike = np.logical_and.reduce([each.counts == samples[0].counts for each in samples])
    if not is_alike.all():
        samples = [each.where(each.spread(is_alike)) for each in samples]
    is_known = np.logical_and.reduce([is_alike, *(each.is_known for each in samples)])
    times = [each.times for each in samples if each.times is not None]
    for others in times[1:]:
        if others is not times[0]:
            is_known &= ~samples[0].has_any(others != times[0])
    return [each._replace(is_known=is_known, times=times[0] if times else None) for each in samples]


def item(sample: Sample, places: np.ndarray | int) -> np.ndarray:
    """Each list's entry at a place, counted from the end if that is negative."""
    places = np.where(np.less(places, 0), places + sample.counts, places)
    exists = (places >= 0) & (places < sample.counts)
    results = np.full(len(sample.counts), np.nan)
    results[exists] = sample.values[(sample.starts + places)[exists]]
    return results


def _sum(sample: Sample) -> np.ndarray:
    return sample.reduced(np.add, sample.values, 0.0)


def _mean(sample: Sample) -> np.ndarray:
    return _sum(sample) / sample.counts


def _variance(sample: Sample) -> np.ndarray:
    squares = (sample.values - sample.spread(_mean(sample))) ** 2
    return np.where(sample.counts > 1, sample.reduced(np.add, squares) / (sample.counts - 1), np.nan)


def _sorted_values(sample: Sample) -> np.ndarray:
    if len(sample.values) < LONG * len(sample.counts):
        return sample.values[np.lexsort((sample.values, sample.owners))]
    values = sample.values.copy()
    for start, count in zip(sample.starts.tolist(), sample.counts.tolist(), strict=True):
        values[start : start + count].sort()
    return values


def _quantile(sample: Sample, level: np.ndarray | float) -> np.ndarray:
    """The smallest entry at or below which at least this share of the list lies, as in the summary."""
    is_valid = np.greater_equal(level, 0) & np.less_equal(level, 1)
    # 100 * 0.07 is a little above 7, and must not be rounded up to 8.
    ranks = np.ceil(sample.counts * np.where(is_valid, level, 0) * (1 - 1e-14)).astype(np.int64)
    found = item(sample._replace(values=_sorted_values(sample)), np.maximum(ranks - 1, 0))
    return np.where(is_valid, found, np.nan)


def _time_mean(sample: Sample, end: np.ndarray | None = None) -> np.ndarray:
    """Each value holds until the next entry. The span is from the first entry to `end`, or else to the last one."""
    sample = sample.in_order_of_time()
    assert sample.times is not None
    if end is None:
        end = item(sample._replace(values=sample.times), -1)
    ends = sample.spread(end)
    until = np.roll(sample.times, -1)
    lasts = (sample.starts + sample.counts - 1)[sample.counts > 0]
    until[lasts] = ends[lasts]
    durations = np.minimum(until, ends) - np.minimum(sample.times, ends)
    areas = np.where(durations == 0, 0.0, sample.values * durations)  # A value that never holds may be missing.
    return sample.reduced(np.add, areas) / sample.reduced(np.add, durations)


REDUCTIONS: dict[str, Callable[..., np.ndarray]] = {
    "mean": _mean,
    "sum": _sum,
    "count": lambda sample: sample.counts.astype(float),
    "len": lambda sample: sample.counts.astype(float),
    "min": lambda sample: sample.reduced(np.minimum, sample.values),
    "max": lambda sample: sample.reduced(np.maximum, sample.values),
    "var": _variance,
    "sd": lambda sample: np.sqrt(_variance(sample)),
    "median": lambda sample: _quantile(sample, 0.5),
    "quantile": _quantile,
    "first": lambda sample: item(sample, 0),
    "last": lambda sample: item(sample, -1),
    "any": lambda sample: sample.has_any(sample.values != 0),
    "all": lambda sample: ~sample.has_any(sample.values == 0),
    "time_mean": _time_mean,
}
NEED_NOT_ALL_ENTRIES = ("len", "first", "last", "time_mean")


def reduce(name: str, sample: Sample, *arguments: np.ndarray) -> np.ndarray:
    """A number for each replication."""
    with np.errstate(all="ignore"):
        results = REDUCTIONS[name](sample, *arguments)
    is_known = sample.is_known
    if name not in NEED_NOT_ALL_ENTRIES:
        is_known = is_known & ~sample.has_any(is_missing(sample.values))
    return np.where(is_known, results, np.nan)


def is_missing(values: np.ndarray) -> np.ndarray:
    """Texts are held as objects, with None for a missing one."""
    return np.equal(values, np.array(None)) if values.dtype == object else np.isnan(values)
