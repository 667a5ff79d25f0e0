import itertools
import json
import math
from pathlib import Path

import numpy as np
import pytest
from support import HERE, quick

from engines.models.theory import buffers
from engines.search.problem import FRESH, Problem
from engines.search.selection import select
from orchestrator import ExperimentError, load, run
from orchestrator.experiment.design_space import Allocations

STAFFING = Path(__file__).parents[2] / "examples" / "staffing.yaml"
pytestmark = pytest.mark.filterwarnings("ignore:Some values of nothing")


def bowl(rng, x: int = 0, noise: float = 1.0):
    return {"cost": (x - 3) ** 2 + noise * rng.normal(size=50)[x], "flat": 1.0, "nothing": math.nan}


def slippage(seed, size=6, gap=0.5):
    """Design 2 is best by the gap, and the designs' variances differ."""
    rng = np.random.default_rng(seed)
    table = rng.normal(size=(size, 4000)) * np.linspace(1, 2, size)[:, None] + gap * (np.arange(size) != 2)[:, None]
    return Problem(size, lambda points, columns: table[np.ix_(points, columns)], rng)


@pytest.mark.slow
def test_kim_nelson_keeps_its_promise():
    right = np.mean([select(slippage(seed), 10, 0.9, 4000, indifference=0.5).picks[0] == 2 for seed in range(150)])
    assert right >= 0.9


@pytest.mark.slow
def test_ocba_spends_its_budget_and_beats_an_equal_split():
    spent, wins, even = [], 0, 0
    for seed in range(300):
        problem = slippage(seed)
        counted = problem._replace(
            costs=lambda p, r, inner=problem.costs: (spent.append(len(p) * len(r)), inner(p, r))[1]
        )
        wins += select(counted, 10, 0.9, 4000, budget=300).picks[0] == 2
        even += problem.costs(range(6), range(50)).mean(axis=1).argmin() == 2
    assert sum(spent) == 300 * 300
    assert wins > even


@pytest.mark.slow
@pytest.mark.parametrize(
    "search",
    [
        {"name": "ordinal", "top": 4},
        {"name": "comparison", "updates": 40, "candidates": 4},
        {"name": "select", "indifference": 0.5},
        "select",
    ],
)
def test_the_best_is_found_and_estimated_afresh(search):
    results = quick(bowl, grid={"x": range(10)}, params={"noise": 0.3}, search=search, objective="cost")
    best, rows = results.best.iloc[0], results.replications
    fresh = rows[(rows["point"] == 3) & (rows["replication"] >= FRESH)]["outputs.cost"]
    assert (best["params.x"], best["n"], len(fresh)) == (3, 100, 100)
    assert best["mean"] == pytest.approx(fresh.mean())
    assert results.trajectory["point"].iloc[-1] == 3


@pytest.mark.slow
def test_a_goal_of_max():
    results = quick(bowl, grid={"x": range(10)}, search="select", objective={"output": "cost", "goal": "max"})
    assert results.best["params.x"].tolist()[0] == 9
    assert results.best["mean"][0] == pytest.approx(36, abs=0.4)


@pytest.mark.slow
def test_descent_on_an_exact_engine_reaches_the_optimum():
    rates = {"arrival_rates": [1.0, 2.0], "service_rates": [3.0, 2.0]}
    Path("spares.py").write_text(
        "from dataclasses import dataclass\n"
        "from engines import StepModel\n"
        "@dataclass(frozen=True)\n"
        "class Spares(StepModel):\n"
        "    stock: tuple[int, ...] = (0, 0, 0)\n"
        "    def initial(self): return (0, 0)\n"
        "    def done(self, state): return state[0] == 3\n"
        "    def step(self, state, chance):\n"
        "        need = chance.binomial(8, 0.1 + 0.25 * state[0])\n"
        "        return (state[0] + 1, state[1] + max(need - self.stock[state[0]], 0))\n"
        "    def outputs(self, state): return {'short': state[1]}\n"
    )
    keys = {"designs": {"allocations": "stock", "total": 9, "parts": 3}, "engine": "merge", "compile": False}
    whole = quick("spares.py:Spares", **keys).summary
    found = quick("spares.py:Spares", **keys, search={"name": "descent", "start": [9, 0, 0]})
    assert found.best["point"][0] == whole["point"][whole["mean"].idxmin()]
    assert found.best["mean"][0] == pytest.approx(whole["mean"].min())
    assert len(found.summary) < len(whole)
    designs = {"allocations": "params.slots", "total": 6, "parts": 2}
    found = quick("buffers", params=rates, designs=designs, max_events=5000, search={"name": "descent", "updates": 15})
    best = min(([n, 6 - n] for n in range(7)), key=lambda slots: buffers(slots, **rates)["blocking"])
    assert list(found.best["params.slots"][0]) == best


def test_allocations_by_place_match_their_listing():
    space = Allocations("slots", 5, 4, 1)
    expected = [each for each in itertools.product(range(1, 10), repeat=4) if sum(each) == 9]
    assert [space[place]["slots"] for place in range(space.size)] == [row["slots"] for row in space] == expected


