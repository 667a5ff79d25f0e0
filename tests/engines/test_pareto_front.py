"""The front, with the designs that noise cannot separate from it, holds the true front at its stated rate."""

import tracemalloc

import numpy as np
import pytest

from engines.analysis.pareto import DOMINATED, Costs, dominators, pareto_front

SEEDS = 200


def true_front(means):
    """By the definition."""
    return np.array([not any((other <= own).all() and (other < own).any() for other in means) for own in means])


def front_of(*objectives, **options):
    return pareto_front([Costs(list(np.asarray(each, float)), 0.95) for each in objectives], 0.95, **options)


# Each problem gives the true means, and the samples by objective, design and replication. Six designs are on the
# front by a hair, which is the hardest case, and the last is clearly dominated.
HAIR = np.array([[1e-6 * place, -1e-6 * place] for place in range(6)] + [[3, 3]])
PRICES = np.array([[place, -1e-6 * place] for place in range(6)] + [[5, 3]])


def priced(noise):
    return PRICES, [np.tile(PRICES[:, :1], noise.shape[1]), PRICES[:, 1:] + noise]


def independent(rng):
    return HAIR, HAIR.T[:, :, None] + rng.normal(size=(2, 7, 20))


def two_designs(rng):
    means = np.array([[0, 1e-6], [1, 0], [2, 3]])
    return means, [np.tile(means[:, :1], 20), means[:, 1:] + rng.normal(size=(3, 20))]


def price_and_noise(rng):
    return priced(rng.normal(size=(7, 20)))


def common_numbers(rng):
    return priced(50 * rng.normal(size=20) + rng.normal(size=(7, 20)))


def skewed(rng):
    """The cheap designs have the long tail, and so mostly look better than they are."""
    noise = rng.lognormal(size=(7, 100)) - np.exp(0.5)
    return priced(noise * np.array([1, 1, 1, 0.1, 0.1, 0.1, 0.1])[:, None])


def rare_events(rng):
    means = np.array([[0, 0.2], [1, 0.02], [2, 0.005], [3, 0.001], [4, 0.0001], [4, 0.8]])
    return means, [np.tile(means[:, :1], 50), 1.0 * (rng.random(50) < means[:, 1:])]


def unequal(rng):
    means, (prices, values) = priced(rng.normal(size=(7, 200)))
    sizes = [3, 5, 200, 10, 50, 200, 30]
    return means, [[row[:size] for row, size in zip(each, sizes, strict=True)] for each in (prices, values)]


def missing_for_a_reason(rng):
    """The dear designs lack their low values. On the replications that both have, the cheap ones are better."""
    shared = rng.normal(size=100)
    noise = shared + 0.1 * rng.normal(size=(7, 100))
    noise[:3] -= 2 * np.maximum(shared, 0) - np.sqrt(2 / np.pi)
    noise[3:6] = np.where(shared > 0, noise[3:6] - np.sqrt(2 / np.pi), np.nan)
    return priced(noise)


def three_objectives(rng):
    means = np.column_stack([HAIR, [0, 0, 0, 0, 0, 0, 3]])
    return means, means.T[:, :, None] + rng.normal(size=(7, 20)) + 0.1 * rng.normal(size=(3, 7, 20))


PROBLEMS = [
    independent,
    two_designs,
    price_and_noise,
    common_numbers,
    skewed,
    rare_events,
    unequal,
    missing_for_a_reason,
    three_objectives,
]


@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_true_front_is_held_and_a_clearly_dominated_design_is_not(problem):
    held = ruled_out = 0
    for seed in range(SEEDS):
        means, samples = problem(np.random.default_rng(seed))
        is_out = pareto_front([Costs(list(each), 0.95) for each in samples], 0.95).status == DOMINATED
        held += not is_out[true_front(means)].any()
        ruled_out += is_out[-1]
    print(f"{problem.__name__}: held {held}, ruled out {ruled_out}")
    assert held / SEEDS >= 0.95 - 2 * np.sqrt(0.95 * 0.05 / SEEDS)
    assert ruled_out / SEEDS >= 0.95


@pytest.mark.parametrize("objectives", [2, 3, 4])
def test_without_noise_the_front_is_that_of_the_definition(objectives):
    means = np.random.default_rng(objectives).integers(0, 6, (80, objectives)).astype(float)
    front = pareto_front([Costs(list(each[:, None]), 0.95, is_exact=True) for each in means.T], 0.95)
    is_member = true_front(means)
    assert front.status.tolist() == np.where(is_member, "front", "dominated").tolist()
    for found in (front.dominated_by, dominators(means)):
        rivals = found[~is_member]
        assert is_member[rivals].all() and (means[rivals] <= means[~is_member]).all()


def test_prices_that_differ_by_rounding_are_tied():
    noise = np.random.default_rng(0).normal(size=(3, 30))
    front = front_of(np.tile([[0.3], [3 * 0.1], [0.1]], 30), noise + np.array([[5], [0], [9]]))
    assert front.status.tolist() == ["dominated", "front", "front"]


def test_an_event_that_never_occurred_rules_nothing_out():
    assert front_of(np.tile([[1], [2]], 50), np.zeros((2, 50))).status.tolist() == ["front", "inseparable"]


def test_a_constant_difference_counts_with_a_flag_once_it_is_no_chance():
    noise = np.random.default_rng(0).normal(size=30)
    values = np.array([noise, noise + 0.01])
    front = front_of(values, values)
    assert (front.status[1], front.flag[1]) == ("dominated", "never varied")
    assert front_of(values[:, :3], values[:, :3]).status[1] == "inseparable"


def test_single_replications_and_designs_without_values():
    front = front_of([[1], [2], [np.nan]], [[1], [2], [0]])
    assert front.status.tolist() == ["front", "inseparable", "no value"]
    assert front_of([[np.nan]], [[1]]).status.tolist() == ["no value"]


def test_a_design_that_may_be_infeasible_rules_nothing_out():
    values = np.tile([[0], [1], [2], [0.5], [3]], 5)
    front = front_of(values, values, is_feasible=np.array([False, True, True, False, False]))
    assert front.status.tolist() == ["front", "front", "dominated", "inseparable", "dominated"]
    assert front.dominated_by.tolist() == [-1, -1, 1, 0, 1]


def test_thousands_of_designs_need_no_table_of_all_pairs():
    rng = np.random.default_rng(0)
    means = rng.random((3000, 2))
    samples = means.T[:, :, None] + 0.05 * rng.normal(size=(2, 3000, 30))
    tracemalloc.start()
    is_out = front_of(*samples).status == DOMINATED
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not is_out[dominators(means) == -1].any()
    assert is_out.mean() > 0.75
    assert peak < 3000**2 * 8 / 2
