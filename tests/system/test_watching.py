"""The parent run in real MLflow, from its start to each kind of end, and what it says of the run."""

import json
import math
import os
import shutil
import signal
import sqlite3
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from datetime import datetime
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from support import ROOT, quick, row, start, wait_until, write

from orchestrator import ExperimentError, load
from orchestrator.common.command_text import python_call, shell_command
from orchestrator.store.folder import Folder
from orchestrator.store.history import end_of, start_of
from orchestrator.tracking.git import git_tags

# Replication 3 waits for the test, within one long shard. It finds its number by its random stream.
GATED = """
import os, time

def model(rng, gate: float = 0.0):
    draw = rng.random()
    while draw == gate and not os.path.exists("go"):
        time.sleep(0.05)
    time.sleep(0.6 * bool(gate))
    return {"wait (min)": draw}
"""


def parents():
    """The parents that MLflow shows, oldest first, each with its latest metrics."""
    found = []
    with suppress(sqlite3.OperationalError), closing(sqlite3.connect("file:results/mlflow.db?mode=ro", uri=True)) as db:
        db.execute("begin")
        query = """select run_uuid, name, status, start_time, end_time from runs join tags using (run_uuid)
            where key = 'orchestrator.place' and value = 'parent' and lifecycle_stage = 'active' order by start_time"""
        for run, name, status, started, ended in db.execute(query).fetchall():
            tags = dict(db.execute("select key, value from tags where run_uuid = ?", [run]))
            latest = db.execute("select key, value, is_nan from latest_metrics where run_uuid = ?", [run])
            metrics = {key: math.nan if is_nan else value for key, value, is_nan in latest}
            times = {"started": started / 1000, "ended": ended and ended / 1000}
            found.append(SimpleNamespace(name=name, status=status, tags=tags, metrics=metrics, **times))
    return found


def parent_where(condition):
    return wait_until(lambda: next(filter(condition, parents()), None), 120)


def git(*arguments):
    command = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", *arguments]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout.strip()


@pytest.mark.slow
def test_a_run_is_watched_killed_resumed_interrupted_and_finished(cli):
    write("m.py", GATED)
    git("init")
    git("add", "m.py")
    git("commit", "-m", "Add a model")
    draws = quick("m.py:model", replications=4, output="draws").replications["outputs.wait (min)"].tolist()
    arguments = ["model=m.py:model", f"params.gate={draws[3]!r}", "replications=4", "workers=0", "output=out"]
    before = time.time()
    with start("run", *arguments) as driver:
        try:
            running = parent_where(lambda run: run.metrics.get("wait min.mean") == pytest.approx(np.mean(draws[:3])))
            assert (running.status, running.ended, running.metrics["progress"]) == ("RUNNING", None, 0.75)
            # The driver is stuck in a shard, and the updates go on.
            rate = running.metrics["replications_per_s"]
            parent_where(lambda run: 0 < run.metrics["replications_per_s"] < rate)
            helpers = psutil.Process(driver.pid).children(recursive=True)
            commands = " ".join(word for each in helpers for word in each.cmdline())
            assert "tracking.interim" in commands
            assert "whole" not in commands.split()  # The partial import is enough.
        finally:
            killed_at = time.time()
            driver.kill()
    killed = parent_where(lambda run: run.status == "KILLED")
    assert before < killed.started < killed_at - 4
    assert killed_at - 0.01 < killed.ended
    assert math.isnan(killed.metrics["wait min.mean"])
    assert "orchestrate resume" in killed.tags["mlflow.note.content"]
    wait_until(lambda: not any(each.is_running() and each.status() != psutil.STATUS_ZOMBIE for each in helpers))

    with start("resume", "out") as driver:
        try:
            parent_where(lambda run: run.status == "RUNNING")
        finally:
            driver.send_signal(signal.SIGTERM)
            driver.communicate(timeout=60)
    (interrupted,) = parents()
    assert (driver.returncode, interrupted.status, interrupted.metrics["replications_done"]) == (130, "KILLED", 3)
    assert "interrupted" in interrupted.tags["answer"]

    write("go", "")
    assert cli("resume", "out").status == 0
    (finished,) = parents()
    expected = row(load("out"), "wait (min)")
    assert (finished.status, finished.started, finished.metrics["progress"]) == ("FINISHED", killed.started, 1)
    assert interrupted.ended < finished.ended < time.time()
    assert [finished.metrics[f"wait min.{key}"] for key in ("mean", "ci_low")] == [expected["mean"], expected["ci_low"]]
    assert finished.tags["wait min.name"] == "wait (min)"
    assert f"orchestrate run {' '.join(arguments)} report=false\n" in finished.tags["mlflow.note.content"]
    assert finished.tags["mlflow.source.git.commit"] == git("rev-parse", "HEAD")
    assert finished.tags["mlflow.source.git.dirty"] == "false"

    shutil.rmtree("results")
    assert cli("track", "out").status == 0
    (tracked,) = parents()
    assert (tracked.started, tracked.ended) == (finished.started, finished.ended)


