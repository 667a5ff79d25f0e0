"""The adaptive search, on problems in NumPy whose answers are known."""

import logging
import zlib
from collections import Counter

import numpy as np
import pytest
from scipy import special

from benchmarks.adaptive import Simulator
from benchmarks.known_optima import CASES
from engines.search.adaptive import adaptive, least_budget
from engines.search.problem import FRESH, Limit, Problem
from engines.search.space import Range, Space

SQUARE = Space({"x": Range(0, 1), "y": Range(0, 1)})
MIXED = Space({"n": Range(1, 40, integer=True), "rate": Range(0.01, 100, log=True)}, {"rule": ["a", None, [1, 2]]})
SMALL = Space({"n": Range(1, 6, integer=True)}, {"rule": ["a", "b"]})


def normals(key, replications):
    """A normal number for each replication, however they are batched: SplitMix64's mixing function of its number."""
    state = np.arange(replications.start, replications.stop, dtype=np.uint64) + np.uint64(
        zlib.crc32(key.encode()) << 32
    )
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 0x9E3779B97F4A7C15)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return special.ndtri(((state >> np.uint64(12)) + 0.5) / 2**52)


class Search:
    """Runs a search of `cost(values)` plus noise, and checks the accounts that every search must keep."""

    def __init__(self, space, cost, budget, slack=None, sd=0.1, common=0.0, seed=0, allowed=None, **facts):
        self.designs, self.runs = [], []

        def add(designs):
            self.designs.extend(each for each in designs if each not in self.designs)
            return [self.designs.index(each) for each in designs]

        def noisy(function, name, design, replications):
            own, shared = normals(f"{name} {seed} {design}", replications), normals(f"{name} {seed}", replications)
            return function(self.designs[design]) + sd * own + common * shared

        def costs(designs, replications):
            self.runs.extend((design, each) for design in designs for each in replications)
            return np.array([noisy(cost, "cost", design, replications) for design in designs])

        def slacks(designs, replications):
            return np.array([[noisy(slack, "slack", design, replications)] for design in designs])

        fresh = 1 if facts.get("exact") else 10
        facts |= {"slacks": slack and slacks, "is_allowed": allowed and (lambda design: allowed(self.designs[design]))}
        problem = Problem(0, costs, np.random.default_rng(seed), space=space, add=add, fresh=fresh, **facts)
        self.found = adaptive(problem, budget)
        self.pick = self.designs[self.found.picks[0]]
        assert len(self.runs) + fresh * len(self.found.picks) <= budget
        assert len(set(self.runs)) == len(self.runs)
        assert max(replication for _, replication in self.runs) < FRESH
        assert len(set(self.found.picks)) == len(self.found.picks)
        assert self.found.steps[-1].leader == self.found.picks[0]


def bowl(values):
    return 10 * (values["x"] - 0.3) ** 2 + 10 * (values["y"] - 0.8) ** 2


def mixed(values):
    return ((values["n"] - 17) / 8) ** 2 + np.log10(values["rate"] / 3) ** 2 + (values["rule"] is not None)


def small(values):
    return (values["n"] - 4) ** 2 + (values["rule"] == "a")


