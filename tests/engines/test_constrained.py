"""The constrained pick and the verdicts, on problems with known answers."""

import numpy as np
import pytest

from engines.search.feasibility import MISSING, exact_verdict, feasibility, judge
from engines.search.problem import UNDECIDED, Limit, Problem
from engines.search.selection import select

SEEDS = 200
MOST = 1500
NOISES = {
    "normal": lambda z: z,
    "skewed": lambda z: (np.exp(z) - np.exp(0.5)) / np.sqrt(np.e * (np.e - 1)),  # lognormal, with skewness 6.2
}


def known(seed, costs, slacks, noise="normal", shared=0.0, exact_costs=False, spent=None):
    """Unit noise about these means. `shared` is the correlation that common random numbers give."""
    rng = np.random.default_rng(seed)
    means = np.column_stack([costs, slacks])
    own, common = rng.standard_normal((*means.shape, MOST)), rng.standard_normal((means.shape[1], MOST))
    values = means[..., None] + NOISES[noise](np.sqrt(shared) * common + np.sqrt(1 - shared) * own)
    if exact_costs:
        values[:, 0] = means[:, :1]

    def costs_of(designs, replications):
        if spent is not None:
            spent.update((design, number) for design in designs for number in replications)
        return values[list(designs), 0, replications.start : replications.stop]

    def slacks_of(designs, replications):
        return values[list(designs), 1:, replications.start : replications.stop]

    return Problem(len(means), costs_of, rng, slacks=slacks_of, has_exact_costs=exact_costs)


STAFF = [1, 2, 3, 4]
CASES = {  # the problem, the search's options, and the right pick
    "normal": ({"costs": [0, 0.5, 1, 1.5], "slacks": [0.5, -0.5, -0.5, -1]}, {"indifference": 0.4}, 1),
    "skewed": (
        {"costs": STAFF, "slacks": [1, 0.3, -0.7, -2], "noise": "skewed", "exact_costs": True},
        {"budget": 4000},
        2,
    ),
    "two limits, common numbers": (
        {"costs": [0, 0.3, 0.6, 0.9], "slacks": [[0.6, -1], [-1, 0.6], [-0.6, -0.6], [-1, -1]], "shared": 0.8},
        {"budget": 2000},
        2,
    ),
    "close": ({"costs": STAFF, "slacks": [1, 0.2, -0.2, -1], "exact_costs": True}, {"indifference": 0.5}, 2),
    "none feasible": ({"costs": STAFF, "slacks": [2, 1.5, 1, 0.4], "shared": 0.5}, {"indifference": 0.5}, 3),
}


@pytest.mark.parametrize("name", CASES)
def test_the_constrained_pick_is_right_at_its_stated_rate(name):
    problem, options, right = CASES[name]
    truth = (np.reshape(problem["slacks"], (4, -1)) <= 0).all(axis=1)
    n_right = n_misjudged = 0
    for seed in range(SEEDS):
        found = select(known(seed, **problem), 20, 0.95, MOST, **options)
        n_right += found.picks[0] == right and found.feasible == truth[right]
        n_misjudged += any(feasibility(own) == (not truth[design]) for design, own in found.verdicts.items())
    print(f"{name}: {n_right} right, {n_misjudged} with a wrong verdict")
    assert n_right >= 0.95 * SEEDS
    assert n_misjudged <= 0.05 * SEEDS


@pytest.mark.parametrize("noise", NOISES)
def test_a_design_on_its_limit_ends_undecided_within_the_bound(noise):
    n_undecided = 0
    for seed in range(SEEDS):
        found = select(known(seed, [1, 2], [0, -2], noise, exact_costs=True), 20, 0.95, MOST, indifference=0.5)
        n_undecided += (found.picks[0], found.open_rivals, found.flag, found.probability) == (1, [0], UNDECIDED, None)
    print(f"on the limit, {noise}: {n_undecided} undecided")
    assert n_undecided >= 0.95 * SEEDS


