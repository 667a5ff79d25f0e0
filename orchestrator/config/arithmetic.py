"""The operators and functions of expressions that work value by value, on arrays of floats.

NaN is a missing value. It spreads to every result that depends on it, comparisons included, and it is the result of
what has none, such as a division by zero. True and false are 1 and 0.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

MANY = 100


class Operation(NamedTuple):
    """A function of arrays, and how many arguments it takes."""

    function: Callable[..., Any]
    least: int = 1
    most: int = 1


def _strict(function: Callable[..., Any]) -> Callable[..., Any]:
    """Makes a result missing wherever an argument is."""

    def strict(*values: Any) -> Any:
        is_missing = functools.reduce(np.logical_or, map(np.isnan, values))
        return np.where(is_missing, np.nan, function(*values))

    return strict


def _dividing(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda left, right: np.where(right == 0, np.nan, function(left, right))


def _logarithm(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda value: np.where(value > 0, function(value), np.nan)


def _power(base: Any, exponent: Any) -> Any:
    return np.where((base == 0) & (exponent < 0), np.nan, np.power(base, exponent))


def _log(value: Any, base: Any = None) -> Any:
    natural = _logarithm(np.log)
    return natural(value) if base is None else _dividing(np.divide)(natural(value), natural(base))


def _round(value: Any, digits: Any = 0.0) -> Any:
    scale = 10.0**digits
    return np.rint(value * scale) / scale


def _and(left: Any, right: Any) -> Any:
    """One false side decides, even if the other is missing."""
    return np.where((left == 0) | (right == 0), 0.0, np.where(np.isnan(left) | np.isnan(right), np.nan, 1.0))


def _not(value: Any) -> Any:
    return np.where(np.isnan(value), np.nan, value == 0)


def _or(left: Any, right: Any) -> Any:
    return _not(_and(_not(left), _not(right)))


def _choose(condition: Any, then: Any, otherwise: Any) -> Any:
    """The branch that is not taken may be missing."""
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, then, otherwise))


COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": _dividing(np.divide),
    "//": _dividing(np.floor_divide),
    "%": _dividing(np.mod),
    "**": _strict(_power),
    "negative": np.negative,
    "and": _and,
    "or": _or,
    "not": _not,
    "if": _choose,
    **{symbol: _strict(function) for symbol, function in COMPARISONS.items()},
}
FUNCTIONS = {
    "abs": Operation(np.abs),
    "sqrt": Operation(np.sqrt),
    "exp": Operation(np.exp),
    "log": Operation(_log, 1, 2),
    "log2": Operation(_logarithm(np.log2)),
    "log10": Operation(_logarithm(np.log10)),
    "sin": Operation(np.sin),
    "cos": Operation(np.cos),
    "tanh": Operation(np.tanh),
    "floor": Operation(np.floor),
    "ceil": Operation(np.ceil),
    "sign": Operation(np.sign),
    "round": Operation(_round, 1, 2),
    "min": Operation(lambda *values: functools.reduce(np.minimum, values), 2, MANY),
    "max": Operation(lambda *values: functools.reduce(np.maximum, values), 2, MANY),
    "clip": Operation(np.clip, 3, 3),
    "isfinite": Operation(np.isfinite),
    "isnan": Operation(np.isnan),
}
CONDITIONS = frozenset({*COMPARISONS, "and", "or", "not", "isfinite", "isnan"})  # whose results are true or false


def apply(name: str, *values: Any) -> np.ndarray:
    """The result of an operator or a function, as floats."""
    function = OPERATORS.get(name) or FUNCTIONS[name].function
    with np.errstate(all="ignore"):
        return np.asarray(function(*(np.asarray(value, float) for value in values)), float)
