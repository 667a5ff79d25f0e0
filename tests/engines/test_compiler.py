"""Compiled code keeps Python's meaning, and whatever cannot be compiled still runs."""

import enum
import math
import random
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pytest
from support import after_size, assert_same, orchestrate, quick, row, write

from engines import StepModel, with_item
from engines.compiler.cache import compiling
from orchestrator import ExperimentError

WEIGHTS = (1, 0.5, 0, 2)
TABLE = np.array([[1.0, 2.0], [3.0, 4.0]])
LONG = [float(each) for each in range(40)]


class Phase(enum.IntEnum):
    IDLE = 0
    BUSY = 1


class Place(NamedTuple):
    x: int
    y: int = 7


class Rich(NamedTuple):
    stock: tuple[int, ...]
    place: Place
    money: float
    phase: Phase
    flag: bool = False

    def total(self):
        return sum(self.stock)

    @property
    def is_poor(self):
        return self.money < 1


def bonus(model, amount, *, factor=2):
    return amount * factor * model.scale


@dataclass(frozen=True)
class Base(StepModel):
    scale: float = 1.5

    def pay(self, amount):
        return amount / 4

    def initial(self):
        return Rich((2, 0, 1), Place(0), 0, Phase.IDLE)


@dataclass(frozen=True)
class Everything(Base):
    rates: tuple[float, ...] = (0.2, 0.5, 0.3)
    matrix: np.ndarray = field(default_factory=lambda: np.eye(3))
    policy: str = "greedy"
    limit: int | None = None
    prices: dict = field(default_factory=lambda: {"low": 1.25})

    @property
    def half(self):
        return self.scale / 2

    @staticmethod
    def clamp(value, high=5):
        return max(0, min(value, high))

    def pay(self, amount):
        return super().pay(amount) + self.prices["low"]

    def step(self, state, chance):
        """A docstring."""
        kind: int = chance.choice(self.rates)
        stock = with_item(state.stock, kind, self.clamp(state.stock[kind] + chance.integers(-1, 2)))
        if self.policy == "greedy" and any(chance.bernoulli(0.3) for each in stock if each > 1):
            stock = tuple(each - 1 if place == kind and each else each for place, each in enumerate(stock))
        elif self.limit is not None and state.total() > self.limit:
            stock = (*stock[:kind], 0, *stock[kind + 1 :])
        counts = list(stock)
        counts[-1] += chance.binomial(2, 0.5) - chance.poisson(0.0)
        money = state.money + self.pay(chance.choice(WEIGHTS)) + bonus(self, self.matrix[kind, 0]) * self.half
        money += TABLE[kind % 2][1] + LONG[state.total()] + math.sqrt(2**kind) - abs(-7 // 2) + (-7) % 3
        if kind in {0, 2} and not state.is_poor:
            money -= sum(rate * each for rate, each in zip(self.rates, stock, strict=False)) + math.floor(money / 3)
        assert len(counts) == 3
        moved = state.place._replace(x=state.place.x + int(money > 20))
        phase = Phase.BUSY if state.phase == Phase.IDLE else Phase.IDLE
        return Rich(money=round(money, 2), place=moved, stock=tuple(counts), phase=phase, flag=all(stock))

    def outputs(self, state):
        return {"money": state.money, "x": state.place.x, **{f"stock{i}": each for i, each in enumerate(state.stock)}}


@pytest.mark.slow
def test_a_wide_range_of_python_compiles_and_gives_identical_results():
    options = {"horizon": 6, "replications": 300, "designs": [{"policy": "greedy"}, {"policy": "lazy", "limit": 2}]}
    compiled, interpreted = quick(Everything, **options), quick(Everything, compile=False, **options)
    assert compiled.performance["compiled"].all()
    assert not interpreted.performance["compiled"].any()
    assert_same(compiled, interpreted)
    assert compiled.summary["sd"].min() > 0


@dataclass(frozen=True)
class Faulty(StepModel):
    fault: int = 0

    def initial(self):
        return 2

    def step(self, state, chance):
        values, fault = (1, 2, 3), self.fault
        if fault == 7:
            late = 1
        if chance.bernoulli(0.5):
            return state
        if fault == 0:
            return values[state + 1]
        if fault == 1:
            return 1 // (state - 2)
        if fault == 2:
            return int(chance.bernoulli(state * 0.75))
        if fault == 3:
            return int(math.log(state - 2))
        if fault == 4:
            return int(TABLE[state, 0])
        if fault == 5:
            return chance.integers(state, state)
        if fault == 6:
            return late
        if fault == 8:
            return state * 2**62 // 2**60
        if fault == 9:
            return int(state**-1 * 6)
        return (state << 70) >> 69

    def outputs(self, state):
        return {"state": state}


ERRORS = ["IndexError", "ZeroDivisionError", "[0, 1]", "math domain", "IndexError", "is empty", "UnboundLocalError"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*failed under")
@pytest.mark.parametrize("engine", ["replicate", "baseline", "tree", "merge"])
def test_errors_are_pythons_own_and_large_numbers_are_widened(engine):
    results = quick(Faulty, grid={"fault": [0, 1, 2, 3, 4, 5, 6, 8, 9, 10]}, engine=engine, horizon=1, replications=12)
    for point, text in enumerate(ERRORS):
        failures = results.failures[results.failures["point"] == point]
        assert text in failures["message"].iloc[0].replace("expected a positive input", "math domain")
        assert "test_compiler.py" in failures["traceback"].iloc[0]
    assert set(results.failures["point"]) == set(range(7))
    assert [row(results, "state", fault=fault)["p95"] for fault in (8, 9, 10)] == [8, 3, 4]


@dataclass(frozen=True)
class Doubling(StepModel):
    def initial(self):
        return 1

    def step(self, state, chance):
        return state * (2 if chance.bernoulli(0.999) else 1)

    def outputs(self, state):
        return {"size": state}


@pytest.mark.slow
def test_a_state_beyond_64_bits_is_not_wrapped():
    results = quick(Doubling, engine=["merge", "replicate"], horizon=80, replications=50)
    assert row(results, "size", engine="merge")["mean"] == pytest.approx(1.999**80, rel=1e-12)
    assert row(results, "size", engine="replicate")["p50"] == 2.0**80


@dataclass(frozen=True)
class Wordy(StepModel):
    def initial(self):
        return ""

    def step(self, state, chance):
        return state + "ab"[chance.integers(0, 2)]

    def outputs(self, state):
        return {"a": state.count("a")}


@dataclass(frozen=True)
class Catching(Doubling):
    def step(self, state, chance):
        try:
            return state + 2 // chance.integers(0, 2)
        except ZeroDivisionError:
            return state + 1


@pytest.mark.parametrize(
    ("model", "construct", "mean"), [(Wordy, "a growing string", 2), (Catching, "`try:` (test_compiler.py, line", 7)]
)
def test_what_cannot_be_compiled_runs_interpreted_with_one_line(model, construct, mean, capsys):
    results = quick(model, engine=["merge", "baseline"], horizon=4)
    assert results.summary["mean"].tolist() == [mean, mean]
    assert not results.performance["compiled"].any()
    (line,) = after_size(capsys.readouterr().err)
    assert construct in line


@dataclass(frozen=True)
class Unseeded(Doubling):
    def step(self, state, chance):
        return state + (random.random() < 0.5)


@dataclass(frozen=True)
class OwnGenerator(Doubling):
    def step(self, state, chance):
        return state + int(np.random.default_rng().integers(1000))


@pytest.mark.parametrize("engine", ["baseline", "tree", "merge"])
@pytest.mark.parametrize("model", [Unseeded, OwnGenerator])
def test_other_randomness_is_caught(model, engine):
    with pytest.raises(ExperimentError, match="does not come from chance"):
        quick(model, engine=engine, horizon=3)


@pytest.mark.slow
def test_a_sweep_compiles_once():
    quick(Everything, horizon=1, replications=2)
    before = compiling.compilations
    results = quick(
        Everything, grid={"scale": [1, 2.5], "rates": [[1, 2, 3], [0.5, 0.5, 0]]}, horizon=2, replications=9
    )
    assert results.performance["compiled"].all()
    assert compiling.compilations == before


WALK = """
from dataclasses import dataclass
from engines import StepModel
import helper

@dataclass(frozen=True)
class Walk(StepModel):
    def initial(self):
        return 0
    def step(self, state, chance):
        return state + helper.stride(chance) + {offset}
    def outputs(self, state):
        return {{"place": state}}
"""


@pytest.mark.slow
def test_a_repeated_run_compiles_nothing_and_an_edit_is_never_served_from_the_cache(tmp_path, monkeypatch):
    def mean(offset, size, sign):
        write("walk.py", WALK.format(offset=offset))
        write("helper.py", f"SIZE = {size}\ndef stride(chance):\n    return 0 {sign} SIZE * chance.bernoulli(1.0)")
        results = quick("walk.py:Walk", horizon=1, replications=1)
        assert results.performance["compiled"].all()
        return row(results, "place")["mean"]

    assert [mean(0, 1, "+"), mean(5, 1, "+"), mean(5, 2, "+"), mean(5, 2, "-")] == [1, 6, 7, 3]
    monkeypatch.setenv("NUMBA_DEBUG_CACHE", "1")
    assert orchestrate("run", "model=walk.py:Walk", "horizon=1", "tracking=false", "output=again").status == 0
    log = (tmp_path / "again" / "model.log").read_text()
    assert "data loaded" in log
    assert "data saved" not in log
