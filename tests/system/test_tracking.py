"""Real MLflow, in SQLite and behind its server."""

import math
import os
import socket
import urllib.request
from pathlib import Path

import pytest
from support import quick, row, start, write

from orchestrator import load

pytestmark = pytest.mark.slow

AWKWARD = """
def model(rng, size: int = 1, text: str = ""):
    wait = rng.random() * size
    return {"wait (min)": wait, "wait [min]": -wait, "P(wait>5)": wait > 5,
            "nan": float("nan"), "inf": float("inf"), "by hour": [wait, 2 * wait]}
"""


def client(path="results/mlflow.db"):
    from mlflow import MlflowClient

    return MlflowClient(f"sqlite:///{Path(path).absolute()}")


def runs(name, store=None):
    store = store or client()
    found = store.search_runs([store.get_experiment_by_name(name).experiment_id])
    children = {run.info.run_name: run for run in found if "mlflow.parentRunId" in run.data.tags}
    parents = [run for run in found if "mlflow.parentRunId" not in run.data.tags]
    assert len(children) + len(parents) == len(found)
    return parents, children


def test_engines_their_work_and_the_ui():
    results = quick(experiment="pascal", engine=["baseline", "tree", "merge"], horizon=8, tracking=True)
    (parent,), children = runs("pascal")
    for work in results.performance.itertuples():
        metrics = children[work.engine].data.metrics
        assert (metrics["ones.mean"], metrics["transitions"], metrics["speedup"]) == (4, work.transitions, work.speedup)
        assert parent.data.metrics[f"{work.engine}.compute_s"] == work.compute_s
        assert children[work.engine].data.tags["mlflow.parentRunId"] == parent.info.run_id
    assert {"config.yaml", "summary.csv", "distribution"} <= {
        each.path for each in client().list_artifacts(parent.info.run_id)
    }

    server = start("ui", "--no-browser")
    try:
        link = server.stdout.readline().strip()
        assert link.endswith(
            f"/#/experiments/{parent.info.experiment_id}/runs?workflowType=machine_learning&viewStateShareKey=latest"
        )
        address = link.partition("/#")[0]
        assert b"<html" in urllib.request.urlopen(address).read()
        quick(experiment="pascal", horizon=2, tracking={"uri": address, "experiment": "remote"})
        assert runs("remote")[1]["merge"].data.metrics["ones.mean"] == 1
    finally:
        server.terminate()
        server.communicate(timeout=30)
    assert server.returncode == 130


@pytest.mark.filterwarnings("ignore:Some values")
def test_awkward_names_extension_and_a_deleted_experiment(cli):
    write("m.py", AWKWARD)
    config = {"params": {"text": "x" * 9000}, "output": "out", "tracking": {"max_runs": 3}}
    quick("m.py:model", grid={"size": [1, 2]}, replications=5, **config)
    results = quick("m.py:model", grid={"size": [1, 2, 3, 4]}, replications=9, **config)
    (parent,), children = runs("model")
    assert sorted(children) == ["size=1", "size=2", "size=3"]
    metrics, expected = children["size=2"].data.metrics, row(results, "wait (min)", size=2)
    assert (metrics["wait min.mean"], metrics["wait min.ci_low"]) == (expected["mean"], expected["ci_low"])
    assert row(results, "wait [min]", size=2)["mean"] in metrics.values()
    assert (metrics["P wait gt 5.mean"], metrics["replications"], math.isnan(metrics["inf.mean"])) == (0, 9, True)
    history = client().get_metric_history(children["size=2"].info.run_id, "by hour.series")
    assert [(each.step, each.value) for each in history] == [(0, expected["mean"]), (1, 2 * expected["mean"])]
    assert set(results.replications["outputs.inf"]) == {math.inf}
    assert results.summary["params.text"][0].startswith("x" * 40 + "... #")

    client().delete_experiment(parent.info.experiment_id)
    assert cli("track", "out").status == 0
    assert len(runs("model (2)")[1]) == 3


@pytest.mark.parametrize("server", ["is down", "hangs"])
def test_a_broken_server_costs_no_results(cli, server):
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        if server == "hangs":
            listener.listen()
        with pytest.warns(UserWarning, match="orchestrate track"):
            quick(experiment="pascal", output="out", tracking={"uri": f"http://127.0.0.1:{listener.getsockname()[1]}"})
    assert row(load("out"), "ones")["mean"] == 10
    if server == "is down":
        assert cli("track", "out", "tracking.uri=null").status == 0
        assert runs("pascal")[1]["merge"].data.metrics["ones.mean"] == 10


def test_two_runs_create_one_store_at_once_in_an_odd_folder(monkeypatch):
    os.mkdir("what? 100%20")
    monkeypatch.chdir("what? 100%20")
    processes = [start("run", "experiment=pascal", "compile=false") for _ in range(2)]
    assert [process.communicate(timeout=120)[1] for process in processes] == ["1 point to solve\n"] * 2
    os.rename("results", "../results")
    monkeypatch.chdir("..")
    assert len(client().search_runs([client().get_experiment_by_name("pascal").experiment_id])) == 4
