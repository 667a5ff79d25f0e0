"""Turns an engine's collector into the Arrow tables that are stored.

Every table begins with the columns point, engine and replication. `replications` is wide, with a column for each
numeric output. `series`, `texts` and `distribution` are long, with the output's name in a column. A model's own tables
may differ from one replication to the next, so `concatenate` reconciles their columns and types.
"""

import json
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from engines.collector import Failure, ResultCollector, ScalarBlock, TimeSeries
from orchestrator.common import arrow
from orchestrator.loading.encoding import plain

KEYS = [("point", pa.int64()), ("engine", pa.string()), ("replication", pa.int64())]
VALUES = [("output", pa.string()), ("time", pa.float64()), ("value", pa.float64())]
SCHEMAS = {
    "replications": pa.schema(KEYS),
    "series": pa.schema(KEYS + VALUES),
    "texts": pa.schema([*KEYS, ("output", pa.string()), ("text", pa.string())]),
    "distribution": pa.schema(
        KEYS + VALUES + [("probability", pa.float64()), ("unresolved", pa.float64()), ("exact", pa.bool_())]
    ),
    "failures": pa.schema(KEYS + [(name, pa.string()) for name in ("kind", "message", "traceback")]),
}
TABLE = "table:"  # before the name of a model's own table
BOOLEAN = b"boolean:"  # before an output's name in a part's metadata, if the model returned True or False


def _keys(engine: str, points: Any, replications: Any) -> dict[str, Any]:
    return {"point": points, "engine": pa.repeat(arrow.scalar(engine), len(points)), "replication": replications}


def _table(columns: dict[str, Any]) -> pa.Table:
    """From NumPy's arrays and Arrow's."""
    return pa.table(
        {name: arrow.from_numpy(each) if isinstance(each, np.ndarray) else each for name, each in columns.items()}
    )


def _broadcast_column(items: Sequence[Any], lengths: Sequence[int], kind: type) -> np.ndarray:
    """One column from parts that are each an array, or one value for all their rows."""
    if not any(isinstance(item, np.ndarray) for item in items):
        return np.repeat(np.array(items, kind), lengths)
    return np.concatenate(
        [np.broadcast_to(item, length) for item, length in zip(items, lengths, strict=True)], dtype=kind
    )


def _repeated(texts: Sequence[str | None], lengths: Sequence[int]) -> pa.Array:
    places = np.repeat(np.arange(len(texts)), lengths)
    return arrow.from_list(texts, pa.string()).take(arrow.from_numpy(places))


def _long_columns(engine: str, parts: Sequence[Any], times: Sequence[Any]) -> tuple[dict[str, Any], list[int]]:
    """The columns that series and distributions share, and the number of rows from each part."""
    lengths = [len(part.values) for part in parts]
    points, replications = (_broadcast_column([part[field] for part in parts], lengths, np.int64) for field in (0, 1))
    all_times = _broadcast_column(times, lengths, float)
    return {
        **_keys(engine, points, replications),
        "output": _repeated([part.name for part in parts], lengths),
        "time": arrow.from_numpy(all_times, np.isnan(all_times)),
        "value": np.concatenate([part.values for part in parts]),
    }, lengths


def _text_table(
    name: str, engine: str, points: Sequence[int], replications: Sequence[int], texts: Sequence[Sequence[str]]
) -> pa.Table:
    """One of SCHEMAS whose columns after the keys hold text."""
    keys = _keys(engine, arrow.from_list(points, pa.int64()), arrow.from_list(replications, pa.int64()))
    return pa.table([*keys.values(), *(arrow.from_list(each, pa.string()) for each in texts)], schema=SCHEMAS[name])


def failure_table(engine: str, failures: Sequence[Failure]) -> pa.Table:
    """The table of at least one failure. Characters that UTF-8 cannot hold are replaced."""
    points, replications, *texts = zip(*failures, strict=True)
    texts = [tuple(text.encode(errors="replace").decode() for text in column) for column in texts]
    return _text_table("failures", engine, points, replications, texts)


def _number_table(engine: str, blocks: Sequence[ScalarBlock]) -> pa.Table:
    """A row for each replication, with NaN for an output that it did not return."""
    points, replications = (np.concatenate([block[field] for block in blocks]) for field in (0, 1))
    columns: dict[str, np.ndarray] = defaultdict(lambda: np.full(len(points), np.nan))
    start = 0
    for block in blocks:
        for column, name in enumerate(block.names):
            columns[f"outputs.{name}"][start : start + len(block.points)] = block.values[:, column]
        start += len(block.points)
    return _table({**_keys(engine, points, replications), **columns})


def _series_table(engine: str, parts: Sequence[TimeSeries]) -> pa.Table:
    """It has the column `time_unit` only if some times were durations or dates."""
    columns, lengths = _long_columns(engine, parts, [part.times for part in parts])
    if any(part.time_unit for part in parts):
        columns["time_unit"] = _repeated([part.time_unit for part in parts], lengths)
    return _table(columns)


