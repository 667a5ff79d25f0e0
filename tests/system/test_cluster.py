"""A real cluster of two nodes on this machine."""

import http.server
import json
import os
import socket
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from support import after_size, assert_same, orchestrate, quick, start, wait_until, write

from orchestrator import load
from orchestrator.common.processes import end_processes

pytestmark = pytest.mark.slow

# The API server is skipped, as in the product, because it would probe cloud metadata addresses.
CLUSTER = """
import os, sys, tempfile, shutil
os.environ["RAY_TMPDIR"] = scratch = tempfile.mkdtemp(dir="/tmp")
from ray._private.node import Node
from ray.cluster_utils import Cluster
Node.start_api_server = lambda *_, **__: None
health = {"health_check_initial_delay_ms": 0, "health_check_period_ms": 500, "health_check_failure_threshold": 4}
head = {"num_cpus": 1, "include_dashboard": False, "_system_config": health}
cluster = Cluster(initialize_head=True, head_node_args=head)
print(cluster.address, flush=True)
for line in sys.stdin:
    if line.strip() == "add":
        node = cluster.add_node(num_cpus=1)
    else:
        cluster.remove_node(node, allow_graceful=False)
    print("done", flush=True)
cluster.shutdown()
shutil.rmtree(scratch, ignore_errors=True)
"""
MODEL = """
import os, time
def model(rng, marks: str = ""):
    import helper
    if marks:
        import json, ray
        seen = [os.getcwd(), sorted(os.listdir())]
        with open(os.path.join(marks, ray.get_runtime_context().get_node_id()), "w") as file:
            json.dump(seen, file)
        time.sleep(0.2 * os.path.exists(marks + "/../slow"))
    return rng.random() * helper.SCALE * float(open("data/rate.txt").read())
"""


@pytest.fixture(scope="module")
def cluster():
    settings = {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "disabled:",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": os.urandom(16).hex(),
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in settings.items():
            patch.setenv(name, value)
        head = subprocess.Popen(
            [sys.executable, "-c", CLUSTER], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, cwd="/"
        )

        def order(command):
            print(command, file=head.stdin, flush=True)
            assert head.stdout.readline() == "done\n"

        try:
            yield head.stdout.readline().strip(), order
            head.communicate(timeout=60)
        finally:
            end_processes([head.pid] if head.poll() is None else [])


def test_a_node_joins_and_is_lost_mid_run(cluster, tmp_path, monkeypatch):
    address, order = cluster
    write("models/m.py", MODEL)
    write("models/helper.py", "SCALE = 3")
    for name, text in {"data/rate.txt": "2", ".gitignore": "data", "env/pyvenv.cfg": ""}.items():
        write(f"project/{name}", text)
    write("slow", "")
    (marks := tmp_path / "marks").mkdir()
    monkeypatch.chdir("project")
    expected = quick("../models/m.py:model", replications=1000, output="earlier")
    monkeypatch.setenv("RAY_ADDRESS", address)
    process = start(
        "run",
        "model=../models/m.py:model",
        f"params.marks={marks}",
        "replications=1000",
        "cluster=auto",
        "tracking=false",
        "output=out",
    )
    wait_until(lambda: len(list(marks.iterdir())) == 1 or process.poll())
    order("add")
    wait_until(lambda: len(list(marks.iterdir())) == 2 or process.poll())
    order("remove")
    (tmp_path / "slow").unlink()
    _, errors = process.communicate(timeout=120)
    assert (process.returncode, "worker died" in errors) == (0, True), errors
    assert load("out").replications["outputs.value"].equals(expected.replications["outputs.value"])
    folder, listing = json.loads(max(marks.iterdir(), key=os.path.getmtime).read_text())
    assert (folder != os.getcwd(), listing) == (True, ["data"])


def test_a_package_missing_on_a_node_is_named(cluster, tmp_path, monkeypatch):
    write("installed/only_here.py", "")
    write("project/m.py", "import only_here\ndef model(): return 1")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "installed"))
    reply = orchestrate("run", "model=m.py:model", f"cluster={cluster[0]}", "tracking=false", cwd="project")
    assert (reply.status, len(after_size(reply.err))) == (2, 1)
    assert "No module named 'only_here'" in reply.err


