"""`orchestrate profile`. Each model here spends nearly all its time in one way, so a busy machine changes nothing."""

import bisect
import gc
import importlib
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
from support import orchestrate, start, wait_until, write

from engines.simpy_kernel import why_unavailable
from orchestrator.config.request import Request
from orchestrator.profiling import py_spy, shares
from orchestrator.profiling.session import take_profile
from orchestrator.profiling.sinks import find_sinks
from orchestrator.profiling.stacks import Frame, with_native_calls
from orchestrator.profiling.workload import Budget, LineCounts

HEAD = """\
import copy, json, logging, random, time
import numpy as np, pandas as pd, simpy
from scipy import stats
logging.getLogger("ward").addHandler(logging.StreamHandler())
TABLE = pd.DataFrame({"a": range(300)})
def trace(text): pass
def model(rng, n: int = 200):
"""
FIRST_LINE = HEAD.count("\n") + 1


@pytest.fixture(autouse=True, scope="module")
def libraries_imported():
    """Each profile's child is forked from this process, and so need not import them again."""
    for name in ("pandas", "scipy.stats", "engines.sampling.replicate"):
        importlib.import_module(name)
    gc.freeze()  # Otherwise a collection in the child could spend the whole profile on what earlier tests left.
    yield
    gc.unfreeze()


def write_model(*lines):
    write("ward.py", HEAD + "".join(f"    {line}\n" for line in (*lines, "return 1")))


def profiled(*arguments, longest=60.0):
    request = Request(None, list(arguments or ["model=ward.py:model"]))
    profile = take_profile(request, lambda note: None, Budget(min(1.2, 0.4 * longest), longest))
    costs = shares.costs_of(profile.samples)
    return profile, costs, find_sinks(costs, profile.line_counts, profile.sample_count)


LOOP = "for i in range(n):"
SINKS = {
    "written cell by cell": ("pandas", "table = TABLE[:1].copy()", f"{LOOP} table.at[i, 'a'] = 1"),
    "copied to add each row": ("pandas", "table = TABLE", f"{LOOP} table = pd.concat([table, TABLE[:1]])"),
    "read value by value": ("pandas", f"{LOOP} TABLE.loc[i, 'a']"),
    "copied to add each value": ("NumPy", "xs = np.zeros(200_000)", "for i in range(50): xs = np.append(xs, i)"),
    "made or seeded": ("random draws", f"{LOOP} np.random.default_rng(i)"),
    "built again and again": ("random draws", f"{LOOP} stats.expon(scale=2).rvs()"),
    "SciPy draws one": ("random draws", f"{LOOP} stats.expon.rvs(scale=2, random_state=rng)"),
    "choice picks one": ("random draws", f"{LOOP} rng.choice([1, 2, 3], p=[0.2, 0.3, 0.5])"),
    "NumPy draws one": ("random draws", "draw = np.random.triangular", "for i in range(5000): draw(1, 2, 3)"),
    "prints or logs": ("printing and logging", f"{LOOP} logging.getLogger('ward').warning('here'); print(i)"),
    "Messages are formatted": ("your own code", "for i in range(2000): trace(f'{i / 7:.99f} {i / 3:.99f}')"),
    "read in every replication": ("pandas", "pd.read_csv('data.csv')"),
    "deep-copied": ("the standard library", "copy.deepcopy([[i] for i in range(2000)])"),
}


@pytest.mark.slow
@pytest.mark.parametrize("title", SINKS)
def test_a_sink_is_found_at_its_line(title):
    kind, *lines = SINKS[title]
    write("data.csv", "a,b\n" + "1,2\n" * 20_000)
    write_model(*lines)
    _, costs, findings = profiled()
    assert next(iter(shares.by_kind(costs))) == kind
    assert title in findings[0].sink.title
    hottest = findings[0].lines[0].frame
    assert (Path(hottest.file).name, hottest.line) == ("ward.py", FIRST_LINE + len(lines) - 1)


@pytest.mark.slow
@pytest.mark.parametrize("compile", ["true", "false"])
def test_polling_is_simpys_time_on_either_simpy(compile):
    write_model(
        "env = simpy.Environment()",
        "def wait(due):",
        "    while not due.processed:",
        "        yield env.timeout(0.01)",
        "env.run(env.process(wait(env.timeout(600))))",
    )
    profile, costs, (finding,) = profiled("model=ward.py:model", f"compile={compile}")
    has_kernel = compile == "true" and not why_unavailable()
    assert ("native SimPy kernel" if has_kernel else "stock SimPy") in profile.plan.simpy
    assert shares.by_kind(costs)["SimPy"] > 0.4
    assert "polls" in finding.sink.title
    assert finding.most_gain > 5  # Without the polls, env.run has nothing to do either.