def collected_tables(engine: str, collector: ResultCollector) -> dict[str, pa.Table]:
    """The collector's results by the name of their table. Tables with nothing collected are left out."""
    tables = {}
    if blocks := collector.all_blocks():
        marks = {BOOLEAN + name.encode(): b"" for name in sorted(collector.boolean_names())}
        tables["replications"] = _number_table(engine, blocks).replace_schema_metadata(marks or None)
    if collector.series:
        tables["series"] = _series_table(engine, collector.series)
    if collector.texts:
        points, replications, *texts = zip(*collector.texts, strict=True)
        tables["texts"] = _text_table("texts", engine, points, replications, texts)
    if parts := collector.distributions:
        columns, lengths = _long_columns(engine, parts, [part.time for part in parts])
        columns["probability"] = np.concatenate([part.probabilities for part in parts])
        columns["unresolved"] = _broadcast_column([part.unresolved for part in parts], lengths, float)
        columns["exact"] = _broadcast_column([part.exact for part in parts], lengths, bool)
        tables["distribution"] = _table(columns)
    if collector.failures:
        tables["failures"] = failure_table(engine, collector.failures)
    frames = defaultdict(list)
    for point, replication, name, frame in collector.tables:
        frames[TABLE + name].append(_frame_table(engine, point, replication, frame))
    return tables | {name: concatenate(parts) for name, parts in frames.items()}


def _frame_table(engine: str, point: int, replication: int, frame: Any) -> pa.Table:
    """A DataFrame that the model returned, as a table.

    Its index is kept unless that is unnamed integers. A column whose name is taken gets the prefix `table.`.
    """
    index = frame.index
    is_informative = any(name is not None for name in index.names) or index.dtype.kind != "i"
    if is_informative and (len(frame) or any(index.names)):
        frame = frame.reset_index(allow_duplicates=True)
    columns = _keys(engine, np.full(len(frame), point), np.full(len(frame), replication))
    for label, column in frame.items():
        name = ".".join(map(str, label)) if isinstance(label, tuple) else str(label)
        while name in columns:
            name = f"table.{name}"
        columns[name] = column_of(column)
    return pa.table(columns)


def column_of(values: Any) -> pa.Array:
    """Values of one type as they are, and any others as text."""
    try:
        array = arrow.from_list(values) if type(values) is list else pa.array(values)
        if pa.types.is_dictionary(array.type):
            return array.cast(array.type.value_type)
        if "struct" not in str(array.type):
            return array.cast(pa.string()) if pa.types.is_large_string(array.type) else array
    except (pa.ArrowException, OverflowError, ValueError, TypeError):
        pass
    texts = (
        each if each is None or type(each) is str else json.dumps(each, ensure_ascii=False)
        for each in map(plain, values)
    )
    return pa.array([text and text.encode(errors="replace").decode() for text in texts], pa.string())


def concatenate(tables: Sequence[pa.Table]) -> pa.Table:
    """Joins tables whose columns may be missing, or differ in type. The metadata of all of them is kept."""
    metadata = {key: value for table in tables for key, value in (table.schema.metadata or {}).items()}
    return _joined(tables).replace_schema_metadata(metadata or None)


def _joined(tables: Sequence[pa.Table]) -> pa.Table:
    if all(table.schema == tables[0].schema for table in tables):
        return pa.concat_tables(tables)
    kinds: dict[str, set[pa.DataType]] = defaultdict(set)
    for table in tables:
        for field in table.schema:
            # The columns of an empty DataFrame have no meaningful type.
            kinds[field.name] |= {field.type} if len(table) and field.type != pa.null() else set()
    schema = pa.schema((name, _common_type(found)) for name, found in kinds.items())
    return pa.concat_tables([pa.table([_cast(table, field) for field in schema], schema=schema) for table in tables])


def _common_type(kinds: set[pa.DataType]) -> pa.DataType:
    """A type that holds values of all these types, which is text if no other does."""
    numeric = all(pa.types.is_integer(kind) or pa.types.is_floating(kind) or kind == pa.bool_() for kind in kinds)
    if len(kinds) > 1 and numeric:
        return pa.float64() if any(map(pa.types.is_floating, kinds)) else pa.int64()
    try:
        schemas = [pa.schema([("x", kind)]) for kind in kinds or [pa.null()]]
        return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except pa.ArrowException:
        return pa.string()


def _cast(table: pa.Table, field: pa.Field) -> pa.Array | pa.ChunkedArray:
    """A table's column as this field's type: nulls if it is absent, and text if it cannot be cast."""
    if field.name not in table.column_names or not len(table):
        return pa.nulls(len(table), field.type)
    try:
        return table[field.name].cast(field.type, safe=False)
    except pa.ArrowException:
        return pa.array([None if each is None else str(each) for each in table[field.name].to_pylist()], pa.string())
