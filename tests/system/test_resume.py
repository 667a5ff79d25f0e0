"""Resuming and extending a results folder."""

import json
import multiprocessing
import random
import resource
import shutil
import signal
import time
from pathlib import Path

import pytest
from support import HERE, ROOT, after_size, assert_same, orchestrate, quick, row, start, wait_until, write

from orchestrator import ExperimentError, load
from orchestrator.cli import main
from orchestrator.store.folder import Folder

pytestmark = pytest.mark.slow

MODEL = """
import time
import pandas as pd
import helper

def model(rng, size: int = 1, pause: float = 0.0):
    time.sleep(pause)
    print("ran")
    x = rng.random() * helper.SCALE * float(open("data.txt").read())
    return {"x": x * size, "series": rng.random(3), "table": pd.DataFrame({"y": rng.random(2)})}
"""


@pytest.fixture(autouse=True)
def model_files(in_scratch_folder):
    write("m.py", MODEL)
    write("helper.py", "SCALE = 2")
    write("data.txt", "1.5")


def assert_identical(first, second):
    assert_same(first, second)
    assert first.series("series").equals(second.series("series"))
    assert first.table("table").equals(second.table("table"))


def calls(folder="out"):
    return Path(folder, "model.log").read_text().count("ran")


def stored(folder="out"):
    journal = Path(folder, "journal.jsonl")
    return journal.read_text().count('"replications"') if journal.exists() else 0


def test_more_replications_and_grid_values_extend_a_run(cli, monkeypatch):
    quick("m.py:model", grid={"size": [1, 2]}, replications=10, output="out")
    with monkeypatch.context() as elsewhere:
        elsewhere.chdir("out")
        assert cli("resume", ".", "replications=15").status == 0
    extended = quick("m.py:model", grid={"size": [3, 2, 1]}, replications=15, output="out")
    assert calls() == 45
    assert_identical(extended, quick("m.py:model", grid={"size": [1, 2, 3]}, replications=15))


def test_another_engine_extends_a_run():
    quick(experiment="pascal", horizon=5, output="out", compile=False)
    results = quick(experiment="pascal", horizon=5, engine="baseline", output="out", compile=False)
    assert results.performance[["engine", "transitions", "speedup_basis"]].to_numpy().tolist() == [
        ["merge", 30, "measured"],
        ["baseline", 160, "measured"],
    ]


@pytest.mark.parametrize(
    ("edit", "config", "named"),
    [
        (("m.py", MODEL + "\nX = 1"), {}, "m.py"),
        (("helper.py", "SCALE = 3"), {}, "helper.py"),
        (("data.txt", "2.5"), {}, "data.txt"),
        (None, {"params": {"size": 5}}, "params.size was 1 and is now 5"),
        (None, {"seed": 1}, "seed was 0 and is now 1"),
        (None, {"common_random_numbers": False}, "common_random_numbers"),
    ],
)
def test_a_change_is_refused_by_name_and_nothing_is_lost(edit, config, named):
    before = quick("m.py:model", replications=3, output="out").summary
    write("notes.py", "# Unrelated files may change.")
    quick("m.py:model", replications=3, output="out")
    if edit:
        write(*edit)
    with pytest.raises(ExperimentError, match=named):
        quick("m.py:model", replications=6, output="out", **config)
    assert load("out").summary.equals(before)


def test_a_folder_that_is_not_ours_is_left_alone(cli):
    write("out/thesis.txt", "mine")
    reply = cli("run", "model=m.py:model", "output=out", *HERE)
    assert (reply.status, [each.name for each in Path("out").iterdir()]) == (2, ["thesis.txt"])
    assert "thesis.txt" in reply.err
    assert cli("resume", "out").status == 2


@pytest.mark.parametrize("damage", [lambda data: data[:-9], lambda data: data[:20] + bytes([data[20] ^ 1]) + data[21:]])
def test_a_damaged_part_is_redone(cli, damage):
    expected = quick("m.py:model", replications=12)
    quick("m.py:model", replications=8, output="out")
    cli("resume", "out", "replications=12")
    part = sorted(Path("out/series").iterdir())[-1]
    part.write_bytes(damage(part.read_bytes()))
    with Path("out/journal.jsonl").open("a") as journal:
        journal.write('{"part": 99, "eng')
    assert "damaged" in cli("resume", "out").err
    assert calls() == 16
    assert_identical(load("out"), expected)


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_on_ray_shows_its_estimates_and_resumes(cli, stop):
    arguments = "model=m.py:model", "params.pause=0.02", "replications=300", "tracking=false", "output=out"
    process = start("run", *arguments, "workers=2")
    wait_until(stored)
    assert "Running" in cli("status", "out").out
    assert "Another run" in cli("resume", "out").err
    assert 0 < row(load("out"), "x")["n"] < 300
    process.send_signal(stop)
    _, errors = process.communicate(timeout=60)
    assert process.returncode == 130
    assert len(after_size(errors)) == 1
    assert "orchestrate resume" in errors
    assert "Incomplete" in cli("status", "out").out
    assert cli("resume", "out", "workers=0").status == 0
    assert calls() == 300
    expected = quick("m.py:model", replications=300)
    assert load("out").replications["outputs.x"].equals(expected.replications["outputs.x"])


