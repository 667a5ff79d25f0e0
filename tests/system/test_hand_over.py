"""workers=auto: work begins in a child process, and Ray's actors take it over if it is long."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from support import assert_same, orchestrate, quick, start, wait_until, write

from engines.collector import ResultCollector
from orchestrator import load
from orchestrator.errors import RunStopped
from orchestrator.execution import context, exact_jobs
from orchestrator.execution.cpus import available_cpus
from orchestrator.execution.hand_over import HandOver
from orchestrator.execution.ray import head, session
from orchestrator.execution.ray.group import ActorGroup

pytestmark = [pytest.mark.slow, pytest.mark.skipif(available_cpus() < 2, reason="one processor never needs Ray")]

# Empty files steer the model, and it leaves others to show where it ran. Its results depend on none of them.
MODEL = """
import ctypes, inspect, os, time
from engines.rng.streams import FunctionStreams, stream_key

CALLERS = {os.path.basename(frame.filename) for frame in inspect.stack(0)}
PLACE = "child" if "child.py" in CALLERS else "actor" if "actor.py" in CALLERS else "other"
SEEDS = FunctionStreams(stream_key(0, ""), ())
exists = os.path.exists

def mark(name):
    open(name, "a").close()

def await_file(name):
    while not exists(name):
        time.sleep(0.01)

def fail():
    print("failing in the", PLACE)
    time.sleep(600) if exists("timeout") else ctypes.string_at(0)

if PLACE == "actor" and exists("overlap"):
    mark("actor_loading")
    await_file("child_held")

def model(rng, seed, a: int = 0):
    mark(f"ran_{PLACE}")
    if exists(f"slow_{PLACE}"):
        time.sleep(0.02)
    if PLACE == "child" and exists("actor_loading") and not exists("child_held"):
        mark("child_held")  # until actors have taken over
        await_file("ran_actor")
        fail() if exists("faults") else time.sleep(600)
    if PLACE != "other" and exists("faults") and seed in (SEEDS.seed(1), SEEDS.seed(2999)):
        fail()
    return {"x": a + rng.random(), "order": hash("text") % 1000}
"""
RUN = "run", "model=m.py:model", "replications=3000", "tracking=false", "output=out"


@pytest.fixture(autouse=True)
def model_file(in_scratch_folder):
    write("m.py", MODEL)


@pytest.fixture
def scratch(monkeypatch):
    """Where the run's temporary files go. Ray needs a short path."""
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        monkeypatch.setenv("TMPDIR", folder)
        yield Path(folder)


def touch(*names):
    for name in names:
        Path(name).touch()


def remove(*names):
    for name in names:
        Path(name).unlink(missing_ok=True)


def places():
    return {place for place in ("child", "actor") if Path(f"ran_{place}").exists()}


def alive(processes):
    found = []
    for each in processes:
        with suppress(psutil.Error):
            if each.is_running() and each.status() != psutil.STATUS_ZOMBIE:
                found.append(each)
    return found


def has_ray(process):
    with suppress(psutil.Error):
        return any(each.name() == "gcs_server" for each in psutil.Process(process.pid).children(recursive=True))


def expected_x(replications=3000):
    return quick("m.py:model", replications=replications, isolate=False).replications["outputs.x"]


def test_the_child_the_actors_and_both_give_the_same_bits(new_processes):
    environment = dict(os.environ)
    results = []
    for workers, is_slow, where in [
        ("auto", False, {"child"}),
        (2, False, {"actor"}),
        ("auto", True, {"child", "actor"}),
    ]:
        remove("ran_child", "ran_actor")
        touch(*["slow_child"] * is_slow)
        results.append(quick("m.py:model", replications=3000, workers=workers))
        assert places() == where
        assert not new_processes()
    assert_same(results[0], results[1])
    assert_same(results[0], results[2])
    assert results[0].replications["outputs.x"].equals(expected_x())
    assert results[0].performance["workers"].tolist() == [1]
    assert results[2].performance["workers"].between(1, available_cpus()).all()
    assert {name for name, _ in os.environ.items() ^ environment.items()} <= {"RAY_CLIENT_MODE"}
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


@pytest.mark.parametrize("kind", ["crash", "timeout"])
def test_a_fault_before_during_or_after_the_hand_over_costs_one_replication(kind):
    expected = expected_x()
    touch("slow_child", "overlap", "faults", kind)
    reply = orchestrate(*RUN, *["timeout=3"] * (kind == "timeout"))
    results = load("out")
    failed = sorted(results.failures["replication"])
    # The crash during the hand-over is retried on an actor, and succeeds there. A timeout is never retried.
    assert (failed[0], failed[-1], len(failed)) == (1, 2999, 2 if kind == "crash" else 3), reply.err
    assert set(results.failures["kind"]) == {kind}
    assert results.failures["traceback"].str.contains("m.py").all()
    assert results.replications["outputs.x"].tolist() == expected.drop(failed).tolist()
    assert Path("child_held").exists()
    assert all(f"failing in the {place}" in Path("out/model.log").read_text() for place in ("child", "actor"))


