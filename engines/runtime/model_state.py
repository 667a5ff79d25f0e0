"""Finds what outlives a replication: the variables and generators that a model's code can reach.

The search starts at the model and follows what its code names, breadth first and in a fixed order. So an object gets
the same name in every process, whether the model was imported there or arrived as a pickle.
"""

import enum
import functools
import itertools
import os
import random
import sys
import sysconfig
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path, PurePath
from types import BuiltinMethodType, CellType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from engines.compiler.frontend.function_ast import nested_code

IMMUTABLE = (int, float, complex, str, bytes, type(None), range, enum.Enum, PurePath, np.generic)
GENERATORS = (random.Random, np.random.RandomState, np.random.BitGenerator, np.random.SeedSequence)
MAX_OBJECTS, MAX_ITEMS = 50_000, 10_000  # searched in all, and in one container
_LIBRARY_FOLDERS = (
    *(Path(sysconfig.get_path(part)) for part in ("stdlib", "platstdlib", "purelib", "platlib")),
    Path(__file__).parent.parent,
)
_LIBRARY_PREFIXES = tuple(os.path.normcase(os.path.join(folder, "")) for folder in _LIBRARY_FOLDERS)
_ABSENT = object()


class Reached(NamedTuple):
    name: str  # as the model's author would write it
    value: Any
    is_own: bool  # false inside an object of a library's class


@functools.cache
def is_library_file(file: str) -> bool:
    """Whether a file is part of Python, of an installed package or of this one."""
    path = Path(file)
    is_installed = file.startswith("<frozen") or bool({"site-packages", "dist-packages"} & set(path.parts))
    return is_installed or os.path.normcase(path).startswith(_LIBRARY_PREFIXES)


def package_of(value: Any) -> str:
    """The top-level package of a module, class or function, or of any other value's class."""
    try:
        if issubclass(type(value), ModuleType):
            name = object.__getattribute__(value, "__dict__")["__name__"]  # A lazy module would load at any touch.
        else:
            name = (value if issubclass(type(value), type | FunctionType) else type(value)).__module__
        return name.partition(".")[0]
    except (AttributeError, KeyError):
        return ""


def packages_named(objects: Iterable[Reached]) -> set[str]:
    """The packages that these objects come from, and all the names that the model's functions might import."""
    names = set()
    for _, value, is_own in objects:
        names.add(package_of(value))
        if is_own and isinstance(value, FunctionType):
            names.update(name.partition(".")[0] for name in _global_names(value))
    return names


