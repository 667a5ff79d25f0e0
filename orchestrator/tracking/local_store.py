"""Creates a SQLite MLflow store atomically, keeps it whole when its project moves, and explains a broken one.

MLflow makes a store by running all its migrations. That is done once for each version of MLflow, and the empty store is
kept in the cache. A new store is a copy of it.
"""

import itertools
import os
import re
import shlex
import shutil
import sqlite3
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import chdir, closing, contextmanager, suppress
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

from filelock import FileLock

from orchestrator.errors import RunStopped

ARTIFACT_FOLDER = "mlflow-artifacts"
COMPANIONS = ("-journal", "-wal", "-shm")  # the suffixes of the files that SQLite keeps beside a database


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
        for suffix in COMPANIONS:  # SQLite would apply those of a deleted store to the new one.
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


def ready_store(database: Path, empty: Path) -> None:
    """Creates the store if need be, or raises RunStopped if it is broken. The caller holds its lock.

    One whose creation was cut short holds nothing, so it is moved aside and made anew.
    """
    if os.path.lexists(database):
        found = revision(database)
        if found and found == revision(empty):
            return
        if not _is_unfinished(database):
            if advice := why_broken(database):
                raise RunStopped(advice)
            return
        aside = _place_aside(database)
        for suffix in ("", *COMPANIONS):
            with suppress(FileNotFoundError):
                os.rename(f"{database}{suffix}", f"{aside}{suffix}")
    create_store(database, empty)


def _place_aside(database: Path) -> Path:
    places = (Path(f"{database}.broken-{number}") for number in itertools.count(1))
    return next(place for place in places if not os.path.lexists(place))


def _tables(store: sqlite3.Connection) -> list[str]:
    return [name for (name,) in store.execute("select name from sqlite_master where type = 'table'")]


def _is_unfinished(database: Path) -> bool:
    """Whether it lacks some of this version's migrations, and nothing was ever logged to it."""
    if database.is_symlink() or _schema_age(revision(database)) in ("current", "newer"):
        return False
    with suppress(sqlite3.Error), closing(sqlite3.connect(f"{database.as_uri()}?mode=rw", uri=True)) as store:
        tables = set(_tables(store))
        is_mlflows = not tables or "experiments" in tables or "_alembic_tmp_experiments" in tables
        filled_by_migrations = {"alembic_version", "workspaces"}
        return is_mlflows and not any(
            store.execute(f'select 1 from "{name}" limit 1').fetchone() for name in tables - filled_by_migrations
        )
    return False


def _schema_age(found: str | None) -> str | None:
    """Whether a revision is "older" than the installed MLflow's, "current" or "newer". It imports none of MLflow."""
    spec = find_spec("mlflow")
    if not (found and spec and spec.origin):
        return None
    known: set[str] = set()
    followed: set[str] = set()
    for script in Path(spec.origin).parent.glob("store/db_migrations/versions/*.py"):
        for earlier, value in re.findall(r"^(down_)?revision\b[^=]*= *(\([^)]*\)|.*)", script.read_text("utf-8"), re.M):
            (followed if earlier else known).update(re.findall(r"\w+", value))
    if not known:
        return None
    return "older" if found in followed else "current" if found in known else "newer"


def why_broken(database: Path) -> str | None:
    """What is wrong with a store and the way out, or None if nothing is seen to be. It reads the whole file."""
    if not database.is_file():
        return None
    path, aside = shlex.quote(str(database)), shlex.quote(str(_place_aside(database)))
    start_anew = f"move it aside with `mv {path} {aside}`; `orchestrate track FOLDER` logs any results to a new one"
    try:
        with closing(sqlite3.connect(f"{database.as_uri()}?mode=rw", uri=True)) as store:
            is_sound = store.execute("pragma quick_check(1)").fetchall() == [("ok",)]
            is_half_migrated = any(name.startswith("_alembic_tmp_") for name in _tables(store))
    except sqlite3.OperationalError:  # It is locked or forbidden, which is no damage.
        return None
    except sqlite3.DatabaseError:
        is_sound = is_half_migrated = False
    if not is_sound:
        return f"MLflow's store {database} is damaged, or is no database. To go on, {start_anew}."
    age = _schema_age(revision(database))
    if age == "newer":
        return f"MLflow's store {database} is from a newer MLflow. Upgrade MLflow, or {start_anew}."
    if age == "older" and is_half_migrated:
        return f"MLflow's store {database} was left half migrated. To go on, {start_anew}."
    if age == "older":
        upgrade = f"mlflow db upgrade {shlex.quote(f'sqlite:///{database}')}"
        return f"MLflow's store {database} has an older schema. Back it up and run `{upgrade}`, or {start_anew}."
    return None


def ready_to_browse(database: Path) -> None:
    """Checks a store that exists, and links it to its artifacts, before MLflow's server opens it."""
    if database.is_file():
        with suppress(OSError), FileLock(f"{database}.lock"):  # It may be read-only.
            ready_store(database, empty_store())
            follow_artifacts(database)
        if advice := why_broken(database):
            raise RunStopped(advice)


def follow_artifacts(database: Path) -> None:
    """Points a store that was moved or copied to the artifacts that came along with it.

    MLflow keeps their full paths and has no call to change them, so it would go on writing to the old place.
    """
    beside = database.with_name(ARTIFACT_FOLDER)
    if not database.is_file():
        return
    here = beside.as_uri()
    with suppress(sqlite3.OperationalError), closing(sqlite3.connect(database)) as store, store:
        query = "select experiment_id, artifact_location from experiments where artifact_location like ?"
        for experiment, place in store.execute(query, [f"file:%/{ARTIFACT_FOLDER}"]).fetchall():
            if place == here or not _belongs_beside(store, experiment, place, beside):
                continue
            store.execute("update experiments set artifact_location = ? where experiment_id = ?", [here, experiment])
            store.execute(
                "update runs set artifact_uri = replace(artifact_uri, ?, ?) where experiment_id = ?",
                [place, here, experiment],
            )


def _belongs_beside(store: sqlite3.Connection, experiment: int, place: str, beside: Path) -> bool:
    """Whether an experiment's artifacts came along, or it has none at `place` to lose. A user may have chosen that."""
    from urllib.request import url2pathname

    runs = [run for (run,) in store.execute("select run_uuid from runs where experiment_id = ?", [experiment])]
    if any((beside / run).is_dir() for run in runs):
        return True
    old = Path(url2pathname(place.removeprefix("file://")))
    was_beside_a_store = not old.parent.exists() or any(old.parent.glob("*.db"))
    return bool(runs) and was_beside_a_store and not any((old / run).is_dir() for run in runs)