@pytest.mark.slow
@pytest.mark.skipif(bool(why_unavailable()), reason="needs the SimPy kernel")
def test_a_model_that_the_kernel_refuses_is_profiled_on_stock_simpy():
    write_model("vars(simpy.Environment())")
    profile, _, _ = profiled()
    assert "stock SimPy" in profile.plan.simpy
    assert "does not support vars()" in profile.plan.simpy
    assert not profile.tally.failed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "line"),
    [
        ("random draws", "for i in range(20): rng.choice(5, 20_000); rng.normal(0, 1, size=20_000)"),
        ("random draws", "np.random.RandomState(1)"),
        ("pandas", "whole = pd.concat([TABLE] * n)"),
    ],
)
def test_good_use_of_the_same_functions_is_no_sink(kind, line):
    write_model(line)
    _, costs, findings = profiled()
    assert next(iter(shares.by_kind(costs))) == kind
    assert not findings


@pytest.mark.slow
def test_a_line_without_calls_keeps_its_time_from_the_draw_after_it():
    write_model("big = 7**5000", LOOP, "    square = big * big", "    rng.random()")
    profile, costs, _ = profiled()
    if profile.why_without_py_spy:
        pytest.skip(f"py-spy cannot sample here: {profile.why_without_py_spy}")
    assert shares.by_kind(costs)["your own code"] > 0.7
    assert shares.by_line(costs)[0].frame.line == FIRST_LINE + 2


@pytest.mark.slow
def test_without_py_spy_the_timer_still_gives_a_profile(monkeypatch):
    monkeypatch.setattr(py_spy, "_program", lambda: str(Path("no-py-spy").absolute()))
    write_model("import colorsys", "random.sample(range(100_000), 5000)")
    profile, costs, _ = profiled()
    assert "no-py-spy" in profile.why_without_py_spy
    assert shares.by_kind(costs)["random draws"] > 0.7


def test_where_a_fork_is_unsafe_a_new_interpreter_is_profiled():
    write("m.py", "def model(rng, n: int = 1):\n    return sum(rng.random() for _ in range(n))")
    write("m.yaml", "defaults: [_self_]\nmodel: m.py:model")
    script = """
import threading, time
from orchestrator.cli import main
if __name__ == "__main__":
    threading.Thread(target=time.sleep, args=(600,), daemon=True).start()
    raise SystemExit(main(["profile", "m.yaml", "params.n=500"]))
"""
    write("script.py", script)
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    assert "m.py:2" in done.stdout


def test_a_lines_time_is_divided_among_its_native_calls():
    sums, draws = Frame("", "f", "m.py", 1), Frame("", "f", "m.py", 2)
    normal, choice = Frame("numpy.random", "normal"), Frame("numpy.random", "choice")
    helper = Frame("numpy._core", "prod", "core.py", 9)
    exact = {(sums,): 50, (draws,): 40, (draws, helper): 10}
    named = {(draws, normal): 300, (draws, choice): 100, (draws, choice, helper): 7}
    expected = {(sums,): 50, (draws, normal): 30, (draws, choice): 10, (draws, choice, helper): 10}
    assert with_native_calls(exact, named) == expected


def test_the_gain_is_amdahls_and_small_sinks_are_left_out():
    path = str(write("m.py", "copy.deepcopy(x)\nprint(x)\nx += 1\n").absolute())
    copies, prints, sums = (Frame("", "f", path, line) for line in (1, 2, 3))
    samples = {(copies, Frame("copy", "deepcopy", "copy.py", 1)): 75, (prints,): 4, (sums,): 21}
    costs, counts = shares.costs_of(samples), LineCounts({}, True)
    (finding,) = find_sinks(costs, counts, 1e12)
    assert (finding.share, finding.most_gain) == pytest.approx((0.75, 4), rel=1e-4)
    # Wilson's upper limit for 75 of 100, at z = 2, is 0.8258.
    assert find_sinks(costs, counts, 100)[0].most_gain == pytest.approx(1 / (1 - 0.8258), rel=1e-3)


