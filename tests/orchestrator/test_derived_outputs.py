"""The key `outputs`: choosing and defining outputs, against NumPy on what the model returned."""

import dataclasses
import re

import numpy as np
import pandas as pd
import pytest

from engines import StepModel
from orchestrator import ExperimentError, load, run
from orchestrator.cli import main
from orchestrator.store.folder import Folder
from orchestrator.summary import estimates, on_workers

HERE = {"workers": 0, "report": False, "tracking": False}
QUIET = ["workers=0", "report=false", "tracking=false"]
CLINIC = """
FEE = 7

def clinic(rng, doctors: int = 2, rule: str = "fifo"):
    with open("calls.log", "a") as log:
        log.write("x")
    waits = rng.exponential(10 / doctors, 5 + rng.poisson(20))
    return {"waits": list(waits), "cost": 100 * doctors + rng.normal(), "gave_up": rng.random() < 0.3}
"""


@dataclasses.dataclass
class Staff:
    nurses: int = 3


def ward(rng, doctors: int = 2, staff: Staff = Staff(), rule: str = "fifo", rates=(1.0, 2.5)):  # noqa: B008
    count = rng.poisson(3)
    waits = rng.exponential(10 / doctors, count)
    times = np.cumsum(rng.exponential(1, 6))
    return {
        "waits": list(waits),
        "patients": [{"wait": wait, "kind": "urgent" if wait > 4 else "routine"} for wait in waits],
        "queue": pd.Series(rng.integers(0, 5, 6), times),
        "cost": rng.normal(100),
        "wait (min)": rng.random(),
        "by": {"day": {1: 2.0}, "yield": 4.0},
        "mood": "calm" if count < 3 else "busy",
    }


def cost_only(rng, doctors: int = 2):
    return {"cost": (doctors - 3) ** 2 + rng.normal(0, 0.1), "waits": rng.exponential(6 / doctors, 30)}


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "clinic.py").write_text(CLINIC)


def calls():
    with open("calls.log") as log:
        return len(log.read())


def shown(results):
    return results.summary["output"].unique().tolist()


def or_missing(function, least=1):
    return lambda r: function(r) if len(r.waits) >= least else np.nan


EXPECTED = {
    "mean(waits)": or_missing(lambda r: r.waits.mean()),
    "mean(patients.wait)": or_missing(lambda r: r.waits.mean()),
    "sum(waits)": lambda r: r.waits.sum(),
    "count(waits) + count(patients) + len(patients.kind)": lambda r: 3 * len(r.waits),
    "count(waits > 4)": lambda r: (r.waits > 4).sum(),
    "mean(2 < waits <= 4 * doctors)": or_missing(lambda r: ((r.waits > 2) & (r.waits <= 4 * r.doctors)).mean()),
    "max(waits) - min(waits)": or_missing(lambda r: np.ptp(r.waits)),
    "sd(waits)": or_missing(lambda r: r.waits.std(ddof=1), 2),
    "median(waits)": or_missing(lambda r: np.quantile(r.waits, 0.5, method="inverted_cdf")),
    "quantile(waits, 0.8)": or_missing(lambda r: np.quantile(r.waits, 0.8, method="inverted_cdf")),
    "last(waits) - waits[0]": or_missing(lambda r: r.waits[-1] - r.waits[0]),
    "sum(max(waits - 3, 0))": lambda r: np.maximum(r.waits - 3, 0).sum(),
    "sum(patients.wait[patients.kind == 'urgent'])": lambda r: r.waits[r.waits > 4].sum(),
    "mean(abs(waits - mean(waits)))": or_missing(lambda r: abs(r.waits - r.waits.mean()).mean()),
    "time_mean(queue)": lambda r: np.average(r.queue.to_numpy()[:-1], weights=np.diff(r.queue.index)),
    "time_mean(queue, 99)": lambda r: np.average(r.queue, weights=np.diff([*r.queue.index, 99])),
    "cost / count(waits)": or_missing(lambda r: r.cost / len(r.waits)),
    "mean(waits) > 3": or_missing(lambda r: r.waits.mean() > 3),
    "mean(waits) if count(waits) else 0": lambda r: r.waits.mean() if len(r.waits) else 0,
    "`wait (min)` * by.yield + by.day.1": lambda r: r.odd * 4 + 2,
    "sqrt(cost) + log(doctors) * staff.nurses": lambda r: np.sqrt(r.cost) + np.log(r.doctors) * 3,
    "rates[1] + sum(rates) + (rule == 'fifo')": lambda r: 7,
    "mood == 'calm'": lambda r: len(r.waits) < 3,
    "mean(waits + queue)": lambda r: np.nan,
}


