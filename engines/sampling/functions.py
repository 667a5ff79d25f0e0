"""Replications of a function model."""

import copy
import enum
import random
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import PurePath
from typing import Any

import numpy as np

from engines.errors import ModelError, suggest
from engines.harvest import Harvest
from engines.interface import Design
from engines.modelling.model import REQUIRED, Model
from engines.modelling.outputs import read_outputs
from engines.sampling.streams import FunctionStreams, stream_key

UNCHANGEABLE = (int, float, str, bytes, type(None), range, enum.Enum, PurePath)


def _changeable(value: Any) -> bool:
    if isinstance(value, tuple | frozenset):
        return any(map(_changeable, value))
    return not isinstance(value, UNCHANGEABLE)


class Arguments:
    """Gives each replication its own copy of whatever it could change, mutable defaults included."""

    def __init__(self, model: Model, params: Mapping[str, Any]) -> None:
        defaults = {
            name: default
            for name, (_, default) in model.parameters.items()
            if default is not REQUIRED and isinstance(default, list | dict | set | np.ndarray)
        }
        is_branching = "branch" in model.supplied
        self.params = defaults | {name: params[name] for name in params if name in model.parameters or not is_branching}
        self.changeable = {name: value for name, value in self.params.items() if _changeable(value)}

    def fresh(self) -> Mapping[str, Any]:
        return {**self.params, **copy.deepcopy(self.changeable)} if self.changeable else self.params


class Branch:
    """What a model receives as `branch`: it gives the parameters that are not in the signature."""

    def __init__(self, model: Model, params: Mapping[str, Any]) -> None:
        self.model, self.read = model, set[str]()
        self.values = copy.deepcopy({name: value for name, value in params.items() if name not in model.parameters})

    def __call__(self, name: str) -> Any:
        if name in self.model.parameters:
            raise ModelError(
                f"'{name}' is in the signature of {self.model.name}, so branch() cannot give it. Remove it there."
            )
        if name not in self.values:
            hint = suggest(name, self.values, "values given for branch()")
            raise ModelError(
                f"{self.model.name} asks for branch('{name}'), which has no value. Add params.{name}=VALUE. {hint}"
            )
        self.read.add(name)
        return self.values[name]


@contextmanager
def global_generators_kept() -> Iterator[None]:
    """Leaves the caller's own `random` and `numpy.random` as they were."""
    standard, numpy = random.getstate(), np.random.get_state()
    try:
        yield
    finally:
        random.setstate(standard)
        np.random.set_state(numpy)


def replicate_function(model: Model, design: Design, replications: range, harvest: Harvest) -> None:
    streams = FunctionStreams(stream_key(design.seed, design.stream), model.supplied)
    arguments, function, point = Arguments(model, design.params), model.target, design.point
    harvest.compiled, is_branching = False, "branch" in model.supplied
    for replication, supplied in zip(replications, streams.each(replications), strict=True):
        harvest.begin(point, replication)
        try:
            if is_branching:
                supplied["branch"] = Branch(model, design.params)
            outputs = read_outputs(function(**supplied, **arguments.fresh()))
        except (Exception, SystemExit) as error:
            harvest.fail(point, replication, error)
        else:
            harvest.record(point, replication, outputs)
            if is_branching:
                harvest.count(**{f"read {name}": 1 for name in supplied["branch"].read})
        if harvest.full():
            return
