"""Questions on rare, skewed and constant outputs: a stated rate holds, or the run says that it cannot tell."""

import math

import numpy as np
import pytest
from scipy import signal, stats
from support import quick

from engines.analysis.evidence import NEVER_VARIED
from engines.analysis.sobol import UNREPLICATED, sobol_estimates
from engines.analysis.stopping import Target, replicate_until
from engines.analysis.warmup import warmup_length
from engines.search.comparison import comparison
from engines.search.descent import descent
from engines.search.ordinal import ordinal
from engines.search.problem import Problem
from engines.search.selection import select
from orchestrator.features.best import verdict_of_best
from orchestrator.features.conclusions import feature_blocks
from orchestrator.store.folder import Folder
from orchestrator.summary.estimates import current_summary

OUTAGES = np.array([0.05, 0.03, 0.01, 0.002])


def is_within(failures, rate):
    """Whether the share of failures is at most `rate`, give or take three standard errors."""
    return np.mean(failures) <= rate + 3 * math.sqrt(rate * (1 - rate) / len(failures))


def problem_of(table, seed=0, **more):
    def costs(points, columns):
        return table[list(points), columns.start : columns.stop]

    return Problem(len(table), costs, np.random.default_rng(seed), **more)


def outages(seed, common):
    return 1.0 * (np.random.default_rng(seed).random((1 if common else 4, 6000)) < OUTAGES[:, None])


def closing_text(results):
    folder = Folder(results.folder)
    return "\n".join(block for block in feature_blocks(folder, current_summary(folder)) if isinstance(block, str))


def outage(rng, spares: int = 0):
    return {"outage": rng.random() < OUTAGES[spares]}


@pytest.mark.slow
def test_a_budget_too_small_for_rare_outages_gives_no_probability():
    results = quick(outage, grid={"spares": range(4)}, search="select", seed=1)
    assert results.best["probability"].isna().all()
    assert results.best["flag"][0]
    assert "No probability can be stated" in verdict_of_best(Folder(results.folder))


@pytest.mark.slow
def test_the_guarantee_finds_the_rarest_outage():
    best = quick(outage, grid={"spares": range(4)}, search={"name": "select", "indifference": 0.005}, seed=3).best
    assert (best["params.spares"][0], best["probability"][0]) == (3, 0.95)


@pytest.mark.slow
@pytest.mark.parametrize("common", [True, False])
@pytest.mark.parametrize("options", [{"indifference": 0.005}, {"budget": 8000}])
def test_claims_on_zero_one_outputs_hold(common, options):
    found = [select(problem_of(outages(seed, common)), 20, 0.95, 6000, **options) for seed in range(30)]
    claims = [each for each in found if (each.probability or 0) >= 0.95]
    assert len(claims) >= 20
    assert is_within([each.picks[0] != 3 for each in claims], 0.05)


@pytest.mark.slow
def test_a_cheap_design_does_not_win_before_its_losses_show():
    prices = np.array([0, 5, 10, 15])[:, None]
    found = [select(problem_of(1000 * outages(seed, True) + prices), 20, 0.95, 6000, 2.0) for seed in range(10)]
    assert is_within([each.probability is not None and each.picks[0] != 3 for each in found], 0.05)
    assert sum(each.picks[0] == 3 for each in found) >= 8


@pytest.mark.parametrize("costs", [[3.0, 1.5, 2.0], [2.0, 1.5, 1.5]])
@pytest.mark.parametrize(
    "search",
    [
        lambda problem: select(problem, 20, 0.95, 100_000, indifference=0.01),
        lambda problem: select(problem, 20, 0.95, 100_000),
        lambda problem: ordinal(problem, 1, 2, 10),
        lambda problem: comparison(problem, 40, 1),
        lambda problem: descent(problem, 10, 0.1),
    ],
)
def test_a_constant_objective_names_the_lowest_soon_and_says_why_it_is_not_sure(search, costs):
    table = np.tile(np.array(costs)[:, None], 400)  # A search that stalled would run off its end.
    found = search(problem_of(table, allocations=[(2, 0), (1, 1), (0, 2)]))
    assert (costs[found.picks[0]], found.probability, found.flag) == (1.5, None, NEVER_VARIED)
    assert "never varied" in found.assurance


def flat(rng, d: int = 0):
    return {"cost": 0.1 * d + rng.standard_normal(20)[d % 20]}


@pytest.mark.slow
def test_ordinal_says_that_it_sampled():
    results = quick(flat, grid={"d": range(1000)}, search={"name": "ordinal", "sample": 20}, replications=10)
    assert "Only a sample of 20" in verdict_of_best(Folder(results.folder))
    assert results.best["probability"].isna().all()


@pytest.mark.parametrize(("step", "claims"), [(0.1, range(4)), (3, range(32, 41))])
def test_ordinal_states_a_probability_only_for_a_clear_winner(step, claims):
    tables = (np.random.default_rng(seed).normal(size=(10, 11)) + step * np.arange(10)[:, None] for seed in range(40))
    found = [ordinal(problem_of(table), 1, 20, 10) for table in tables]
    assert sum(each.probability is not None for each in found) in claims
    assert is_within([each.probability is not None and each.picks[0] != 0 for each in found], 0.05)


def test_ordinal_does_not_rule_out_a_design_on_one_replication():
    shared = np.random.default_rng(0).normal(size=30)
    table = np.array([4 + shared, 5 + 1.1 * shared, 9 + 0.9 * shared])
    assert ordinal(problem_of(table), 1, 2, 10).probability is None
    assert ordinal(problem_of(table), 10, 2, 10).probability > 0.99


