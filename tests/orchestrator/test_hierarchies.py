"""One experiment feeds another: as inputs, and as weighted scenarios."""

import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import HERE, assert_near, assert_same, orchestrate, quick, row, start, wait_until, write

from engines.models.campaign import atcal, calibrate, lanchester
from engines.models.engagement import IN_SIGHT, KILL, TYPES
from orchestrator import ExperimentError, load

pytestmark = pytest.mark.slow


def weather(rng, stormy: float = 0.3):
    is_stormy = rng.random() < stormy
    load = 10 * is_stormy + rng.normal()
    return {"load": load, "stormy": is_stormy, "flat": 1, "by_hour": load + np.arange(6.0), "part": {"a": 1, "b": load}}


def squared(rng, load: float, noise: float = 0.0):
    return {"cost": load**2 + noise * rng.normal(), "path": [load, 2 * load]}


def grouped(scenarios=True, samples=200, model=squared, **config):
    upstream = {"model": weather, "replications": samples}
    config = {"upstream": upstream, "inputs": {"load": "load"}, "replications": 1, **config}
    return quick(model, scenarios=scenarios, **config)


def costs(results):
    return results.weighted.query("output == 'cost'").set_index("config.grouping")


def test_scenarios_and_both_extremes_match_a_direct_calculation():
    results = grouped()
    samples = results.upstream.replications
    loads, by_storm = samples["outputs.load"], samples.groupby("outputs.stormy")["outputs.load"]
    assert results.scenarios["n"].tolist() == by_storm.size().tolist()
    expected = [(by_storm.mean() ** 2 * by_storm.size()).sum() / 200, loads.mean() ** 2, (loads**2).mean()]
    np.testing.assert_allclose(costs(results)["mean"][["scenarios", "means", "samples"]], expected)
    student = stats.ttest_1samp(loads**2, 0).confidence_interval()
    np.testing.assert_allclose(costs(results).loc["samples", ["ci_low", "ci_high"]].tolist(), student)
    np.testing.assert_allclose(results.weighted.query("time == 1")["mean"], 2 * loads.mean())
    assert set(results.summary["output"]) == {"cost", "path"}


@pytest.mark.filterwarnings("ignore:All replications are identical")
@pytest.mark.parametrize("noise", [0.0, 100.0])
def test_the_weighted_interval_covers_the_truth(noise):
    """Each upstream seed is an independent trial, and they run side by side."""
    trials = 50
    upstream = {"model": weather, "replications": 40, "grid": {"seed": range(trials)}}
    rows = [
        costs(grouped({"labels": "stormy"}, upstream=upstream, params={"noise": noise}, replications=20, seed=seed))
        for seed in range(1 + bool(noise))
    ]
    found = pd.concat(rows).loc["scenarios"]
    covered = ((found["ci_low"] < 30) & (found["ci_high"] > 30)).sum()
    assert covered >= stats.binom(len(found), 0.95).ppf(0.002)
    spread = np.hypot(100 * np.sqrt(0.21 / 40), noise * np.sqrt(0.58 / 20))
    assert 0.8 < (found["ci_high"] - found["mean"]).mean() / (stats.t(9).ppf(0.975) * spread) < 1.4


def test_a_given_number_of_groups_and_the_outputs_that_decide_them():
    assert len(grouped(5).scenarios) == 5
    assert grouped({"by": ["stormy", "flat"]}).scenarios["silhouette"].tolist() == [1, 1]


def test_periods_weigh_by_their_length():
    results = grouped({"periods": [0, 1, 5]}, inputs={"load": "by_hour"})
    base = results.upstream.replications["outputs.load"].mean()
    np.testing.assert_allclose(results.scenarios[["weight", "params.load"]], [[0.2, base], [0.8, base + 3]])
    assert costs(results)["mean"]["scenarios"] == pytest.approx(0.2 * base**2 + 0.8 * (base + 3) ** 2)