def test_the_fix_for_choice_keeps_the_random_numbers_as_it_says():
    options, p = ["a", "b", "c"], [0.2, 0.7, 0.1]
    edges = np.cumsum(p).tolist()
    before, after = np.random.default_rng(1), np.random.default_rng(1)
    for _ in range(500):
        assert before.choice(options) == options[after.integers(len(options))]
        assert before.choice(options, p=p) == options[bisect.bisect(edges, after.random() * edges[-1])]


@pytest.mark.slow
def test_the_command_names_its_points_and_leaves_nothing_behind():
    write_model("print('noise')", "table = TABLE[:1].copy()", f"{LOOP} table.loc[i] = [i]")
    write("study.yaml", "model: ward.py:model\noutput: kept\n")
    reply = orchestrate("profile", "study.yaml", "params.n=20,21,22,23,24", "-m")
    assert reply.status == 0, reply.err
    assert "Profiled 3 of 5 points: 0 (n=20), 2 (n=22), 4 (n=24)." in reply.out
    assert f"ward.py:{FIRST_LINE + 2}  for i in range(n): table.loc[i] = [i]" in reply.out
    assert "pd.DataFrame(rows)" in reply.out
    assert "The random numbers stay the same." in reply.out
    assert "noise\n" not in reply.out + reply.err
    assert set(os.listdir()) - {"__pycache__"} == {"study.yaml", "ward.py"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "status", "said"),
    [
        (["model=bad.py:divides"], 1, "ZeroDivisionError"),
        (["model=bad.py:exits"], 1, "ended (exit status 7)"),
        (["model=bad.py:absent"], 2, "defines no 'absent'"),
        (["experiment=stand_in"], 2, "upstream=FOLDER"),
        (["model=bad.py:divides", "replicatons=3"], 2, "Did you mean 'replications'?"),
    ],
)
def test_failures_and_bad_input_give_no_profile(cli, arguments, status, said):
    write("bad.py", "import os\ndef divides(): return 1 / 0\ndef exits(): os._exit(7)\n")
    reply = cli("profile", *arguments)
    assert (reply.status, reply.out) == (status, "")
    assert said in reply.err
    assert status == 1 or len(reply.err.splitlines()) == 1


@pytest.mark.slow
def test_some_failures_are_counted():
    write("bad.py", "def model(rng): return 1 / int(rng.integers(2))\n")
    tally = profiled("model=bad.py:model")[0].tally
    assert 0 < tally.failed < tally.count
    assert "ZeroDivisionError" in tally.first_failure.message


@pytest.mark.slow
def test_an_endless_replication_is_cut_off_even_if_it_catches_everything():
    write_model("while True:", "    try: time.sleep(1)", "    except BaseException: pass")
    profile, costs, _ = profiled(longest=1.0)
    assert (profile.tally.count, profile.replication_s) == (0, None)
    assert shares.by_line(costs)[0].frame.line == FIRST_LINE + 1


@pytest.mark.slow
def test_an_interrupt_ends_the_child_and_the_sampler():
    write("slow.py", "import time\ndef model():\n    open('begun', 'w').close()\n    time.sleep(100)\n")
    process = start("profile", "model=slow.py:model")
    wait_until(Path("begun").exists)
    children = psutil.Process(process.pid).children(recursive=True)
    process.send_signal(signal.SIGTERM)
    process.communicate(timeout=60)
    assert process.returncode == 130
    assert children and not any(child.is_running() for child in children)


@pytest.mark.slow
def test_a_step_model_says_why_it_does_not_compile_and_shows_its_lines():
    write(
        "walk.py",
        """
        import json
        from dataclasses import dataclass
        from engines import StepModel

        @dataclass(frozen=True)
        class Walk(StepModel):
            def initial(self): return 0
            def step(self, state, chance): return json.loads(str([state] * 500))[0] + chance.bernoulli(0.5)
            def outputs(self, state): return {"x": state}
        """,
    )
    profile, costs, _ = profiled("model=walk.py:Walk", "horizon=20")
    assert not profile.plan.is_compiled
    assert "walk.py, line 8" in profile.plan.notes[0]
    assert shares.by_line(costs)[0].frame.line == 8


@pytest.mark.slow
def test_a_compiled_models_time_is_compiled_code():
    profile, costs, findings = profiled("experiment=pascal", "horizon=5000")
    assert profile.plan.is_compiled
    assert shares.by_kind(costs)["compiled code"] > 0.5
    assert not findings
