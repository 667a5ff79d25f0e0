"""Several objectives: how they are asked for, and what a run makes of them."""

import numpy as np
import pytest
from support import HERE, quick, write

from orchestrator import ExperimentError
from orchestrator.features.pareto import Pareto
from orchestrator.store.folder import Folder

MODEL = """
def shop(rng, staff: int = 1, waste: float = 0.0):
    wait = 12 / staff + waste + rng.normal(0, 0.1 * staff) + 5 * rng.random()
    return {"cost": 10 * staff, "wait": wait, "served": 50 - wait, "waits": [wait - 1, wait + 1]}
"""
SHOP = "shop.py:shop"
GRID = {"staff": [1, 2, 3], "waste": [0, 1]}


@pytest.fixture(autouse=True)
def shop(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("shop.py", MODEL)


def front_of(results):
    rows = results.pareto[results.pareto["status"] == "front"]
    return list(zip(rows["params.staff"], rows["params.waste"], strict=True))


def test_the_table_the_metrics_and_the_plot():
    results = quick(SHOP, grid=GRID, objective=["cost", {"output": "served", "goal": "max"}])
    table = results.pareto
    assert front_of(results) == [(1, 0), (2, 0), (3, 0)]
    assert table["status"].tolist()[3:] == ["dominated"] * 3
    assert table["dominated_by"].tolist()[3:] == table["point"].tolist()[:3]
    summary = results.summary[results.summary["output"] == "served"].set_index("point").loc[table["point"]]
    for key in ("mean", "ci_low", "ci_high", "n"):
        np.testing.assert_allclose(table[f"served.{key}"], summary[key])
    metrics = Pareto().tracked(Folder(results.folder)).metrics
    assert metrics == {"pareto.front": 3, "pareto.inseparable": 0, "pareto.dominated": 3}
    (axes,) = results.plot("pareto").axes
    assert "2, 0" in [text.get_text() for text in axes.texts]
    with pytest.raises(ExperimentError, match=r"results\.pareto"):
        _ = results.best


@pytest.mark.parametrize(
    "written",
    [
        "cost,wait",
        "[cost,{output:served,goal:max}]",
        "10 * staff,quantile(waits, 0.5)",
        "[staff,'max(waits)']",
    ],
)
def test_the_command_line(cli, written):
    reply = cli("run", f"model={SHOP}", "params.staff=1,2", "params.waste=0,1", f"objective={written}", *HERE)
    assert reply.status == 0, reply.err
    assert "2 of 4 designs. The others: 2 dominated." in reply.out
    assert ("as exact" in reply.out) == ("cost" in written)


def test_objectives_change_on_a_finished_run(cli):
    write("e.yaml", f"model: {SHOP}\ngrid: {GRID}\nobjective: [cost, {{output: wait, goal: max}}]\noutput: out")
    assert "low cost and high wait: 1 of 6" in cli("run", "e.yaml", *HERE).out
    entries = Folder("out").entries
    assert "low cost, low wait and low waste: 3 of 6" in cli("run", "e.yaml", "objective=cost,wait,waste", *HERE).out
    assert "low cost, low wait and low waste: 3 of 6" in cli("resume", "out").out
    assert Folder("out").entries == entries


def test_unequal_replications_without_common_random_numbers():
    precision = {"output": "wait", "relative": 0.012, "min_replications": 50}
    results = quick(SHOP, grid=GRID, objective=["cost", "wait"], precision=precision, common_random_numbers=False)
    assert results.pareto["wait.n"].nunique() > 1
    assert results.pareto["status"].tolist() == ["front"] * 3 + ["dominated"] * 3


def test_infeasible_designs_are_left_out():
    keys = {"grid": GRID, "objective": ["cost", "wait"]}
    results = quick(SHOP, **keys, constraints=["wait <= 12"])
    assert front_of(results) == [(2, 0), (3, 0)]
    assert len(results.pareto) == 4 and results.pareto["feasible"].all()
    results = quick(SHOP, **keys, constraints=["wait <= 0"])
    assert results.pareto.empty and "pareto" not in results.plots()


def test_a_list_of_one_is_a_single_objective():
    results = quick(SHOP, grid=GRID, objective=[{"output": "served", "goal": "max"}], search="select")
    assert results.best["params.staff"][0] == 3
    with pytest.raises(ExperimentError, match="several objectives"):
        _ = results.pareto


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"objective": []}, "empty list"),
        ({"objective": ["cost", "cost"]}, "cost twice"),
        ({"objective": ["cost", 3]}, "Each objective"),
        ({"objective": ["cost", {"wait": "max"}]}, "Each objective"),
        ({"objective": ["cost", {"output": "wait", "goal": "most"}]}, "min or max"),
        ({"objective": ["cost", "wait"], "search": "select"}, "drop search"),
        ({"objective": ["cost", "wait"], "sensitivity": "waste"}, "parts of one answer"),
        ({"objective": ["cost", "wiat"]}, "wait"),
        ({"objective": ["cost", "wait +"]}, r"wait \+"),
    ],
)
def test_mistakes_are_reported_before_the_sweep(keys, message, tmp_path):
    with pytest.raises(ExperimentError, match=message):
        quick(SHOP, grid=GRID, output="out", **keys)
    assert not (tmp_path / "out" / "manifest.json").exists() or Folder("out").coverage["replicate"].count < 100


def test_each_engine_has_its_own_front_and_an_exact_one_leaves_no_doubt():
    """The mean of `ones` is 4 p, so a design that costs more for less is dominated."""
    objective = ["abs(p - 0.5)", {"output": "ones", "goal": "max"}]
    keys = {"horizon": 4, "grid": {"p": [0.2, 0.5, 0.7]}, "replications": 200}
    table = quick("pascal", engine=["merge", "replicate"], objective=objective, **keys).pareto
    assert table["engine"].tolist() == ["merge"] * 3 + ["replicate"] * 3
    assert table["params.p"].tolist() == [0.5, 0.7, 0.2] * 2
    assert table["status"].tolist() == ["front", "front", "dominated"] * 2
    np.testing.assert_allclose(table["ones.ci_high"][:3], [2, 2.8, 0.8])