@pytest.mark.parametrize(
    ("stop", "moments"),
    [
        (signal.SIGINT, ["before", "starting", "during", "after"]),
        (signal.SIGKILL, ["before", "starting", "during", "after"]),
        (signal.SIGTERM, ["during"]),
    ],
)
def test_a_run_stopped_around_the_hand_over_leaves_nothing_and_resumes(stop, moments, scratch):
    touch("slow_child", "slow_actor")
    for moment in moments:
        remove("ran_child", "ran_actor", "overlap", "actor_loading", "child_held")
        touch(*["overlap"] * (moment == "during"))
        process = start(*RUN)
        wait_until(lambda: "child" in places())
        if moment == "starting":
            wait_until(lambda process=process: has_ray(process))
        elif moment != "before":
            wait_until(lambda: "actor" in places())
        family = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(stop)
        _, errors = process.communicate(timeout=60)
        if stop != signal.SIGKILL:
            assert process.returncode == 130
            assert "orchestrate resume" in errors
            assert "Traceback" not in errors
        assert wait_until(lambda family=family: not alive(family), seconds=15)
        assert wait_until(lambda: not [*scratch.glob("ray-*"), *scratch.glob("orchestrator-*")], seconds=15)
    remove("slow_child", "slow_actor", "overlap", "actor_loading")
    assert orchestrate("resume", "out").status == 0
    assert load("out").replications["outputs.x"].equals(expected_x())


def test_others_do_not_wait_for_one_very_long_replication():
    write(
        "long.py",
        """
        import m
        def model(rng):
            m.mark(f"ran_{m.PLACE}")
            m.await_file("ran_actor")
            return rng.random()
        """,
    )
    results = quick("long.py:model", replications=8, workers="auto", isolate=False)
    assert (places(), results.performance["workers"][0] > 1, results.summary["n"][0]) == ({"child", "actor"}, True, 8)


def test_many_small_plans_add_up_and_stages_share_one_instance(monkeypatch):
    heads, start_head = [], head.Head.__init__

    def recorded(self, cpus):
        heads.append("upstream" if not Path("last_began").exists() else "last")
        remove("slow_child")
        start_head(self, cpus)

    monkeypatch.setattr(head.Head, "__init__", recorded)
    monkeypatch.setattr(context, "WORTH_RAY_SECONDS", 0.5)
    monkeypatch.setattr("orchestrator.execution.plan.Plan.seconds_left", lambda self: 0.0)  # No one plan is enough.
    write(
        "last.py",
        """
        import m
        def model(rng, x: float):
            m.mark("last_began")
            m.await_file("go") if m.PLACE == "child" else m.mark("go")
            return x + rng.random()
        """,
    )
    touch("slow_child")
    upstream = {"model": "m.py:model", "replications": 20, "isolate": False}
    upstream["precision"] = {"output": "x", "absolute": 0.025}
    config = {"upstream": upstream, "inputs": {"x": "x"}, "replications": 4, "isolate": False}
    results = quick("last.py:model", workers="auto", **config)
    assert heads == ["upstream"]
    assert results.performance["workers"][0] > 1
    assert_same(results, quick("last.py:model", **config))


def test_if_ray_cannot_start_the_child_does_it_all(monkeypatch, capsys, new_processes):
    monkeypatch.setattr(context, "WORTH_RAY_SECONDS", 0.5)
    monkeypatch.setenv("RAY_OVERRIDE_RESOURCES", "no JSON")
    note = head.start_failure
    monkeypatch.setattr(head, "start_failure", lambda cause: (remove("slow_child"), note(cause))[1])
    touch("slow_child")
    results = quick("m.py:model", replications=3000, workers="auto")
    assert "The run goes on in one process. Ray could not start here" in capsys.readouterr().err
    assert (places(), results.performance["workers"].tolist()) == ({"child"}, [1])
    assert results.replications["outputs.x"].equals(expected_x())
    assert not new_processes()


def test_the_callers_own_ray_takes_over_and_is_left_running():
    touch("slow_child")
    with session.connected("local", 2):
        results = quick("m.py:model", replications=3000, workers="auto", isolate=False)
        assert session.is_callers_own()
        assert [each.name() for each in psutil.Process().children(recursive=True)].count("gcs_server") == 1
    assert places() == {"child", "actor"}
    assert results.replications["outputs.x"].equals(expected_x())


def test_a_model_with_a_scratch_file_stays_in_the_child(monkeypatch, capsys):
    monkeypatch.setattr(context, "WORTH_RAY_SECONDS", 0.01)
    write(
        "scratch.py",
        """
        import time
        def model(rng):
            with open("input.txt", "w") as file:
                file.write(repr(rng.random()))
            time.sleep(0.01)
            return float(open("input.txt").read())
        """,
    )
    results = quick("scratch.py:model", workers="auto")
    assert "stays in one process, since each replication writes input.txt" in capsys.readouterr().err
    assert_same(results, quick("scratch.py:model"))