@pytest.mark.filterwarnings("ignore")
def test_every_kind_of_expression_agrees_with_numpy_in_every_replication():
    outputs = {f"x{place}": text for place, text in enumerate(EXPECTED)}
    results = run(ward, grid={"doctors": [1, 3]}, replications=40, outputs=outputs, **HERE)
    assert shown(results) == list(outputs)
    assert results.summary["time"].isna().all()
    waits, queues = results.series("waits"), results.series("queue")
    for _, row in results.replications.iterrows():
        own = f"point == {row['point']} and replication == {row['replication']}"
        returned = pd.Series(
            {
                "waits": waits.query(own)["value"].to_numpy(),
                "queue": queues.query(own).set_index("time")["value"],
                "cost": row["outputs.cost"],
                "odd": row["outputs.wait (min)"],
                "doctors": row["params.doctors"],
            }
        )
        for name, text in outputs.items():
            assert row[f"outputs.{name}"] == pytest.approx(float(EXPECTED[text](returned)), nan_ok=True), text
    empty = 40 - waits.query("point == 0")["replication"].nunique()
    assert results.summary["n_missing"][0] == empty > 0


def test_a_list_chooses_and_orders_and_a_name_may_be_defined_by_its_own_output():
    chosen = run(ward, replications=3, outputs=["wait (min)", "by", "queue", "cost"], **HERE)
    assert shown(chosen) == ["wait (min)", "by.day.1", "by.yield", "queue", "cost"]
    outputs = {"twice": "2 * waits", "waits": "mean(waits)", "top": "max(waits)", "cost": "cost + 1000"}
    means = run(cost_only, replications=5, outputs=outputs, **HERE).summary.set_index("output")["mean"]
    assert means["twice"] == pytest.approx(2 * means["waits"])
    assert means["top"] > 2 * means["waits"]
    assert means["cost"] == pytest.approx(1001, abs=0.3)


@pytest.mark.parametrize(
    ("outputs", "message", "most_calls"),
    [
        ({"x": "mean(waits"}, "brackets do not match", 0),
        ({"x": "meen(waits)"}, "Did you mean 'mean'", 0),
        ({"x": "quantile(waits, 95)"}, "Write 0.95", 0),
        ({"x": "__import__('os').getcwd()"}, "no expression", 0),
        ({"x": "cost ** 9 ** 9"}, "exponent", 0),
        ({"x": "cost" + " + 1" * 200}, "steps deep", 0),
        ({"x": "y + 1", "y": "x"}, "defined by one another", 0),
        ([], "list of names", 0),
        ({"x": "waits + 1"}, "as in mean(waits)", 2),
        ({"doctors": "cost", "x": "doctors + 1"}, "both an output and a parameter", 2),
        ({"x": "mean(wait)"}, "Did you mean 'waits'", 16),
        ({"x": "cost * docters"}, "Did you mean 'doctors'", 16),
        ({"x": "quantile(cost, 0.9)"}, "'cost' is one value", 16),
        ({"x": "cost * rule"}, "'rule' is text", 16),
        (["cots"], "Did you mean 'cost'", 16),
    ],
)
def test_a_mistake_is_reported_before_the_sweep(tmp_path, outputs, message, most_calls):
    (tmp_path / "calls.log").touch()
    with pytest.raises(ExperimentError, match=re.escape(message)):
        run("clinic.py:clinic", grid={"doctors": [1, 2]}, replications=500, outputs=outputs, **HERE)
    assert calls() <= most_calls + 3 * bool(most_calls)  # The check against a fresh process repeats a few.


def test_a_column_is_not_taken_for_a_rare_output_and_a_table_can_be_weighted_by_time():
    def logged(rng):
        return {"log": pd.DataFrame({"time": [2, 0, 3], "queue": [4, 1, 0], "took": pd.to_timedelta([1, 2, 3], "m")})}

    with pytest.raises(ExperimentError, match=r"Did you mean 'log\.queue'"):
        run(logged, replications=2, outputs={"queue": "mean(queue)"}, **HERE)
    outputs = {"queue": "time_mean(log.queue, log.time, 4)", "took": "max(log.took)"}
    assert run(logged, replications=1, outputs=outputs, **HERE).summary["mean"].tolist() == [1.5, 180]


def rarely(rng, size: int = 1):
    seldom = {"spill": 3.0, f"over{size}": 2.0} if rng.random() < 0.02 else {}
    return {"x": 1.0, "late": [], **seldom}


