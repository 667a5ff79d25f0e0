"""Real clusters whose nodes come, go and run out of memory."""

import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from support import assert_same, quick, wait_until, write

from orchestrator import load
from orchestrator.common.processes import end_processes
from orchestrator.execution.pool import WorkLeft
from orchestrator.execution.ray.demand import HOLD_SECONDS, Demand

# A process that passes a gate which the test has set renames its file, and waits until the test removes that.
GATES = """
import os, time

def gate(name):
    path = os.path.join({folder!r}, name)
    try:
        os.rename(path, path + ".held")
    except FileNotFoundError:
        return
    while os.path.exists(path + ".held"):
        time.sleep(0.02)

def is_set(name):
    return os.path.exists(os.path.join({folder!r}, name))
"""
MODELS = """
import os, sys, time
from dataclasses import dataclass
import psutil
from engines import StepModel
from gates import gate, is_set

def is_actor():
    return psutil.Process().name().startswith("ray::")

if is_actor():
    gate("starting")

def sample(rng, x: int = 0):
    gate(f"point{x}" if is_actor() else "checking")
    time.sleep(is_set("slow"))
    if x < 0:
        os._exit(1)
    return rng.random()

@dataclass(frozen=True)
class Drift(StepModel):
    def initial(self):
        return 0, 0, 0
    def step(self, state, chance):
        return state[0] + chance.integers(0, 3), state[1] + chance.choice((5, 3, 2)), state[2] + 1
    def outputs(self, state):
        return {"gap": abs(state[0] - state[1])}
"""
# Gates where the driver holds a tree. Work waits for both actors, and one crash would be the end of their group.
TREE_GATES = """
from gates import gate
from orchestrator.execution import exact_jobs
from orchestrator.execution.ray.actor_pool import ActorPool
from orchestrator.execution.ray.group import ActorGroup

def gated(method, name):
    return lambda *arguments: (gate(name), method(*arguments))[1]

def counted(self, *arguments):
    form(self, *arguments)
    print("a group of", self.size, file=sys.stderr)
    gate("distributed")

idle, await_start = ActorPool.idle, ActorPool.await_start
ActorPool.idle = lambda self: idle(self) if self.actors == 2 else []
ActorPool.await_start = lambda self, everyone: await_start(self, True)
exact_jobs.MAX_GROUP_CRASHES = 1
exact_jobs.ExactJobs.continue_job = gated(exact_jobs.ExactJobs.continue_job, "suspended")
form, ActorGroup.__init__ = ActorGroup.__init__, counted
"""
# The driver stays connected after the run, so Ray does not clear up for it.
STAY_CONNECTED = """
import atexit, ray
from gates import gate
ray.init(address=os.environ["RAY_ADDRESS"], log_to_driver=False)
atexit.register(gate, "ended")
"""
BLAMED = "its work is retried"


class Cluster:
    """Gives orders to the program `elastic_cluster`, and starts runs on its cluster."""

    def __init__(self, head, environment):
        self.head = head
        self.environment = {**environment, "RAY_ADDRESS": head.stdout.readline().strip()}
        self.drivers = []

    def order(self, *order):
        print(json.dumps(order), file=self.head.stdin, flush=True)
        return json.loads(self.head.stdout.readline())

    def start(self, arguments, prelude=""):
        program = f"import os, sys\n{prelude}\nfrom orchestrator.cli import main\nsys.exit(main(sys.argv[1:]))"
        arguments = f"run {arguments} cluster=auto tracking=false report=false".split()
        with open("notes.txt", "w") as errors:
            command = [sys.executable, "-c", program, *arguments]
            self.drivers.append(subprocess.Popen(command, stderr=errors, env=self.environment))

    def until(self, condition):
        wait_until(lambda: condition() or self.drivers[-1].poll() is not None)
        assert condition(), notes()

    def reach(self, gate):
        self.until(Path(f"{gate}.held").exists)

    def replace_node(self, gate, cpus):
        self.order("remove")
        Path(f"{gate}.held").unlink()
        self.order("add", cpus)

    def status(self):
        return self.drivers[-1].wait(120)


def notes():
    return Path("notes.txt").read_text()


def set_gates(*names):
    for name in names:
        Path(name).touch()


@contextmanager
def running_cluster(*arguments):
    environment = {
        **os.environ,
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "disabled:",
        "RAY_worker_niceness": "0",  # On a busy machine the actors would starve.
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": os.urandom(16).hex(),
    }
    command = [sys.executable, "-P", Path(__file__).with_name("elastic_cluster.py"), *arguments]
    head = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, cwd="/", env=environment)
    cluster = Cluster(head, environment)
    try:
        yield cluster
        head.communicate(timeout=60)
    finally:
        end_processes([process.pid for process in (head, *cluster.drivers) if process.poll() is None])


@pytest.fixture(scope="module")
def head():
    with running_cluster() as cluster:
        yield cluster


@pytest.fixture
def models():
    write("gates.py", GATES.format(folder=os.getcwd()))
    write("m.py", MODELS)


@pytest.fixture
def cluster(head, models):
    """A cluster of fixed size, which has no worker nodes yet."""
    yield head
    end_processes([driver.pid for driver in head.drivers if driver.poll() is None])
    head.order("remove")


