"""Replications of a function model."""

import copy
import sys
import weakref
from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from engines.collector import ResultCollector
from engines.errors import ModelError, suggest
from engines.gc import DeferredCollection
from engines.interface import Design
from engines.modelling.model import REQUIRED, Model
from engines.modelling.outputs import read_outputs
from engines.rng.streams import FunctionStreams, stream_key
from engines.runtime.generators import GLOBAL_GENERATORS, generators_kept, has_drawn, held_generators, reseed_all
from engines.runtime.model_state import IMMUTABLE, StateSnapshot, packages_named, reachable


class ModelState(NamedTuple):
    """What a model held before it first ran in this process."""

    generators: dict[str, Any]
    snapshot: StateSnapshot
    has_drawn: bool  # whether one of the generators had been drawn from
    packages: set[str]  # those that its code may use


_states: weakref.WeakKeyDictionary[Model, ModelState] = weakref.WeakKeyDictionary()


def state_of(model: Model) -> ModelState:
    """Taken on first use and then kept, so call it before the model runs or the process forks."""
    if model not in _states:
        package = str(getattr(model.target, "__module__", "")).partition(".")[0]
        objects = list(reachable({model.name: model.target}, package))
        generators = held_generators(objects)
        any_has_drawn = any(map(has_drawn, generators.values()))
        _states[model] = ModelState(generators, StateSnapshot(objects), any_has_drawn, packages_named(objects))
    return _states[model]


def has_changed_variables(model: Model, design: Design) -> bool:
    """Whether the model, with this design's constants, no longer holds what it did before it first ran."""
    variant = model.variant(design.params)[0]
    return bool(state_of(variant).snapshot.changed())


def _changeable(value: Any) -> bool:
    if isinstance(value, tuple | frozenset):
        return any(map(_changeable, value))
    return not isinstance(value, IMMUTABLE)


class Call:
    """A function model with one design's parameters, ready to be called for any replication."""

    def __init__(self, model: Model, design: Design) -> None:
        self.model, params = model.variant(design.params)
        self.key = stream_key(design.seed, design.stream)
        defaults = {
            name: default
            for name, (_, default) in self.model.parameters.items()
            if default is not REQUIRED and isinstance(default, list | dict | set | np.ndarray)
        }
        is_branching = "branch" in model.supplied
        self.params = defaults | {name: params[name] for name in params if name in model.parameters or not is_branching}
        self.changeable = {name: value for name, value in self.params.items() if _changeable(value)}
        self.generators = state_of(self.model).generators | parameter_generators(params)

    def arguments(self, replication: int) -> Mapping[str, Any]:
        """Seeds the generators that are held, and copies whatever the model could change, mutable defaults included."""
        if self.generators:
            reseed_all(self.generators, self.key, replication)
        return {**self.params, **_copied(self.changeable, self.generators)} if self.changeable else self.params


def parameter_generators(params: Mapping[str, Any]) -> dict[str, Any]:
    """The random generators that parameter values hold, by the path that leads to each."""
    roots = {f"params.{name}": params[name] for name in sorted(params) if _changeable(params[name])}
    return held_generators(reachable(roots)) if roots else {}


def _copied(values: Mapping[str, Any], generators: Mapping[str, Any]) -> Any:
    """A copy that still draws from the same generators, where a copied one would repeat their draws."""
    kept = {id(each): each for each in (*GLOBAL_GENERATORS.values(), *generators.values())}
    return copy.deepcopy(values, kept)


class Branch:
    """What a model receives as `branch`: it gives the parameters that are not in the signature."""

    def __init__(self, model: Model, params: Mapping[str, Any]) -> None:
        self.model, self.read = model, set[str]()
        values = {name: value for name, value in params.items() if name not in model.parameters}
        self.values = _copied(values, parameter_generators(values))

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


def global_generators_kept() -> AbstractContextManager[None]:
    """Leaves the caller's own `random` and `numpy.random` as they were."""
    return generators_kept(GLOBAL_GENERATORS.values())


def replicate_function(model: Model, design: Design, replications: range, collector: ResultCollector) -> None:
    """Calls a function model once for each replication, and reports its outputs or its error."""
    collector.compiled = False
    try:
        call = Call(model, design)
    except (Exception, SystemExit) as error:
        return collector.fail_all(design.point, replications, error)
    # SimPy's events and processes are many, small and short-lived. Other models' cycles may hold large arrays.
    with generators_kept(call.generators.values()), DeferredCollection("simpy" in sys.modules) as garbage:
        _replicate(call, design, replications, collector, garbage)


def _replicate(
    call: Call, design: Design, replications: range, collector: ResultCollector, garbage: DeferredCollection
) -> None:
    model, point = call.model, design.point
    streams, function = FunctionStreams(call.key, model.supplied), model.target
    is_branching = "branch" in model.supplied
    for replication, supplied in zip(replications, streams.each(replications), strict=True):
        collector.begin(point, replication)
        try:
            arguments = call.arguments(replication)
            if is_branching:
                supplied["branch"] = Branch(model, design.params)
            outputs = read_outputs(function(**supplied, **arguments))
        except (Exception, SystemExit) as error:
            collector.fail(point, replication, error)
        else:
            collector.record(point, replication, outputs)
            if is_branching:
                collector.count(**{f"read {name}": 1 for name in supplied["branch"].read})
        garbage.catch_up()  # before the next replication is seeded, since a generator's finaliser may draw
        if collector.should_stop():
            return
