"""`constraints`, and `objective` on a plain grid, through whole runs."""

import pandas as pd
import pytest
from support import quick

from orchestrator import ExperimentError
from orchestrator.features.best import verdict_of_best
from orchestrator.store.folder import Folder

STAFF = {"staff": [1, 2, 3, 4]}


def desk(rng, staff: int = 1, rule: int = 0):
    """The mean wait is 12 / staff, less `rule`."""
    return {"wait": 12 / staff - rule + rng.normal(), "cost": 10 * staff + rng.normal(), "late": rng.random() < 1e-9}


def closing(results):
    return verdict_of_best(Folder(results.folder))


def test_a_grid_names_the_fewest_staff_and_can_be_asked_anew_without_simulating():
    asked = {"grid": STAFF | {"rule": [0, 1]}, "objective": "staff", "output": "out"}
    results = quick(desk, **asked, constraints=["wait <= 4.5", "late <= 0.1"])
    first = results.best.iloc[0]
    assert (first["params.staff"], first["params.rule"], first["feasible"], first["probability"]) == (3, 1, True, 0.95)
    waits = results.feasibility.query("constraint == 'wait <= 4.5'")
    truth = 12 / waits["params.staff"] - waits["params.rule"]
    assert ((waits["ci_low"] < truth) & (truth < waits["ci_high"])).all()
    is_clear = abs(truth - 4.5) > 1
    assert (waits["feasible"] == (truth <= 4.5))[is_clear].all()
    assert not (waits["feasible"] == (truth > 4.5)).any()

    on_limit = quick(desk, **asked, constraints="wait <= 5")
    assert "undecided: staff=2 rule=1" in closing(on_limit)
    assert on_limit.best["probability"].isna().all()
    none = quick(desk, **asked, constraints="wait <= 1")
    assert "No design is feasible. The nearest is staff=4 rule=1" in closing(none)
    assert not none.best["feasible"].any()
    assert len(none.replications) == 800


def test_an_objective_alone_ranks_a_grid_and_owns_to_the_bias():
    results = quick(desk, grid=STAFF, objective={"output": "cost", "goal": "max"})
    assert results.best["params.staff"].tolist() == [4, 3, 2, 1]
    assert "leads staff=3" in closing(results)
    assert "flatter" in closing(results)


def test_constraints_need_no_objective_and_parameters_are_judged_exactly():
    table = quick(desk, grid=STAFF, constraints="1 <= staff < 3 and wait >= 5", replications=40).feasibility
    assert table.groupby("point")["feasible"].first().tolist() == [True, True, False, False]
    assert table.query("constraint == 'staff < 3'")["verdict"].tolist() == ["feasible"] * 2 + ["infeasible"] * 2


def fragile(rng, staff: int = 1):
    if staff == 1 and rng.random() < 0.1:
        raise RuntimeError("The queue overflowed.")
    return {"wait": rng.random()}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("search", [None, "select"])
def test_a_design_with_failed_replications_is_not_called_feasible(search):
    results = quick(fragile, grid={"staff": [1, 2]}, objective="staff", constraints="wait <= 2", search=search)
    assert results.feasibility["verdict"].tolist() == ["undecided", "feasible"]
    assert results.feasibility["flag"][0] == "missing values"
    assert results.best["params.staff"][0] == 2


def test_select_skips_what_parameters_rule_out_and_gives_the_same_when_changed_or_resumed():
    asked = {"grid": STAFF, "objective": "cost", "search": {"name": "select", "indifference": 1}}
    wanted = ["wait <= 4.5", "staff >= 2"]
    results = quick(desk, **asked, constraints=wanted)
    assert (results.best["params.staff"][0], results.best["feasible"][0]) == (3, True)
    assert 1 not in results.replications["params.staff"].tolist()
    assert results.feasibility.groupby("point")["feasible"].first().tolist()[:3] == [False, False, True]

    quick(desk, **asked, constraints="wait <= 7", output="out")
    for _ in range(2):
        again = quick(desk, **asked, constraints=wanted, output="out")
        pd.testing.assert_frame_equal(again.best, results.best)
        pd.testing.assert_frame_equal(again.feasibility, results.feasibility)


def spread(rng, d: int = 0):
    return {"cost": [0, 1, 5][d] + [0.1, 0.1, 20][d] * rng.standard_normal(3)[d]}


def test_the_closing_line_names_the_closest_rival_and_not_the_last_to_leave():
    results = quick(spread, grid={"d": [0, 1, 2]}, search={"name": "select", "indifference": 2}, replications=400)
    assert results.best["params.d"].tolist() == [0, 1, 2]
    assert "leads d=1" in closing(results)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("wait", "is a bound"),
        ("wiat <= 2", "Did you mean 'wait'"),
        ({"wait": 2}, "list of bounds"),
        ([3], "is a bound"),
    ],
)
def test_a_mistake_in_a_constraint_is_named(given, message):
    with pytest.raises(ExperimentError, match=message):
        quick(desk, constraints=given, replications=2)


@pytest.mark.filterwarnings("ignore:merge cut off")
@pytest.mark.parametrize("search", [None, "select"])
def test_an_exact_engine_gives_exact_verdicts_unless_it_cut_off_too_much(search):
    asked = {"model": "pascal", "horizon": 10, "compile": False, "objective": "ones", "search": search}
    on_limit = quick(**asked, engine="merge", constraints="ones <= 5")
    assert (on_limit.best["feasible"][0], on_limit.best["probability"][0]) == (True, 1)
    assert not quick(**asked, engine="merge", constraints="ones >= 5.001").best["feasible"][0]
    pruned = quick(**asked, engine={"name": "merge", "prune": 0.002}, constraints="ones <= 4.995").feasibility
    assert (pruned["verdict"][0], pruned["flag"][0]) == ("undecided", "cut off")
