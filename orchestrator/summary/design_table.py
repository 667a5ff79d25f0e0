"""The final estimates with a row for each design and a column for each output.

The terminal, the report and the workbook each show this table, within their own limits of size. A run waits for the
terminal's, so this module does without pandas and converts only the rows that will be shown.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from orchestrator.common import arrow
from orchestrator.store.folder import Folder
from orchestrator.summary.flags import MARKS
from orchestrator.summary.formatting import Row, format_interval, interval_heading, name_first, strip_prefix

STATISTICS = ("output", "mean", "ci_low", "ci_high", "n", "n_missing", "exact", "unresolved", "flag")


class Design(NamedTuple):
    """One design under one engine. `estimates` has the summary's row for each output that it has."""

    labels: list[object]
    estimates: dict[str, Row]

    @property
    def n(self) -> int | None:
        """The replications behind its most complete output, or None if nothing was sampled."""
        return max((row["n"] for row in self.estimates.values() if row.get("n") is not None), default=None)

    @property
    def n_missing(self) -> int | None:
        """The replications that even its most complete output lacks."""
        return min((row["n_missing"] for row in self.estimates.values() if row.get("n") is not None), default=None)


class DesignTable(NamedTuple):
    """The designs and outputs to show, and how many there are in all."""

    headers: list[str]  # of each design's `labels`
    outputs: list[str]
    designs: list[Design]
    n_outputs: int
    n_designs: int

    @property
    def counts(self) -> list[str]:
        """Those of a design's `n` and `n_missing` that deserve a column."""
        if all(design.n is None for design in self.designs):
            return []
        return ["n", "n_missing"] if any(design.n_missing for design in self.designs) else ["n"]


def final_rows(estimates: pa.Table) -> pa.Table:
    """The estimates that belong to no series."""
    return estimates.filter(estimates["time"].is_null())


def _codes(column: pa.ChunkedArray) -> np.ndarray:
    """Numbers a column's values in the order of their first appearance."""
    return arrow.to_numpy(column.combine_chunks().dictionary_encode().indices).astype(np.int64)


def _extreme_designs(finals: pa.Table, designs: np.ndarray, outputs: np.ndarray, n_outputs: int) -> Iterable[int]:
    """The designs with the lowest and the highest mean of each of the first outputs."""
    means = arrow.to_numpy(finals["mean"])
    for output in range(n_outputs):
        rows = np.flatnonzero((outputs == output) & np.isfinite(means))
        if len(rows):
            yield designs[rows[means[rows].argmin()]]
            yield designs[rows[means[rows].argmax()]]


def design_table(
    folder: Folder,
    finals: pa.Table,
    keys: Sequence[str],
    most_designs: int | None = None,
    most_outputs: int | None = None,
    notable_points: Sequence[int] | None = None,
) -> DesignTable:
    """Arranges `finals`, which must have rows, by the designs that the columns `keys` tell apart.

    Of too many designs, the first are kept. With `notable_points`, even an empty list, those and the designs at each
    output's extremes are kept before any others. Either way they stay in the experiment's order.
    """
    points = arrow.to_numpy(finals["point"]).astype(np.int64)
    _, designs = np.unique(points * len(folder.engines) + _codes(finals["engine"]), return_inverse=True)
    outputs = _codes(finals["output"])
    names = pc.unique(finals["output"]).to_pylist()
    shown_names = names[:most_outputs]
    n_designs = int(designs.max()) + 1

    is_shown = outputs < len(shown_names)
    if most_designs is not None and n_designs > most_designs:
        wanted: list[int] = []
        if notable_points is not None:
            wanted += designs[np.isin(points, notable_points[: most_designs // 2])].tolist()
            wanted += _extreme_designs(finals, designs, outputs, len(shown_names))
        kept = list(dict.fromkeys([*wanted, *range(most_designs)]))[:most_designs]
        is_shown &= np.isin(designs, kept)

    columns = _label_columns(folder, finals, keys)
    statistics = [name for name in STATISTICS if name in finals.column_names]
    rows = finals.select([*columns, *statistics]).take(arrow.from_numpy(np.flatnonzero(is_shown))).to_pylist()
    found: dict[int, Design] = {}
    for design, row in zip(designs[is_shown].tolist(), rows, strict=True):
        if design not in found:
            found[design] = Design([row[column] for column in columns], {})
        found[design].estimates[row["output"]] = row
    headers = [strip_prefix(column) or column for column in columns]
    return DesignTable(headers, shown_names, [found[design] for design in sorted(found)], len(names), n_designs)


def _label_columns(folder: Folder, finals: pa.Table, keys: Sequence[str]) -> list[str]:
    """What tells the rows apart, beginning with a scenario's name."""
    columns = [key for key in name_first(keys) if key in finals.column_names]
    return [*(columns or ["point"]), *(["engine"] if len(folder.engines) > 1 else [])]


def basis(row: Row) -> str:
    """A sampled row's interval, or else how exact the row is."""
    if row.get("n", 0) is not None:
        return "-" if row["ci_low"] is None else format_interval(row)
    exactness = "exact" if row["exact"] else f"{row['unresolved']:.1g} unresolved"
    return f"{exactness} where not NaN" if row["n_missing"] else exactness


def uncertainty(row: Row, design: Design) -> str:
    """What stands beside a mean: its `basis`, and its n if that is not its design's."""
    parts = [] if basis(row) == "-" else [basis(row)]
    if row.get("n") not in (None, design.n):
        parts.append(f"n={row['n']:,}")
    return ", ".join(parts)


def mark(row: Row) -> str:
    """The sign for a row's flag, if it has one."""
    return MARKS.get(row["flag"], "?") if row.get("flag") else ""


def legend(folder: Folder, table: DesignTable) -> str:
    """How to read the cells. It is empty where they speak for themselves."""
    rows = [row for design in table.designs for row in design.estimates.values()]
    sentences = []
    if any(row.get("n", 0) is not None and row["ci_low"] is not None for row in rows):
        sentences.append(f"Each mean has its {interval_heading(folder)} in brackets.")
    if flags := {row["flag"]: mark(row) for row in rows if row.get("flag")}:
        sentences.append(f"Flags: {', '.join(f'{sign} {flag}' for flag, sign in flags.items())}.")
    return " ".join(sentences)
