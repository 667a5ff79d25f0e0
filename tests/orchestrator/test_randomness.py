"""Generators that a model holds, and seeds that it fixes."""

import random
import warnings

import numpy as np
import pytest
from scipy import stats
from support import after_size, assert_same, quick, write

pytestmark = pytest.mark.slow

HELD = """
    import random
    import numpy as np
    from scipy import stats

    GENERATOR, LEGACY, STANDARD = np.random.default_rng(1), np.random.RandomState(1), random.Random(1)
    UNSEEDED, SEQUENCE, DRAW = np.random.default_rng(), np.random.SeedSequence(1), np.random.default_rng(1).random
    FROZEN, OWN = stats.uniform(), stats.uniform()
    OWN.random_state = 1

    class Streams:
        by_name = {"a": [np.random.default_rng(1)]}

    def model(rng, branch, default=np.random.default_rng(1)):
        draws = [GENERATOR.random(), GENERATOR.spawn(1)[0].random(), LEGACY.rand(), STANDARD.random(), DRAW()]
        draws += [UNSEEDED.random(), np.random.default_rng(SEQUENCE.spawn(1)[0]).random(), FROZEN.rvs(), OWN.rvs()]
        draws += [Streams.by_name["a"][0].random(), default.random(), np.random.rand(), rng.random(), branch("x").rvs()]
        return {f"u{place}": draw for place, draw in enumerate(draws)}
"""


def assert_independent_and_uniform(results):
    values = results.replications.filter(like="outputs.")
    assert abs(values.corr().to_numpy() - np.eye(values.shape[1])).max() < 4 / len(values) ** 0.5
    assert min(stats.kstest(values[name], "uniform").pvalue for name in values) > 1e-4


@pytest.mark.filterwarnings("error::UserWarning")
def test_module_level_generators_draw_independently_and_the_same_anywhere(capsys):
    write("m.py", HELD)
    keys = {"params": {"x": stats.uniform()}, "replications": 1000}
    here = quick("m.py:model", **keys)
    assert_independent_and_uniform(here)
    assert after_size(capsys.readouterr().err) == []
    for way in ({"workers": 2}, {"isolate": True, "replications": 5}, {"engine": "clone", "replications": 5}):
        other = quick("m.py:model", **keys | way).replications.filter(like="outputs.")
        assert other.equals(here.replications.filter(like="outputs.")[: len(other)])


@pytest.mark.filterwarnings("error::UserWarning")
def test_parameters_and_closures_that_hold_generators():
    captured, frozen, bound = np.random.default_rng(3), stats.uniform(), random.random

    def model(service, generator, nested):
        draws = [service.rvs(), np.random.rand(), generator.random(), nested["a"][0].random()]
        draws += [captured.random(), frozen.rvs(), bound(), random.random()]
        return {f"u{place}": draw for place, draw in enumerate(draws)}

    params = {"service": stats.uniform(), "generator": np.random.default_rng(3), "nested": {"a": [random.Random(3)]}}
    here = quick(model, params=params, replications=200)
    assert_independent_and_uniform(here)
    assert_same(here, quick(model, params=params, replications=200, workers=2))
    assert captured.random() == params["generator"].random() == np.random.default_rng(3).random()


SEEDING = """
    import random
    import numpy as np
    from numpy.random import default_rng

    def model(rng, seed):
        {line}
        return {{"service": draw(), "demand": rng.poisson(10) + rng.random()}}
"""


@pytest.mark.parametrize(
    "line",
    [
        "random.seed(1234567); draw = random.random",
        "np.random.seed(42); draw = np.random.rand",
        "draw = default_rng(seed=42).random",
        "draw = random.Random('a').random",
        "draw = np.random.RandomState(0).rand",
        "draw = default_rng(np.random.SeedSequence(7).spawn(2)[1]).random",
        "random.seed(42); draw = lambda: random.random() + rng.random()",
    ],
)
def test_a_fixed_seed_is_caught_although_other_outputs_vary(line):
    write("m.py", SEEDING.format(line=line))
    with pytest.warns(UserWarning, match=r"m.py, line 6\) seeds a generator with the fixed number .* service"):
        quick("m.py:model", replications=5)


@pytest.mark.parametrize(
    "line",
    [
        "random.seed(seed); draw = random.random",
        "random.seed(1234567); random.seed(seed); draw = random.random",
        "state = np.random.RandomState(seed); assert isinstance(state, np.random.RandomState); draw = state.rand",
    ],
)
def test_sound_seeding_draws_no_remark(line, capsys):
    write("m.py", SEEDING.format(line=line))
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        quick("m.py:model", replications=5)
    assert after_size(capsys.readouterr().err) == []
