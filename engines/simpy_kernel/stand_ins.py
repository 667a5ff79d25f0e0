"""Builds the modules that stand in for SimPy's.

Those that hold the kernel's classes are filled in here. The others (the package itself, `exceptions`, `rt` and `util`)
are the installed SimPy's own files, run afresh with an `import` that finds the stand-ins.
"""

import builtins
import functools
import importlib
import importlib.util
import inspect
from collections.abc import Callable, Generator
from pathlib import Path
from types import ModuleType
from typing import Any, NewType, TypeVar

from engines.simpy_kernel import values
from engines.simpy_kernel.availability import simpy_folder, tested_release, why_unavailable
from engines.simpy_kernel.counts import Unsupported, refusal

# What each module offers, the names that SimPy's imports from its neighbours included.
NAMES = {
    "simpy.events": """PENDING EventPriority URGENT NORMAL Event EventType EventCallback EventCallbacks Timeout
        Initialize Interruption ProcessGenerator Process ConditionValue Condition AllOf AnyOf Interrupt
        _describe_frame""",
    "simpy.core": """Infinity T BoundClass EmptySchedule StopSimulation SimTime Environment NORMAL URGENT AllOf AnyOf
        Event EventPriority Process ProcessGenerator Timeout""",
    "simpy.resources.base": "ResourceType Put Get PutType GetType BaseResource BoundClass Environment Event Process",
    "simpy.resources.container": "ContainerAmount ContainerPut ContainerGet Container BoundClass Environment base",
    "simpy.resources.resource": """Preempted Request Release PriorityRequest SortedQueue Resource PriorityResource
        PreemptiveResource BoundClass Environment SimTime base""",
    "simpy.resources.store": """StorePut StoreGet FilterStoreGet Store PriorityItem PriorityStore FilterStore BoundClass
        Environment base""",
}
PACKAGES = ("simpy", "simpy.resources")
RUN_FROM_SOURCE = ("simpy.exceptions", "simpy.rt", "simpy.util")


class NativeModule(ModuleType):
    """A module whose names cannot be rebound: compiled code would go on using the originals."""

    def __setattr__(self, name: str, value: object) -> None:
        # New names are refused too: SimPy's modules hold others, such as `heappush`, that a model may mean to replace.
        if not name.startswith("__") and value is not getattr(self, name, None):
            raise refusal(f"setting {self.__name__}.{name}")
        super().__setattr__(name, value)


def modules() -> dict[str, ModuleType]:
    """The stand-ins by name, the same ones each time, for the caller to put in `sys.modules`.

    Raises Unsupported if the kernel is unavailable or does not load.
    """
    return dict(_build())


@functools.cache
def _build() -> dict[str, ModuleType]:
    reason, folder = why_unavailable(), simpy_folder()
    if reason or folder is None:
        raise Unsupported(reason)
    try:
        native = importlib.import_module("engines.simpy_kernel._native")
    except ImportError as error:
        raise Unsupported(f"the native SimPy kernel does not load ({error}); reinstall to rebuild it") from error

    built = _empty_modules(folder)
    _run_source(built["simpy.exceptions"], built)
    interrupt = built["simpy.exceptions"].Interrupt
    native.follow(tested_release(folder), interrupt, functools.partial(_stock_signature, folder))
    members = {**vars(values), **vars(native), **_type_aliases(native.Event)}
    members.update(Interrupt=interrupt, URGENT=0, NORMAL=1, base=built["simpy.resources.base"])
    for name, offered in NAMES.items():
        vars(built[name]).update({member: members[member] for member in offered.split()})
        built[name].__class__ = NativeModule
    for name in ("simpy.rt", "simpy.util", "simpy"):
        _run_source(built[name], built)
    return built


def _stock_signature(folder: Path, cls: type) -> inspect.Signature:
    """The signature of the class of SimPy's that one of the kernel's stands in for."""
    return inspect.signature(getattr(_stock_copy(folder)[cls.__module__], cls.__name__))


@functools.cache
def _stock_copy(folder: Path) -> dict[str, ModuleType]:
    """SimPy's own modules, run afresh, since `import` may find the stand-ins."""
    built = _empty_modules(folder)
    for name in ("simpy.exceptions", *NAMES):
        _run_source(built[name], built)
    return built


def _empty_modules(folder: Path) -> dict[str, ModuleType]:
    built = {name: _empty_module(name, folder) for name in (*PACKAGES, *NAMES, *RUN_FROM_SOURCE)}
    for name, module in built.items():
        parent, _, child = name.rpartition(".")
        if parent:
            setattr(built[parent], child, module)
    return built


def _empty_module(name: str, folder: Path) -> ModuleType:
    path = folder.joinpath(*name.split(".")[1:])
    spec = importlib.util.spec_from_file_location(name, path / "__init__.py" if name in PACKAGES else f"{path}.py")
    assert spec is not None
    return importlib.util.module_from_spec(spec)


def _run_source(module: ModuleType, built: dict[str, ModuleType]) -> None:
    def find(name: str, scope: Any = None, local_scope: Any = None, fromlist: Any = (), level: int = 0) -> ModuleType:
        if name in built:
            return built[name if fromlist else "simpy"]
        return builtins.__import__(name, scope, local_scope, fromlist, level)

    vars(module)["__builtins__"] = {**vars(builtins), "__import__": find}
    assert module.__spec__ and module.__spec__.loader
    module.__spec__.loader.exec_module(module)


def _type_aliases(event: type) -> dict[str, object]:
    """The names that models import for their annotations."""
    generic: Any = Generator, Callable, list, TypeVar, NewType
    generator, function, list_of, variable, new_type = generic
    aliases = {name: variable(name) for name in ("T", "EventType", "ResourceType", "PutType", "GetType")}
    callback = function[[aliases["EventType"]], None]
    return {
        **aliases,
        "EventPriority": new_type("EventPriority", int),
        "EventCallback": callback,
        "EventCallbacks": list_of[callback],
        "ProcessGenerator": generator[event, Any, Any],
        "SimTime": int | float,
        "ContainerAmount": int | float,
    }
