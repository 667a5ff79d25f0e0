"""Works out bound expressions for all the replications in one commit's or one shard's tables at once."""

from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from orchestrator.common import arrow
from orchestrator.config.arithmetic import apply
from orchestrator.config.expressions import Node
from orchestrator.store.outputs import samples
from orchestrator.store.outputs.samples import Sample
from orchestrator.store.parts import TABLE

Value = np.ndarray | Sample  # An array has an item for each replication, or is one value for all.
PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}


def needed_kinds(trees: Iterable[Node]) -> set[str]:
    """The kinds of table that some trees read, beside `replications`."""
    nodes = [node for tree in trees for node in tree.walk()]
    kinds = {TABLE + node.value[0] for node in nodes if node.kind == "column"}
    return kinds | {
        "series" if node.kind == "series" else "texts" for node in nodes if node.kind in ("series", "label")
    }


def cells_of(table: pa.Table) -> np.ndarray:
    """One integer for each row's point and replication."""
    return arrow.to_numpy(table["point"]) << 32 | arrow.to_numpy(table["replication"])


def _values(column: pa.ChunkedArray) -> np.ndarray:
    """Texts as objects, dates and durations in seconds, and anything else as floats or else as missing."""
    kind = column.type
    if kind == pa.string():
        return np.array(column.to_pylist(), object)
    if pa.types.is_date(kind):
        return _values(column.cast(pa.timestamp("ms")))
    if pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
        return _values(column.cast(pa.int64())) / PER_SECOND[kind.unit]
    try:
        return arrow.to_numpy(column.cast(pa.float64(), safe=False))
    except pa.ArrowException:
        return np.full(len(column), np.nan)


def _as_numbers(values: np.ndarray) -> np.ndarray:
    return np.full(values.shape, np.nan) if values.dtype == object else values


def _applied(name: str, arguments: list[np.ndarray]) -> np.ndarray:
    if name in ("==", "!=") and all(each.dtype == object for each in arguments):
        left, right = arguments
        return np.where(samples.is_missing(left) | samples.is_missing(right), np.nan, (left == right) == (name == "=="))
    return apply(name, *map(_as_numbers, arguments))


class Evaluator:
    """`tables` are keyed by kind, and results follow the rows of `replications`. `parameters` has a row a point."""

    def __init__(self, tables: Mapping[str, pa.Table], parameters: pa.Table) -> None:
        self.tables, self.parameters = tables, parameters
        self.rows = tables["replications"]
        self._known: dict[Node, Value] = {}

    def numbers(self, tree: Node) -> np.ndarray:
        """A number for each replication."""
        value = self._value(tree)
        assert not isinstance(value, Sample)
        return np.ascontiguousarray(np.broadcast_to(_as_numbers(value), len(self.rows)))

    def _value(self, node: Node) -> Value:
        if node.kind == "apply":  # These are not kept, since each may be as long as a whole series.
            return self._apply(node.value, [self._value(each) for each in node.arguments])
        if node not in self._known:
            self._known[node] = self._computed(node)
        return self._known[node]

    def _computed(self, node: Node) -> Value:
        match node.kind:
            case "constant" | "text":
                return np.array(node.value, float if node.kind == "constant" else object)
            case "number":
                return self._number(node.value)
            case "label":
                return self._label(node.value)
            case "parameter":
                return self._parameter(node.value)
            case "series":
                return self._series(node.value)
            case "column":
                return self._column(*node.value)
        sample, *others = map(self._value, node.arguments)
        assert isinstance(sample, Sample)
        if node.kind == "item":
            return np.where(sample.is_known, samples.item(sample, node.value), np.nan)
        if others and isinstance(others[0], Sample):
            sample, second = samples.aligned([sample, others.pop(0)])  # type: ignore[list-item]
            entries = _as_numbers(second.values)
            sample = sample._replace(is_known=sample.is_known & ~sample.has_any(np.isnan(entries)))
            if node.kind == "filter":
                return sample.where(entries != 0)
            sample = sample._replace(times=entries)
        function = "sum" if node.value == "count" and node.arguments[0].is_condition else node.value
        return samples.reduce(function, sample, *others)  # type: ignore[arg-type]

    def _apply(self, name: str, arguments: list[Value]) -> Value:
        lists = [each for each in arguments if isinstance(each, Sample)]
        if not lists:
            return _applied(name, arguments)  # type: ignore[arg-type]
        lists = samples.aligned(lists)
        first, entries = lists[0], iter(lists)
        arrays = [
            next(entries).values if isinstance(each, Sample) else first.spread(each) if each.ndim else each
            for each in arguments
        ]
        return first._replace(values=_applied(name, arrays))

    def _number(self, name: str) -> np.ndarray:
        if f"outputs.{name}" not in self.rows.column_names:
            return np.full(len(self.rows), np.nan)
        return arrow.to_numpy(self.rows[f"outputs.{name}"])

    def _parameter(self, name: str) -> Value:
        points = arrow.to_numpy(self.rows["point"])
        column = self.parameters[name]
        if not pa.types.is_list(column.type):
            return _values(column)[points]
        lists = column.take(arrow.from_numpy(points))
        counts = _values(pc.list_value_length(lists))
        return Sample(_values(pc.list_flatten(lists)), np.nan_to_num(counts).astype(np.int64), ~np.isnan(counts))

    @cached_property
    def _sorted_cells(self) -> tuple[np.ndarray, np.ndarray]:
        cells = cells_of(self.rows)
        order = np.argsort(cells)
        return cells[order], order

    def _owners(self, table: pa.Table) -> np.ndarray:
        """For each row of another table, the row of its replication."""
        cells, order = self._sorted_cells
        return order[np.searchsorted(cells, cells_of(table))]

    def _rows_of(self, kind: str, name: str) -> pa.Table | None:
        """One output's rows in a long table."""
        table = self.tables.get(kind)
        return None if table is None else arrow.rows_where(table, output=name)

    def _label(self, name: str) -> np.ndarray:
        texts = np.full(len(self.rows), None, object)
        if (table := self._rows_of("texts", name)) is not None:
            texts[self._owners(table)] = _values(table["text"])
        return texts

    def _sample(self, name: str, table: pa.Table | None, values: np.ndarray, times: np.ndarray | None) -> Sample:
        owners = np.empty(0, np.int64) if table is None else self._owners(table)
        if (owners[1:] < owners[:-1]).any():
            order = np.argsort(owners, kind="stable")
            values, times = values[order], None if times is None else times[order]
        counts = np.bincount(owners, minlength=len(self.rows))
        # A replication that returned a number in place of the list did not return an empty one.
        return Sample(values, counts, (counts > 0) | np.isnan(self._number(name)), times)

    def _series(self, name: str) -> Sample:
        table = self._rows_of("series", name)
        values, times = (np.empty(0) if table is None else _values(table[column]) for column in ("value", "time"))
        sample = self._sample(name, table, values, times).in_order_of_time()
        if (mixed := self.tables.get(TABLE + name)) is not None:  # A list with text in it is stored as a table.
            sample.is_known[self._owners(mixed)] = False
        return sample

    def _column(self, name: str, column: str | None) -> Sample:
        table = self.tables.get(TABLE + name)
        if table is not None and column in table.column_names:
            return self._sample(name, table, _values(table[column]), None)
        # Whole rows are only ever counted.
        return self._sample(name, table, np.full(len(table or ()), 0.0 if column is None else np.nan), None)
