"""A replication is what a fresh process would give, whatever the model keeps between calls."""

import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
from support import HERE, after_size, assert_same, orchestrate, quick, write

from orchestrator import load
from orchestrator.execution import isolation

# Each keeps state in its own way. Run alone, each gives `size + u` as its `total`.
LEAKS = {
    "a list": """
        seen = []
        def model(rng, size=1):
            seen.append(size)
            return {"total": sum(seen) + rng.random()}
    """,
    "a class's counter": """
        class Patient:
            count = 0
        def model(rng, size=1):
            Patient.count += size
            return {"total": Patient.count + rng.random()}
    """,
    "a cache that ignores the parameter": """
        import functools
        current = {}
        @functools.cache
        def capacity():
            return current.pop("size")
        def model(rng, size=1):
            current["size"] = size
            return {"total": capacity() + rng.random()}
    """,
    "a setting that only one point changes": """
        import os
        def model(rng, size=1):
            if size == 3:
                os.environ["LEAKING_SIZE"] = "3"
            return {"total": int(os.environ.get("LEAKING_SIZE", size)) + rng.random()}
    """,
    "an error on the second call": """
        import simpy
        env = simpy.Environment()
        def model(rng, size=1):
            env.run(until=5)
            return {"total": size + rng.random()}
    """,
    "a difference only after many calls": """
        import itertools
        calls = itertools.count()
        def model(rng, size=1):
            return {"total": size + rng.random() + (next(calls) > 15)}
    """,
}
GRID = {"grid": {"size": [1, 2, 3]}, "replications": 8}
SAID = "The model keeps state between replications"


def clean(rng, size=1):
    return {"total": size + rng.random()}


@pytest.fixture(autouse=True)
def own_environment(monkeypatch):
    monkeypatch.setenv("LEAKING_SIZE", "")
    monkeypatch.delenv("LEAKING_SIZE")


@pytest.mark.slow
@pytest.mark.parametrize("leak", LEAKS)
def test_no_tainted_result_is_kept(leak, capsys):
    write("m.py", LEAKS[leak])
    results = quick("m.py:model", **GRID)
    assert capsys.readouterr().err.count(SAID) == 1
    assert results.failures.empty
    assert_same(results, quick(clean, **GRID))
    stored = sum(len(load(results.folder)._folder.read(str(part))) for part in results.folder.glob("replications/*"))
    assert stored == 24


@pytest.mark.slow
def test_a_leak_on_actors_is_named_and_stays_cured_on_resume():
    write("m.py", LEAKS["a list"])
    reply = orchestrate(
        "run", "model=m.py:model", "params.size=1,2,3", "replications=8", "tracking=false", "output=out"
    )
    assert f"{SAID} (in seen), which changed total" in reply.err
    assert SAID not in orchestrate("resume", "out", "replications=9", "workers=0").err
    assert_same(load("out"), quick(clean, **GRID | {"replications": 9}))


@pytest.mark.slow
def test_a_sequential_question_starts_again_without_its_tainted_values():
    write("m.py", LEAKS["a list"])
    search = {"grid": {"size": [3, 2, 1]}, "precision": {"absolute": 0.2}, "replications": 5}
    assert_same(quick("m.py:model", **search), quick(clean, **search))


@pytest.mark.slow
def test_unchecked_results_are_checked_when_the_run_goes_on(capsys):
    write("m.py", LEAKS["a list"])
    tainted = quick("m.py:model", replications=5, isolate=False, output="out")
    assert "check against a fresh process was skipped" in capsys.readouterr().err
    assert tainted.summary["mean"][0] > 3
    assert_same(quick("m.py:model", replications=6, output="out"), quick(clean, replications=6))


@pytest.mark.slow
def test_a_leak_does_not_spoil_the_next_run_from_the_same_notebook():
    seen = []

    def model(rng, size=1):
        seen.append(size)
        return {"total": sum(seen) + rng.random()}

    for _ in range(2):
        assert_same(quick(model, **GRID), quick(clean, **GRID))
    assert seen == []


@pytest.mark.slow
def test_a_variable_that_is_seldom_left_changed_is_caught(capsys):
    text = """
        class g:
            beds = 10
        def model(rng):
            beds, g.beds = g.beds, 9 if rng.random() < 0.03 else 10
            return {"beds": beds, "u": rng.random()}
    """
    write("m.py", text)
    assert set(quick("m.py:model", replications=150).replications["outputs.beds"]) == {10}


@pytest.mark.slow
def test_a_list_that_only_grows_is_pointed_out(capsys):
    write("m.py", LEAKS["a list"].replace("sum(seen)", "size"))
    quick("m.py:model", **GRID)
    assert "seen keeps growing" in capsys.readouterr().err


