"""Real Ray: identical results, a private instance, and every kind of fault."""

import ipaddress
import os
import signal
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import psutil
import pytest
from support import ROOT, assert_same, orchestrate, quick, row, start, wait_until, write

from orchestrator import ExperimentError, load
from orchestrator.execution.cpus import available_cpus

pytestmark = pytest.mark.slow


def test_the_clinic_is_bit_identical_for_any_workers(new_processes):
    first, *others = (
        quick(ROOT / "examples" / "staffing.yaml", replications=12, workers=workers) for workers in (0, 1, 2)
    )
    for workers, other in enumerate(others, 1):
        assert_same(first, other)
        assert first.table("patients").equals(other.table("patients"))
        assert first.series("queue_by_hour").equals(other.series("queue_by_hour"))
        assert other.performance["workers"].tolist() == [workers]
    assert not new_processes()


def alive(processes):
    return [each for each in processes if each.is_running() and each.status() != psutil.STATUS_ZOMBIE]


@pytest.mark.parametrize("ending", ["finishes", "is killed"])
def test_the_instance_is_private_and_leaves_nothing_running(ending):
    write(
        "m.py",
        """
        import os, time
        def model(rng):
            open("token", "w").write(os.environ["RAY_AUTH_MODE"] + str(len(os.environ["RAY_AUTH_TOKEN"])))
            while not os.path.exists("go"):
                time.sleep(0.05)
            return rng.random()
        """,
    )
    process = start("run", "model=m.py:model", "replications=4", "workers=1", "tracking=false")
    wait_until(lambda: Path("token").exists() and Path("token").read_text())
    family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
    ends = [end for each in alive(family) for link in each.net_connections() for end in (link.laddr, link.raddr) if end]
    assert len(ends) > 5
    assert all(ipaddress.ip_address(end.ip.removeprefix("::ffff:")).is_loopback for end in ends), ends
    assert not any("dashboard.py" in " ".join(each.cmdline()) for each in alive(family))
    wait_until(lambda: [each.status() for each in alive(family)].count(psutil.STATUS_STOPPED) == 2)  # the agents
    assert Path("token").read_text() == "token64"
    write("go", "") if ending == "finishes" else process.kill()
    process.communicate(timeout=60)
    assert wait_until(lambda: not alive(family), seconds=1 if ending == "finishes" else 15)


GUEST = """
import ctypes, faulthandler, logging, os, signal, sys
from orchestrator import run

def state():
    actions = [ctypes.create_string_buffer(512) for _ in range(31)]
    for number, action in enumerate(actions, 1):
        ctypes.CDLL(None).sigaction(number, None, action)
    return {
        **os.environ,
        "handlers": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        "native handlers": [action.raw[:8] for action in actions],
        "hooks": (sys.excepthook, sys.stdout, faulthandler.is_enabled()),
    }

signal.signal(signal.SIGTERM, lambda number, frame: None)
if sys.argv[1] == "used":
    import ray
    from ray._raylet import AuthenticationTokenLoader
    assert AuthenticationTokenLoader.instance().has_token(ignore_auth_mode=True)
    faulthandler.enable()
before = state()
results = run(lambda rng: rng.random(), replications=2, workers=1, tracking=False, report=False)
assert results.performance["workers"][0] == 1
after = state()
changes = {key: (before.get(key), after.get(key)) for key in before | after if before.get(key) != after.get(key)}
assert not changes, changes

import ray
from ray._private import ray_constants
from ray._private.node import Node
assert ray_constants.ENABLE_RAY_CLUSTER and ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV
assert logging.getLogger("ray").level == logging.INFO

# Our own instance, kept off the network. Its node reads the token afresh, so a stale one here would be refused.
os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"
ray_constants.ENABLE_RAY_CLUSTER = ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV = False
Node.start_api_server = lambda *_, **__: None
ray.init(address="local", num_cpus=1, resources={"TPU": 0}, include_dashboard=False)
print(ray.get(ray.remote(lambda: os.environ["RAY_AUTH_TOKEN"]).remote()))
ray.shutdown()
"""


@pytest.mark.parametrize("earlier", ["not imported", "used"])
def test_the_callers_own_ray_works_after_a_run(earlier):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("RAY_")}
    environment |= {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": "callers", "RAY_USAGE_STATS_ENABLED": "0"}
    with tempfile.TemporaryDirectory(dir="/tmp") as scratch:
        environment["RAY_TMPDIR"] = scratch
        command = [sys.executable, "-c", GUEST, earlier]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200)
    assert (done.returncode, done.stdout.split()) == (0, ["callers"]), done.stderr


def test_a_ray_without_what_is_patched_is_refused_before_it_starts(tmp_path):
    script = """
        import sys, ray
        from ray._private.node import Node
        from orchestrator.execution.ray import head
        del Node.start_api_server
        Node.__init__ = None
        head.main()
    """
    command = [sys.executable, write("script.py", script), tmp_path, "1", "0"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=100)
    assert done.returncode == 1
    assert "has no ray._private.node.Node.start_api_server" in done.stdout
    assert "Install 'ray>=" in done.stdout


FAULTY = """
import ctypes, os, re, sys, time
from engines.rng.streams import FunctionStreams, stream_key

def model(rng, seed, fault: str = "none"):
    value = rng.random()
    if seed == FunctionStreams(stream_key(0, ""), ()).seed(5):
        print("about to", fault, flush=True)
        if fault == "raise":
            raise ValueError("bad luck")
        if fault == "exit":
            sys.exit(3)
        if fault == "segfault":
            ctypes.string_at(0)
        if fault == "os_exit":
            os._exit(1)
        if fault == "native_loop":
            re.match("(a+)+b", "a" * 80)
        if fault == "killed_once" and not os.path.exists("pid"):
            open("pid", "w").write(str(os.getpid()))
            time.sleep(60)
    return value
"""


