"""What a run with an objective or constraints tells its reader: the order of the answer, and the advice on slips."""

import re
import warnings

import pytest
from support import quick, write

from orchestrator import ExperimentError
from orchestrator.cli import main

QUIET = ["workers=0", "report=false", "tracking=false"]
MODEL = """
    def desk(rng, staff: int = 2, rule: str = "fifo"):
        calls = [{"wait": rng.exponential(10 / staff), "kind": kind} for kind in ("long", "short", "ward2")]
        wait = 12 / staff + rng.normal(0, 0.1)
        return {"wait": wait, "cost": staff + rng.normal(0, 0.1), "calls": calls, "by": "day"}
"""
STAFF = {"staff": [1, 2, 3, 4, 5]}


@pytest.fixture(autouse=True)
def project():
    write("model.py", MODEL)


def warnings_of(**config):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        quick("model.py:desk", replications=5, **config)
    return [str(each.message) for each in caught]


def test_a_misspelt_text_is_warned_of_and_an_absent_one_is_not():
    slips = {"a": "rule == 'FIFO'", "b": "count(calls.kind == 'shrot')", "c": "'Day' != by"}
    assert warnings_of(outputs=slips) == [
        "rule is compared with 'FIFO', which it never is. Did you mean 'fifo'?",
        "calls.kind is compared with 'shrot', which it never is. Did you mean 'short'?",
        "by is compared with 'Day', which it never is. Did you mean 'day'?",
    ]
    # These never vary either, and the model is still not said to fix its seed.
    assert not warnings_of(outputs={"a": "rule == 'priority'", "b": "count(calls.kind == 'ward3')", "c": "by == 'day'"})


def test_a_fixed_seed_is_still_seen_behind_chosen_outputs():
    write("model.py", "def desk(rng): return {'wait': 1.5, 'cost': 2.0}")
    (warning,) = warnings_of(outputs=["wait"])
    assert warning.startswith("All replications are identical")


@pytest.mark.parametrize(
    "config, opening",
    [
        ({"objective": "cost", "search": "select"}, "Best feasible: staff=3"),
        ({"objective": "staff"}, "Best feasible: staff=3."),
        ({"objective": ["cost", "wait"]}, "Pareto front"),
        ({}, "Of 5 designs: 3 feasible"),
    ],
)
def test_the_page_opens_with_the_answer_under_constraints(config, opening):
    page = quick("model.py:desk", grid=STAFF, constraints=["wait <= 5"], replications=20, **config)._repr_html_()
    (answer,) = re.findall(r"<p class=answer>(.*?)</p>", page, re.S)
    assert answer.startswith(opening)
    assert page.count("Of 5 designs: 3 feasible") == 1


def test_an_adaptive_search_counts_its_finalists_as_such():
    search = {"name": "adaptive", "ranges": {"staff": [1, 20]}, "budget": 300}
    results = quick("model.py:desk", objective="cost", constraints=["wait <= 5"], search=search)
    assert f"Of {len(results.feasibility)} finalists" in results._repr_html_()


def test_a_search_ends_with_every_output_of_its_picks(capsys):
    assert main(["run", "model=model.py:desk", "params.staff=2,3", "objective=cost", "search=select", *QUIET]) == 0
    table = capsys.readouterr().out.partition("Every output of these designs")[2]
    waits = {int(staff): float(wait) for staff, wait in re.findall(r"^(\d) +\d+ +([\d.]+) \(", table, re.M)}
    assert waits == pytest.approx({2: 6, 3: 4}, abs=0.05)


@pytest.mark.parametrize(
    "argument, advice",
    [
        ("constraint=[wait<=5]", "Did you mean 'constraints'?"),
        ("goal=max", "Did you mean 'objective.goal'?"),
        ("search.ranges.staff=[1,5]", "Add search=adaptive"),
        ("constraints=[cost<=1,000]", "the comma in 'cost<=1,000'"),
        ("objective=max(cost)", "objective=cost and objective.goal=max"),
        ("constraints=[mean(wait)<=5]", "Write just wait"),
        ("constraints=[quantile(wait,0.95)<=5]", "(wait > 20) <= 0.05"),
    ],
)
def test_a_likely_slip_gets_what_was_meant(argument, advice, capsys):
    assert main(["run", "model=model.py:desk", argument, *QUIET]) == 2
    assert advice in capsys.readouterr().err


def test_a_chain_after_a_bound_is_no_split_number():
    results = quick("model.py:desk", constraints=["cost <= 9", "1 <= wait <= 7"], replications=20)
    assert results.feasibility["verdict"].tolist() == ["feasible"] * 3
    with pytest.raises(ExperimentError, match="the comma in 'wait <= 0,5'"):
        quick("model.py:desk", constraints=["wait <= 0", 5])


@pytest.mark.filterwarnings("ignore:params.rule changes nothing")
def test_a_constraint_may_rule_out_a_text():
    grid = {"rule": ["fifo", "lifo"]}
    results = quick("model.py:desk", grid=grid, objective="cost", constraints=["rule != 'fifo'"], replications=3)
    assert results.feasibility["verdict"].tolist() == ["infeasible", "feasible"]
    assert results.best["params.rule"][0] == "lifo"


def test_a_word_processors_dash_is_a_minus():
    rows = quick("model.py:desk", outputs={"gap": "wait \N{EN DASH} cost"}, replications=3).replications
    assert rows["outputs.gap"].tolist() == (rows["outputs.wait"] - rows["outputs.cost"]).tolist()


def test_resume_says_how_to_change_the_question(capsys):
    quick("model.py:desk", replications=2, output="out")
    assert main(["resume", "out", "constraints=[wait<=5]"]) == 2
    assert "Repeat the `run` command" in capsys.readouterr().err