def test_labels_from_a_table():
    lines = [f"{number};{'Calm' if number == 0 else 'calm' if number < 3 else 'rough'}" for number in range(8)]
    write("labels.csv", "\n".join(["Replication;Scenario", *lines]))
    results = grouped({"labels": "labels.csv"}, 8)
    assert results.scenarios[["group", "weight"]].to_numpy().tolist() == [["Calm", 3 / 8], ["rough", 5 / 8]]
    with pytest.raises(ExperimentError, match=r"no label for 2 replication.*number 8"):
        grouped({"labels": "labels.csv"}, 10)


def test_inputs_keep_their_shape_and_each_upstream_point_feeds_each_design():
    def reader(part: dict, hours: list[float], draws: list[float], scale: int = 1):
        return {"b": scale * part["b"], "last": hours[-1], "sd": np.std(draws, ddof=1)}

    first = quick(weather, grid={"stormy": [0.1, 0.9]})
    inputs = {"part": "part", "hours": "by_hour", "draws": {"samples": "load"}}
    results = quick(reader, upstream=first, inputs=inputs, grid={"scale": [1, 2]}, replications=1)
    for stormy in (0.1, 0.9):
        given, place = row(first, "load", stormy=stormy), {"config.upstream.stormy": stormy, "scale": 2}
        found = [row(results, name, **place)["mean"] for name in ("b", "last", "sd")]
        np.testing.assert_allclose(found, [2 * given["mean"], given["mean"] + 5, given["sd"]])


def test_scenarios_feed_an_event_model_exactly():
    def demand(rng):
        return {"rate": rng.choice([0.2, 0.8])}

    stages = {"upstream": {"model": demand, "replications": 12}, "inputs": {"arrival_rate": "rate"}, "scenarios": 2}
    results = quick("queue", **stages, params={"capacity": 1}, engine="merge", horizon=60, warmup=59)
    rates = results.upstream.replications["outputs.rate"]
    found = results.weighted.query("output == 'jobs'")["mean"]
    np.testing.assert_allclose(found, [(rates / (1 + rates)).mean(), 1 - 1 / (1 + rates.mean()), found.iloc[0]])


STAGES = """
    import os
    import time

    from helper import DOUBLE

    def first(rng, shift: float = 0):
        time.sleep(0.1 * os.path.exists("slow"))
        return {"x": shift + DOUBLE * rng.integers(2)}

    def second(rng, x: list[float]):
        return {"y": rng.choice(x)}

    def third(rng, y: float):
        return {"z": y * y + rng.normal()}
"""


@pytest.fixture
def three_stages():
    write("study/helper.py", "DOUBLE = 2")
    write("study/stages.py", STAGES)
    write("study/first.yaml", "model: stages.py:first\nreplications: 30\ngrid: {shift: [0, 1]}")
    return write(
        "study/all.yaml",
        """
        upstream:
          upstream: first.yaml
          model: stages.py:second
          inputs: {x: {samples: x}}
          replications: 20
        model: stages.py:third
        inputs: {y: y}
        scenarios: 2
        replications: 10
        """,
    )


def test_three_stages_on_actors_and_in_mlflow_equal_those_in_this_process(three_stages):
    from mlflow import MlflowClient

    reply = orchestrate("run", three_stages, "output=out", "workers=2")
    assert (reply.status, "sample by sample" in reply.out) == (0, True), reply.err
    assert_same(load("out"), quick(three_stages), ("summary", "weighted", "scenarios"))
    runs = MlflowClient(f"sqlite:///{Path.cwd()}/results/mlflow.db").search_runs(["1"])
    logged = {run.data.metrics["z.mean"] for run in runs if "z.mean" in run.data.metrics}
    assert logged == set(load("out").weighted["mean"])
    assert sum("mlflow.parentRunId" not in run.data.tags for run in runs) == 3