def test_a_driver_killed_at_20_random_moments_gives_the_uninterrupted_result():
    write("m.py", MODEL.replace("time.sleep(pause)", "time.sleep(0.004 * os.path.exists('slow'))") + "import os")
    arguments = "run", "model=m.py:model", "params.size=1,2,3", "replications=2000", "tracking=false", "output=out"
    moments = random.Random(0)
    write("slow", "")
    forks = multiprocessing.get_context("forkserver")
    forks.set_forkserver_preload(
        ["orchestrator.workflow.runner", "orchestrator.workflow.commands"]
    )  # This spares twenty slow starts.
    for kill in range(20):
        workers = 2 * (kill % 7 == 3)
        before, process = stored(), forks.Process(target=main, args=[[*arguments, f"workers={workers}"]])
        process.start()
        if kill % 3:
            wait_until(lambda: stored() > before)  # noqa: B023
        time.sleep(moments.uniform(0, 0.4 if kill % 3 else 1))
        assert process.is_alive()
        process.kill()
        process.join()
    Path("slow").unlink()
    assert 0 < len(load("out").replications) < 6000
    assert orchestrate("resume", "out", "workers=0").status == 0
    assert_identical(load("out"), quick("m.py:model", grid={"size": [1, 2, 3]}, replications=2000))


def test_a_disk_that_refuses_writes_stops_the_run_and_loses_nothing():
    quick("m.py:model", replications=5, output="out")
    full = orchestrate(
        "resume", "out", "replications=900", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))
    )
    assert (full.status, len(after_size(full.err))) == (1, 1)
    assert "Free some space" in full.err
    assert len(load("out").replications) >= 5
    assert orchestrate("resume", "out").status == 0
    assert_identical(load("out"), quick("m.py:model", replications=900))


def test_a_folder_of_format_1_opens_and_extends():
    shutil.copytree(ROOT / "tests" / "formats" / "1", "kept")
    results = load("kept/function")
    assert results.summary["n"].tolist() == [4] * 6
    assert (len(results.series("series")), len(results.table("table"))) == (16, 16)
    assert load("kept/tree").distribution["probability"].tolist() == [0.125, 0.375, 0.375, 0.125]
    assert load("kept/tree").performance["transitions"].tolist() == [12, 12]
    # The streams are part of the format: the stored replications must match today's.
    config = {"grid": {"size": [1, 2]}, "replications": 6}
    assert_identical(
        quick("kept/model.py:model", output="kept/function", **config), quick("kept/model.py:model", **config)
    )
    fresh = quick(experiment="pascal", horizon=3, engine="replicate", replications=4)
    assert fresh.replications.equals(load("kept/tree").replications)


def test_a_hierarchy_of_format_1_opens(cli):
    shutil.copytree(ROOT / "tests" / "formats" / "1", "kept")
    results = load("kept/hierarchy")
    rates = results.upstream.replications["outputs.rate"]
    assert results.scenarios["weight"] @ results.scenarios["params.arrival_rate"] == pytest.approx(rates.mean())
    assert results.weighted["config.grouping"].tolist() == ["scenarios", "means", "samples"]
    assert [cli("report", f"kept/{name}").status for name in ("hierarchy", "function", "tree")] == [0, 0, 0]


def test_a_stored_config_opens_whatever_its_values_look_like():
    results = quick("m.py:model", grid={"size": list(range(100, 160))}, name="NO", replications=2, output="out")
    assert len(results.replications) == 120
    assert (Folder("out").config.name, Folder("out").config.grid) == ("NO", {"size": list(range(100, 160))})


def test_a_folder_from_a_newer_version_is_refused():
    manifest = quick("m.py:model", replications=2, output="out").folder / "manifest.json"
    manifest.write_text(json.dumps({**json.loads(manifest.read_text()), "format": 2}))
    with pytest.raises(ExperimentError, match=r"newer version.*Upgrade"):
        load("out")
    with pytest.raises(ExperimentError, match="newer version"):
        quick("m.py:model", output="out")
