"""Five noisy problems whose true costs are known from theory, for measuring the regret of a search.

Each simulation starts in its steady state, so that its mean is exactly the formula's. It is a function of the
parameters and of uniform numbers, with a row for each replication.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special, stats

from engines.search.space import Range, Space

Values = dict[str, Any]


class Case(NamedTuple):
    """A problem, with its simulation and its true answer."""

    name: str
    space: Space
    draws: int  # uniform numbers in a replication
    simulate: Callable[[Values, np.ndarray], np.ndarray]  # a row of costs, and a row of slacks for each constraint
    truth: Callable[[Values], list[float]]  # the means of those rows
    optimum: Callable[[], float]
    is_constrained: bool = False
    is_independent: bool = False  # whether designs share no noise, so that common random numbers cannot help


@cache
def _poisson(mean: float) -> np.ndarray:
    """The chance of each count from 0 to 199."""
    return stats.poisson.pmf(np.arange(200), mean)


def _drawn(chances: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    return np.searchsorted(chances.cumsum(), uniforms)


# An (s, S) inventory, reviewed each period: at s or below, it is filled up to S = s + gap at once.
DEMAND, HOLDING, BACKLOG, ORDERING, PERIODS = 10, 1, 9, 64, 30


@cache
def _visits(gap: int) -> np.ndarray:
    """The expected number of periods between two orders that start 0, 1, ... below S: the renewal equation."""
    demand, visits = _poisson(DEMAND), np.zeros(gap)
    for below in range(gap):
        visits[below] = ((below == 0) + demand[1 : below + 1] @ visits[:below][::-1]) / (1 - demand[0])
    return visits


def _stock_cost(stock: np.ndarray) -> np.ndarray:
    return np.maximum(HOLDING * stock, -BACKLOG * stock)


def _inventory(values: Values, uniforms: np.ndarray) -> np.ndarray:
    low, high, visits = values["s"], values["s"] + values["gap"], _visits(values["gap"])
    stock = high - _drawn(visits / visits.sum(), uniforms[:, 0])
    ends = np.empty((PERIODS, len(uniforms)))
    for period, demand in enumerate(_drawn(_poisson(DEMAND), uniforms[:, 1:].T)):
        ends[period] = stock = stock - demand
        stock[stock <= low] = high
    return (_stock_cost(ends) + ORDERING * (ends <= low)).mean(axis=0)[None]


def _inventory_truth(values: Values) -> list[float]:
    visits = _visits(values["gap"])
    stocks = values["s"] + values["gap"] - np.arange(values["gap"])
    period_costs = _stock_cost(stocks[:, None] - np.arange(60)) @ _poisson(DEMAND)[:60]
    return [(ORDERING + visits @ period_costs) / visits.sum()]


def _inventory_optimum() -> float:
    return min(_inventory_truth({"s": s, "gap": gap})[0] for s in range(61) for gap in range(1, 101))


# A call centre: the cheapest staffing of four shifts at which at most 5% of callers hang up. Patience and calls are
# exponential with the same mean, so the number of callers present is that of M/M/infinity, which is Poisson. It is
# looked at ten times a shift, far enough apart to be independent. Callers hang up at the rate of the queue's length.
LOADS, WAGES, LOOKS, MOST_LOST = np.array([15, 40, 55, 25]), np.array([1.3, 1.0, 1.1, 1.6]), 10, 0.05
SHIFTS = ("night", "morning", "afternoon", "evening")
AGENTS = np.arange(5, 81)


def _call_centre(values: Values, uniforms: np.ndarray) -> np.ndarray:
    agents = np.array([values[shift] for shift in SHIFTS])
    lost = np.zeros(len(uniforms))
    for load, count, looks in zip(LOADS, agents, np.hsplit(uniforms, len(SHIFTS)), strict=True):
        lost += np.maximum(_drawn(_poisson(load), looks) - count, 0).mean(axis=1)
    return np.array([np.full(len(uniforms), WAGES @ agents), lost / LOADS.sum() - MOST_LOST])


def _share_lost(load: int, agents: np.ndarray) -> np.ndarray:
    return np.maximum(np.arange(200) - agents[..., None], 0) @ _poisson(load) / LOADS.sum()


def _call_centre_truth(values: Values) -> list[float]:
    agents = np.array([values[shift] for shift in SHIFTS])
    return [WAGES @ agents, sum(map(_share_lost, LOADS, agents)) - MOST_LOST]


def _call_centre_optimum() -> float:
    """Tries every staffing of three shifts, with the fewest agents in the fourth that meet the limit."""
    *others, last = (_share_lost(load, AGENTS) for load in LOADS)
    allowed = MOST_LOST - sum(np.ix_(*others))
    wages = sum(np.ix_(*(wage * AGENTS for wage in WAGES[:-1])))
    fewest = np.append(AGENTS, np.inf)[np.searchsorted(-last, -allowed)]
    return float((wages + WAGES[-1] * fewest).min())


# A newsvendor with five products, whose demands are exponential.
MEANS, UNSOLD, UNMET = np.array([20, 35, 50, 15, 40]), np.array([1, 2, 1, 3, 2]), np.array([4, 3, 2, 9, 2])
PRODUCTS = tuple(f"order_{product}" for product in range(5))


def _newsvendor(values: Values, uniforms: np.ndarray) -> np.ndarray:
    left = np.array([values[name] for name in PRODUCTS]) + MEANS * np.log(uniforms)
    return np.maximum(UNSOLD * left, -UNMET * left).sum(axis=1)[None]


def _newsvendor_truth(values: Values) -> list[float]:
    orders = np.array([values[name] for name in PRODUCTS])
    return [(UNSOLD * (orders - MEANS) + (UNSOLD + UNMET) * MEANS * np.exp(-orders / MEANS)).sum()]


def _newsvendor_optimum() -> float:
    return _newsvendor_truth(dict(zip(PRODUCTS, MEANS * np.log1p(UNMET / UNSOLD), strict=True)))[0]


# Two M/M/1 stations with arrivals at rate 1. Each gets a make of machine and a service rate, and pays for delay.
MAKES = {"basic": (0.0, 2.0), "standard": (1.5, 1.0), "premium": (4.5, 0.5)}  # a fixed price, and one for each unit
DELAY_COSTS, CUSTOMERS = {"a": 4.0, "b": 40.0}, 50


def _price(values: Values, station: str) -> float:
    fixed, each = MAKES[values[f"make_{station}"]]
    return fixed + each * values[f"rate_{station}"]


def _machines(values: Values, uniforms: np.ndarray) -> np.ndarray:
    total = np.zeros(len(uniforms))
    for (station, delay_cost), draws in zip(DELAY_COSTS.items(), np.hsplit(-np.log(uniforms), 2), strict=True):
        rate = values[f"rate_{station}"]
        gaps, services = draws[:, 1 : CUSTOMERS + 1], draws[:, CUSTOMERS + 1 :] / rate
        # Lindley's recursion as a reflected walk, after a customer whose stay is that of the steady state.
        walk = np.cumsum(np.hstack([draws[:, :1] / (rate - 1), services[:, :-1]]) - gaps, axis=1)
        waits = walk - np.minimum(np.minimum.accumulate(walk, axis=1), 0)
        total += _price(values, station) + delay_cost * (waits + services).mean(axis=1)
    return total[None]


def _machines_truth(values: Values) -> list[float]:
    return [sum(_price(values, name) + cost / (values[f"rate_{name}"] - 1) for name, cost in DELAY_COSTS.items())]


def _machines_optimum() -> float:
    return sum(
        min(fixed + each + 2 * np.sqrt(each * cost) for fixed, each in MAKES.values()) for cost in DELAY_COSTS.values()
    )


# Hartmann's function of three variables, which has several local minima, with independent normal noise.
DEPTHS = np.array([1.0, 1.2, 3.0, 3.2])
WIDTHS = np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
CENTRES = np.array([[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]) / 10_000
NOISE = 0.5


def _hartmann_at(point: np.ndarray) -> float:
    return -DEPTHS @ np.exp(-(WIDTHS * (point - CENTRES) ** 2).sum(axis=1))


def _hartmann_truth(values: Values) -> list[float]:
    return [_hartmann_at(np.array([values[name] for name in "xyz"]))]


def _hartmann(values: Values, uniforms: np.ndarray) -> np.ndarray:
    return _hartmann_truth(values)[0] + NOISE * special.ndtri(uniforms.T)


def _hartmann_optimum() -> float:
    return min(optimize.minimize(_hartmann_at, start, bounds=[(0, 1)] * 3, tol=1e-12).fun for start in CENTRES)


CASES = [
    Case(
        "(s, S) inventory",
        Space({"s": Range(0, 60, integer=True), "gap": Range(1, 100, integer=True)}),
        PERIODS + 1,
        _inventory,
        _inventory_truth,
        _inventory_optimum,
    ),
    Case(
        "call centre",
        Space(dict.fromkeys(SHIFTS, Range(int(AGENTS[0]), int(AGENTS[-1]), integer=True))),
        len(SHIFTS) * LOOKS,
        _call_centre,
        _call_centre_truth,
        _call_centre_optimum,
        is_constrained=True,
    ),
    Case(
        "newsvendor",
        Space(dict.fromkeys(PRODUCTS, Range(0, 150))),
        len(PRODUCTS),
        _newsvendor,
        _newsvendor_truth,
        _newsvendor_optimum,
    ),
    Case(
        "machines",
        Space(
            {f"rate_{station}": Range(1.1, 30, log=True) for station in DELAY_COSTS},
            {f"make_{station}": list(MAKES) for station in DELAY_COSTS},
        ),
        2 * (2 * CUSTOMERS + 1),
        _machines,
        _machines_truth,
        _machines_optimum,
    ),
    Case(
        "Hartmann",
        Space(dict.fromkeys("xyz", Range(0, 1))),
        1,
        _hartmann,
        _hartmann_truth,
        _hartmann_optimum,
        is_independent=True,
    ),
]