DRIFT = """
from engines import StepModel

class Drift(StepModel):
    def initial(self):
        return 0, 0, 0
    def step(self, state, chance):
        return state[0] + chance.integers(0, 3), state[1] + chance.choice((5, 3, 2)), state[2] + 1
    def outputs(self, state):
        return {"gap": abs(state[0] - state[1])}
"""


@pytest.mark.parametrize("engine", ["replicate", {"name": "merge", "spread_states": 20}])
def test_actors_take_over_from_the_driver(engine, monkeypatch):
    write("drift.py", DRIFT)
    config = {"engine": engine, "horizon": 8, **({"replications": 2000} if engine == "replicate" else {})}
    expected = quick("drift.py:Drift", **config)
    groups, form, wait = [], ActorGroup.__init__, HandOver.wait

    def wait_for_actors(self, *seconds):
        """The driver holds its shard until the actors are ready, as if the shard were long."""
        while not (self.has_failed or (self.actor_pool and self.actor_pool.actors == 2)):
            self._advance_start()
            time.sleep(0.02)
        return wait(self, *seconds)

    monkeypatch.setattr(HandOver, "wait", wait_for_actors)
    monkeypatch.setattr(ActorGroup, "__init__", lambda self, *parts: (groups.append(self), form(self, *parts))[1])
    monkeypatch.setattr(ResultCollector, "should_stop", lambda self: True)  # only in the driver
    monkeypatch.setattr(context, "available_cpus", lambda: 2)
    monkeypatch.setattr(context, "WORTH_RAY_SECONDS", -1.0 if engine == "replicate" else 1e9)
    monkeypatch.setattr(exact_jobs, "WORTH_SPREADING_SECONDS", -1e9)
    results = quick("drift.py:Drift", workers="auto", **config)
    assert results.performance["workers"][0] > 0
    if engine == "replicate":
        assert_same(results, expected)
    else:
        assert [group.size for group in groups] == [2]
        assert results.summary["mean"].tolist() == pytest.approx(expected.summary["mean"].tolist(), rel=1e-12)


def test_without_fork_the_child_is_a_new_interpreter(monkeypatch, new_processes):
    expected = expected_x(5)
    monkeypatch.delattr(os, "fork")
    touch("faults")
    with pytest.warns(UserWarning, match="1 of 5 replications failed"):
        results = quick("m.py:model", replications=5, workers="auto")
    assert results.replications["outputs.x"].tolist() == expected.drop(1).tolist()
    assert not new_processes()


@pytest.mark.parametrize(
    ("death", "message"),
    [
        ("os._exit(1)", r"died while it loaded the model.*workers=0"),
        ("os.kill(os.getpid(), 9)", r"killed while it loaded the model.*memory.*workers=0"),
        ("raise MemoryError", r"ran out of memory while it loaded the model.*workers=0"),
    ],
)
def test_a_model_that_dies_as_the_child_loads_it_says_so(death, message):
    write("dies.py", f"import m, os\nif m.PLACE == 'child':\n    {death}\ndef model(rng):\n    return 1")
    with pytest.raises(RunStopped, match=message):
        quick("dies.py:model", workers="auto")


@pytest.mark.parametrize("where", [{"workers": "auto"}, {"workers": 0, "isolate": True}])
def test_a_folder_that_hides_an_installed_package_does_so_in_every_process(where, monkeypatch, tmp_path_factory):
    patched = tmp_path_factory.mktemp("patched")
    (patched / "openpyxl.py").write_text("VALUE = 2")
    monkeypatch.syspath_prepend(patched)
    write("uses.py", "def model():\n    import openpyxl\n    return getattr(openpyxl, 'VALUE', 1)")
    assert quick("uses.py:model", replications=2, **where).summary["mean"].tolist() == [2]


SESSION = """
import os, sys, psutil
from orchestrator import run
sys.ps1 = ">>> "
def model(rng):
    setting, threads = int(os.environ["SETTING"]), int(os.environ["OMP_NUM_THREADS"])
    return {"template": os.getppid(), "setting": setting, "threads": threads}
os.environ.pop("OMP_NUM_THREADS", None)
for changes in ({"SETTING": "1"}, {"SETTING": "2"}, {"OMP_NUM_THREADS": "3"}):
    os.environ.update(changes)
    results = run(model, replications=1, isolate=False, tracking=False, report=False)
    print(*(int(results.replications[f"outputs.{name}"][0]) for name in ("template", "setting", "threads")))
"""


def test_an_interactive_session_keeps_its_template_while_that_suits_it():
    done = subprocess.run([sys.executable, "-c", SESSION], capture_output=True, text=True, timeout=120)
    templates, settings, threads = zip(*(map(int, line.split()) for line in done.stdout.splitlines()), strict=True)
    assert templates[0] == templates[1] != templates[2]
    assert (settings, threads) == ((1, 2, 2), (1, 1, 3))
    assert not any(map(psutil.pid_exists, templates))