@pytest.mark.filterwarnings("ignore")
def test_an_output_that_few_replications_return_is_missing_in_the_others():
    outputs = {"y": "outputs.over1 + spill - 1", "n": "count(late)", "m": "mean(late.wait)"}
    summary = run(rarely, replications=400, outputs=outputs, **HERE).summary.set_index("output")
    assert summary["mean"]["y"] == 4 and 0 < summary["n"]["y"] == 400 - summary["n_missing"]["y"] < 30
    assert (summary["mean"]["n"], summary["n"]["n"], summary["n_missing"]["m"]) == (0, 400, 400)


def test_a_model_that_always_fails_is_reported_as_without_outputs():
    def broken(rng):
        raise ValueError("no luck")

    with pytest.raises(ExperimentError, match="no luck"):
        run(broken, replications=1, outputs=["x"], **HERE)


def test_outputs_change_on_a_finished_run_without_simulating(capsys):
    command = ["run", "model=clinic.py:clinic", "params.doctors=1,2", "replications=12", "output=out", *QUIET]
    command += ["compare_to.doctors=1"]
    assert main(command) == 0
    assert "outputs.average=mean(waits)" in capsys.readouterr().err
    before = calls()
    assert main([*command, "outputs.p95=quantile(waits, 0.95)", "outputs.bill=cost + FEE * doctors"]) == 0
    assert shown(load("out")) == ["p95", "bill"]
    assert load("out").differences.set_index("output")["mean"]["bill"] == pytest.approx(107)
    assert main(["resume", "out", "outputs=[bill,gave_up]", "outputs.late=mean(waits>=20)"]) == 0
    assert pd.read_csv("out/summary.csv")["output"].unique().tolist() == ["bill", "gave_up", "late"]
    assert main(["resume", "out", "outputs.x=mean(wats)"]) == 2
    assert shown(load("out")) == ["bill", "gave_up", "late"]
    assert calls() == before
    capsys.readouterr()
    assert main(["replay", "out", "point=1", "replication=3"]) == 0
    assert repr(float(load("out").replications["outputs.bill"][15])) in capsys.readouterr().out
    assert main(["resume", "out", "outputs=null"]) == 0
    assert shown(load("out")) == ["cost", "gave_up", "waits"]


@pytest.mark.parametrize(
    "written",
    [
        "\n  p: quantile(waits, 0.9)\n  c: clip(cost, 0, 1)\n  cost:",
        " {p: quantile(waits, 0.9), c: clip(cost,0,1), cost}",
    ],
)
def test_yaml_keeps_an_expression_whole(tmp_path, written):
    (tmp_path / "e.yaml").write_text(f"model: clinic.py:clinic\nreplications: 3\noutputs:{written}\n")
    results = run("e.yaml", **HERE)
    assert shown(results) == ["p", "c", "cost"]
    assert results.summary["mean"][1] == 1


def test_questions_take_derived_outputs_and_expressions():
    grid, outputs = {"doctors": [1, 2, 3, 4]}, {"wait": "mean(waits)"}
    precise = run(cost_only, outputs=outputs, precision={"absolute": 0.08}, replications=10, **HERE)
    assert precise.summary["ci_high"][0] - precise.summary["mean"][0] <= 0.08
    assert precise.summary["mean"][0] == pytest.approx(3, abs=0.2)
    for objective, best in [("wait", 4), ("cost", 3), ("abs(wait - 3)", 2), ("doctors", 1)]:
        found = run(cost_only, grid=grid, outputs=outputs, objective=objective, search="select", **HERE)
        assert found.best["params.doctors"][0] == best
        assert shown(found) == (["wait"] if objective in ("wait", "doctors") else ["wait", objective])
    assert main(["run", "model=clinic.py:clinic", "params.doctors=1,2", "objective=abs(mean(waits)-5)",
                 "search=select", "output=fit", *QUIET]) == 0  # fmt: skip
    assert shown(load("fit")) == ["cost", "gave_up", "abs(mean(waits)-5)"]
    assert load("fit").best["params.doctors"][0] == 2


def test_references_derivatives_and_later_stages_see_derived_outputs():
    def scaled(rng, rate: float = 2.0):
        return {"waits": rng.exponential(rate, 50), "other": rng.normal()}

    keys = {"outputs": {"wait": "mean(waits) + rate"}, "replications": 60, **HERE}
    checked = run(scaled, reference=lambda: {"wait": 4.0, "other": 0.0}, **keys)
    assert checked.residuals["passed"].tolist() == [True, True]
    assert run(scaled, sensitivity=["rate"], **keys).derivatives["mean"][0] == pytest.approx(2, abs=0.06)
    later = run(lambda rng, x=0.0: x + rng.normal(0, 1e-9), upstream=checked, inputs={"x": "wait"}, **HERE)
    assert later.summary["mean"][0] == pytest.approx(checked.summary["mean"][0])


