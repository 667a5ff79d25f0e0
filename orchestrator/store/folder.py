"""Reads a results folder. Only files that the journal lists count, so a run in progress can be read.

Each line of `journal.jsonl` is an entry, for one commit of one engine's results:

- `part` and `engine`: the commit's number, and whose results it has.
- `done`: the rectangles of replications that succeeded.
- `files`: the path, size, checksum and shape of each table's file.
- `first`: the lowest point and replication, and then the names of the outputs in the model's order.
- `work` and `inputs`: times and counts, and the digests of files that the model opened.
"""

import json
import os
import warnings
import zlib
from collections import defaultdict
from collections.abc import Collection, Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.parquet as pq
import yaml

from orchestrator.config.outputs import has_expressions
from orchestrator.config.own_engines import EngineTraits
from orchestrator.config.packaged import PRODUCT, engine_class
from orchestrator.config.schema import Config
from orchestrator.errors import ExperimentError
from orchestrator.experiment.pairing import without_wholes
from orchestrator.store.coverage import Coverage
from orchestrator.store.parts import SCHEMAS, concatenate
from orchestrator.store.relocation import find_move

if TYPE_CHECKING:  # Only a run with expressions imports these.
    from orchestrator.store.outputs.catalogue import Catalogue
    from orchestrator.store.outputs.view import View

FORMAT = 1
PARAMETERS = "parameters"  # the table of the parameters that expressions mention
VIEWED = ("replications", "series", "distribution")  # the tables that the key `outputs` changes
UPSTREAM = "upstream"  # the folder of the stage before, inside this one
Entry = dict[str, Any]


def checksum(path: Path) -> int:
    """The CRC-32 of a file."""
    total = 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            total = zlib.crc32(block, total)
    return total


def read_parquet(path: Path, columns: list[str] | None = None) -> pa.Table:
    with pq.ParquetFile(path) as file:
        return file.read(columns, use_threads=False)


def varies(column: pa.ChunkedArray) -> bool:
    """Whether a column has more than one value."""
    return not column[1:].equals(column[:-1])


