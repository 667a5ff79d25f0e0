"""Forked copies against replications from the start."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, quick, write

from orchestrator import ExperimentError

pytestmark = pytest.mark.slow

MODEL = """
import ctypes, os, random, threading, time
import numpy as np

def model(rng, seed, branch, size: int = 1):
    print("past")
    time.sleep(0.15)  # long enough to repay the forks
    data = open("data.txt", "rb", buffering=0)
    past = size * rng.random() + random.random() + np.random.random()
    if size == 9:
        threading.Thread(target=time.sleep, args=[0.2]).start()
    choice = branch("choice")
    if choice == "crash":
        ctypes.string_at(0)
    if choice == "hang":
        time.sleep(60)
    future = len(choice) * rng.random() + random.random() + np.random.random() + int(data.read(1)) / (choice != "raise")
    return {"past": past, "future": future, "seed": seed, "series": rng.random(2)}
"""


@pytest.fixture(autouse=True)
def model_files(in_scratch_folder):
    write("m.py", MODEL)
    write("data.txt", "123456789")


def assert_engines_agree(results):
    first, second = (
        rows.drop(columns="engine").reset_index(drop=True) for _, rows in results.summary.groupby("engine")
    )
    assert first.equals(second)
    assert len(first)


def test_the_past_runs_once_for_designs_that_share_it(new_processes):
    grid = {"size": [1, 2], "choice": ["a", "bb", "ccc"]}
    assert (
        quick("m.py:model", grid=grid, engine="clone", replications=4, output="out").folder / "model.log"
    ).read_text() == "past\n" * 8
    assert_engines_agree(quick("m.py:model", grid=grid, engine="replicate", replications=4, output="out"))
    assert not new_processes()
    write("data.txt", "987")
    with pytest.raises(ExperimentError, match=r"data\.txt"):
        quick("m.py:model", grid=grid, engine="clone", replications=5, output="out")


def test_the_simpy_example():
    config = {"params": {"warmup": 60, "surge": 20}, "replications": 3, "engine": ["clone", "replicate"]}
    assert_engines_agree(quick(ROOT / "examples" / "surge.yaml", **config))


@pytest.mark.filterwarnings("ignore:.*failed under")
def test_a_copy_that_dies_is_one_failed_replication(new_processes):
    results = quick(
        "m.py:model",
        grid={"choice": ["a", "crash", "hang", "raise", "bb"]},
        engine="clone",
        replications=2,
        timeout=1,
        workers=2,
    )
    assert results.failures["kind"].tolist() == ["crash"] * 2 + ["timeout"] * 2 + ["exception"] * 2
    assert results.replications["point"].tolist() == [0, 0, 4, 4]
    assert not new_processes()


BRIEF = """
import ctypes, itertools, os, random, time
seen, hidden, data = [], itertools.count(), open("data.txt", "rb", buffering=0)

def model(rng, branch, habit: str = ""):
    past = rng.random() + random.random()
    choice = branch("choice")
    print(os.getpid())
    if habit == "keeps state":
        seen.append(1)
    if habit == "keeps hidden state":
        past += next(hidden)
    if habit == "reads on":
        past += int(data.read(1))
    if choice == 1 and past > 1:
        if habit == "crashes":
            ctypes.string_at(0)
        if habit == "hangs":
            time.sleep(60)
    return {"x": past + choice * rng.random() + len(seen), "large": past > 1}
"""


def processes_used(results):
    return len(set((results.folder / "model.log").read_text().split()))


def test_a_past_too_brief_to_repay_a_fork_is_run_from_the_start(capsys):
    write("brief.py", BRIEF)
    config = {"grid": {"choice": [0, 1, 2, 3, 4]}, "replications": 200}
    assert processes_used(quick("brief.py:model", engine="clone", output="out", **config)) < 60
    assert "too little to repay a fork" in capsys.readouterr().err
    assert_engines_agree(quick("brief.py:model", engine="replicate", output="out", **config))


@pytest.mark.parametrize(("habit", "added"), [("keeps state", 1), ("reads on", 1), ("keeps hidden state", 0)])
def test_a_brief_past_still_starts_from_a_fresh_model(habit, added):
    write("brief.py", BRIEF)
    config = {"grid": {"choice": [0, 1, 2, 3, 4]}, "replications": 5}
    isolate = "auto" if "hidden" in habit else False  # Only the check against a fresh process can see that.
    found = quick("brief.py:model", params={"habit": habit}, engine="clone", isolate=isolate, **config)
    expected = quick("brief.py:model", isolate=False, **config).replications["outputs.x"] + added
    assert found.replications["outputs.x"].tolist() == pytest.approx(expected.tolist(), abs=1e-12)


def cloned(source, choices, replications, timeout=None, **params):
    """The collector of the engine itself, in a process without threads, as a fork server is."""
    write("cloned.py", source)
    program = f"""
