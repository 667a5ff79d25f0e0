"""Logging to a real MLflow server, through a proxy that fails as real ones do. All credentials are made up."""

import base64
import itertools
import os
import socket
import subprocess
import sys
import urllib.request
from contextlib import suppress
from pathlib import Path

import pytest
from mlflow_proxy import Fault, Proxy
from support import quick, wait_until, write

from orchestrator.common.processes import end_processes
from orchestrator.store.folder import Folder
from orchestrator.tracking.tracker import QUIET

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:All replications are identical")]

MODEL = "def model(rng, size: int = 1):\n    return {'x': size}"
RUN = ("run", "model=m.py:model", "params.size=1,2", "replications=2", "workers=0", "compile=false", "output=out")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    home = tmp_path_factory.mktemp("server")
    command = [sys.executable, "-m", "mlflow", "server", "--backend-store-uri", f"sqlite:///{home}/server.db"]
    environment = {**os.environ, **QUIET, "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    with (home / "log").open("w") as log:
        options = ["--port", str(port), "--workers", "1"]
        process = subprocess.Popen([*command, *options], cwd=home, env=environment, stdout=log, stderr=log)

    def is_up():
        with suppress(OSError), urllib.request.urlopen(f"http://127.0.0.1:{port}/health", timeout=5):
            return True

    try:
        wait_until(is_up, 150)
        yield port
    finally:
        end_processes([process.pid])


@pytest.fixture
def proxy(server):
    write("m.py", MODEL)
    with Proxy(server) as proxy:
        yield proxy
        proxy.shutdown()


@pytest.fixture
def logged(server):
    """Gives the status and the mean of each of the folder's runs, by its place."""
    from mlflow import MlflowClient

    client = MlflowClient(f"http://127.0.0.1:{server}")

    def look():
        query = f"tags.`orchestrator.id` = '{Folder('out').manifest['id']}'"
        runs = client.search_runs([each.experiment_id for each in client.search_experiments()], query)
        places = [run.data.tags["orchestrator.place"].split()[0] for run in runs]
        assert len(set(places)) == len(places), "a run is duplicated"
        return {
            place: (run.info.status, None if place == "parent" else run.data.metrics.get("x.mean"))
            for place, run in zip(places, runs, strict=True)
        }

    return look


WHOLE = {"parent": ("FINISHED", None), "0": ("FINISHED", 1), "1": ("FINISHED", 2)}


def unlogged(uri=None):
    quick("m.py:model", grid={"size": [1, 2]}, replications=2, output="out", tracking={"enabled": False, "uri": uri})


def basic(pair):
    return "Basic " + base64.b64encode(pair.encode()).decode()


def test_passing_failures_are_retried_without_duplicates(cli, proxy, logged):
    proxy.inject(
        get_by_name=[Fault(429, retry_after=2), Fault(delay=6)],
        experiments__create=[Fault(502, is_done=True)],
        runs__create=[Fault(429), Fault(503, is_done=True), Fault(500), Fault(0, is_done=True)],
        log_batch=[Fault(0), Fault(504, is_done=True)],
        runs__update=[Fault(429), Fault(503)],
        **{"config.yaml": [Fault(503)]},
    )
    reply = cli(*RUN, "report=false", f"tracking.uri={proxy.uri}", "tracking.experiment=retried")
    assert (reply.status, "MLflow" in reply.err) == (0, False), reply.err
    assert logged() == WHOLE
    first, second, *_ = proxy.times("get-by-name")
    assert second - first >= 2
    assert [each.body for each in proxy.seen if "config.yaml" in each.path] == [
        Path("out/config.yaml").read_bytes()
    ] * 2


def test_lasting_failures_cost_no_metrics_and_leave_no_run_running(cli, proxy, logged):
    unlogged(proxy.uri)
    proxy.inject(log_batch=[Fault(429, retry_after=3600)])
    reply = cli("track", "out")
    assert (reply.status, "429" in reply.err, "3,600 s" in reply.err) == (1, True, True), reply.err
    assert {status for status, _ in logged().values()} == {"FAILED"}

    proxy.inject(**{"summary.csv": [Fault(413)], "summary.parquet": [Fault(500)] * 9, "config.yaml": [Fault(403)]})
    reply = cli("track", "out")
    assert reply.status == 0
    assert "Warning: MLflow has the metrics, but did not take config.yaml, summary.csv, summary.parquet (" in reply.err
    assert logged() == WHOLE
    assert proxy.times("performance.parquet")


def test_the_users_own_limits_hold(cli, proxy, logged, monkeypatch):
    unlogged(proxy.uri)
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "1")
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_TIMEOUT", "2")
    monkeypatch.setenv("MLFLOW_HTTP_RESPECT_RETRY_AFTER_HEADER", "false")
    proxy.inject(get_by_name=[Fault(429, retry_after=3600), Fault(delay=4)])
    assert "did not answer in 2 s" in cli("track", "out").err
    assert len(proxy.times("get-by-name")) == 2

    # The server makes this run only after it has been looked for, and made again.
    creations, updates = itertools.count(), itertools.count()

    def late(seen):
        if "runs/create" in seen.path and next(creations) == 0:
            return Fault(delay=3.5)
        return Fault(delay=1) if "runs/update" in seen.path and next(updates) < 3 else None

    proxy.fault = late
    assert cli("track", "out").status == 0
    assert logged() == WHOLE


