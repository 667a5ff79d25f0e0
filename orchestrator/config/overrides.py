"""Hydra's override grammar, with exact float ranges and without its limits on characters."""

import functools
import math
import re
from collections.abc import Collection, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

from orchestrator.common import limits
from orchestrator.common.numerals import split_number
from orchestrator.config import expression_lists
from orchestrator.errors import ExperimentError

# The keys whose values are taken as typed, commas and all.
VERBATIM = ("model", "output", "designs", "name", "cluster", "tracking.uri", "tracking.experiment")
# A plain number or word. Most overrides hold only these, and need not wait for Hydra and its grammar to import.
SIMPLE_VALUE = re.compile(r"-?(0|[1-9]\d{0,17})(\.\d+)?|(?!(inf|nan)$)[a-z_]\w*", re.ASCII | re.IGNORECASE)
KEYWORDS = {"true": True, "false": False, "null": None}

SLIPS = {"constraint": "constraints", "objectives": "objective"}


class Override(NamedTuple):
    """One KEY=VALUE. Unless it is swept, `values` has one item."""

    key: str
    values: Sequence[Any]
    swept: bool = False
    prefix: str = ""  # +, ++ or ~


class Glob(NamedTuple):
    """Options of a config group, chosen by pattern once the group is known."""

    select: Any


@functools.cache
def _parser() -> Any:
    from hydra.core.override_parser.overrides_parser import OverridesParser

    return OverridesParser.create()


def parse_override(text: str, verbatim: Collection[str] = VERBATIM) -> Override:
    """Reads one KEY=VALUE argument. The values of the keys in `verbatim` are text, unless bracketed or quoted."""
    match = re.fullmatch(r"(\+\+|\+|~)?([^=]+)(?:=(.*))?", text, re.DOTALL)
    if not match or (match[3] is None and match[1] != "~"):
        raise ExperimentError(f"'{text}' is no override. Write KEY=VALUE, such as replications=500.")
    prefix, key, value = match[1] or "", match[2].strip(), match[3]
    if value is None:
        return Override(key, [None], prefix=prefix)
    if expression_lists.KEY.fullmatch(key):
        limits.check_interpolation(value, key)
        values = expression_lists.typed_values(value, key)
        return Override(key, [values if len(values) > 1 else values[0]], prefix=prefix)
    if key in SLIPS and re.search("[<>(]", value):  # Hydra's grammar would blame the expression.
        raise ExperimentError(f"'{key}' is not a key of an experiment. Did you mean '{SLIPS[key]}'?")
    if key in verbatim and value != "null" and not value.startswith(("[", "{", "'", '"')):
        return Override(key, [value], prefix=prefix)
    return Override(key, *parse_values(value, key), prefix)


def parse_values(text: str, key: str) -> tuple[Sequence[Any], bool]:
    """The values, and whether they were written as a sweep."""
    limits.check_interpolation(text, key)
    if re.fullmatch(r"\[?[-+\d., ]+\]?", text) and (number := split_number(text.strip("[]"))):
        raise ExperimentError(
            f"{key}={text}: {number} looks like one number, but a comma separates values here. "
            "Write numbers without thousands separators, and with a decimal point."
        )
    items = text.split(",")
    if all(map(SIMPLE_VALUE.fullmatch, items)):
        return list(map(_simple_value, items)), len(items) > 1
    return _parsed_by_hydra(text, key)


def _simple_value(text: str) -> Any:
    """What Hydra's grammar makes of a SIMPLE_VALUE."""
    if text[0] in "-0123456789":
        return float(text) if "." in text else int(text)
    return KEYWORDS.get(text.lower(), text)


def _parsed_by_hydra(text: str, key: str) -> tuple[Sequence[Any], bool]:
    from hydra.core.override_parser import types
    from hydra.errors import HydraException

    try:
        hidden = re.sub(r"[^\0-\x7f]", lambda match: f"Uni{ord(match[0]):06x}Char", text)
        override = _parser().parse_override(f"key={hidden}")
    except (HydraException, RecursionError) as error:
        if re.match(r"[\[{'\"]|(range|choice|glob|interval|sort|shuffle|tag|int|float|str|bool)\(", text):
            detail = str(error).splitlines()[0][:200]
            raise ExperimentError(
                f"Cannot read {key}={text[:200]} ({detail}). Check its brackets and quotes."
            ) from None
        parts = text.split(",")
        return [_scalar(part.strip(), key) for part in parts] if len(parts) > 1 else parts, len(parts) > 1
    value = override._value
    if isinstance(value, types.Glob):
        return [Glob(value.filter)], True
    if isinstance(value, types.IntervalSweep):
        raise ExperimentError(f"{key}={text} has no list of values. Use range(START, STOP, STEP), or designs.")
    if isinstance(value, types.RangeSweep):
        values = _range(value.start, value.stop, value.step, f"{key}={text}")
    else:
        values = [_plain(each) for each in (value.list if override.is_sweep_override() else [value])]
    if not values:
        raise ExperimentError(f"{key}={text} is an empty axis: a range excludes its end. Give it some values.")
    return values, override.is_sweep_override()


def _scalar(text: str, key: str) -> Any:
    return parse_values(text, key)[0][0]


def _range(start: Any, stop: Any, step: Any, what: str) -> Sequence[Any]:
    """Steps in decimal arithmetic, so that range(0, 1, 0.1) has 0.3 and not 0.30000000000000004."""
    if step == 0 or not all(map(math.isfinite, (start, stop, step))):
        raise ExperimentError(f"{what} never ends. Give finite bounds and a step other than 0.")
    first, last, stride = (Decimal(str(number)) for number in (start, stop, step))
    count = max(0, math.ceil((last - first) / stride))
    limits.check_points(count, what)
    if all(type(number) is int for number in (start, stop, step)):
        return range(start, stop, step)
    return [float(first + place * stride) for place in range(count)]


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_plain, value))
    if isinstance(value, dict):
        return {_plain(key): _plain(item) for key, item in value.items()}
    value = getattr(value, "text", value)
    if isinstance(value, str):
        return re.sub(r"Uni([0-9a-f]{6})Char", lambda match: chr(int(match[1], 16)), value)
    return value


def axis_values(value: Any, key: str) -> Sequence[Any]:
    """An axis as a file or the API gives it: a list, a sweep in Hydra's grammar, or one value."""
    if isinstance(value, str):
        return parse_values(value, key)[0]
    if isinstance(value, set | frozenset):
        raise ExperimentError(f"{key} is a set, which has no order. Give a list.")
    if isinstance(value, range):
        return _range(value.start, value.stop, value.step, key) or axis_values([], key)
    if value is None or (hasattr(value, "__len__") and not isinstance(value, dict) and not len(value)):
        raise ExperimentError(f"{key} is an empty axis. Give it at least one value, or remove it.")
    return list(value) if hasattr(value, "__iter__") and not isinstance(value, dict) else [value]