def test_an_interrupted_first_stage_resumes_through_the_last(three_stages, cli):
    Path("slow").touch()
    process = start("run", three_stages, "output=out", *HERE)
    wait_until(Path("out/upstream/upstream/replications").exists)
    process.send_signal(signal.SIGINT)
    assert process.communicate()[1].count("orchestrate resume") == 1
    assert "has not begun" in cli("status", "out").out
    Path("slow").unlink()
    assert cli("resume", "out").status == 0
    assert cli("resume", "out", "replications=40").status == 0
    assert_same(load("out"), quick(three_stages, replications=40), ("summary", "weighted"))


def test_a_finished_hierarchy_extends_but_refuses_another_upstream(cli):
    write(
        "m.py", "def up(rng, a: int = 0):\n    return rng.random() + a\ndef down(x: float, k: int):\n    return k * x"
    )
    base = "run", "model=m.py:down", "upstream.model=m.py:up", "inputs.x=value", "scenarios=2", "replications=1", *HERE
    base += "upstream.params.a=0,5", "upstream.replications=8"
    assert cli(*base, "params.k=1,2", "output=out").status == 0
    assert cli(*base, "params.k=1,2,3", "output=out").status == 0
    means = load("out").weighted.groupby(["config.upstream.a", "params.k"])["mean"].mean()
    np.testing.assert_allclose(means[5], means[5, 1] * np.array([1, 2, 3]))
    for change in ("upstream.replications=9", "scenarios=3"):
        reply = cli(*base, change, "params.k=1,2", "output=out")
        assert (reply.status, f"{change.split('=')[0].split('.')[0]} has changed" in reply.err) == (2, True)
    assert len(load("out/upstream").replications) == 16
    assert cli("resume", "out/upstream", "replications=9").status == 0
    assert "upstream results, or their labels, have changed" in cli(*base, "params.k=1,2", "output=out").err


def test_a_mistake_after_the_upstream_stage_keeps_its_results():
    with pytest.raises(
        ExperimentError, match=r"no output 'laod'. Did you mean 'load'\?.*output=(.*) to go on"
    ) as error:
        grouped(inputs={"load": "laod"})
    folder = str(error.value).split("output=")[1].removesuffix(" to go on from them.")
    parts = {path: path.stat().st_mtime_ns for path in Path(folder).glob("upstream/replications/*")}
    assert len(grouped(output=folder).scenarios) == 2
    assert parts and parts == {path: path.stat().st_mtime_ns for path in Path(folder).glob("upstream/replications/*")}


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"samples": 9}, "at least 10 upstream replications, and there are 9"),
        ({"scenarios": 2, "samples": 3}, "at least 4 upstream replications"),
        ({"scenarios": {"by": "flat"}}, "flat is the same in every replication"),
        ({"scenarios": {"by": "wind"}}, "no output 'wind'"),
        ({"scenarios": {"by": "stormy", "groups": 3}}, "more than the 2 different samples"),
        ({"scenarios": {"labels": "stormy", "groups": 3}}, "each decide the groups"),
        ({"scenarios": {"periods": [0, 3]}}, "needs a series"),
        ({"scenarios": {"periods": [0, 9, 12]}, "inputs": {"load": "by_hour"}}, "no entry from 9 to 12"),
        ({"inputs": {"lod": "load"}}, "Did you mean 'load'"),
        ({"inputs": {"load": "by_hour"}}, "'load' of squared must be a number"),
        ({"inputs": {"load": 3}}, "must be an output's name"),
        ({"inputs": None}, "Add inputs"),
        ({"params": {"load": 1}}, "also in inputs"),
        ({"upstream": None}, "Add upstream"),
        ({"upstream": "nowhere"}, "does not exist"),
        ({"upstream": {"model": weather, "replication": 5}}, "Upstream: .*Did you mean 'replications'"),
        ({"upstream": {"experiment": "pascal"}, "inputs": {"load": "ones"}}, "gives a distribution"),
        ({"search": "ordinal"}, "would take each scenario for a design"),
    ],
)
def test_bad_input(config, message):
    with pytest.raises(ExperimentError, match=message):
        grouped(**config)


def test_a_file_cannot_be_its_own_upstream():
    with pytest.raises(ExperimentError, match=r"^Upstream: There are over 12 stages"):
        quick(write("loop.yaml", "upstream: loop.yaml\nstand_in: mixture"))
    assert not Path("results").exists()


