"""The packaged config tree: defaults, engines and bundled experiments."""

import copy
import functools
import importlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from engines.errors import brief, suggest
from engines.modelling.coercion import Mismatch, convert
from orchestrator.common.yaml_text import parse_yaml
from orchestrator.errors import ExperimentError

if TYPE_CHECKING:
    from engines.interface import Engine

PRODUCT = "paratemporal-orchestrator"
PACKAGED = Path(importlib.import_module("orchestrator.conf").__path__[0])
# Options that bound the work without changing its results, so that a resumed run may change them.
BOUNDS = ("max_states", "max_steps", "max_seconds", "spread_states")


@functools.cache
def _read(relative: str) -> dict[str, Any]:
    return parse_yaml((PACKAGED / relative).read_text(encoding="utf-8"), relative)


def defaults() -> dict[str, Any]:
    """Every top-level key with its default, in a copy that may be changed."""
    return copy.deepcopy(_read("config.yaml"))


@functools.cache
def descriptions(group: str) -> dict[str, str]:
    """Each option of a group, with its opening comment."""
    found = {}
    for path in sorted((PACKAGED / group).glob("*.yaml")):
        lines = path.read_text(encoding="utf-8").splitlines()
        found[path.stem] = next(line[2:] for line in lines if line[:2] == "# " and "@package" not in line)
    return found


def _bundled(group: str, name: Any) -> dict[str, Any]:
    """The file of a bundled engine or search. The name may come from a results folder, so any other is refused."""
    if not isinstance(name, str) or name not in descriptions(group):
        raise ExperimentError(
            f"There is no {group} called {brief(name)}. {suggest(name, descriptions(group), group + 's')}"
        )
    return _read(f"{group}/{name}.yaml")


def option_defaults(group: str, name: Any) -> dict[str, Any]:
    """The options of a bundled engine or search. An unknown name is refused."""
    return {key: value for key, value in _bundled(group, name).items() if key not in ("name", "_target_")}


def target_of(group: str, name: str) -> str:
    """The dotted name of a bundled engine's class, or of a search's function."""
    return _bundled(group, name)["_target_"]


def unknown_option(group: str, name: str, key: Any, known: Iterable[str]) -> ExperimentError:
    return ExperimentError(f"{group}={name} has no option '{key}'. {suggest(key, list(known), 'options')}")


def checked_options(group: str, name: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """The options with their defaults filled in. Each must have its default's type."""
    options = option_defaults(group, name)
    for key, value in given.items():
        if key not in options:
            raise unknown_option(group, name, key, options)
        default = options[key]
        try:
            options[key] = value if default is None or key == "nominal" else convert(value, type(default))
            if type(default) is int and not 1 <= options[key] < 2**62:
                raise Mismatch("a whole number above 0")
            if type(default) is float and not options[key] >= 0:
                raise Mismatch("a number of at least 0")
            if key in ("tolerance", "prune") and options[key] >= 1:
                raise Mismatch("a probability below 1")
        except Mismatch as expected:
            raise ExperimentError(f"{group}.{key} must be {expected}, not {brief(value)}.") from None
    return options


def load_class(target: str) -> Any:
    """Imports MODULE.NAME. Hydra's `get_class` would do, but workers should not wait for Hydra to import."""
    module, _, name = target.rpartition(".")
    return getattr(importlib.import_module(module), name)


def engine_class(name: str) -> "type[Engine]":
    """A bundled engine. `Experiment.engine_class` and `Folder.engine_traits` know users' own engines too."""
    return load_class(target_of("engine", name))
