"""Creates a SQLite MLflow store quickly and atomically, and keeps it whole when its project moves.

MLflow makes a store by running all its migrations. That is done once for each version of MLflow, and the empty store is
kept in the cache. A new store is a copy of it.
"""

import os
import shutil
import sqlite3
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import chdir, closing, contextmanager, suppress
from importlib.metadata import version
from pathlib import Path

from filelock import FileLock

ARTIFACT_FOLDER = "mlflow-artifacts"


def empty_store() -> Path:
    """Its place, in the compiler's cache. Importing the compiler to ask for that folder would bring in NumPy."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    cache = Path(os.environ.get("ORCHESTRATOR_CACHE") or Path(home, "paratemporal-orchestrator"))
    return cache.absolute() / "mlflow" / f"empty-{version('mlflow')}.db"


def revision(database: Path, check: bool = False) -> str | None:
    """The last migration that a store has had. None if it is missing or no store, or on a `check`, if it is damaged."""
    with (
        suppress(sqlite3.Error, TypeError),
        closing(sqlite3.connect(f"{database.as_uri()}?mode=rw", uri=True)) as store,
    ):
        if not check or store.execute("pragma quick_check").fetchall() == [("ok",)]:
            return store.execute("select version_num from alembic_version").fetchone()[0]
    return None


@contextmanager
def _drafted(database: Path) -> Iterator[Path]:
    """A file to fill, which then becomes the store. The caller holds the store's lock."""
    prefix = f".{database.name}.draft-"
    for abandoned in database.parent.iterdir():
        if abandoned.name.startswith(prefix):
            shutil.rmtree(abandoned, ignore_errors=True)
    with tempfile.TemporaryDirectory(prefix=prefix, dir=database.parent) as folder:
        draft = Path(folder, f"{uuid.uuid4().hex}.db")  # MLflow remembers each name that it has opened.
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        for suffix in ("-journal", "-wal", "-shm"):  # SQLite would apply those of a deleted store to the new one.
            Path(f"{database}{suffix}").unlink(missing_ok=True)
        draft.replace(database)


def _migrate(database: Path) -> None:
    """Has MLflow make an empty store."""
    from mlflow import MlflowClient

    with _drafted(database) as draft, chdir(draft.parent):
        with connections_closed():
            MlflowClient(f"sqlite:///{draft.name}")
        with closing(sqlite3.connect(draft)) as store, store:
            # The default experiment names the current folder. MLflow adds it again when the store is opened.
            store.execute("delete from experiments")


@contextmanager
def connections_closed() -> Iterator[None]:
    """At its end, closes the database connections that MLflow has used within it and would keep open."""
    from sqlalchemy import Connection, Engine, event

    engines: set[Engine] = set()

    def note(connection: Connection) -> None:
        engines.add(connection.engine)

    event.listen(Engine, "engine_connect", note)
    try:
        yield
    finally:
        event.remove(Engine, "engine_connect", note)
        for engine in engines:
            engine.dispose()


def cache_empty_store(empty: Path) -> None:
    """Makes the empty store if it is missing or damaged, unless the cache cannot be written."""
    if revision(empty, check=True):
        return
    with suppress(OSError):
        empty.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(f"{empty}.lock"):
            if not revision(empty, check=True):
                _migrate(empty)


def create_store(database: Path, empty: Path) -> None:
    """The store appears whole or not at all. The caller holds its lock."""
    if revision(empty, check=True):
        with _drafted(database) as draft:
            shutil.copyfile(empty, draft)
    else:
        _migrate(database)


def follow_artifacts(database: Path) -> None:
    """Points a store that was moved or copied to the artifacts that came along with it.

    MLflow keeps their full paths and has no call to change them, so it would go on writing to the old place.
    """
    beside = database.with_name(ARTIFACT_FOLDER)
    if not (database.is_file() and beside.is_dir()):
        return
    here = beside.as_uri()
    with suppress(sqlite3.OperationalError), closing(sqlite3.connect(database)) as store, store:
        query = "select experiment_id, artifact_location from experiments where artifact_location like ?"
        for experiment, place in store.execute(query, [f"file:%/{ARTIFACT_FOLDER}"]).fetchall():
            runs = store.execute("select run_uuid from runs where experiment_id = ?", [experiment])
            if place == here or not any((beside / run).is_dir() for (run,) in runs.fetchall()):
                continue
            store.execute("update experiments set artifact_location = ? where experiment_id = ?", [here, experiment])
            store.execute(
                "update runs set artifact_uri = replace(artifact_uri, ?, ?) where experiment_id = ?",
                [place, here, experiment],
            )
