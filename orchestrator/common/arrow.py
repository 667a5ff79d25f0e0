"""Moves numbers and text in and out of Arrow without pandas.

`pa.array`, `pa.scalar` and `to_numpy` import pandas whatever they are given, which takes longer than a small run's
work. For flat columns of numbers, booleans and text, these functions read and write Arrow's buffers instead: a bitmap
of the cells that are not null, and then the values. Any other column is left to Arrow.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

DTYPES = {
    pa.bool_(): np.dtype(bool),
    pa.int32(): np.dtype(np.int32),
    pa.int64(): np.dtype(np.int64),
    pa.float64(): np.dtype(float),
}
ARROW_TYPES = {dtype: kind for kind, dtype in DTYPES.items()}
INFERRED = {bool: pa.bool_(), int: pa.int64(), float: pa.float64(), str: pa.string()}
EXACT_INTEGERS = 2**53  # Up to here, a float holds every whole number.


def _bitmap(flags: np.ndarray) -> pa.Buffer:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))


def _flags(bitmap: pa.Buffer, array: pa.Array) -> np.ndarray:
    bits = np.unpackbits(np.frombuffer(bitmap, np.uint8), count=array.offset + len(array), bitorder="little")
    return bits[array.offset :].view(bool)


def _validity(is_null: np.ndarray | None) -> pa.Buffer | None:
    return _bitmap(~is_null) if is_null is not None and is_null.any() else None


def from_numpy(values: np.ndarray, is_null: np.ndarray | None = None) -> pa.Array:
    """As `pa.array(values, mask=is_null)`. The two may share memory."""
    if values.dtype not in ARROW_TYPES:
        return pa.array(values, mask=is_null)
    data = _bitmap(values) if values.dtype == bool else pa.py_buffer(np.ascontiguousarray(values))
    return pa.Array.from_buffers(ARROW_TYPES[values.dtype], len(values), [_validity(is_null), data])


def _fits(value: Any, kind: pa.DataType) -> bool:
    """Whether NumPy would convert a number just as Arrow does."""
    if type(value) is int:
        return kind in (pa.int64(), pa.float64()) and abs(value) <= EXACT_INTEGERS
    return INFERRED.get(type(value)) == kind


def from_list(values: Sequence[Any], kind: pa.DataType | None = None) -> pa.Array:
    """As `pa.array(values, kind)`."""
    present = [value for value in values if value is not None]
    types = set(map(type, present))
    if not present:
        return pa.nulls(len(values), kind or pa.null())
    given = kind
    if kind is None:
        kind = pa.float64() if types == {int, float} else INFERRED.get(type(present[0]), pa.null())
    is_null = np.array([value is None for value in values])
    if kind == pa.string() and types == {str}:
        encoded = [(value or "").encode() for value in values]
        offsets = np.cumsum([0, *map(len, encoded)])
        if offsets[-1] < 2**31:
            buffers = [_validity(is_null), pa.py_buffer(offsets.astype(np.int32)), pa.py_buffer(b"".join(encoded))]
            return pa.Array.from_buffers(kind, len(values), buffers)
    elif kind in DTYPES and all(_fits(value, kind) for value in present):
        return from_numpy(np.array([0 if value is None else value for value in values], DTYPES[kind]), is_null)
    return pa.array(values, given)


def scalar(value: Any) -> pa.Scalar:
    """As `pa.scalar(value)`, which compute functions would call on a bare value."""
    return from_list([value])[0]


def rows_where(table: pa.Table, **values: Any) -> pa.Table:
    """The rows that have these values in these columns."""
    import pyarrow.compute as pc

    for column, value in values.items():
        table = table.filter(pc.equal(table[column], scalar(value)))
    return table


def from_rows(rows: Iterable[Mapping[str, Any]], schema: pa.Schema) -> pa.Table:
    """As `pa.Table.from_pylist(rows, schema)`."""
    rows = list(rows)
    return pa.table([from_list([row.get(field.name) for row in rows], field.type) for field in schema], schema=schema)


def to_numpy(column: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """As `column.to_numpy()`: numbers with nulls become floats with NaN. The result may be read-only."""
    if column.type not in DTYPES or (column.type == pa.bool_() and column.null_count):
        return column.to_numpy(zero_copy_only=False)
    chunks = column.chunks if isinstance(column, pa.ChunkedArray) else [column]
    parts = [_chunk_values(chunk) for chunk in chunks if len(chunk)]
    return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, DTYPES[column.type]), *parts])


def _chunk_values(array: pa.Array) -> np.ndarray:
    validity, data = array.buffers()
    if array.type == pa.bool_():
        return _flags(data, array)
    values = np.frombuffer(data, DTYPES[array.type], array.offset + len(array))[array.offset :]
    values.flags.writeable = False
    return np.where(_flags(validity, array), values, np.nan) if array.null_count else values