class _Search:
    def __init__(self, package: str) -> None:
        self.package = package  # the model's own, which counts as its code even if it is installed

    def is_own(self, code: Any) -> bool:
        """Whether a module, class or function is the model's, and not a library's."""
        name = code.__name__ if isinstance(code, ModuleType) else str(getattr(code, "__module__", None))
        top = name.partition(".")[0]
        if top in sys.stdlib_module_names or top in ("engines", "simpy"):  # The kernel's modules have no files.
            return False
        if top == self.package:
            return True
        if isinstance(code, FunctionType):
            return not is_library_file(code.__code__.co_filename)
        module = code if isinstance(code, ModuleType) else sys.modules.get(name)
        file = getattr(module, "__dict__", {}).get("__file__")
        return not (file and is_library_file(file))

    def parts(self, name: str, value: Any) -> Iterable[tuple[str, Any]]:
        """What a value refers to."""
        if isinstance(value, np.random.Generator):
            return [(name, value.bit_generator)]
        if isinstance(value, GENERATORS) or type(value).__module__.startswith(("numpy", "pandas", "logging")):
            return []
        if isinstance(value, dict):
            pairs = enumerate(itertools.islice(dict.items(value), MAX_ITEMS))
            return [(f"{name}[{key if isinstance(key, IMMUTABLE) else place!r}]", item) for place, (key, item) in pairs]
        if isinstance(value, list | tuple | deque):
            items = enumerate(itertools.islice(value, MAX_ITEMS))
            return [(f"{name}[{place}]", item) for place, item in items if not isinstance(item, IMMUTABLE)]
        if isinstance(value, FunctionType):
            return self._function_parts(name, value)
        if isinstance(value, MethodType | BuiltinMethodType):
            return [(name, value.__self__), (name, getattr(value, "__func__", None))]
        if isinstance(value, functools.partial):
            return [(name, value.func), (name, value.args), (name, value.keywords)]
        if isinstance(value, staticmethod | classmethod | property):
            return [(name, value.fget if isinstance(value, property) else value.__func__)]
        if isinstance(value, CellType):
            return [(name, _cell_contents(value))]
        return self._attributes(name, value)

    def _function_parts(self, name: str, function: FunctionType) -> list[tuple[str, Any]]:
        found = list(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
        if not self.is_own(function):
            return found  # A library's decorator may hold the model.
        defaults = function.__defaults__, function.__kwdefaults__
        used = [(each, function.__globals__.get(each)) for each in _global_names(function)]
        return [*found, *used, (f"the defaults of {name}", defaults), (name, vars(function))]

    def _attributes(self, name: str, value: Any) -> list[tuple[str, Any]]:
        if isinstance(value, ModuleType | type) and not self.is_own(value):
            # Some libraries keep a generator of their own at the top of the package.
            held = vars(value).items() if isinstance(value, ModuleType) else ()
            kinds = (np.random.Generator, *GENERATORS)
            return [(f"{name}.{key}", item) for key, item in held if issubclass(type(item), kinds)]
        attributes = sorted(_attributes_of(value).items(), key=lambda pair: str(pair[0]))
        found = [(f"{name}.{key}", item) for key, item in attributes if not _is_bookkeeping(key, item)]
        classes = value.__bases__ if isinstance(value, type) else [type(value)]
        return found + [(each.__name__, each) for each in classes]


def _is_bookkeeping(key: Any, value: Any) -> bool:
    """Python's own entries in a namespace, which hold neither the model's code nor its data."""
    return str(key).startswith("__") and str(key).endswith("__") and not isinstance(value, FunctionType)


def _global_names(function: FunctionType) -> list[str]:
    return sorted({name for code in nested_code(function.__code__) for name in code.co_names})


def _cell_contents(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return _ABSENT


def _attributes_of(value: Any) -> dict[str, Any]:
    """Never through `__getattr__`, which may run any code."""
    found: dict[str, Any] = {}
    with suppress(Exception):  # The SimPy kernel's objects refuse with an error of their own.
        found |= vars(value) if isinstance(value, type) else object.__getattribute__(value, "__dict__")
    for owner in type(value).__mro__:
        for slot in vars(owner).get("__slots__", ()):
            with suppress(AttributeError):
                found[slot] = object.__getattribute__(value, slot)
    return found


def reachable(roots: Mapping[str, Any], package: str = "") -> Iterator[Reached]:
    """Each object that could hold state, once, under a name that no other has."""
    search, uses = _Search(package), Counter[str]()
    waiting = deque(Reached(name, value, True) for name, value in roots.items())
    seen: dict[int, Any] = {}  # The objects are kept, so that their ids are not reused.
    while waiting and len(seen) < MAX_OBJECTS:
        name, value, is_own = waiting.popleft()
        if issubclass(type(value), IMMUTABLE) or id(value) in seen:
            continue
        seen[id(value)] = value
        if issubclass(type(value), GENERATORS):
            uses[name] += 1
            name += "'" * (uses[name] - 1)
        if issubclass(type(value), ModuleType | type | FunctionType):
            is_own = search.is_own(value)
        elif _attributes_of(value) and not issubclass(type(value), dict | list | functools.partial):
            is_own &= search.is_own(type(value)) or type(value).__name__ == "SimpleNamespace"
        yield Reached(name, value, is_own)
        with suppress(Exception):  # A proxy may fail at any touch.
            waiting += [Reached(*part, is_own) for part in search.parts(name, value)]


def _contents(value: Any) -> dict[Any, Any] | list[Any] | None:
    """A shallow copy of what can be changed in a value."""
    if isinstance(value, dict):
        return dict(value)
    if isinstance(value, list | set | deque):
        return list(value)
    if isinstance(value, FunctionType):
        return {name: value.__globals__[name] for name in _global_names(value) if name in value.__globals__}
    if isinstance(value, CellType):
        return {"cell_contents": _cell_contents(value)}
    return {key: item for key, item in _attributes_of(value).items() if not _is_bookkeeping(key, item)} or None


def _is_same(first: Any, second: Any) -> bool:
    return first is second or (type(first) is type(second) and isinstance(first, IMMUTABLE) and first == second)


def _changed_keys(before: dict[Any, Any], now: dict[Any, Any]) -> list[Any]:
    return [key for key in {**before, **now} if not _is_same(before.get(key, _ABSENT), now.get(key, _ABSENT))]


class StateSnapshot:
    """The model's own variables as they were before it first ran."""

    def __init__(self, objects: Iterable[Reached]) -> None:
        own = (each for each in objects if each.is_own and not isinstance(each.value, GENERATORS))
        self._saved = [(name, value, contents) for name, value, _ in own if (contents := _contents(value)) is not None]

    def changed(self) -> list[str]:
        """The names of those that now hold something else."""
        names = []
        for name, value, before in self._saved:
            now: Any = _contents(value) or type(before)()
            if isinstance(before, list):
                names += [name] * (len(before) != len(now) or not all(map(_is_same, before, now)))
            elif isinstance(value, dict | CellType):
                names += [name] * bool(_changed_keys(before, now))
            else:
                prefix = "" if isinstance(value, FunctionType) else f"{name}."
                names += [prefix + key for key in _changed_keys(before, now)]
        return list(dict.fromkeys(names))

    def sizes(self, names: list[str]) -> dict[str, int]:
        """The lengths of the containers among these."""
        containers = (each for each in self._saved if isinstance(each[1], dict | set | list | deque))
        return {name: len(value) for name, value, _ in containers if name in names}

    def restore(self) -> None:
        """Puts them back, so that a leaking model does not spoil the next run from the same notebook."""
        for _, value, before in self._saved:
            with suppress(Exception):  # What cannot be set has not changed.
                if isinstance(value, dict | set | list | deque):
                    value.clear()
                    value.update(before) if isinstance(value, dict | set) else value.extend(before)
                elif isinstance(before, dict):
                    _restore_attributes(value, before)


def _restore_attributes(value: Any, before: dict[str, Any]) -> None:
    now: Any = _contents(value) or {}
    for key in _changed_keys(before, now):
        if isinstance(value, FunctionType):
            value.__globals__.update({key: before[key]}) if key in before else value.__globals__.pop(key)
        else:
            setattr(value, key, before[key]) if key in before else delattr(value, key)
