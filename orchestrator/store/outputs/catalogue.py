"""The names and kinds of all that a model has returned so far."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from orchestrator.store.parts import BOOLEAN, KEYS, TABLE


@dataclass
class Catalogue:
    """A name may be of several kinds: an observed output is both a number and a series.

    `order` has the numbers and series of the first replication. Only it tells of a list that was always empty.
    """

    order: list[str] = field(default_factory=list)
    numbers: set[str] = field(default_factory=set)
    booleans: set[str] = field(default_factory=set)
    series: set[str] = field(default_factory=set)
    texts: set[str] = field(default_factory=set)
    tables: dict[str, dict[str, bool]] = field(default_factory=dict)  # whether each column has held text

    def add_file(self, kind: str, path: Path) -> None:
        """Notes the outputs in a stored file, of which only the schema or the column of names is read."""
        if kind in ("series", "texts", "distribution"):
            with pq.ParquetFile(path, read_dictionary=["output"]) as file:
                self.add({kind: file.read(["output"], use_threads=False)})
        else:
            self._add_schema(kind, pq.read_schema(path))

    def add(self, tables: Mapping[str, pa.Table]) -> None:
        """Notes the outputs in some tables, which are keyed by their kinds."""
        long_tables = {"series": self.series, "texts": self.texts, "distribution": self.numbers}
        for kind, table in tables.items():
            if kind in long_tables:
                long_tables[kind].update(table["output"].unique().to_pylist())
            else:
                self._add_schema(kind, table.schema)

    def _add_schema(self, kind: str, schema: pa.Schema) -> None:
        if kind == "replications":
            self.numbers.update(name.removeprefix("outputs.") for name in schema.names[len(KEYS) :])
            marks = (key for key in schema.metadata or () if key.startswith(BOOLEAN))
            self.booleans.update(key.removeprefix(BOOLEAN).decode() for key in marks)
        elif kind.startswith(TABLE):
            columns = self.tables.setdefault(kind.removeprefix(TABLE), {})
            for column in list(schema)[len(KEYS) :]:
                columns[column.name] = columns.get(column.name, False) or column.type == pa.string()

    @property
    def names(self) -> list[str]:
        """Every output, in the model's order."""
        rest = {*self.numbers, *self.series, *self.texts, *self.tables} - set(self.order)
        return [*self.order, *sorted(rest)]

    @property
    def columns(self) -> dict[str, tuple[str, str]]:
        """The table and the column that each name such as `patients.wait` stands for."""
        return {f"{table}.{column}": (table, column) for table in sorted(self.tables) for column in self.tables[table]}

    def is_empty_list(self, name: str) -> bool:
        """Whether an output has been returned, but only ever as a list with nothing in it."""
        kinds = (self.numbers, self.series, self.texts, self.tables)
        return name in self.order and not any(name in kind for kind in kinds)