class Folder:
    """A results folder as its journal stood when this was made. Make another to see later commits.

    An entry with a missing or altered file is left out of `entries`, and counted in `damaged`.
    `part`, `parts` and `table` give the outputs that the experiment shows, which they derive as they read. `read` and
    `stored_parts` give what the model returned.
    """

    def __init__(self, path: str | os.PathLike[str], verify: bool = False) -> None:
        """With `verify`, the files' checksums are compared as well as their sizes."""
        self.path = Path(os.path.abspath(os.path.expanduser(path)))
        self.stored_manifest = self._read_manifest()
        # If the project has moved, the manifest and the config are read with their paths as they now are.
        self.move = find_move(self.path, self.stored_manifest)
        self.manifest: dict[str, Any] = self.relocated(self.stored_manifest)
        self._catalogues: dict[str, Catalogue] = {}
        self._views: dict[str, View] = {}
        self.damaged = 0
        self.entries = list(self._read_journal(verify))

    def relocated(self, value: Any) -> Any:
        """A stored value with the paths into the project as they now are."""
        return self.move.value(value) if self.move else value

    def _read_manifest(self) -> dict[str, Any]:
        """Raises ExperimentError unless the folder is ours, in a format that this version reads."""
        try:
            manifest = json.loads((self.path / "manifest.json").read_text(encoding="utf-8"))
        except (OSError, ValueError):
            manifest = None
        if not isinstance(manifest, dict) or manifest.get("product") != PRODUCT:
            inner = sorted(self.path.glob("*/manifest.json"))
            hint = f"Did you mean {inner[-1].parent}?" if inner else "Give the folder that a run printed."
            what = (
                "is not a results folder: it has no manifest.json of ours" if self.path.exists() else "does not exist"
            )
            raise ExperimentError(f"{self.path} {what}. {hint}")
        if not isinstance(manifest.get("format"), int) or manifest["format"] > FORMAT:
            raise ExperimentError(
                f"{self.path} has format {manifest.get('format')}, from a newer version; this one reads up to "
                f"format {FORMAT}. Upgrade {PRODUCT}."
            )
        return manifest

    def _read_journal(self, verify: bool) -> Iterator[Entry]:
        journal = self.path / "journal.jsonl"
        for line in journal.read_bytes().splitlines() if journal.exists() else ():
            try:
                entry = json.loads(line)
            except ValueError:
                continue  # The writer was stopped in the middle of this line.
            if all(self._is_whole(file, verify) for file in entry["files"].values()):
                yield entry
            else:
                self.damaged += 1

    def _is_whole(self, file: dict[str, Any], verify: bool) -> bool:
        path = self.path / file["path"]
        if not path.is_file() or path.stat().st_size != file["size"]:
            return False
        return not verify or checksum(path) == file["crc32"]

    def warn_of_damage(self) -> None:
        if self.damaged:
            text = f"{self.damaged} part(s) of {self.path} are damaged and left out. `orchestrate resume` redoes them."
            warnings.warn(text, stacklevel=3)

    def read(self, name: str) -> Any:
        """The content of a Parquet, JSON or YAML file, by its path inside the folder."""
        path = self.path / name
        try:
            if name.endswith(".parquet"):
                return read_parquet(path)
            text = path.read_text(encoding="utf-8")
            # We wrote this YAML, so the checks for people's slips could only refuse it wrongly.
            return json.loads(text) if name.endswith(".json") else yaml.safe_load(text)
        except (OSError, ValueError, pa.ArrowException, yaml.YAMLError) as error:
            raise ExperimentError(
                f"{path} is missing or damaged ({error}). Restore it, or run the experiment anew."
            ) from None

    @cached_property
    def config(self) -> Config:
        """The stored config, unchecked. `as_mapping` gives it as config.yaml has it."""
        return Config.from_stored(self.relocated(self.read("config.yaml")))

    @cached_property
    def points(self) -> pa.Table:
        """A row for each point, with its number and its `params.*` and `config.*` columns."""
        return self.read("points.parquet")

    @cached_property
    def labels(self) -> list[str]:
        """The columns that tell the points apart."""
        points = self.points
        hidden = {*self.config.hidden_labels, *(f"params.{name}" for name in self.config.upstream_params)}
        names = [name for name in points.column_names[1:] if name not in hidden]
        names = [name for name in names if varies(points[name])]
        if any(name.count(".") > 1 for name in names):  # A part's column says it more briefly than the whole's.
            rows = [{name.partition(".")[2]: row[name] for name in row} for row in points.select(names).to_pylist()]
            telling = without_wholes(rows)[0]
            names = [name for name in names if name.partition(".")[2] in telling]
        return names

    def upstream(self) -> "Folder | None":
        """The results of the stage before, inside this folder or where the config names them, if they exist."""
        if (self.path / UPSTREAM / "manifest.json").exists():
            return Folder(self.path / UPSTREAM)
        stage = self.config.earlier_stage if self.engines else None
        place = stage.results_folder() if stage else None
        return Folder(place) if place and Path(place, "manifest.json").exists() else None

    @property
    def engines(self) -> list[str]:
        """The names of the planned engines. There are none if the run stopped before it began."""
        return list(self.manifest["planned"])

    @property
    def own_engines(self) -> dict[str, dict[str, Any]]:
        """The record of each of the user's own engines; see `OwnEngine.record`."""
        return self.manifest.get("own_engines", {})

    def engine_traits(self, name: str) -> EngineTraits:
        """What reading an engine's results needs to know of it. No code of the user's is run."""
        if name in self.own_engines:
            return EngineTraits(**self.own_engines[name]["traits"])
        return EngineTraits.of(engine_class(name))

    @property
    def has_results(self) -> bool:
        return any(entry["done"] for entry in self.entries)

    def entries_of(self, engine: str) -> list[Entry]:
        return [entry for entry in self.entries if entry["engine"] == engine]

    def files(self, table: str, engine: str | None = None) -> list[dict[str, Any]]:
        """The journal's records of a table's files, for one engine or all."""
        entries = self.entries if engine is None else self.entries_of(engine)
        return [entry["files"][table] for entry in entries if table in entry["files"]]

    def stored_parts(self, table: str, engine: str | None = None) -> Iterator[pa.Table]:
        """A table's files as they are, read one at a time so that they need not fit in memory together."""
        return (self.read(file["path"]) for file in self.files(table, engine))

    def part(self, entry: Entry, table: str) -> pa.Table:
        """One commit's rows of a table."""
        view = self.view(entry["engine"]) if table in VIEWED else None
        if view is None or table == "series":
            stored = self.read(entry["files"][table]["path"])
            return view.shown_series(stored) if view else stored
        tables = self.stored_tables(entry, view.kinds)
        return view.replications(tables) if table == "replications" else view.distribution(tables)

    def stored_tables(self, entry: Entry, kinds: Collection[str]) -> dict[str, pa.Table]:
        """Those of these tables that a commit has, as they are stored."""
        return {kind: self.read(file["path"]) for kind, file in entry["files"].items() if kind in kinds}

    def parts(self, table: str, engine: str | None = None) -> Iterator[pa.Table]:
        """A table, one commit at a time."""
        entries = self.entries if engine is None else self.entries_of(engine)
        return (self.part(entry, table) for entry in entries if table in entry["files"])

    @cached_property
    def has_view(self) -> bool:
        """Whether the outputs that are shown may differ from those that are stored."""
        return has_expressions(self.config)

    @cached_property
    def parameter_values(self) -> pa.Table:
        """A row for each point, and a column for each parameter that an expression mentions."""
        is_stored = self.has_view and (self.path / f"{PARAMETERS}.parquet").exists()
        return self.read(f"{PARAMETERS}.parquet") if is_stored else pa.table({})

    def catalogue(self, engine: str) -> "Catalogue":
        """All that the model has returned under an engine."""
        from orchestrator.store.outputs.catalogue import Catalogue

        if engine not in self._catalogues:
            catalogue = Catalogue(self.returned_order(engine))
            for entry in self.entries_of(engine):
                for kind, file in entry["files"].items():
                    catalogue.add_file(kind, self.path / file["path"])
            self._catalogues[engine] = catalogue
        return self._catalogues[engine]

    @cached_property
    def expected_outputs(self) -> list[str]:
        """The outputs that a reference has values for."""
        is_stored = self.config.reference and (self.path / "reference.parquet").exists()
        return self.read("reference.parquet")["output"].unique().to_pylist() if is_stored else []

    def view(self, engine: str) -> "View | None":
        """How an engine's outputs are derived, unless they are shown as they are stored."""
        if self.has_view and engine not in self._views:
            from orchestrator.store.outputs.view import shown_view

            catalogue = self.catalogue(engine)
            self._views[engine] = shown_view(self.config, catalogue, self.parameter_values, self.expected_outputs)
        return self._views.get(engine)

    def shows_series(self, engine: str) -> bool:
        """Whether any output is shown over time. A list that is only used as a sample is not."""
        return bool(self.files("series", engine)) and ((view := self.view(engine)) is None or bool(view.series))

    def table(self, table: str, engine: str | None = None) -> pa.Table:
        """A whole table, in the order in which its parts were written."""
        return concatenate(list(self.parts(table, engine)) or [SCHEMAS[table].empty_table()])

    def all_finals(self) -> pa.Table:
        """The table of replications, with both the outputs that are shown and the others that were returned."""
        if not self.has_view or not self.files("replications"):
            return self.table("replications")
        parts = []
        for shown, stored in zip(self.parts("replications"), self.stored_parts("replications"), strict=True):
            columns = {name: table[name] for table in (stored, shown) for name in table.column_names}
            parts.append(pa.table(columns))
        return concatenate(parts)

    @cached_property
    def coverage(self) -> dict[str, Coverage]:
        """The replications that succeeded, by engine."""
        found: dict[str, Coverage] = defaultdict(Coverage)
        for entry in self.entries:
            found[entry["engine"]].add(entry["done"])
        return found

    def failed(self, engine: str) -> int:
        """The number of replications that are stored as failures."""
        return sum(file["rows"] for file in self.files("failures", engine))

    @property
    def is_decided(self) -> bool:
        """False while the answers to the experiment's questions are outstanding, and the plan is only a guess."""
        return not self.manifest.get("deciding")

    def remaining(self, engine: str) -> int:
        """How many planned replications are neither done nor failed; at least 1 until the plan is decided."""
        left = self.manifest["planned"][engine] - self.coverage[engine].count - self.failed(engine)
        return max(left, 0 if self.is_decided else 1)

    def output_order(self, engine: str) -> list[str]:
        """The order in which outputs are shown: that of the key `outputs`, or else the model's."""
        return view.order if (view := self.view(engine)) else self.returned_order(engine)

    def returned_order(self, engine: str) -> list[str]:
        """The outputs of the lowest replication, in the order that the model gave them."""
        return min((entry["first"] for entry in self.entries_of(engine) if entry["first"]), default=[[]])[-1]
