"""search=adaptive in the orchestrator: its ranges and choices, the points that it adds, and resuming."""

import dataclasses
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from support import HERE, assert_same, orchestrate, quick, write

from engines.notes import listening
from orchestrator import ExperimentError, load
from orchestrator.config.request import Request
from orchestrator.store.definition import load_points
from orchestrator.store.folder import Folder
from orchestrator.workflow.commands import open_with_features

MODEL = """
    import os
    from dataclasses import dataclass

    SPEED = 1.0

    @dataclass
    class Policy:
        low: int = 1
        high: int = 2

        def __post_init__(self):
            if self.low >= self.high:
                raise ValueError("low must be below high")

    def clinic(rng, doctors: int = 3, rate=1.0, rule="fifo", beds=2, share: float = 0, policy=Policy(), offset=0):
        if os.environ.get("CALLS"):
            with open(os.environ["CALLS"], "ab", buffering=0) as calls:
                calls.write(b".")
                if calls.tell() == int(os.environ.get("KILL_AT", 0)):
                    os.kill(os.getpid(), 9)
        cost = (doctors - 7) ** 2 + 10 * (rate - 1.2) ** 2 + 5 * (rule != "priority") + offset
        echo = doctors + 100 * rate + policy.high + SPEED
        return {"cost": cost + rng.normal(0, 0.5), "echo": echo, "other": (doctors - 15) ** 2 + rng.normal()}
"""
EXPERIMENT = """
    model: model.py:clinic
    objective: cost
    params: {offset: 100}
    search:
      name: adaptive
      ranges: {doctors: [1, 20], rate: [0.5, 2.0]}
      choices: {rule: [fifo, priority]}
      budget: 800
"""
ANSWER = ("summary", "replications", "best", "trajectory")


@pytest.fixture(autouse=True)
def project():
    write("model.py", MODEL)
    write("clinic.yaml", EXPERIMENT)


def searched(ranges=None, choices=None, budget=200, **config):
    search = {"name": "adaptive", "ranges": ranges, "choices": choices, "budget": budget}
    return quick("model.py:clinic", **{"objective": "cost", "search": search, **config})


def space_of(*arguments):
    request = Request(None, ["model=model.py:clinic", "objective=cost", "search=adaptive", *arguments])
    with listening(lambda note: None), open_with_features(request) as experiment:
        return experiment.space


def assert_rows_belong_to_their_points(results, speed=1.0, high=2):
    rows = results.replications
    expected = rows["params.doctors"] + 100 * rows.get("params.rate", 1.0) + high + speed
    assert rows["outputs.echo"].tolist() == pytest.approx(expected.tolist())