def test_a_step_model_on_the_cluster(cluster):
    arguments = "experiment=pascal", "engine=merge,replicate", "tracking=false"
    assert orchestrate("run", *arguments, f"cluster={cluster[0]}", "output=out").status == 0
    assert_same(load("out"), quick(experiment="pascal", engine=["merge", "replicate"]))


def test_an_unreachable_address(cli):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        reply = cli("run", "experiment=pascal", f"cluster=127.0.0.1:{unused.getsockname()[1]}", "tracking=false")
    assert (reply.status, "Cannot reach" in reply.err, Path("results").exists()) == (2, True, False)


HELD = """
import os, time
def model(rng, marks: str):
    with open(os.path.join(marks, "draft"), "w") as file:
        file.write(f"{os.getpid()} {os.getcwd()}")
    os.rename(os.path.join(marks, "draft"), os.path.join(marks, "actor"))
    while not os.path.exists(os.path.join(marks, "go")):
        time.sleep(0.05)
    return float(open("data/rate.txt").read())
"""


@pytest.mark.parametrize("killed", ["actor", "driver"])
def test_shipped_files_are_private_and_are_removed(cluster, killed, tmp_path, monkeypatch):
    write("project/m.py", HELD)
    write("project/data/rate.txt", "2").chmod(0o666)
    write("project/program", "").chmod(0o755)
    monkeypatch.chdir("project")
    mark = tmp_path / "actor"
    arguments = f"params.marks={tmp_path}", "replications=2", "workers=1", "tracking=false", "isolate=false"
    process = start("run", "model=m.py:model", f"cluster={cluster[0]}", *arguments)
    try:
        actor, folder = wait_until(lambda: mark.exists() and mark.read_text()).split(" ", 1)
        copy = next(each for each in Path(folder).parents if each.name.startswith("shipment-"))
        modes = {path: path.stat().st_mode & 0o777 for path in (copy, *copy.rglob("*"))}
        assert Path(folder, "data", "rate.txt") in modes
        assert modes == {path: 0o700 if path.is_dir() or path.name == "program" else 0o600 for path in modes}
        if killed == "actor":
            end_processes([int(actor)])
            (tmp_path / "go").touch()
            assert process.communicate(timeout=90)[0].count("raylet") == 0
            assert process.returncode == 0
    finally:
        process.kill()
        process.communicate()
    wait_until(lambda: not list(copy.parent.glob("shipment-*")), seconds=30)


CONNECTED = """
import socket, sys, ray
from orchestrator import ExperimentError, run

ray.init(address=sys.argv[1], logging_level="ERROR")
port = int(sys.argv[1].rpartition(":")[2])
for cluster in (f"127.0.0.1:{port - 1}", f"localhost:{port}"):
    try:
        print(len(run(lambda: 1, cluster=cluster, replications=3, tracking=False, report=False).replications))
    except ExperimentError as error:
        print(error)
print(ray.is_initialized())
"""


def test_the_callers_connection_must_be_to_the_cluster_that_is_asked_for(cluster):
    done = subprocess.run([sys.executable, "-c", CONNECTED, cluster[0]], capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    refusal, *rest = done.stdout.splitlines()
    assert f"already connected to Ray at {cluster[0]}" in refusal
    assert rest == ["3", "True"]


def test_a_port_that_is_not_a_heads(cli):
    with http.server.HTTPServer(("127.0.0.1", 0), http.server.BaseHTTPRequestHandler) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        reply = cli("run", "experiment=pascal", f"cluster=127.0.0.1:{server.server_port}", "tracking=false")
    assert (reply.status, "does not answer as a head does" in reply.err) == (2, True)