@pytest.mark.slow
def test_numbers_drawn_at_import_are_pointed_out_when_isolation_repeats_them():
    text = """
        import numpy as np
        generator = np.random.default_rng(1)
        ahead = list(generator.random(1000))
        def model(rng):
            return ahead.pop() + rng.random() + 0 * generator.random()
    """
    write("m.py", text)
    with pytest.warns(UserWarning, match="draws random numbers as it is imported"):
        quick("m.py:model", replications=5)


@pytest.mark.slow
def test_a_model_that_clears_its_state_is_not_isolated(capsys):
    write("m.py", LEAKS["a list"].replace("seen.append", "seen.clear(); seen.append"))
    results = quick("m.py:model", **GRID)
    work = [json.loads(line)["work"] for line in (results.folder / "journal.jsonl").read_text().splitlines()]
    assert sum(each.get("checked", 0) for each in work) >= 3
    assert not any("isolated" in each for each in work)
    assert after_size(capsys.readouterr().err) == []


PROCESSES = """
    import os, threading, time
    {start}
    def model(rng, size=1):
        print("chatter")
        Path("ids").open("a").write(f"{{os.getpid()}}\\n")
        if size == 2:
            os._exit(3)
        return {{"total": size + rng.random()}}
    from pathlib import Path
"""


@pytest.mark.slow
@pytest.mark.parametrize("start", ["", "threading.Thread(target=time.sleep, args=(5,), daemon=True).start()"])
def test_forced_isolation_gives_each_replication_a_process_also_where_it_cannot_fork(start):
    write("m.py", PROCESSES.format(start=start))
    with pytest.warns(UserWarning, match="2 of 4 replications failed"):
        results = quick("m.py:model", grid={"size": [1, 2]}, replications=2, isolate=True)
    ids = Path("ids").read_text().split()
    assert len(set(ids)) == len(ids) >= 4
    assert results.failures["message"].tolist() == ["Its process died (exit status 3)."] * 2
    assert results.replications["outputs.total"].equals(quick(clean, replications=2).replications["outputs.total"])
    assert (results.folder / "model.log").read_text().count("chatter") >= 2


@pytest.mark.slow
def test_a_costly_check_is_skipped_unless_the_models_variables_changed(monkeypatch, capsys):
    monkeypatch.setattr(isolation, "BRIEF_SECONDS", 0.0)
    slow = "import time; time.sleep(0.05); return"
    write("m.py", LEAKS["a list"].replace("return", slow))
    assert_same(quick("m.py:model", replications=3), quick(clean, replications=3))
    write("n.py", f"def model(rng):\n    {slow} rng.random()")
    capsys.readouterr()
    quick("n.py:model", replications=3)
    assert "skipped, since one more replication would slow" in capsys.readouterr().err


def test_a_model_that_cannot_be_sent_runs_and_says_it_was_not_checked(capsys):
    numbers = (each for each in range(100))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert quick(lambda: next(numbers), replications=5).summary["mean"][0] == 2
    assert "check against a fresh process was skipped, since the model" in capsys.readouterr().err


SETS = """
    MEAN = {"icu": 9, "ward": 4, "theatre": 1, "emergency": 2, "maternity": 6}
    def day(rng):
        return sum(rng.exponential(MEAN[unit]) for unit in set(MEAN))
"""


@pytest.mark.slow
def test_results_do_not_depend_on_the_hash_seed():
    write("m.py", SETS)
    for seed, workers in (("1", "workers=0"), ("2", "workers=1")):
        environment = {**os.environ, "PYTHONHASHSEED": seed}
        reply = orchestrate("run", "model=m.py:day", *HERE, workers, f"output={seed}", env=environment)
        assert (reply.status, after_size(reply.err)) == (0, [])
    assert_same(load("1"), load("2"))
    assert orchestrate("replay", "1", "replication=7", env=environment).err == ""

    script = "import orchestrator; orchestrator.run('m.py:day', workers=0, tracking=False, report=False, output='3')"
    called = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert "value depends on Python's hash seed" in called.stderr
    assert_same(load("1"), load("3"))


@pytest.mark.slow
def test_replay_says_when_it_differs_from_the_stored_row(cli):
    write("m.py", "import time\ndef model(rng):\n    return {'steady': rng.random(), 'clock': time.time_ns() % 10**9}")
    assert "Repeating a replication changed clock," in cli("run", "model=m.py:model", "output=out", *HERE).err
    stored = load("out").replications["outputs.clock"][3]
    assert f"differs from the stored row, in clock (stored as {stored})." in cli("replay", "out", "replication=3").err
    assert "is not stored" in cli("replay", "out", "replication=100").err


def test_a_missing_relative_file_is_explained(cli):
    write("study/m.py", "def model(rng):\n    return float(open('rate.txt').read())")
    write("study/rate.txt", "2")
    assert "It exists beside the model" in cli("run", "model=study/m.py:model", *HERE).err