@dataclasses.dataclass(frozen=True)
class Coins(StepModel):
    prize: float = 3.0

    def initial(self):
        return (0, 0)

    def step(self, state, chance):
        heads = chance.bernoulli(0.25)
        return (state[0] + heads, state[1] + 1 - heads)

    def outputs(self, state):
        return {"heads": state[0], "tails": state[1]}


def test_an_exact_engine_is_exact_where_it_can_be_and_refuses_the_rest():
    keys = {"engine": "merge", "horizon": 4, "compile": False, **HERE}
    outputs = {"square": "heads ** 2", "none": "heads == 0", "net": "prize * heads - tails / 2 + horizon", "p": "prize"}
    summary = run(Coins, outputs=outputs, **keys).summary.set_index("output")
    assert summary["mean"].tolist() == pytest.approx([1.75, 0.75**4, 5.5, 3])
    assert summary["exact"].all() and summary["p95"]["square"] == 9
    assert summary.loc["net", ["sd", "p50"]].isna().all()
    with pytest.raises(ExperimentError, match=r"how they vary together.*engine=replicate"):
        run(Coins, outputs={"x": "heads * tails"}, **keys)
    found = run(Coins, grid={"prize": [0.0, 1.0, 2.0]}, objective="(heads - prize) ** 2", search="select", **keys)
    assert (found.best["params.prize"][0], found.best["mean"][0]) == (1, pytest.approx(0.75))


def test_sampled_passes_map_their_distributions_and_not_their_means():
    keys = {"engine": {"name": "split", "population": 3}, "horizon": 4, "compile": False, "replications": 200, **HERE}
    row = run(Coins, outputs={"square": "heads ** 2"}, **keys).summary.iloc[0]
    assert abs(row["mean"] - 1.75) <= 2 * (row["ci_high"] - row["mean"]) < 0.5


def test_a_workers_share_of_the_summary_has_the_derived_outputs():
    results = run(cost_only, grid={"doctors": [1, 2]}, replications=9, outputs={"y": "cost * doctors"}, **HERE)
    folder = Folder(results.folder)
    contents = [np.fromfile(folder.path / file["path"], np.uint8) for file in folder.files("replications")]
    view = folder.view("replicate")
    batches = on_workers.range_statistics(contents, range(2), 18, np.arange(2), ["y"], set(), 0.95, view=view)
    shared = estimates.summarise(folder, {"replicate": estimates.GroupStatistics(["y"], batches)})
    assert shared["mean"].to_pylist() == results.summary["mean"].tolist()


def test_what_parameters_alone_decide_is_not_in_doubt():
    row = run(cost_only, replications=5, outputs={"few": "doctors < 3", "cost": None}, **HERE).summary.iloc[0]
    assert (row["ci_low"], row["ci_high"]) == (1, 1) and pd.isna(row["flag"])


@pytest.mark.slow
def test_actors_give_the_same_values_and_mlflow_and_the_report_follow_a_change(tmp_path):
    from mlflow import MlflowClient

    uri = f"sqlite:///{tmp_path}/mlflow.db"
    (tmp_path / "desk.py").write_text("def desk(rng, staff=1):\n    return {'waits': rng.exponential(staff, 30)}\n")
    keys = {"grid": {"staff": [1, 2]}, "replications": 30, "outputs": {"usual_wait": "median(waits)"}}
    spread = run("desk.py:desk", workers=2, output="out", tracking={"uri": uri}, report=False, **keys)
    assert spread.summary.equals(run("desk.py:desk", **keys, **HERE).summary)
    keys["outputs"] = {"longest_wait": "max(waits)"}
    changed = run("desk.py:desk", workers=0, output="out", tracking={"uri": uri}, **keys)
    assert "longest_wait" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    client = MlflowClient(uri)
    runs = client.search_runs([client.get_experiment_by_name("desk").experiment_id])
    children = [each.data.metrics for each in runs if "mlflow.parentRunId" in each.data.tags]
    assert not any("usual_wait" in name for metrics in children for name in metrics)
    assert sorted(metrics["longest_wait.mean"] for metrics in children) == changed.summary["mean"].tolist()