def test_scenarios_draw_apart_while_designs_share_their_numbers():
    first = quick(weather, replications=20)
    config = {"upstream": first, "grid": {"noise": [1, 2]}, "output": "out"}
    rows = grouped(2, **config).replications
    draws = ((rows["outputs.cost"] - rows["params.load"] ** 2) / rows["params.noise"]).round(9)
    assert set(draws.value_counts()) == {2}
    with pytest.raises(ExperimentError, match="seed was 0"):
        grouped(2, **config, seed=1)


def test_missing_values_are_told():
    def gappy(rng):
        return {"load": rng.normal() if rng.random() < 0.8 else np.nan}

    def fussy(load: float):
        return {"cost": load if load > 0 else np.nan}

    with pytest.warns(UserWarning) as caught:
        results = grouped(2, upstream={"model": gappy}, model=fussy)
    told = " ".join(str(each.message) for each in caught)
    assert "are left out, which may bias" in told and "weighted results are null" in told
    assert np.isnan(costs(results)["mean"][["scenarios", "samples"]]).all()


def test_calibration_recovers_the_engagements_own_parameters():
    means = quick("engagement", params={"fog": 0}, replications=200).summary.set_index("output")["mean"]
    start = np.array([means[f"start.{name}"] for name in TYPES])
    shots, kills = ([[means.get(f"{key}.{a}.{b}", 0) for b in TYPES] for a in TYPES] for key in ("shots", "kills"))
    found = calibrate(start, np.array(shots), np.array(kills))
    np.testing.assert_allclose(atcal(found, start), [means[f"lost.{name}"] for name in TYPES], rtol=1e-6)
    main = np.ix_([0, 1], [3, 4])
    np.testing.assert_allclose(found.kill[main], KILL[main], rtol=4 / np.sqrt(200 * np.array(kills)[main].min()))
    np.testing.assert_allclose(found.in_sight[main], IN_SIGHT[main], rtol=0.1)  # ATCAL's average strengths are rough.


def test_lanchesters_paths_have_the_drift_and_diffusion_given():
    rates = np.zeros((6, 6))
    rates[0, 3] = 0.1

    def one_sided(rng):
        return lanchester(rng, np.array([200, 0, 0, 500, 0, 0]), rates, np.full(6, 2.0), np.zeros((6, 6)))[3]

    found = row(quick(one_sided, replications=1000), "value")
    assert_near(found, 20)
    assert abs(found["sd"] ** 2 / 40 - 1) < 4 * np.sqrt(2 / 1000)


def test_the_campaign_finds_fog_and_both_methods_return_the_calibrations_losses():
    designs = [{"method": "atcal", "replications": 1}, {"method": "lanchester", "replications": 200}]
    fewer = {"upstream.replications": 60, "params.blue": [30, 40, 10]}
    results = quick(experiment="campaign", designs=designs, **fewer)
    assert results.scenarios["weight"][0] == pytest.approx(row(results.upstream, "foggy")["mean"])
    truth = row(results.upstream, "red_losses")
    found = results.weighted.query("output == 'red_losses' and `config.grouping` == 'scenarios'")["mean"].tolist()
    assert found[0] == pytest.approx(truth["mean"], rel=1e-6)
    assert abs(found[1] - truth["mean"]) < 4 * truth["sd"] / np.sqrt(200)


def test_a_folder_on_the_command_line_replaces_the_files_own_stage(cli):
    write("two.py", "def first(level: float = 1.0):\n    return level\ndef second(a):\n    return 2 * a")
    write("two.yaml", "model: two.py:second\ninputs: {a: value}\nupstream: {model: 'two.py:first', replications: 2}")
    quick("two.py:first", params={"level": 5.0}, replications=2, output="earlier")
    reply = cli("run", "two.yaml", "upstream=earlier", "replications=2", "output=later", *HERE)
    assert reply.status == 0, reply.err
    assert load("later").summary["mean"].tolist() == [10]