def test_ranges_give_readable_values_and_both_ends():
    stepped, whole, wide = Range(0.1, 0.75, step=0.1), Range(1, 3, integer=True), Range(1e-9, 1e3, log=True)
    assert sorted({stepped.value(share) for share in np.linspace(0, 1, 99)}) == [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]
    assert Counter(whole.value((share + 0.5) / 30) for share in range(30)) == {1: 10, 2: 10, 3: 10}
    assert type(whole.value(0.5)) is int
    assert [wide.value(share) for share in (0, 0.5, 1)] == [1e-9, 1e-3, 1e3]
    assert len(set(SMALL.positions())) == SMALL.size == 12
    for point in np.random.default_rng(0).random((200, 3)):
        assert MIXED.snapped(MIXED.at(point)) == MIXED.at(point)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((2, 1), "lower end first"),
        ((0, np.inf), "finite"),
        ((0, 1, False, True), "above 0"),
        ((0, 1, False, False, 0), "step above 0"),
        ((0.5, 3, True), "whole"),
    ],
)
def test_a_wrong_range_says_why(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        Range(*arguments)


def test_it_finds_a_mixed_optimum_silently_and_repeats_its_choices(capfd):
    import optuna

    optuna.logging.set_verbosity(logging.INFO)
    first, again = (Search(MIXED, mixed, 1500) for _ in range(2))
    assert mixed(first.pick) < 0.02
    assert (first.designs, first.runs, first.found) == (again.designs, again.runs, again.found)
    assert Search(MIXED, mixed, 1500, seed=1).designs != first.designs
    assert first.found.probability is None
    assert capfd.readouterr() == ("", "")
    assert optuna.logging.get_verbosity() == logging.INFO


def test_noise_that_designs_share_cancels():
    assert bowl(Search(SQUARE, bowl, 1000, sd=0.01, common=100).pick) < 0.01


def test_the_finalists_meet_on_replications_that_did_not_choose_them():
    search = Search(SQUARE, bowl, 1000)
    last = {design for design, replication in search.runs if replication >= FRESH // 2}
    assert search.found.picks[0] in last
    assert 2 <= len(last) <= 6


@pytest.mark.parametrize("slack", [None, lambda values: 3 - values["n"]])
@pytest.mark.parametrize("exact", [False, True])
def test_every_small_budget_is_kept(slack, exact):
    least = least_budget(1 if exact else 10, exact)
    one, choices = Space({"n": Range(3, 3)}), Space(choices={"n": list(range(30)), "other": list(range(30))})
    for space in (MIXED, SMALL, one, choices):
        for budget in (least, least + 1, least + 7, 61, 110):
            Search(space, lambda values: values["n"], budget, slack, sd=0 if exact else 1, exact=exact)
    with pytest.raises(ValueError, match=f"Raise it to {least}"):
        Search(MIXED, mixed, least - 1, exact=exact)


def test_a_small_space_is_tried_whole_and_contenders_get_more():
    search = Search(SMALL, small, 1000, sd=1)
    counts = Counter(design for design, _ in search.runs)
    assert search.pick == {"n": 4, "rule": "b"}
    assert len(counts) == 12
    assert counts[search.found.picks[0]] > 3 * min(counts.values())
    assert search.found.probability is None


def test_exact_costs_are_run_once_and_certain_only_if_all_were():
    whole = Search(SMALL, small, 100, sd=0, exact=True)
    assert (whole.pick, len(whole.runs), whole.found.probability) == ({"n": 4, "rule": "b"}, 12, 1)
    part = Search(MIXED, mixed, 300, sd=0, exact=True)
    assert mixed(part.pick) < 1e-5
    assert part.found.probability is None
    limited = Search(SQUARE, bowl, 300, lambda values: values["y"] - 0.5, sd=0, exact=True)
    assert limited.found.feasible
    assert 0.9 <= bowl(limited.pick) < 0.91


def test_failed_designs_lose():
    def cliff(values):
        return np.inf if values["x"] < 0.4 else bowl(values)

    assert cliff(Search(SQUARE, cliff, 1500).pick) < 0.1 + 0.1
    for exact in (False, True):
        assert len(Search(SQUARE, lambda values: np.inf, 100, exact=exact).found.picks) == 1


def test_it_ends_near_the_limit_on_a_design_shown_to_be_feasible():
    def slack(values):
        return 0.25 - values["x"] * values["y"]

    for seed in range(3):
        search = Search(SQUARE, lambda values: values["x"] + values["y"], 2000, slack, seed=seed)
        assert search.found.feasible
        assert slack(search.pick) <= 0
        assert search.pick["x"] + search.pick["y"] < 1.12  # The optimum is 1.


def test_a_design_just_beyond_the_limit_is_seldom_called_feasible():
    def slack(values):
        return 1e-6 if values["n"] < 6 else -1

    found = [Search(SMALL, lambda values: values["n"], 600, slack, sd=1, seed=seed) for seed in range(60)]
    assert sum(bool(each.found.feasible) and each.pick["n"] < 6 for each in found) <= 3
    assert sum(bool(each.found.feasible) and each.pick["n"] == 6 for each in found) >= 48


def test_without_a_feasible_design_it_picks_the_nearest():
    search = Search(SQUARE, lambda values: values["x"], 1000, lambda values: 1 + bowl(values))
    assert search.found.feasible is False
    assert bowl(search.pick) < 0.1


def test_a_design_that_its_parameters_rule_out_is_not_simulated():
    space = Space(dict.fromkeys("ab", Range(1, 40, integer=True)))

    def searched(total):
        return Search(
            space,
            lambda values: 100 / values["a"] + 400 / values["b"],
            1000,
            lambda values: values["a"] + values["b"] - total,
            sd=0,
            allowed=lambda values: values["a"] + values["b"] <= total,
            limits=[Limit(total, is_exact=True)],
        )

    search = searched(30)
    assert search.pick == {"a": 10, "b": 20}
    assert search.found.feasible
    assert max(sum(search.designs[design].values()) for design, _ in search.runs) == 30
    assert searched(1).found.feasible is False


def test_a_large_budget_buys_replications_and_not_ever_more_designs():
    search = Search(SQUARE, bowl, 300_000, sd=1)
    assert len(search.designs) < 700
    assert len(search.runs) > 280_000
    assert bowl(search.pick) < 0.002


def test_an_exact_search_of_a_continuous_space_ends(monkeypatch):
    monkeypatch.setattr("engines.search.adaptive.MAX_EXACT", 60)
    assert len(Search(SQUARE, bowl, 10**9, sd=0, exact=True).runs) == 60


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_the_benchmarks_simulations_have_the_means_of_theory(case):
    simulator = Simulator(case, 0)
    for share in (0.25, 0.5):
        values = case.space.values(case.space.at(np.full(len(case.space.ranges) + len(case.space.choices), share)))
        outputs = simulator.outputs(simulator.add([values])[0], range(10_000))
        assert (abs(outputs.mean(axis=1) - case.truth(values)) <= 4 * outputs.std(axis=1) / 100 + 1e-9).all()