def spread(rng, shares: tuple[int, ...] = (), a: int = 0, b: int = 0):
    return max(shares) + 0.1 * rng.random()


@pytest.mark.slow
def test_comparison_needs_no_list_of_the_space():
    space = {
        "designs": {"allocations": "shares", "total": 200, "parts": 12},
        "grid": {"a": range(3000), "b": range(3000)},
    }
    results = quick(spread, **space, search={"name": "comparison", "updates": 30, "candidates": 10})
    assert sum(results.best["params.shares"][0]) == 200
    assert results.best["mean"][0] < results.summary["mean"].quantile(0.05)


@pytest.mark.slow
@pytest.mark.parametrize("search", [["search.indifference=100", "search=select"], ["search=ordinal", "search.top=3"]])
def test_the_clinic_from_the_command_line(cli, search):
    reply = cli("run", STAFFING, "params.arrivals=15", "objective.output=cost", "replications=20", *search, *HERE)
    assert reply.status == 0, reply.err
    assert "Best: doctors=" in reply.out
    assert "It leads doctors=" in reply.out


@pytest.mark.slow
@pytest.mark.parametrize("search", ["select", "ordinal", "comparison"])
def test_a_search_cut_short_resumes_to_the_same_answer(cli, search):
    Path("bowl.py").write_text("def bowl(rng, x=0): return (x - 3) ** 2 / 9 + rng.normal(size=9)[x]")
    first = quick("bowl.py:bowl", grid={"x": range(9)}, search=search, output="out")
    best, steps, count = first.best, first.trajectory, len(first.replications)
    journal, manifest = Path("out/journal.jsonl"), Path("out/manifest.json")
    lines = journal.read_text().splitlines(keepends=True)
    journal.write_text("".join(lines[: len(lines) // 2]))
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"deciding": True}))
    assert "Incomplete" in cli("status", "out").out
    assert cli("resume", "out").status == 0
    again = load("out")
    assert again.best.equals(best)
    assert again.trajectory.equals(steps)
    assert len(again.replications) == count
    assert "Finished" in cli("status", "out").out


@pytest.mark.slow
def test_a_search_on_actors_is_the_same_and_is_tracked():
    from mlflow import MlflowClient

    keys = {"grid": {"x": range(6)}, "search": {"name": "select", "indifference": 0.5}, "objective": "cost"}
    results = run(bowl, **keys, workers=2, tracking={"uri": f"sqlite:///{Path.cwd()}/store.db"})
    assert results.best.equals(quick(bowl, **keys).best)
    client = MlflowClient(f"sqlite:///{Path.cwd()}/store.db")
    runs = client.search_runs([each.experiment_id for each in client.search_experiments()])
    (parent,) = (each for each in runs if "search" in each.data.tags)
    history = sorted(client.get_metric_history(parent.info.run_id, "search.value"), key=lambda each: each.step)
    assert [each.value for each in history] == results.trajectory["value"].tolist()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "search", ["select", "ordinal", {"name": "comparison", "updates": 5}, {"name": "select", "indifference": 1}]
)
def test_awkward_objectives(search):
    keys = {"grid": {"x": range(4)}, "search": search}
    with pytest.raises(ExperimentError, match="Did you mean 'cost'"):
        quick(bowl, **keys, objective="cots")
    with pytest.raises(ExperimentError, match="is not set"):
        quick(bowl, **keys)
    with pytest.raises(ExperimentError, match="not a finite number"):
        quick(bowl, **keys, objective="nothing")
    assert (quick(bowl, **keys, objective="flat").best["gap_mean"] == 0).all()
    assert quick(bowl, search=search, objective="cost").best["point"].tolist() == [0]


@pytest.mark.slow
def test_a_design_without_values_loses():
    with pytest.warns(UserWarning):
        results = quick(lambda rng, x=0: x + rng.random() if x else math.nan, grid={"x": range(4)}, search="select")
    assert results.best["params.x"][0] == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("search=ordinl", "Did you mean 'ordinal'"),
        ("search=ordinal search.tops=3", "Did you mean 'top'"),
        ("search.top=3", "search must name one of"),
        ("search=ordinal constraints=ones<=1", "cannot honour constraints"),
        ("search=descent", "needs designs"),
        ("search=select search.budget=3", "first stage"),
        ("search=select search.probability=1", "between 0.5 and 1"),
        ("search=select engine=merge,tree", "one engine"),
        ("search=select objective.goal=best", "min or max"),
        ("precision.relative=0.1", "is exact"),
        ("precision=ones", "needs a half-width"),
        ("compare_to.sise=10", "Did you mean 'size'"),
        ("compare_to.size=11", "No point"),
        ("sensitivity=size", "continuous parameter"),
        ("sensitivity=blue_hitt", "Did you mean 'blue_hit'"),
    ],
)
def test_bad_questions_are_refused(cli, arguments, message):
    reply = cli("run", "experiment=duel", *arguments.split(), *HERE)
    assert reply.status == 2
    assert message in reply.err