def risk(rng, d: int = 0):
    return {"late": rng.random() < 0.05 + 0.005 * d, "servers": 3.0}


def late(rng, x: float = 1.0):
    return {"late": rng.exponential(x) > 3}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:params.d changes nothing")
def test_paired_zero_one_outputs_get_an_interval_with_width():
    results = quick(risk, grid={"d": [0, 1]}, compare_to={"d": 0}, seed=1)
    rows = results.differences.set_index("output")
    assert rows["ci_low"]["late"] < 0.005 < rows["ci_high"]["late"]
    assert math.isnan(rows["ci_low"]["servers"])
    assert rows["flag"].tolist() == [NEVER_VARIED] * 2
    assert closing_text(results).count("never varied in 100 replications") == 1
    slope = quick(late, sensitivity="x", seed=1).derivatives.iloc[0]
    assert slope["ci_low"] < 3 * math.exp(-3) < slope["ci_high"]


def shock(rng, size=None):
    return 100 + 5 * rng.standard_normal(size) + 1000 * (rng.random(size) < 0.02)


@pytest.mark.slow
def test_precision_waits_for_a_shock_and_says_what_it_could_miss():
    samples = (shock(np.random.default_rng(seed), 10_000) for seed in range(100))
    stages = [replicate_until(lambda n, each=each: each[:n], 20, Target(0.05), 0.95) for each in samples]
    assert all(stage.reached for stage in stages)
    assert is_within([not stage.ci_low <= 120 <= stage.ci_high for stage in stages], 0.05)
    results = quick(lambda rng: shock(rng), replications=20, precision={"relative": 0.05}, seed=1)
    assert results.summary["ci_low"][0] < 120 < results.summary["ci_high"][0]
    assert results.precision["could_miss"][0] == pytest.approx(3 / results.precision["n"][0], rel=0.01)
    assert "can miss an event as likely as" in closing_text(results)


@pytest.mark.slow
def test_precision_leaves_a_constant_output_soon_and_quietly():
    results = quick(lambda rng: {"y": rng.random(), "beds": 7.0}, precision={"output": "beds", "relative": 0.01})
    assert results.precision[["n", "reached", "flag"]].to_numpy().tolist() == [[300, False, NEVER_VARIED]]
    assert "beds never varied in 300" in closing_text(results)


def scheme(rng, count=128):
    """The parameters a, b and inert, each by block and row."""
    first, second = stats.qmc.Sobol(6, rng=rng).random(count).T.reshape(2, 3, count)
    mixed = [np.where(np.arange(3)[:, None] == place, second, first) for place in range(3)]
    return np.stack([first, second, *mixed], axis=1)[..., None]


@pytest.mark.parametrize("common", [True, False])
def test_sobol_intervals_allow_for_noise(common):
    truth, missed = np.array([0.8, 0.2, 0]), []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        a, b, inert = scheme(rng)
        noise = (1 + inert) * rng.normal(size=30) if common else rng.normal(size=(5, 128, 30))
        found = sobol_estimates(a + 0.5 * b + noise, 0.95, common)
        missed += list(~((found.total_low <= truth) & (truth <= found.total_high)))
        missed += list(~((found.first_low <= truth) & (truth <= found.first_high)))
    assert is_within(missed, 0.05)


def test_without_noise_the_indices_are_scipys():
    a, b, c = scheme(np.random.default_rng(0))
    values = np.sin(3 * a) + a * b + c**2
    found, blocks = sobol_estimates(values, 0.95), values[..., 0]
    expected = stats.sobol_indices(func={"f_A": blocks[:1], "f_B": blocks[1:2], "f_AB": blocks[2:, None]}, n=128)
    assert found.first == pytest.approx(expected.first_order)
    assert found.total == pytest.approx(expected.total_order)
    assert found.flag == [UNREPLICATED] * 3


def noisy(rng, a: float = 0.0, b: float = 0.0, inert: float = 0.0):
    return a + 0.5 * b + 3 * rng.standard_normal()


@pytest.mark.slow
def test_noise_is_not_an_inert_parameters_effect():
    asked = {"sobol": {name: [0, 1] for name in ("a", "b", "inert")}, "count": 64}
    inert = quick(noisy, sensitivity=asked, common_random_numbers=False, replications=200).sobol.iloc[2]
    assert inert["total_low"] <= 0 <= inert["total_high"] < 0.4


def cycle(rng):
    t = np.arange(240)
    daily = 5 * np.sin(t * np.pi / 12) + rng.standard_normal(240)
    return {"y": rng.normal(10, 1), "growing": t / 240 + 3 * rng.standard_normal(240), "daily": daily}


@pytest.mark.slow
def test_a_rising_series_has_not_settled():
    text = closing_text(quick(cycle, precision={"output": "y", "absolute": 1}))
    assert "growing has not settled" in text
    assert "daily settles" in text


def test_warmup_tells_trends_from_autocorrelation():
    rising, stationary = [], []
    for seed in range(100):
        noise = np.random.default_rng(seed).normal(size=(20, 500))
        rising.append(warmup_length(np.arange(240) / 240 + 3 * noise[:, :240]))
        stationary.append(warmup_length(signal.lfilter([1], [1, -0.98], noise)[:, 260:]))
    assert is_within([cut is not None for cut in rising], 0.02)
    assert is_within([cut is None for cut in stationary], 0.06)
