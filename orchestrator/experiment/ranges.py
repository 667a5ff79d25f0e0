"""Reads `search.ranges`, and decides which of the ranges are of integers."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from engines.errors import brief, suggest
from engines.modelling.coercion import Mismatch, convert
from engines.modelling.model import Parameter
from engines.search.space import Range
from orchestrator.errors import ExperimentError
from orchestrator.experiment.parts import allowed_types

LONG_FORM = {"low": int | float, "high": int | float, "step": int | float | None, "log": bool, "integer": bool | None}
FORMS = "[LOW, HIGH], or {low: LOW, high: HIGH} with log, step or integer"
LARGEST_INTEGER = 2**53  # The search works in floats, which skip integers beyond this.


def long_forms(given: Mapping[Any, Any], prefix: str = "") -> dict[str, dict[str, Any]]:
    """Each range as {low:, high:, ...}, by its parameter's dotted name.

    A part may be nested, as in {staff: {nurses: [1, 5]}}. A dotted key, as in rate.log=true, adds to a range.
    """
    forms: dict[str, dict[str, Any]] = {}
    for key, value in given.items():
        name = prefix + str(key).removeprefix("params.")
        owner, _, last = name.rpartition(".")
        if isinstance(value, Mapping) and value:
            found = long_forms(value, f"{name}.")
        elif isinstance(value, list | tuple | np.ndarray) and len(value) == 2:
            found = {name: {"low": value[0], "high": value[1]}}
        elif owner and last in LONG_FORM:
            found = {owner: {last: value}}
        else:
            is_option = prefix and np.isscalar(value)
            hint = suggest(last, LONG_FORM, "keys") if is_option else "For a list of values, use search.choices."
            raise ExperimentError(f"search.ranges.{name} must be {FORMS}, not {brief(value)}. {hint}")
        for each, form in found.items():
            forms[each] = forms.get(each, {}) | form
    return forms


def read_range(name: str, form: Mapping[str, Any], parameter: Parameter) -> Range:
    """Checks one of `long_forms`. `parameter` has the type and the default of what it sets."""
    fields: dict[str, Any] = {}
    for key, value in form.items():
        try:
            fields[key] = convert(value.item() if isinstance(value, np.generic) else value, LONG_FORM[key])
        except Mismatch:
            expected = "true or false" if key in ("log", "integer") else "a number"
            raise ExperimentError(
                f"In search.ranges.{name}, {key} must be {expected}, not {brief(value)}. "
                "For a list of values, use search.choices."
            ) from None
    for end in ("low", "high"):
        if end not in fields:
            raise ExperimentError(f"search.ranges.{name} has no {end} end. Write {FORMS}.")
    numbers = {key: fields[key] for key in ("low", "high", "step") if fields.get(key) is not None}
    if any(type(number) is int and abs(number) > LARGEST_INTEGER for number in numbers.values()):
        raise ExperimentError(f"search.ranges.{name} goes beyond 2**53. Narrow it, or search its exponent.")
    if fields.get("integer") is None:
        fields["integer"] = _is_of_integers(list(numbers.values()), parameter)
    try:
        found = Range(**fields)
    except ValueError as mistake:
        raise ExperimentError(f"search.ranges.{name} {mistake}.") from None
    if found.step and found.size == 1 and found.low < found.high:
        raise ExperimentError(f"search.ranges.{name} has a step that is wider than the range. Give a smaller one.")
    return found


def _is_of_integers(numbers: list[float], parameter: Parameter) -> bool:
    """The annotation decides, or else a float as the default, or else how the numbers were written."""
    kinds = allowed_types(parameter.annotation)
    if float in kinds or int in kinds:
        return float not in kinds
    return not isinstance(parameter.default, float | np.floating) and all(type(each) is int for each in numbers)


def ends_of(span: Range) -> list[float]:
    """The lowest and the highest value. A step may stop short of `high`."""
    if math.isinf(span.size):
        return [float(span.low), float(span.high)]
    return [span.nth(0), span.nth(int(span.size) - 1)]


def in_words(span: Range) -> str:
    """Such as "the integers from 1 to 20"."""
    low, high = ends_of(span)
    kind = "the integers" if span.integer else "the numbers" if span.step else "any number"
    step = f" in steps of {span.step:.15g}" if span.step else ""
    return f"{kind} from {low:.15g} to {high:.15g}{step}{', on a log scale' if span.log else ''}"