@pytest.mark.slow
def test_errors_refusals_searches_and_calls():
    write(
        "m.py",
        """
        import os, time

        def broken(rng):
            raise ValueError("no luck")

        def branching(rng, branch):
            while not os.path.exists("go"):
                time.sleep(0.05)
            return rng.random()

        def shop(rng, size: int = 1):
            return {"cost": (size - 2) ** 2 + rng.random()}
        """,
    )
    with pytest.raises(ExperimentError, match="no luck"):
        quick("m.py:broken", replications=3, tracking=True)
    (failed,) = parents()
    assert failed.status == "FAILED"
    assert "no luck" in failed.tags["answer"]

    # Only its first result shows that this input is bad, and by then it has a parent.
    with ThreadPoolExecutor() as pool:
        shown = pool.submit(parent_where, lambda run: run.status == "RUNNING")
        shown.add_done_callback(lambda _: write("go", ""))
        with pytest.raises(ExperimentError, match="no parameter 'typo'"):
            quick("m.py:branching", params={"typo": 1}, replications=3, tracking=True)
    assert shown.result().name == "branching typo=1"
    assert len(parents()) == 1

    sweep = quick("m.py:shop", grid={"size": [1, 2, 4]}, replications=20, tracking=True)
    swept = parents()[-1]
    assert swept.name == "shop by size"
    assert swept.metrics["cost.lowest"] == row(sweep, "cost", size=2)["mean"]
    assert swept.metrics["cost.highest"] == row(sweep, "cost", size=4)["mean"]
    call = "orchestrator.run('m.py:shop', workers=0, tracking=True, report=False, grid={'size': [1, 2, 4]}, replic"
    assert call in swept.tags["mlflow.note.content"]

    quick("m.py:shop", grid={"size": [1, 2, 4]}, objective="cost", search="select", tracking=True)
    searched = parents()[-1]
    assert searched.tags["answer"].startswith("Best: size=2, with cost")
    assert (searched.metrics["progress"], math.isnan(searched.metrics.get("cost.lowest", math.nan))) == (1, True)


def test_a_released_folder_has_its_own_times_even_when_copied():
    shutil.copytree(ROOT / "tests/formats/1/function", "old", copy_function=shutil.copyfile)
    created = datetime.fromisoformat(json.loads(Path("old/manifest.json").read_text())["created"]).timestamp()
    for later in (86_400, -86_400):
        for path in Path("old").rglob("*"):
            os.utime(path, (created + later, created + later))
        assert start_of(Folder("old")) == created
        assert end_of(Folder("old")) == pytest.approx(created + load("old").performance["wall_s"].sum(), abs=1e-3)
    for path in Path("old").rglob("*"):
        os.utime(path, (created + 1, created + 1))
    os.utime("old/journal.jsonl", (created + 5000, created + 5000))  # as after a resumption
    assert end_of(Folder("old")) == created + 5000


def test_git_tags_say_whether_the_commit_has_the_model():
    model = write("models/m.py", "x = 1").absolute()
    git("init")
    assert git_tags(model) == {}
    git("commit", "--allow-empty", "-m", "Begin")
    git("remote", "add", "origin", "https://me:hunter2@example.invalid/study.git")
    assert git_tags(model)["mlflow.source.git.dirty"] == "true"
    git("add", ".")
    git("commit", "-m", "Add a model")
    write("results/untracked", "")
    assert git_tags(model) == {
        "mlflow.source.git.commit": git("rev-parse", "HEAD"),
        "mlflow.source.git.branch": git("branch", "--show-current"),
        "mlflow.source.git.dirty": "false",
        "mlflow.source.git.repoURL": "https://example.invalid/study.git",
    }
    write(model, "x = 2")
    assert git_tags(model)["mlflow.source.git.dirty"] == "true"


@pytest.mark.parametrize(
    "uri", ["https://me:hunter2@host", "https://hunter2@host", "https://me:a/b@hunter2@host", "http://h?token=hunter2"]
)
def test_commands_have_no_credentials(uri):
    arguments = [f"tracking.uri={uri}", f"tracking={{uri:'{uri}'}}", f"params.db={uri}", "params.api_key=hunter2"]
    config = {"tracking": {"uri": uri}, "upstream.tracking.uri": uri, "params": {"db": [uri], "password": "hunter2"}}
    assert "hunter2" not in shell_command("run", arguments) + python_call("m.py:f", config)


def test_commands_can_be_typed_again():
    arguments = ["my study.yaml", "params.x=range(1,4)", "params.token=5"]
    assert shell_command("run", arguments) == "orchestrate run 'my study.yaml' 'params.x=range(1,4)' params.token=5"
    config = {"grid": {"a": range(3), "b": (np.float64(0.1),)}, "engine.x": math.inf, "output": Path("it's")}
    namespace = {"orchestrator": SimpleNamespace(run=lambda *model, **keys: (model, keys)), "write": write}
    assert eval(python_call(write, config), namespace) == ((write,), config | {"output": "it's"})
    assert python_call(None, {"params": {"x": np.zeros(10**6)}}) == "orchestrator.run(params={'x': <ndarray>})"