import pickle, cloned
from engines.collector import ResultCollector
from engines.interface import Design
from engines.modelling.model import Model
from engines.sampling.cloning import Clone
engine, collector = Clone(Model(cloned.model)), ResultCollector()
engine.may_fork, engine.timeout = True, {timeout}
designs = [Design(point, {{"choice": choice, **{params}}}) for point, choice in enumerate({choices})]
engine.run(designs, range({replications}), collector)
with open("collector.pkl", "wb") as file:
    pickle.dump(collector, file)
"""
    subprocess.run([sys.executable, "-B", "-c", program], check=True, timeout=60)
    return pickle.loads(Path("collector.pkl").read_bytes())


@pytest.mark.parametrize(("habit", "kind"), [("crashes", "crash"), ("hangs", "timeout")])
def test_a_death_in_the_last_design_or_in_a_replay_costs_one_replication(habit, kind):
    (healthy,) = cloned(BRIEF, [0, 1], 6).all_blocks()
    doomed = healthy.replications[(healthy.points == 1) & (healthy.values[:, 1] == 1)].tolist()
    assert max(doomed) > 0
    collector = cloned(BRIEF, [0, 1], 6, timeout=0.4, habit=habit)
    assert [failure[:3] for failure in collector.failures] == [(1, number, kind) for number in sorted(doomed)]
    assert collector.n_finished == 12


def test_forking_is_taken_up_again_if_the_first_past_was_brief_by_chance():
    source = """
    import os, time

    def model(branch):
        with open("pasts", "a") as log:
            log.write("x")
        if os.path.getsize("pasts") > 16 * 4:  # by the end of the 16 replications that follow the first trial
            time.sleep(0.1)
        return branch("choice")
    """
    assert cloned(source, [0, 1, 2, 3], 22).n_finished == 88
    assert Path("pasts").stat().st_size <= 3 + 16 * 4 + 5  # Without forks, each of the last five would take four.


@pytest.mark.parametrize("victim", [0, 2])
def test_a_design_that_is_killed_once_is_tried_again(victim):
    source = """
    import os, signal

    def model(branch, victim):
        if branch("choice") == victim and not os.path.exists("killed"):
            open("killed", "w").close()
            os.kill(os.getpid(), signal.SIGKILL)
        return {"x": branch("choice"), "more than a pipe holds": [0.5] * 50_000}
    """
    collector = cloned(source, [0, 1, 2], 1, victim=victim)
    assert Path("killed").exists()
    assert collector.all_blocks()[0].values[:, 0].tolist() == [0, 1, 2]


def test_a_library_that_clones_import_is_loaded_once_for_later_ones():
    source = """
    import sys, time

    def model(branch):
        time.sleep(0.1)
        branch("choice")
        was_loaded = "colorsys" in sys.modules
        import colorsys
        return was_loaded
    """
    assert cloned(source, [0, 1], 2).all_blocks()[0].values[:, 0].tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize(("size", "why"), [(1, "cannot fork"), (9, "threads running")])
def test_where_forking_is_impossible_it_replays_and_says_so(size, why, monkeypatch, capsys):
    if size == 1:
        monkeypatch.delattr(os, "fork")
    assert_engines_agree(
        quick(
            "m.py:model",
            params={"size": size},
            grid={"choice": ["a", "bb"]},
            engine=["clone", "replicate"],
            replications=2,
        )
    )
    assert why in capsys.readouterr().err


@pytest.mark.parametrize("engine", ["clone", "replicate"])
@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"choice": "a", "sise": 2}, "never read branch.*Did you mean 'size'"),
        ({"choise": "a"}, "no value.*Did you mean 'choise'"),
    ],
)
def test_branch_names_are_checked(engine, params, message):
    with pytest.raises(ExperimentError, match=message):
        quick("m.py:model", params=params, engine=engine, replications=100_000)
    assert not Path("results").exists()
