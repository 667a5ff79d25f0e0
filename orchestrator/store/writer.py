"""Writes a results folder so that a stop at any moment leaves it whole.

Files go first and then one journal line that lists them; a file without its line is swept up later.
Small shards are buffered and share a part. A large one that its worker has encoded is a part of its own.
"""

import json
import os
import re
import shutil
import time
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa
from filelock import FileLock, Timeout

from orchestrator.common.signals import uninterrupted
from orchestrator.common.write_errors import cannot_write
from orchestrator.errors import ExperimentError
from orchestrator.loading.fingerprint import digest
from orchestrator.store.checkpoints import Pieces, write_pieces
from orchestrator.store.coverage import Coverage, Rectangle
from orchestrator.store.encoded import EncodedTable, decoded
from orchestrator.store.encoded import parquet_bytes as parquet_bytes
from orchestrator.store.folder import Entry, Folder
from orchestrator.store.parts import SCHEMAS, TABLE, concatenate

LOCK = ".lock"
TIER = "tier"  # in a journal entry, once the audit has ruled out a fast path
MAX_BUFFERED, MAX_LOGGED = 24 << 20, 200 << 20
LEAST_RESERVED = 256 << 10
OWN_FILES = {
    "journal": "jsonl",
    "summary": "parquet csv",
    "performance": "parquet",
    "model": "pkl log",
    "points": "json jsonl parquet",
    "space": "json",
    "config": "yaml",
    "inputs": "json",
    "report": "html",
    "reference": "parquet",
    "residuals": "parquet",
}
PART = re.compile(r"\.?part-\d+\.parquet(\.tmp)?")


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that appears whole or not at all. Its dot hides it from readers of the folder until then."""
    draft = path.with_name(f".{path.name}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            yield file
        draft.replace(path)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        with suppress(OSError):
            draft.unlink(missing_ok=True)


def write_bytes(path: Path, data: bytes | memoryview) -> None:
    with replacing(path) as file:
        if len(data) >= LEAST_RESERVED and hasattr(os, "posix_fallocate"):
            # With its room reserved, a write to ext4 takes a fraction of the processor time.
            with suppress(OSError):  # If the disk is full, the write says so.
                os.posix_fallocate(file.fileno(), 0, len(data))
        file.write(data)


def is_being_written(path: Path) -> bool:
    """Whether a run holds the folder's lock now."""
    try:
        with FileLock(path / LOCK, timeout=0):
            return False
    except Timeout:
        return True
    except OSError:
        return False


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Claims a folder that is new, empty or ours."""
    try:
        path.mkdir(parents=True, exist_ok=True)
        contents = [each.name for each in path.iterdir() if each.name not in (LOCK, ".DS_Store", ".manifest.json.tmp")]
        if contents and not (path / "manifest.json").exists():
            raise ExperimentError(
                f"{path} holds files that are not our results, such as {contents[0]}. "
                "Choose a new or empty folder for output."
            )
        if contents:
            Folder(path)
        lock = FileLock(path / LOCK)
        lock.acquire(timeout=0.5)
    except Timeout:
        raise ExperimentError(
            f"Another run is writing to {path}. Wait for it to end, or choose another output folder."
        ) from None
    except OSError as error:
        raise ExperimentError(f"Cannot use {path} as the output folder: {error.strerror}. Choose another.") from None
    try:
        yield
    finally:
        lock.release()


class Writer:
    """Buffers one engine's results at a time, and commits them as files and a journal entry.

    The caller holds the folder's lock. Opening a folder drops its damaged parts and its failures, so that both are run
    again. `coverage` and `failed` include what is still buffered. `listener` is shown all tables as they come.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        folder = Folder(path, verify=True)
        self.damaged, self.coverage = folder.damaged, folder.coverage
        self.failed: dict[str, Coverage] = defaultdict(Coverage)
        self.listener: Callable[[dict[str, pa.Table]], None] | None = None
        self.last_part = max((entry["part"] for entry in folder.entries), default=0)
        self._started = self._committed = time.monotonic()
        for entry in folder.entries:
            entry["files"].pop("failures", None)  # They are about to be tried again.
        self._keep_only(folder.entries)
        self._begin("")

    def discard(self, *engines: str, after: int = 0, tier: int = 0) -> None:
        """Drops the engines' results, from the part after this one on. What they tell of the model's inputs stays.

        With the `tier` that the audit falls back to, checkpoints go too, and the journal keeps that for a resumed run.
        """
        with uninterrupted():
            if tier:
                for engine in engines:
                    for point in self.checkpointed(engine):
                        self.drop_checkpoint(engine, point)
                self.account(engines[0], audit_s=0.0)  # so that there is an entry to mark
            self.commit()
            entries = Folder(self.path).entries
            for entry in entries:
                if entry["engine"] in engines and entry["part"] > after:
                    entry.update(done=[], first=None, work={}, files={})
            if tier:
                entries[-1][TIER] = int(tier)
            self._keep_only(entries)
            folder = Folder(self.path)
            for engine in engines:
                self.coverage[engine], self.failed[engine] = folder.coverage[engine], Coverage()

    def _keep_only(self, entries: list[Entry]) -> None:
        """Rewrites the journal, and removes the parts that it no longer lists."""
        write_bytes(self.path / "journal.jsonl", "".join(json.dumps(entry) + "\n" for entry in entries).encode())
        listed = {self.path / file["path"] for entry in entries for file in entry["files"].values()}
        for place in (*(self.path / table for table in SCHEMAS), *self.path.glob("tables/*")):
            for path in place.glob("*"):
                if PART.fullmatch(path.name) and path not in listed:
                    path.unlink()

    def _begin(self, engine: str) -> None:
        """Starts an empty entry."""
        self._entry: Entry = {"engine": engine, "done": [], "first": None, "work": {}, "inputs": {}}
        self._tables: dict[str, list[pa.Table]] = defaultdict(list)
        self._encoded: list[tuple[Entry, dict[str, EncodedTable]]] = []  # shards that each get an entry
        self._bytes = 0

    def add(
        self,
        engine: str,
        tables: dict[str, pa.Table | EncodedTable],
        done: list[Rectangle],
        first_names: list[str],
        inputs: dict[str, Any],
    ) -> None:
        """Buffers a shard's results. `first_names` are its outputs in order, and `inputs` the digests of files.

        If any of the tables is encoded, all must be but the failures.
        """
        with uninterrupted():
            self.account(engine)
            entry = self._entry
            # One worker's read must not hide another's write, which has None.
            entry["inputs"] |= {
                name: each for name, each in inputs.items() if entry["inputs"].get(name, "") is not None
            }
            if encoded := {name: table for name, table in tables.items() if isinstance(table, EncodedTable)}:
                entry = {"engine": engine, "done": [], "first": None, "inputs": {}}
                self._encoded.append((entry, encoded))
                self._bytes += sum(table.data.nbytes for table in encoded.values())
            entry["done"] += done
            if done:
                first = [*min((each[0], each[2]) for each in done), first_names]
                entry["first"] = min(entry["first"] or first, first)
            self.coverage[engine].add(done)
            if self.listener:
                self.listener({name: decoded(table) for name, table in tables.items()})
            for name, table in tables.items():
                if name not in encoded:
                    self._tables[name].append(table)
                    self._bytes += decoded(table).nbytes
            if "failures" in tables:
                keys = decoded(tables["failures"]).select(["point", "replication"])
                cells = zip(*keys.to_pydict().values(), strict=True)
                self.failed[engine].add((point, point + 1, number, number + 1) for point, number in cells)

    def account(self, engine: str, **work: float) -> None:
        """Adds to an engine's times and counts."""
        if self._entry["engine"] != engine:
            self.commit()
            self._begin(engine)
        totals = self._entry["work"]
        for name, amount in work.items():
            totals[name] = combine_work(name, totals.get(name), amount)

    def commit_if_due(self) -> None:
        """Commits if the buffer is large, or has waited 1% of the run's time, from 0.5 to 10 seconds."""
        # Long runs write less often, to keep the number of files down; a kill loses at most this much.
        interval = min(max((time.monotonic() - self._started) / 100, 0.5), 10.0)
        is_due = (self._tables or self._encoded) and time.monotonic() - self._committed > interval
        if is_due or self._bytes > MAX_BUFFERED:
            self.commit()

    def commit(self) -> None:
        """Writes the buffered tables, and then the journal entries that make them count."""
        if not (self._tables or self._encoded or self._entry["work"] or self._entry["done"]):
            return
        with uninterrupted():
            entry, tables, encoded = self._entry, self._tables, self._encoded
            self._begin(entry["engine"])
            lines = [self._write_entry(entry, {name: concatenate(parts) for name, parts in tables.items()})]
            # The first entry has the amounts. Their names also say how results were made, so every entry has those.
            marks = {name: 0 for name in entry["work"] if name != "conventional_s"}
            lines += [self._write_entry(own | {"work": marks}, files) for own, files in encoded]
            self._append("journal.jsonl", "".join(lines).encode())
            self._committed = time.monotonic()

    def _write_entry(self, entry: Entry, tables: dict[str, pa.Table | EncodedTable]) -> str:
        """Writes the files of the next part, and returns its line for the journal."""
        self.last_part += 1
        files = {name: self._write_part(name, table) for name, table in tables.items()}
        return json.dumps({"part": self.last_part, **entry, "files": files}) + "\n"

    def _write_part(self, name: str, table: pa.Table | EncodedTable) -> dict[str, Any]:
        """Writes a table's file for the current part, and returns the journal's record of it."""
        place = name
        if name.startswith(TABLE):
            label = name.removeprefix(TABLE)
            if not re.fullmatch(r"[a-z][a-z0-9_]{0,60}", label):
                # The digest tells apart names that differ only in case, or in the characters that are replaced.
                readable = re.sub(r"\W+", "_", label, flags=re.A)[:40]
                label = f"{readable}-{digest(label.encode())[:8]}"
            place = f"tables/{label}"
        if isinstance(table, EncodedTable):
            data, crc32, rows, columns = table.data.data, table.crc32, table.rows, table.columns
        else:
            data = memoryview(parquet_bytes(table))
            crc32, rows, columns = zlib.crc32(data), len(table), table.num_columns
        relative = f"{place}/part-{self.last_part:06}.parquet"
        write_bytes(self.path / relative, data)
        return {"path": relative, "size": len(data), "crc32": crc32, "rows": rows, "columns": columns}

    def _append(self, name: str, data: bytes) -> None:
        """Appends to a file. If the write fails, the file is cut back to its earlier size."""
        try:
            with (self.path / name).open("ab") as file:
                size = file.tell()
                try:
                    file.write(data)
                    file.flush()
                except OSError:
                    os.truncate(self.path / name, size)
                    raise
        except OSError as error:
            raise cannot_write(self.path / name, error) from None

    def log(self, text: str) -> None:
        """Adds the model's prints to `model.log`, until that reaches MAX_LOGGED bytes."""
        path = self.path / "model.log"
        if text and (not path.exists() or path.stat().st_size < MAX_LOGGED):
            self._append(path.name, text.encode(errors="replace"))

    def _checkpoint(self, engine: str, point: int) -> Path:
        return self.path / "checkpoints" / f"{engine}-{point}.bin"

    def save_checkpoint(self, engine: str, point: int, pieces: Iterable[bytes]) -> None:
        """Replaces a point's checkpoint. The old one stays if `pieces` raises."""
        with replacing(self._checkpoint(engine, point)) as file:
            write_pieces(file, pieces)

    def load_checkpoint(self, engine: str, point: int, convert: Callable[[bytes], Any] = bytes) -> Pieces:
        """A point's saved pieces, each passed through `convert`. Empty if there is no whole checkpoint."""
        return Pieces(self._checkpoint(engine, point), convert)

    def checkpointed(self, engine: str) -> set[int]:
        """The points at which this engine has a checkpoint."""
        return {int(path.stem.rpartition("-")[2]) for path in self.path.glob(f"checkpoints/{engine}-*.bin")}

    def drop_checkpoint(self, engine: str, point: int) -> None:
        self._checkpoint(engine, point).unlink(missing_ok=True)
        with suppress(OSError):
            (self.path / "checkpoints").rmdir()


def combine_work(name: str, earlier: float | None, amount: float) -> float:
    """Folds an amount into a total of the journal's `work`. Most add up; a few keep the latest or the largest."""
    if earlier is None or name == "conventional_s":
        return amount
    return max(earlier, amount) if name in ("workers", "interpreted", "unresolved") else earlier + amount


def clear_results(path: Path) -> None:
    """Removes what a run that got no results has left, and nothing else."""
    for name in ("checkpoints", "failures"):
        shutil.rmtree(path / name, ignore_errors=True)
    for stem, endings in OWN_FILES.items():
        for ending in endings.split():
            (path / f"{stem}.{ending}").unlink(missing_ok=True)
