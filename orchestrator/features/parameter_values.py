"""The values, at each point, of the parameters that expressions mention.

They are stored with the results, so that reading those needs neither the model nor its defaults.
"""

import enum
from collections.abc import Iterable, Iterator
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from engines.modelling.model import REQUIRED
from orchestrator.common import arrow
from orchestrator.config.outputs import definitions_of, mentioned_names, watched
from orchestrator.config.schema import Config
from orchestrator.experiment.experiment import Experiment
from orchestrator.experiment.parts import Builder
from orchestrator.experiment.points import Point

SETTINGS = ("horizon", "warmup")  # These count as parameters in a run that has a horizon.


def names_in(config: Config, texts: Iterable[str] = ()) -> list[str]:
    """The names in all of a config's expressions, and in further `texts`."""
    defined = (text or name for name, text in definitions_of(config).items())
    every_text = (*defined, *(each.text for each in watched(config)), *texts)
    return list(dict.fromkeys(name for text in every_text for name in mentioned_names(text)))


def parameter_table(experiment: Experiment, texts: Iterable[str] = ()) -> pa.Table:
    """A row for each point, and a column for each mentioned name that is a parameter, a constant or a part of one."""
    builder, columns = Builder(experiment.model), {}
    for name in dict.fromkeys(each.removeprefix("params.") for each in names_in(experiment.config, texts)):
        values = [_value(builder, point, name) for point in experiment.points]
        if any(value is not REQUIRED for value in values):
            columns[name] = _column(values)
    return pa.table(columns)


def parameter_names(experiment: Experiment) -> Iterator[str]:
    """The names to suggest for one that is misspelt."""
    builder = Builder(experiment.model)
    yield from builder.parameters
    yield from experiment.points[0].params
    yield from builder.part_names()


def _value(builder: Builder, point: Point, name: str) -> Any:
    """REQUIRED if there is no such parameter."""
    if name in point.params:
        return point.params[name]
    value = builder.describe(name, point.params).default
    if value is REQUIRED and name in SETTINGS and point.settings.horizon is not None:
        return getattr(point.settings, name)
    return value


def _is_number(value: Any) -> bool:
    return isinstance(value, Real | np.bool_) and not (isinstance(value, int) and abs(value) > 1e308)


def _is_list(value: Any) -> bool:
    is_sequence = isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim == 1)
    return is_sequence and all(map(_is_number, value))


def _column(values: list[Any]) -> pa.Array:
    """Numbers, texts or lists of numbers, with null for a value of any other kind."""
    if any(map(_is_number, values)):
        return arrow.from_list([float(each) if _is_number(each) else None for each in values], pa.float64())
    texts = [each.name if isinstance(each, enum.Enum) else each for each in values]
    if any(isinstance(each, str) for each in texts):
        return arrow.from_list([str(each) if isinstance(each, str) else None for each in texts], pa.string())
    if any(map(_is_list, values)):
        return pa.array([list(map(float, each)) if _is_list(each) else None for each in values], pa.list_(pa.float64()))
    return pa.nulls(len(values))