def test_a_budget_is_kept_and_goes_to_the_undecided():
    spent = set()
    found = select(known(0, STAFF, [3, 0, -3, 0], spent=spent), 20, 0.95, MOST, budget=1000)
    counts = np.bincount([design for design, _ in spent])
    assert counts.sum() <= 1000
    assert counts[0] == 20
    assert counts[1] > 3 * counts[3]  # The last is on its limit too, but costs more than a feasible design.
    assert found.picks[0] == 2


@pytest.mark.parametrize("size", [20, 100])
def test_a_grid_seldom_calls_a_design_feasible_that_just_is_not(size):
    rng = np.random.default_rng(0)
    shape = (SEEDS, 3, 1, size)
    laws = {
        "normal": (rng.standard_normal(shape), Limit()),
        "skewed": (NOISES["skewed"](rng.standard_normal(shape)), Limit()),
        "rare and costly": ((rng.random(shape) < 0.02) * rng.exponential(50, shape) - 1, Limit(1.0)),
        "rare event": ((rng.random(shape) < 0.02) - 0.02, Limit(0.02, is_boolean=True)),
    }
    for name, (slacks, limit) in laws.items():
        n_wrong = sum(any(map(feasibility, judge(each, [limit], 0.05))) for each in slacks)
        print(f"grid of {size}, {name}: {n_wrong} called feasible")
        assert n_wrong <= 0.05 * SEEDS


def test_evidence_that_cannot_support_a_verdict_gives_none():
    def verdict(values, limit):
        return judge([[limit.slack(np.array(values, float))]], [limit], 0.05)[0][0]

    noise = np.random.default_rng(0).random(100).tolist()
    assert verdict(noise, Limit(5)).is_met is True
    assert verdict([*noise, np.nan], Limit(5))[::5] == (None, MISSING)
    assert verdict([*noise, np.inf], Limit(5)).is_met is False
    assert verdict([np.nan] * 5, Limit(5)).is_met is None
    assert verdict([1.0], Limit(5)).is_met is None
    assert verdict([0] * 1000, Limit(1e-6))[::5] == (None, "never varied")
    assert verdict([0] * 20, Limit(5)).is_met is None
    # No event in n trials bounds its chance by 1 - 0.025^(1/n), which passes 0.02 at n = 183.
    assert verdict([0] * 182, Limit(0.02, is_boolean=True)).is_met is None
    assert verdict([0] * 183, Limit(0.02, is_boolean=True)).is_met is True
    assert verdict([1] * 183, Limit(0.98, is_upper=False, is_boolean=True)).is_met is True
    assert verdict([0] * 183 + [np.nan], Limit(0.02, is_boolean=True)).is_met is None


def test_values_that_seldom_vary_are_judged_by_what_all_the_designs_show():
    def verdicts(limit, *designs):
        slacks = [[limit.slack(np.array(values, float))] for values in designs]
        return [own[0].is_met for own in judge(slacks, [limit], 0.05)]

    understaffed = np.random.default_rng(0).uniform(0.1, 0.3, 100)
    assert verdicts(Limit(0.02), understaffed, [0] * 98 + [0.005, 0.01], [0] * 100) == [False, True, True]
    assert verdicts(Limit(300), [200] * 10, [300] * 10, [400] * 10) == [True, True, False]
    assert verdicts(Limit(300), [200] * 3, [400] * 3) == [None, None]
    # One design has shown a shock that would break the limit if it came once in 200 replications.
    assert verdicts(Limit(5), [0] * 99 + [1000], [0] * 100) == [None, None]
    assert verdicts(Limit(99.9, is_upper=False), [100] * 100) == [None]


def test_exact_verdicts_allow_for_rounding_and_for_what_was_cut_off():
    assert exact_verdict(0.1 + 0.2 - 0.3, Limit(0.3)).is_met is True
    assert exact_verdict(0.0, Limit(0.3, is_strict=True)).is_met is False
    assert [exact_verdict(slack, Limit(0.3), 0.01).is_met for slack in (-0.02, -0.005, 0.02)] == [True, None, False]