def test_the_file_the_command_line_and_python_give_the_same_search(cli):
    from_file = cli("run", "clinic.yaml", "output=file", *HERE)
    assert from_file.status == 0, from_file.err
    assert from_file.err.startswith("search=adaptive chooses its points as it goes, on a budget of 800 runs")
    assert "doctors over the integers from 1 to 20; rate over any number from 0.5 to 2;" in from_file.err
    typed = (
        "search=adaptive search.ranges.doctors=[1,20] search.ranges.rate=[0.5,2.0] search.choices.rule=fifo,priority"
    )
    others = "model=model.py:clinic objective=cost params.offset=100 search.budget=800 output=typed"
    assert cli("run", *typed.split(), *others.split(), *HERE).status == 0
    ranges = {"doctors": (1, 20), "rate": [0.5, 2.0]}
    results = searched(ranges, budget=800, grid={"rule": ["fifo", "priority"]}, params={"offset": 100})
    assert_same(results, load("file"), ANSWER)
    assert_same(results, load("typed"), ANSWER)

    best = results.best.iloc[0]
    assert (best["params.doctors"], best["params.rule"], best["params.offset"]) == (7, "priority", 100)
    assert best["params.rate"] == pytest.approx(1.2, abs=0.25)
    assert len(results.replications) <= 800
    assert_rows_belong_to_their_points(results)
    points = Folder("file").points.to_pandas()
    assert set(points["point"]) == set(results.replications["point"])  # No probe is left among them.
    assert not points.drop(columns="point").duplicated().any()
    assert "Finished." in cli("status", "file").out
    replayed = cli("replay", "file", f"point={best['point']}", f"replication={2**31}")
    assert (replayed.status, replayed.err) == (0, "")


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("beds=[1,200]", (1, 200, True, False, None)),
        ("beds=[1.0,5.0]", (1, 5, False, False, None)),
        ("doctors=[1.0,5.0]", (1, 5, True, False, None)),
        ("rate=[1,5]", (1, 5, False, False, None)),
        ("share=[0,1]", (0, 1, False, False, None)),
        ("SPEED=[1,5]", (1, 5, False, False, None)),
        ("policy.high=[2,5]", (2, 5, True, False, None)),
        ("policy={high:[2,5]}", (2, 5, True, False, None)),
        ("beds={low:0,high:2,step:0.5}", (0, 2, False, False, 0.5)),
        ("rate={low:1,high:5,integer:true}", (1, 5, True, False, None)),
        ("rate=[1e-3,10] rate.log=true", (0.001, 10, False, True, None)),
    ],
)
def test_how_a_range_is_taken(given, expected):
    (found,) = space_of(*(f"search.ranges.{each}" for each in given.split())).ranges.values()
    assert dataclasses.astuple(found) == expected


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("", "needs something to search"),
        ("search.ranges.doctor=[1,5]", "no parameter 'doctor'. Did you mean"),
        ("search.ranges.policy.hihg=[3,5]", "no field 'hihg'"),
        ("search.ranges.doctors=[5,1]", "give the lower end first"),
        ("search.ranges.doctors=[]", r"must be \[LOW, HIGH\]"),
        ("search.ranges.doctors=[1,2,3]", "use search.choices"),
        ("search.ranges.doctors=1,5", "needs brackets"),
        ("search.ranges.doctors=[0.5,3]", "must be whole"),
        ("search.ranges.rule=[fifo,priority]", "low must be a number"),
        ("search.ranges.rate=[0,inf]", "finite"),
        ("search.ranges.rate={low:1}", "no high end"),
        ("search.ranges.rate={low:1,high:2,stp:1}", "Did you mean"),
        ("search.ranges.rate={low:0,high:2,log:true}", "must start above 0"),
        ("search.ranges.rate={low:1,high:2,step:5}", "wider than the range"),
        ("search.ranges.seed=[1,5]", "cannot be searched"),
        ("search.choices.rule=[]", "empty"),
        ("search.choices.doctors=[1,many]", "'doctors' of clinic must be"),
        ("search.ranges.doctors=[1,5] search.choices.doctors=[1,2]", "in both"),
        ("search.ranges.doctors=[1,5] params.doctors=2", "both fixed in params and searched"),
        ("search.ranges.policy.high=[3,5] params.policy.high=4", "both fixed in params and searched"),
        ("search.ranges.doctors=[1,5] params.doctors=2,3", "both swept and searched"),
        ("search.ranges.doctors=[1,5] search.budget=12", "too small.*Raise it to at least"),
        ("search.ranges.doctors=[1,5] seed=1,2", "seed cannot be swept with it"),
        ("search.ranges.doctors=[1,5] designs=[{beds:1}]", "makes its own designs"),
        ("search.ranges.doctors=[1,5] reference=table.csv", "needs the points beforehand"),
        ("search.ranges.doctors=[1,5] params.beds=${params.doctors}", "params.beds is worked out from a searched"),
    ],
)
def test_a_mistake_is_reported_before_any_work(given, message):
    with pytest.raises(ExperimentError, match=message):
        space_of(*given.split())


def test_parts_constants_and_objects_reach_the_model_and_survive_a_resume(cli):
    ranges = {"doctors": [1, 20], "policy.low": [1, 3], "policy.high": [4, 9], "SPEED": [1, 2]}
    choices = {"beds": [[1, 2], {"ward": 3}, None, Path("a")], "rule": "fifo,priority"}
    results = searched(ranges, choices, output="out")
    rows = results.replications
    assert_rows_belong_to_their_points(results, rows["params.SPEED"], rows["config.policy.high"])
    assert rows["params.beds"].nunique(dropna=False) == 4
    shutil.copytree("out", "copy")
    assert cli("resume", "copy").status == 0
    assert_same(results, load("copy"), ANSWER)
    assert sorted(Path("copy/replications").iterdir())[-1].name == sorted(Path("out/replications").iterdir())[-1].name

    plot = results.plot("designs_tried")
    assert [panel.get_xlabel() for panel in plot.axes[:6]] == [*ranges, *choices]
    drawn = plot.axes[0].collections[0].get_offsets()
    costs = results.summary[results.summary["output"] == "cost"]
    assert drawn.tolist() == costs[["params.doctors", "mean"]].to_numpy().tolist()


def test_a_killed_search_resumes_to_the_same_bits(cli, monkeypatch):
    assert cli("run", "clinic.yaml", "output=whole", "isolate=false", *HERE).status == 0
    monkeypatch.setenv("CALLS", str(Path("calls.log").absolute()))
    monkeypatch.setenv("KILL_AT", "300")
    assert orchestrate("run", "clinic.yaml", "output=killed", "isolate=false", *HERE).status == -9
    assert_rows_belong_to_their_points(load("killed"))
    assert "Incomplete" in cli("status", "killed").out
    stored = len(load("killed").replications)
    assert 0 < stored < 300

    shutil.copytree("killed", "lost")
    Path("lost/points.jsonl").unlink()
    assert "results of points that neither" in cli("resume", "lost").err

    with Path("killed/points.jsonl").open("a") as log:
        log.write('{"first": 99, "poi')
    monkeypatch.delenv("KILL_AT")
    assert cli("resume", "killed").status == 0
    assert_same(load("whole"), load("killed"), ANSWER)
    assert Path("calls.log").stat().st_size == 300 + len(load("whole").replications) - stored
    assert Folder("killed").points.equals(Folder("whole").points)
    assert not Path("killed/points.jsonl").exists()


