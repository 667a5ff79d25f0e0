"""Tables as the bytes of Parquet files, which a worker can make so that the driver has only to write them."""

import zlib
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from orchestrator.common import arrow


def _parquet_buffer(table: pa.Table, **options: Any) -> pa.Buffer:
    import pyarrow.parquet as pq  # A worker with only small shards need not wait for it.

    sink = pa.BufferOutputStream()
    repetitive = [field.name for field in table.schema if field.type == pa.string() or field.name in ("point", "time")]
    pq.write_table(table, sink, use_dictionary=repetitive, **options)
    return sink.getvalue()


def parquet_bytes(table: pa.Table) -> bytes:
    """A table as a Parquet file, with dictionary encoding only for the columns that repeat."""
    return _parquet_buffer(table).to_pybytes()


def decode(data: np.ndarray) -> pa.Table:
    """The table in a Parquet file's bytes."""
    import pyarrow.parquet as pq

    with pq.ParquetFile(pa.BufferReader(pa.py_buffer(data))) as file:
        return file.read(use_threads=False)


class EncodedTable(NamedTuple):
    """One part's file, with what the journal says of it.

    `excerpt` has all the rows of the replications numbered in `excerpted`, at every point, so that the checks can
    take their samples without decoding the file.
    """

    data: np.ndarray  # of bytes, since Ray passes an array without copying it
    crc32: int
    rows: int
    columns: int
    excerpted: frozenset[int]
    excerpt: pa.Table | None

    def holding(self, replication: int) -> pa.Table:
        """A table that has all of this replication's rows, and as few others as are cheap to leave out."""
        return self.excerpt if replication in self.excerpted else decode(self.data)


def encode(table: pa.Table, excerpted: Collection[int] = ()) -> EncodedTable:
    """Encodes a part, and keeps an excerpt with these replications."""
    # Consecutive numbers take next to no room as differences.
    buffer = _parquet_buffer(table, column_encoding={"replication": "DELTA_BINARY_PACKED"})
    excerpt = None
    if excerpted:
        is_wanted = np.isin(arrow.to_numpy(table["replication"]), list(excerpted))
        excerpt = table.filter(arrow.from_numpy(is_wanted))
    data = np.frombuffer(buffer, np.uint8)
    return EncodedTable(data, zlib.crc32(buffer), len(table), table.num_columns, frozenset(excerpted), excerpt)


def decoded(table: pa.Table | EncodedTable) -> pa.Table:
    return decode(table.data) if isinstance(table, EncodedTable) else table
