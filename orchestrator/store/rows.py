"""Picks out what is stored for one replication, and compares two runs of it."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from orchestrator.common import arrow
from orchestrator.store.encoded import EncodedTable
from orchestrator.store.parts import TABLE, concatenate

if TYPE_CHECKING:  # Workers import this module, and need not wait for the config's classes.
    from orchestrator.store.folder import Folder

Rows = dict[str, pa.Table]  # by the kind of table
FAILURE = "whether it fails"  # stands among the outputs' names
TOLERANCE = 1e-9  # relative; sums in linear algebra depend on the number of threads


def rows_of(tables: Iterable[tuple[str, pa.Table | EncodedTable]], point: int, replication: int) -> Rows:
    """One replication's rows in each kind of table that has any, without the key columns."""
    found = {}
    for kind, given in tables:
        table = given.holding(replication) if isinstance(given, EncodedTable) else given
        is_wanted = (arrow.to_numpy(table["point"]) == point) & (arrow.to_numpy(table["replication"]) == replication)
        if is_wanted.any():
            found[kind] = table.filter(arrow.from_numpy(is_wanted)).drop_columns(["point", "engine", "replication"])
    return found


def stored_rows(folder: "Folder", engine: str, point: int, replication: int) -> Rows:
    """Empty if that replication is not stored."""

    def may_hold(entry: dict) -> bool:
        is_done = any(first <= point < end and low <= replication < high for first, end, low, high in entry["done"])
        return is_done or "failures" in entry["files"]

    files = (item for entry in filter(may_hold, folder.entries_of(engine)) for item in entry["files"].items())
    return rows_of(((kind, folder.read(file["path"])) for kind, file in files), point, replication)


def by_output(rows: Mapping[str, pa.Table]) -> dict[str, pa.Table]:
    """Splits a replication's rows into a table for each output, under the name that messages give it."""
    import pyarrow.compute as pc  # A worker that compares nothing need not wait for it.

    found = {}
    for kind, table in rows.items():
        if kind == "replications":
            for column in table.column_names:
                # A shard's table has a column for an output that only its other replications returned.
                if not pc.all(pc.is_null(table[column], nan_is_null=True)).as_py():
                    found[column.removeprefix("outputs.")] = table.select([column])
        elif kind.startswith(TABLE) or "output" not in table.column_names:
            found[kind.removeprefix(TABLE)] = table
        else:
            for name in table["output"].unique().to_pylist():
                found[name if kind == "series" else f"{name} ({kind})"] = table.filter(
                    pc.equal(table["output"], arrow.scalar(name))
                )
    return found


def _is_same(first: pa.Table | None, second: pa.Table | None) -> bool:
    """Whether both exist and agree: floats within TOLERANCE, all else exactly, and NaN with NaN."""
    if first is None or second is None or len(first) != len(second):
        return False
    for column in concatenate([first, second]).columns:  # That gives both the same columns and types.
        one, other = column[: len(first)], column[len(first) :]
        if pa.types.is_floating(column.type):
            if not np.allclose(arrow.to_numpy(one), arrow.to_numpy(other), rtol=TOLERANCE, atol=0, equal_nan=True):
                return False
        elif not one.equals(other) and repr(one.to_pylist()) != repr(other.to_pylist()):  # Lists may hold NaN.
            return False
    return True


def differing_outputs(first: Rows, second: Rows) -> list[str]:
    """The outputs on which two runs of a replication disagree. Two failures agree, whatever their messages."""
    if "failures" in first or "failures" in second:
        return [] if "failures" in first and "failures" in second else [FAILURE]
    one, other = by_output(first), by_output(second)
    return [name for name in {**one, **other} if not _is_same(one.get(name), other.get(name))]


def output_names(rows: Rows) -> list[str]:
    return list(by_output(rows))