@pytest.mark.slow
def test_a_lost_node_counts_against_no_replication(cluster):
    expected = quick("m.py:sample", replications=8, output="expected")
    set_gates("starting")
    # With this, one failed start would end the run, and idle actors stay to be lost.
    strict = (
        "from orchestrator.execution.ray import actor_pool, demand\n"
        "actor_pool.MAX_FAILED_STARTS = -100\n"
        "demand.HOLD_SECONDS = 1e9"
    )
    cluster.start("model=m.py:sample replications=8 output=out", strict)
    cluster.until(lambda: "no node with a CPU" in notes())
    cluster.order("add", 1)
    cluster.reach("starting")
    set_gates("point0")
    cluster.replace_node("starting", 2)
    cluster.reach("point0")  # One actor is in a shard, and the other runs out of work.
    cluster.until(lambda: Path("out").exists() and load("out").replications.shape[0] == 7)
    cluster.order("remove")
    Path("point0.held").unlink()
    set_gates("point0")
    cluster.order("add", 1)
    cluster.reach("point0")
    cluster.order("drain")
    set_gates("checking")
    cluster.replace_node("point0", 1)
    cluster.reach("checking")
    cluster.replace_node("checking", 1)
    assert cluster.status() == 0, notes()
    assert ("died with its node" in notes(), BLAMED in notes(), "skipped" in notes()) == (True, False, False)
    assert_same(load("out"), expected)


@pytest.mark.slow
def test_a_tree_outlives_its_nodes(cluster):
    expected = quick("m.py:Drift", engine="merge", horizon=8, compile=False, output="expected")
    cluster.order("add", 2)
    set_gates("suspended", "distributed")
    cluster.start("model=m.py:Drift engine=merge engine.spread_states=20 horizon=8 workers=2 output=out", TREE_GATES)
    for gate in ("suspended", "distributed"):
        cluster.reach(gate)
        cluster.replace_node(gate, 2)
    assert cluster.status() == 0, notes()
    assert (notes().count("a group of 2"), BLAMED in notes()) == (2, False), notes()
    assert load("out").summary["mean"].tolist() == pytest.approx(expected.summary["mean"].tolist(), rel=1e-12)


@pytest.mark.slow
def test_a_crash_still_fails_and_demand_beyond_a_fixed_cluster_does_no_harm(cluster):
    cluster.order("add", 1)
    cluster.start("model=m.py:sample params.x=-1,0 replications=1 workers=5 output=out")
    cluster.status()
    results = load("out")
    assert results.failures["message"].str.startswith("It crashed its worker 3 times").tolist() == [True], notes()
    assert (len(results.replications), "node" in notes()) == (1, False), notes()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Ray watches memory only on Linux")
@pytest.mark.parametrize(
    ("gate", "period_ms", "message"),
    [("starting", 100, "ran out of memory while it started"), ("point0", 6000, "(out of memory)")],
)
def test_running_out_of_memory(cluster, gate, period_ms, message):
    """Ray's monitor kills a worker whenever it looks, since any use of memory is above this threshold."""
    cluster.order("add", 1, {"RAY_memory_usage_threshold": "0.0001", "RAY_memory_monitor_refresh_ms": str(period_ms)})
    set_gates(gate)
    # No retry, even where the monitor also kills the task that would read the crash record.
    prelude = "from orchestrator.execution import dispatch; dispatch.ATTEMPTS = 0"
    cluster.start("model=m.py:sample replications=1 output=out", prelude)
    assert cluster.status() == 1, notes()
    assert (message in notes(), "Use fewer workers" in notes(), "packages" in notes()) == (True, True, False), notes()


@pytest.mark.slow
def test_an_autoscaler_follows_the_work(models):
    expected = quick("m.py:sample", replications=300, output="expected")
    with running_cluster("autoscaling") as cluster:
        set_gates("slow")
        cluster.start("model=m.py:sample replications=300 output=out")
        cluster.until(lambda: cluster.order("actors").count("ALIVE") == 2)  # from no node at all
        assert len(cluster.order("actors")) > 2
        set_gates("point0")
        cluster.reach("point0")
        Path("slow").unlink()
        cluster.until(lambda: cluster.order("actors") == ["ALIVE"] and cluster.order("cpus") == 1)
        Path("point0.held").unlink()
        assert cluster.status() == 0, notes()
        assert_same(load("out"), expected)

        set_gates("slow", "ended")
        cluster.start("model=m.py:sample replications=300 workers=3 output=stopped", STAY_CONNECTED)
        cluster.until(lambda: cluster.order("actors") == ["ALIVE", "ALIVE", "PENDING_CREATION"])
        cluster.drivers[-1].send_signal(signal.SIGINT)
        cluster.reach("ended")
        cluster.until(lambda: cluster.order("actors") == [])


@pytest.mark.parametrize(
    ("size", "cpus", "work", "wanted"),
    [
        (None, 0, WorkLeft(1000, 1000, 0.0), 1),  # The cost is unknown until a first node has come.
        (None, 8, WorkLeft(1000, 1000, 100.0), 8),
        (None, 8, WorkLeft(1000, 1000, 600.0), 20),
        (None, 8, WorkLeft(1000, 1000, 1e6), 40),
        (None, 100, WorkLeft(1000, 1000, 1e6), 200),
        (None, 8, WorkLeft(3, 3, 1e6), 3),
        (None, 8, WorkLeft(sys.maxsize, 1, 1e6), 8),  # one tree
        (50, 0, WorkLeft(1000, 1000, 0.0), 50),
        (50, 100, WorkLeft(2, 2, 1e6), 2),
    ],
)
def test_the_number_of_actors_asked_for(size, cpus, work, wanted):
    assert Demand(size).update(0.0, cpus, work) == wanted


def test_demand_outlasts_the_gaps_of_a_search_but_not_its_end():
    demand, much, little = Demand(None), WorkLeft(100, 100, 1.0), WorkLeft(1, 1, 0.0)
    assert {demand.update(tick / 10, 8, little if tick % 5 else much) for tick in range(200)} == {8}
    later = [demand.update(20 + tick * HOLD_SECONDS / 10, 8, little) for tick in range(25)]
    assert (later[0], later[-1]) == (8, 1)
