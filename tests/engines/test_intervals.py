"""Every interval holds at its stated rate, or is flagged."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from scipy import stats
from support import HERE, quick, row, write

from engines import EventModel, Exponential, StepModel
from engines.analysis.confidence import quantile_ranks
from engines.analysis.evidence import FEW_DIFFER, FEW_EFFECTIVE, NEVER_VARIED, SKEWED, could_have_missed
from engines.analysis.statistics import paired_statistics, sample_statistics
from orchestrator import load
from orchestrator.features.conclusions import feature_blocks
from orchestrator.store.folder import Folder
from orchestrator.summary import estimates as results_module
from orchestrator.summary.formatting import estimate, format_interval

RUNS = 500
NOISE = 3 * math.sqrt(0.05 * 0.95 / RUNS)
OUTPUTS = {
    "normal": (lambda rng, size: rng.normal(size=size), 0),
    "exponential": (lambda rng, size: rng.exponential(size=size), 1),
    "lognormal 1": (lambda rng, size: rng.lognormal(0, 1, size), math.exp(0.5)),
    "lognormal 2": (lambda rng, size: rng.lognormal(0, 2, size), math.exp(2)),
    "rare": (lambda rng, size: 1.0 * (rng.random(size) < 0.005), 0.005),
    "mostly zero": (lambda rng, size: (rng.random(size) < 0.05) * rng.exponential(size=size), 0.05),
}


def many(kind, n, runs=RUNS):
    values = OUTPUTS[kind][0](np.random.default_rng(n), runs * n)
    return sample_statistics(np.repeat(np.arange(runs), n), values, runs, 0.95)


def one(values, **options):
    found = sample_statistics(np.zeros(len(values), int), np.array(values, float), 1, 0.95, **options)
    return {name: column[0] for name, column in found.items()}


def paired(first, second, **options):
    first, second = np.array(first, float), np.array(second, float)
    found = paired_statistics(np.zeros(len(first), int), first, second, 1, 0.95, **options)
    return {name: column[0] for name, column in found.items()}


@pytest.mark.parametrize("n", [20, 100, 1000])
@pytest.mark.parametrize("kind", OUTPUTS)
def test_few_intervals_are_wrong_and_unflagged(kind, n):
    found, truth = many(kind, n), OUTPUTS[kind][1]
    covers = (found["ci_low"] <= truth) & (truth <= found["ci_high"])
    assert (~covers & pd.isna(found["flag"])).mean() < 0.05 + NOISE
    assert not (found["ci_low"] == found["ci_high"]).any()


@pytest.mark.parametrize("kind", ["normal", "exponential"])
def test_ordinary_outputs_are_seldom_flagged(kind):
    assert pd.notna(many(kind, 100, runs=4000)["flag"]).mean() < 0.02


def test_a_symmetric_sample_keeps_students_interval():
    values = stats.norm.ppf(np.arange(1, 30) / 30)
    found = one(values)
    assert (found["ci_low"], found["ci_high"]) == pytest.approx(stats.ttest_1samp(values, 0).confidence_interval())


def test_the_long_side_solves_willinks_equation():
    values = np.random.default_rng(1).lognormal(0, 2, 100)
    found, a = one(values), stats.skew(values, bias=False) / 60
    t = (values.mean() - found["ci_high"]) / stats.sem(values)
    assert t + 2 * a * t**2 + 4 / 3 * a**2 * t**3 + a == pytest.approx(stats.t.ppf(0.025, 99))
    assert (found["flag"], found["needed"] > 100) == (SKEWED, True)
    assert one(-values)["ci_low"] == pytest.approx(-found["ci_high"])


def test_no_variation_is_not_certainty():
    for values in ([0] * 100, [1] * 100, [0.3, 0.1 + 0.2] * 50):
        found = one(values)
        assert (found["flag"], found["needed"], found["binary"]) == (NEVER_VARIED, 1000, False)
        assert np.isnan([found["ci_low"], found["ci_high"]]).all()
    assert one([0] * 100, boolean=True)["ci_high"] == pytest.approx(0.037, abs=1e-4)
    assert one([0] * 98 + [1e4] * 2)["flag"] == FEW_DIFFER
    assert (1 - could_have_missed(100)) ** 100 == pytest.approx(0.05)


def test_paired_proportions_cover():
    rng, n = np.random.default_rng(0), 100
    draws = rng.random(RUNS * n)
    found = paired_statistics(np.repeat(np.arange(RUNS), n), draws < 0.055, draws < 0.05, RUNS, 0.95, boolean=True)
    assert found["binary"].all()
    assert ((found["ci_low"] <= 0.005) & (found["ci_high"] >= 0.005)).mean() > 0.95 - NOISE


def test_pairs_that_never_differ():
    limit = stats.norm.ppf(0.975) ** 2 / (100 + stats.norm.ppf(0.975) ** 2)  # the score equation, solved by hand
    events = paired([0, 1] * 50, [0, 1] * 50)
    assert (events["ci_low"], events["ci_high"]) == pytest.approx((-limit, limit))
    costs = np.random.default_rng(0).normal(1e6, 1e5, 100)
    shifted = paired(costs + 0.1, costs)
    assert events["flag"] == shifted["flag"] == NEVER_VARIED
    assert np.isnan(shifted["ci_low"]) and not shifted["binary"]


@pytest.mark.parametrize("share", [0.05, 0.5, 0.95])
def test_quantile_ranks_are_the_tightest_that_hold(share):
    n = np.arange(1, 400)
    low, high = quantile_ranks(n, share, 0.95)
    below = stats.binom(n, share)
    assert (below.cdf(low - 1) <= 0.025).all() and (below.cdf(low) > 0.025).all()
    assert (below.sf(high - 1) <= 0.025).all() and (below.sf(high - 2) > 0.025).all()


@pytest.mark.slow
def test_the_summary_has_quantile_intervals():
    results = quick(lambda rng: rng.lognormal(), replications=100)
    values, found = np.sort(results.replications["outputs.value"]), row(results, "value")
    assert found[["p50_low", "p50", "p50_high"]].tolist() == values[[39, 49, 60]].tolist()
    assert math.isnan(row(quick(lambda rng: rng.lognormal(), replications=20), "value")["p95_high"])


def typed(rng):
    return {"noise": rng.random(), "event": rng.random() < 1e-9, "rate": 0.0, "lines": 1, "up": np.ones(2, bool)}


@dataclass(frozen=True)
class TypedSteps(StepModel):
    def initial(self):
        return 0.0

    def step(self, state, chance):
        return state + chance.uniform(0, 1)

    def outputs(self, state):
        return {"noise": state, "event": state > 99, "rate": 0.0, "lines": 1}


@dataclass(frozen=True)
class TypedEvents(EventModel):
    def events(self):
        return {"tick": Exponential(1.0)}

    def initial(self):
        return 0

    def feasible(self, state, event):
        return True

    def fire(self, state, event):
        return state + 1

    def outputs(self, state, time):
        return {"noise": state, "event": state > 99, "rate": 0.0, "lines": 1}


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("model", [typed, TypedSteps, TypedEvents])
def test_only_booleans_get_a_proportions_interval_without_varying(model, compiled):
    results = quick(model, replications=20, compile=compiled, **({} if model is typed else {"horizon": 3}))
    assert row(results, "event")[["ci_low", "ci_high"]].tolist() == pytest.approx([0, 0.1611], abs=1e-4)
    for name in ("rate", "lines"):
        assert row(results, name)[["ci_low", "ci_high"]].isna().all()
        assert row(results, name)["flag"] == NEVER_VARIED
    if model is typed:
        assert results.summary.query("output == 'up'")["ci_low"].tolist() == pytest.approx([0.8389] * 2, abs=1e-4)


@pytest.mark.slow
def test_a_loss_that_was_never_seen(cli):
    write("m.py", "def loss(rng): return {'loss': 10_000.0 * (rng.random() < 0.005), 'noise': rng.random()}")
    reply = cli("run", "model=m.py:loss", "seed=1", "output=out", *HERE)
    assert reply.out.count("No variation was seen in loss") == 1 and "Warning" not in reply.err
    assert "up to 0.03" in reply.out and "try 1,000 replications" in reply.out
    stored = pd.read_csv("out/summary.csv").iloc[0]
    assert (stored["flag"], stored["n_needed"], math.isnan(stored["ci_high"])) == (NEVER_VARIED, 1000, True)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_finite_or_infinite_is_not_identical():
    with pytest.warns(UserWarning, match="missing or not finite"):
        quick(lambda rng: 1.0 if rng.random() < 0.5 else math.inf, replications=20)


@pytest.mark.slow
def test_a_summary_by_older_methods_is_computed_anew(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(results_module, "METHODS_VERSION", 1)
        path = quick(typed, replications=5).folder / "summary.parquet"
    pq.write_table(pq.read_table(path).drop_columns("flag"), path)
    assert row(load(path.parent), "rate")["flag"] == NEVER_VARIED


@pytest.mark.parametrize(
    ("mean", "low", "high", "text"),
    [
        (0.99996, 0.999958, 0.999962, "0.9999600 (0.9999580 to 0.9999620)"),
        (20.019, 17.88, 22.16, "20.0 (17.9 to 22.2)"),
        (250000.41, 250000.31, 250000.52, "250,000.41 (250,000.31 to 250,000.52)"),
        (12345.0, 10123.0, 14567.0, "12,300 (10,100 to 14,600)"),
        (1.2345e-9, 1.11e-9, 1.36e-9, "1.23e-09 (1.11e-09 to 1.36e-09)"),
        (54.3, -120_000.0, 120_000.0, "54 (-120,000 to 120,000)"),
        (1.37, -3100.0, 3100.0, "1.4 (-3,100 to 3,100)"),
        (1e-17, -30.0, 30.0, "0 (-30 to 30)"),
        (0.0, -1e-5, 0.037, "0 (0 to 0.037)"),
        (3.0, None, None, "3 (no interval)"),
        (3.0, math.nan, math.nan, "3 (no interval)"),
    ],
)
def test_digits_follow_the_interval(mean, low, high, text):
    found = {"mean": mean, "ci_low": low, "ci_high": high}
    assert f"{estimate(found)} ({format_interval(found)})" == text


@dataclass(frozen=True)
class Walk(StepModel):
    tilt: float = 1.0

    def initial(self):
        return 0.0

    def step(self, state, chance):
        return state + (1.0 if chance.bernoulli(0.5) else -1.0) + chance.normal(0.0, 0.1)

    def outputs(self, state):
        return {"far": state > 15.0, "square": state * state}

    def importance(self, state):
        return math.exp(self.tilt * state)


@pytest.mark.slow
def test_split_flags_what_its_importance_starves():
    results = quick(Walk, engine="split", horizon=20, replications=20, grid={"tilt": [0.0, 1.0], "seed": range(5)})
    flags = results.summary.groupby(["params.tilt", "output"])["flag"].agg(lambda each: (each == FEW_EFFECTIVE).sum())
    assert flags.to_dict() == {(0, "far"): 0, (0, "square"): 0, (1, "far"): 0, (1, "square"): 5}


@pytest.mark.slow
def test_flags_reach_the_report_and_mlflow():
    from mlflow import MlflowClient

    def model(rng):
        return {"loss": 0.0, "wait": rng.random() if rng.random() < 0.8 else math.nan}

    uri = f"sqlite:///{Path('store.db').absolute()}"
    with pytest.warns(UserWarning, match="missing"):
        results = quick(model, replications=30, report=True, tracking={"uri": uri, "experiment": "flags"})
    page = (results.folder / "report.html").read_text()
    assert "<td>never varied</td>" in page and "No variation was seen in loss" in page
    client = MlflowClient(uri)
    runs = client.search_runs([client.get_experiment_by_name("flags").experiment_id])
    child, parent = sorted(runs, key=lambda run: "mlflow.parentRunId" not in run.data.tags)
    assert child.data.tags["loss.flag"] == NEVER_VARIED and "wait.flag" not in child.data.tags
    assert child.data.metrics["wait.n_missing"] == row(results, "wait")["n_missing"] > 0
    assert parent.data.metrics["flagged"] == 1


@pytest.mark.slow
def test_weighted_results_follow_the_rule():
    def weather(rng):
        return {"load": 10 * (rng.random() < 0.3) + rng.normal()}

    def plant(rng, load: float):
        return {"cost": load + rng.normal(), "lines": 0.7, "loss": 1e4 * (rng.random() < 0.02)}

    upstream = {"model": weather, "replications": 100}
    results = quick(plant, upstream=upstream, inputs={"load": "load"}, scenarios=True, replications=100)
    rows = results.weighted[results.weighted["config.grouping"] == "scenarios"].set_index("output")
    assert rows["flag"].fillna("").to_dict() == {"cost": "", "lines": NEVER_VARIED, "loss": FEW_DIFFER}
    assert rows["ci_low"].isna().tolist() == [False, True, False]
    assert "0.7 (no interval, never varied)" in str(list(feature_blocks(Folder(results.folder), None)))
