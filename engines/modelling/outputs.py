"""Sorts what a model returned into numbers, series and tables."""

import dataclasses
import decimal
import math
import numbers
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from engines.errors import ModelError, brief

NUMBERS = (float, int, np.bool_, numbers.Real, decimal.Decimal)


class Outputs:
    __slots__ = ("numbers", "series", "tables")

    def __init__(self) -> None:
        self.numbers: dict[str, float] = {}
        self.series: dict[str, tuple[np.ndarray, np.ndarray]] = {}  # times and values
        self.tables: dict[str, Any] = {}


def read_outputs(returned: Any) -> Outputs:
    outputs = Outputs()
    if type(returned) is float:
        outputs.numbers["value"] = returned
        return outputs
    for name, value in (returned if type(returned) is dict else _named(returned)).items():
        if isinstance(value, float) and type(name) is str:
            outputs.numbers[name] = value
        else:
            _add(outputs, str(name), value)
    if not (outputs.numbers or outputs.series or outputs.tables):
        raise ModelError("The model returned no outputs. Return a mapping such as {'wait': 4.2}.")
    return outputs


def read_numbers(returned: Any) -> dict[str, float]:
    """The outputs of a step or event model."""
    outputs = read_outputs(returned)
    for name in (*outputs.series, *outputs.tables):
        raise ModelError(f"The output '{name}' must be one number. Use observe= for values along the way.")
    return outputs.numbers


def _is_pandas(value: Any, kind: str) -> bool:
    return "pandas" in sys.modules and isinstance(value, getattr(sys.modules["pandas"], kind))


def _fields(value: Any) -> Mapping[Any, Any] | None:
    if isinstance(value, Mapping):
        return value
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return value._asdict()
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return None


def _named(returned: Any) -> Mapping[Any, Any]:
    if isinstance(returned, NUMBERS) or (isinstance(returned, np.ndarray) and returned.ndim == 0):
        return {"value": returned}
    fields = returned.to_dict() if _is_pandas(returned, "Series") else _fields(returned)
    if fields is None:
        what = "None (is a return statement missing?)" if returned is None else f"a {type(returned).__name__}"
        raise ModelError(
            f"The model returned {what}. Return one number, or a mapping of named outputs "
            "such as {'wait': 4.2, 'queue': [3, 5, 2]}."
        )
    return fields


def _add(outputs: Outputs, name: str, value: Any) -> None:
    if isinstance(value, NUMBERS) or value is None:
        outputs.numbers[name] = _number(name, value)
    elif _is_pandas(value, "DataFrame"):
        outputs.tables[name] = value.copy()
    elif _is_pandas(value, "Series"):
        _add_labelled(outputs, name, value)
    elif (fields := _fields(value)) is not None:
        for label, item in fields.items():
            _add(outputs, f"{name}.{label}", item)
    elif isinstance(value, np.ndarray) and value.ndim == 0:
        outputs.numbers[name] = _number(name, value.item())
    elif isinstance(value, list | tuple | range | np.ndarray):
        values = _values(name, value)
        outputs.series[name] = np.arange(len(values), dtype=float), values
    else:
        outputs.numbers[name] = _number(name, value)


def _add_labelled(outputs: Outputs, name: str, series: Any) -> None:
    values, index = _values(name, series.to_numpy()), series.index
    if index.dtype.kind in "iuf" and index.is_unique and not index.hasnans:
        outputs.series[name] = index.to_numpy(float, copy=True), values
    elif index.dtype.kind in "Ob" and index.is_unique:
        for label, value in zip(index, values.tolist(), strict=True):
            outputs.numbers[f"{name}.{label}"] = value
    else:
        outputs.series[name] = np.arange(len(values), dtype=float), values


def _number(name: str, value: Any) -> float:
    if value is None or type(value).__name__ == "NAType":
        return math.nan
    if not isinstance(value, NUMBERS):
        raise ModelError(
            f"The output '{name}' holds a {type(value).__name__}, {brief(value, 40)}. "
            "An output is a number, a 1-D series of numbers or a DataFrame; text belongs in a DataFrame."
        )
    try:
        return float(value)
    except OverflowError:
        raise ModelError(f"The output '{name}' is too large to store. Return its logarithm.") from None


def _values(name: str, items: Any) -> np.ndarray:
    try:
        array = np.asarray(items)
    except ValueError:
        array = None
    if array is None or array.ndim != 1:
        raise ModelError(f"The output '{name}' has more than one dimension. Return it as a DataFrame.")
    if array.dtype.kind in "biuf":
        return array.astype(float)
    return np.array([_number(name, item) for item in items], dtype=float)
