"""A real SQLite store that is interrupted, broken, moved or copied."""

import os
import shlex
import shutil
import signal
import sqlite3
import subprocess
import urllib.request
from contextlib import closing, suppress
from pathlib import Path

import psutil
import pytest
from support import quick, start, wait_until, write

from orchestrator.tracking.local_store import revision

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:All replications are identical")]

STORE = Path("results/mlflow.db")
MODEL = "def model(rng):\n    return {'x': 1}"


def sql(query, database=STORE):
    with closing(sqlite3.connect(database)) as store, store:
        return store.execute(query).fetchall()


def logged(output="out"):
    write("m.py", MODEL)
    quick("m.py:model", replications=2, output=output, tracking=True)


def test_a_first_migration_that_is_cut_short_leaves_no_store(monkeypatch, cli):
    write("m.py", MODEL)
    with monkeypatch.context() as patch:
        patch.setenv("ORCHESTRATOR_CACHE", str(write("no_folder", "").absolute()))  # so that it migrates in the project
        for number in (signal.SIGINT, signal.SIGKILL):
            earlier = set(Path().glob("results/.*draft*/*.db"))
            process = start("run", "model=m.py:model", "workers=0", "replications=2", "output=out")
            wait_until(lambda earlier=earlier: set(Path().glob("results/.*draft*/*.db")) - earlier)
            children = psutil.Process(process.pid).children(recursive=True)
            process.send_signal(number)
            for child in children if number == signal.SIGKILL else ():
                with suppress(psutil.Error):
                    child.kill()
            process.communicate(timeout=60)
            assert not STORE.exists() or revision(STORE.absolute(), check=True)
            STORE.unlink(missing_ok=True)
    assert cli("track", "out").status == 0
    assert sql("select status from runs") == [("FINISHED",)] * 2
    assert not list(Path().glob("results/.*draft*"))


def test_each_broken_store_has_a_way_out(cli):
    logged()
    whole = STORE.read_bytes()
    faults = {
        "is damaged": lambda: STORE.write_bytes(whole[: len(whole) // 2]),
        "is no database": lambda: STORE.write_text("notes\n" * 100),
        "newer MLflow": lambda: sql("update alembic_version set version_num = 'abcdef123456'"),
        "mlflow db upgrade": lambda: sql("update alembic_version set version_num = '451aebb31d03'"),
    }
    for words, damage in faults.items():
        STORE.write_bytes(whole)
        damage()
        broken = STORE.read_bytes()
        for command in (["track", "out"], ["ui"]):
            reply = cli(*command)
            assert (reply.status, words in reply.err) == (1, True), reply.err
        assert STORE.read_bytes() == broken
    with pytest.warns(UserWarning, match="mlflow db upgrade"):
        logged("second")
    subprocess.run(shlex.split(next(each for each in reply.err.split("`") if each.startswith("mv "))), check=True)

    # What an interrupted migration leaves: some tables, an early revision, and no rows.
    for table in (
        "experiments (name)",
        "runs (run_uuid)",
        "_alembic_tmp_runs (run_uuid)",
        "alembic_version (version_num)",
    ):
        sql(f"create table {table}")
    sql("insert into alembic_version values ('451aebb31d03')")
    unfinished = STORE.read_bytes()
    assert cli("track", "out").status == 0
    assert sql("select status from runs") == [("FINISHED",)] * 2
    assert [Path(f"{STORE}.broken-{number}").read_bytes() for number in (1, 2)] == [broken, unfinished]


def test_artifacts_follow_a_copied_and_a_moved_project(cli, monkeypatch, tmp_path):
    def enter(name):
        monkeypatch.chdir(tmp_path / name)

    def assert_at_home():
        places = sql(
            "select artifact_uri from runs union select artifact_location from experiments where name = 'model'"
        )
        assert all(place.startswith(STORE.absolute().with_name("mlflow-artifacts").as_uri()) for (place,) in places)

    os.mkdir("first")
    enter("first")
    logged()
    shutil.copytree(tmp_path / "first", tmp_path / "copy")
    original = {path: path.stat().st_mtime_ns for path in (tmp_path / "first").rglob("*")}
    enter("copy")
    assert cli("track", "out").status == 0
    assert_at_home()
    logged("second")
    assert {path: path.stat().st_mtime_ns for path in (tmp_path / "first").rglob("*")} == original

    os.rename(tmp_path / "copy", tmp_path / "moved")
    enter("moved")
    server = start("ui", "out", "--no-browser")
    try:
        address = server.stdout.readline().partition("/#")[0]
        for (run,) in sql("select run_uuid from tags where key = 'orchestrator.place' and value = 'parent'"):
            assert b"model" in urllib.request.urlopen(f"{address}/get-artifact?path=config.yaml&run_uuid={run}").read()
    finally:
        server.terminate()
        server.communicate(timeout=30)

    shutil.rmtree("results/mlflow-artifacts")
    os.rename(tmp_path / "moved", tmp_path / "bare")
    enter("bare")
    logged("third")
    assert_at_home()
    assert not (tmp_path / "moved").exists() and not (tmp_path / "copy").exists()