def test_each_fault_costs_one_replication(cli):
    write("m.py", FAULTY)
    faults = "params.fault=none,raise,exit,segfault,os_exit,native_loop"
    reply = orchestrate(
        "run", "model=m.py:model", faults, "replications=30", "timeout=1", "workers=2", "tracking=false", "output=out"
    )
    results = load("out")
    assert reply.status == 1
    assert results.failures[["point", "replication", "kind"]].to_numpy().tolist() == [
        [point, 5, kind] for point, kind in enumerate(["exception", "exception", "crash", "crash", "timeout"], 1)
    ]
    assert results.failures["traceback"].str.contains("m.py").tolist() == [True, True, True, False, True]
    assert results.summary[["n", "n_missing"]].to_numpy().tolist() == [[30, 0]] + [[29, 1]] * 5
    assert (results.replications.groupby("replication")["outputs.value"].nunique() == 1).all()
    assert all(text in reply.err for text in ("bad luck", "Segmentation fault", "timeout=1", "may bias the means"))
    assert "Traceback" not in reply.err
    assert "raylet" not in reply.out + reply.err
    assert "about to segfault" in Path("out/model.log").read_text()
    again = cli("replay", "out", "point=1", "replication=5")
    assert (again.status, "ValueError: bad luck" in again.err, "about to raise" in again.out) == (1, True, True)
    assert repr(float(results.replications["outputs.value"][7])) in cli("replay", "out", "replication=7").out


def test_a_killed_worker_is_retried_with_the_same_streams():
    write("m.py", FAULTY)
    process = start("run", "model=m.py:model", "params.fault=killed_once", "workers=1", "tracking=false", "output=out")
    os.kill(int(wait_until(lambda: Path("pid").exists() and Path("pid").read_text())), signal.SIGKILL)
    process.communicate(timeout=90)
    assert process.returncode == 0
    assert_same(load("out"), quick("m.py:model", params={"fault": "killed_once"}))


def test_when_everything_fails_alike_the_run_stops_early(cli):
    write("m.py", "import time\ndef model(rng, a: int = 0):\n    time.sleep(0.01)\n    return {}['wait']")
    reply = cli("run", "model=m.py:model", "params.a=1,2,3", "replications=1000000", "workers=0", "tracking=false")
    assert (reply.status, reply.err.count("KeyError: 'wait'")) == (1, 1)
    assert "m.py" in reply.err


def test_one_broken_point_does_not_stop_the_others():
    with pytest.warns(UserWarning, match="50 of 100 replications failed"):
        results = quick(lambda rng, a: rng.random() + 1 / a, grid={"a": [0, 1]}, replications=50)
    assert results.summary["n"].tolist() == [0, 50]


NOTEBOOK = """
import linecache
from orchestrator import ExperimentError, run

def cell(number, text):
    name = f"<cell {number}>"
    linecache.cache[name] = len(text), None, text.splitlines(True), name
    exec(compile(text, name, "exec"), globals())

cell(0, '''
from dataclasses import dataclass
from engines import StepModel
@dataclass(frozen=True)
class Walk(StepModel):
    def initial(self): return 0
    def step(self, state, chance): return state + stride() * chance.bernoulli(0.5)
    def outputs(self, state): return {"place": state}
''')
for size in (2, 6):
    cell(size, f"def stride(): return {size}")
    results = run(Walk, engine="merge", horizon=1, workers=1, tracking=False, output=f"out{size}")
    print(results.summary["mean"][0], results.performance["compiled"][0])
try:
    run(Walk, engine="merge", horizon=1, tracking=False, output="out2")
except ExperimentError as error:
    print("the code of Walk" in str(error))
"""


def test_a_model_from_a_notebook_runs_on_ray_and_follows_edits(cli):
    done = subprocess.run([sys.executable, "-c", NOTEBOOK], capture_output=True, text=True, timeout=200)
    assert done.stdout.split() == ["1.0", "True", "3.0", "True", "True"], done.stderr
    assert "mean 3.0" in cli("replay", "out6").out


def test_a_script_without_a_main_guard():
    write("helper.py", "def draw(rng):\n    return rng.random()")
    script = """
        from orchestrator import run
        print("once")
        def model(rng):
            import helper
            return helper.draw(rng)
        print(run(model, replications=9, tracking=False).performance["workers"][0] > 0)
    """
    done = subprocess.run([sys.executable, write("script.py", script)], capture_output=True, text=True, timeout=200)
    assert (done.stdout.split(), done.stderr) == (["once", "True"], "1 point x 9 replications = 9 runs\n")


def test_a_model_that_cannot_be_sent_says_so():
    lock = threading.Lock()
    with pytest.raises(ExperimentError, match="workers=0"):
        quick(lambda: lock.locked(), workers=1)


def test_step_models_stay_in_process_when_the_work_is_small():
    results = quick(experiment="pascal", engine="replicate", workers="auto")
    assert results.performance["workers"].tolist() == [0]
    assert row(results, "ones")["n"] == 100


@pytest.mark.parametrize(
    ("files", "slurm"),
    [
        ({"job/cpu.max": "150000 100000"}, ""),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, ""),
        ({}, "1"),
    ],
)
def test_container_and_slurm_limits(files, slurm, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", slurm)
    for name, text in files.items():
        write(f"cgroup/{name}", text)
    assert available_cpus(Path("cgroup"), write("membership", "0::/job/step")) == 1


def test_cpu_affinity():
    script = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]);"
    script += "from orchestrator.execution.cpus import *; print(available_cpus())"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "1\n"