def test_credentials_are_used_and_never_kept(cli, proxy, logged, monkeypatch):
    password = "s3cret/@#?%41"
    sent = basic("ann:s3cret/@#?A")
    proxy.fault = lambda seen: None if seen.authorization in (sent, "Bearer s3cret") else Fault(401)
    replies = [cli(*RUN, f"tracking.uri=http://ann:{password}@{proxy.address}")]
    assert logged() == WHOLE
    assert {each.authorization for each in proxy.seen} == {sent}
    assert proxy.times("report.html")

    # As version 0.1.0 stored it.
    config = Path("out/config.yaml")
    config.write_text(config.read_text().replace(proxy.uri, f"http://ann:***@{proxy.address}"))
    before = len(proxy.seen)
    for command in (["track", "out"], ["resume", "out", "report=false"]):
        replies.append(cli(*command))
        assert "Credentials are never stored: give them in tracking.uri=" in replies[-1].err
    assert {each.authorization for each in proxy.seen[before:]} == {None}

    for uri in (f"http://s3cret@{proxy.address}", f"{proxy.uri}?token=s3cret"):
        replies.append(cli("track", "out", f"tracking.uri={uri}"))
        assert replies[-1].status == 0, replies[-1].err
    replies.append(cli("track", "out", "tracking.uri=nothing://ann:s3cret/s3cret@127.0.0.1?password=s3cret"))
    assert replies[-1].status == 1

    monkeypatch.setenv("MLFLOW_TRACKING_TOKEN", "s3cret")
    before = len(proxy.seen)
    for status, command in [(2, ["track", "out"]), (0, ["resume", "out", "replications=3", "report=false"])]:
        replies.append(reply := cli(*command))
        assert (reply.status, f"tracking.uri={proxy.uri} or MLFLOW_TRACKING_URI" in reply.err) == (status, True)
    assert cli("ui", "out").status == 0
    assert len(proxy.seen) == before
    monkeypatch.setenv("MLFLOW_TRACKING_URI", proxy.uri)
    replies.append(cli("resume", "out", "report=false"))
    assert {each.authorization for each in proxy.seen[before:]} == {"Bearer s3cret"}

    assert "s3cret" not in repr(replies)
    assert not [each.path for each in proxy.seen if b"s3cret" in each.body + each.path.encode()]
    assert not [path for path in Path("out").rglob("*") if path.is_file() and b"s3cret" in path.read_bytes()]


def test_databricks_gets_an_absolute_experiment_name():
    from orchestrator.tracking.server_client import experiment_name

    assert experiment_name("databricks", "bank/day") == "/Shared/bank_day"
    assert experiment_name("databricks://profile", "/Users/ann/bank") == "/Users/ann/bank"
    assert experiment_name("http://127.0.0.1", "bank") == "bank"