def test_other_choices_keep_the_stored_designs_and_their_numbers():
    quick("model.py:clinic", grid={"doctors": [7, 15], "rate": [1.0, 1.5]}, replications=5, output="out")
    earlier = load("out").replications
    for ranges, budget, objective, best in [
        ({"doctors": [1, 20]}, 400, "cost", 7),
        ({"doctors": [1, 20], "rate": [0.5, 2.0]}, 600, "cost", 7),
        ({"doctors": [1, 20]}, 500, "other", 15),
    ]:
        results = searched(ranges, budget=budget, objective=objective, output="out")
        assert results.best["params.doctors"][0] == best
        assert_rows_belong_to_their_points(results)
        rows = results.replications
        assert len(earlier.merge(rows)) == len(earlier) < len(rows)
        points = [json.dumps(dict(point.params), sort_keys=True) for point in load_points(Folder("out"))]
        assert len(set(points)) == len(points)
        earlier = rows
    assert results.best["params.rate"][0] == 1.0  # No longer searched, it has its default again.
    with pytest.raises(ExperimentError, match="seed was 0 and is now 1"):
        searched({"doctors": [1, 20]}, seed=1, output="out")


@pytest.mark.parametrize(
    "high, constraints", [(8, None), (40, None), (40, ["policy.low < policy.high", "other < 200"])]
)
def test_values_that_a_class_refuses_together_are_left_out(high, constraints):
    ranges = {"policy.low": [2, high], "policy.high": [2, high]}  # The first corner is refused too.
    objective = "cost + 5 * abs(policy.low - 6) + 9 * abs(policy.high - 5)"
    results = searched(ranges, budget=1000, objective=objective, constraints=constraints, output="out")
    assert results.best.loc[0, ["config.policy.low", "config.policy.high"]].tolist() == [4, 5]
    rows = results.replications
    assert (rows["config.policy.low"] < rows["config.policy.high"]).all()
    assert len(rows) <= 1000 and results.failures.empty
    again = searched(ranges, budget=1000, objective=objective, constraints=constraints, output="out")
    pd.testing.assert_frame_equal(again.replications, rows)


def test_a_search_whose_designs_are_all_refused_says_so():
    with pytest.raises(ExperimentError, match="low must be below high"):
        searched({"policy.low": [5, 8], "policy.high": [2, 4]})
    write("model.py", MODEL.replace("self.low >= self.high", "self.low != 1"))
    with pytest.raises(ExperimentError, match="designs that the search tried were refused"):
        searched({"policy.low": [1, 10**9]})


def test_a_model_that_keeps_state_is_searched_again_in_isolation():
    write(
        "leaky.py",
        """
        seen = []

        def model(rng, x=0.0):
            seen.append(x)
            return (x - 1 - len(seen) / 100) ** 2 + rng.normal(0, 0.1)
        """,
    )
    search = {"name": "adaptive", "ranges": {"x": [-3, 3]}, "budget": 60}
    checked = quick("leaky.py:model", search=search, output="checked")
    assert_same(checked, quick("leaky.py:model", search=search, isolate=True, output="isolated"), ANSWER)
    pd.testing.assert_frame_equal(Folder("checked").points.to_pandas(), Folder("isolated").points.to_pandas())


def test_inputs_from_upstream_reach_every_design():
    upstream = {"model": "model.py:clinic", "replications": 2}
    results = searched({"doctors": [1, 20]}, upstream=upstream, inputs={"offset": "echo"})
    assert results.best["params.doctors"][0] == 7
    assert results.best["mean"][0] == pytest.approx(106 + 5.4, abs=0.5)


def test_an_exact_engine_solves_each_design_once():
    search = {"name": "adaptive", "ranges": {"p": {"low": 0.1, "high": 0.9, "step": 0.1}}, "budget": 20}
    results = quick("pascal", horizon=4, engine="merge", compile=False, objective={"goal": "max"}, search=search)
    finals = results.summary[results.summary["time"].isna()]
    assert sorted(finals["params.p"]) == [tenths / 10 for tenths in range(1, 10)]
    assert finals["mean"].tolist() == pytest.approx((4 * finals["params.p"]).tolist())
    assert (results.best["params.p"][0], results.best["probability"][0]) == (0.9, 1)


def test_constraints_follow_the_added_points():
    constraints = ["doctors + beds <= 8", "beds >= 3", "other <= 110"]
    results = searched({"doctors": [1, 9], "beds": [1, 4]}, constraints=constraints, output="out")
    assert (results.best["params.doctors"][0], results.best["params.beds"][0], results.best["feasible"][0]) == (
        5,
        3,
        True,
    )
    assert (results.replications.eval("`params.doctors` + `params.beds`") <= 8).all()


@pytest.mark.slow
def test_the_search_does_not_depend_on_the_workers():
    ranges = {"doctors": [1, 20], "rate": [0.5, 2.0]}
    here = searched(ranges)
    assert_same(here, searched(ranges, workers="auto"), ANSWER)
    assert_same(here, searched(ranges, workers=2), ANSWER)
