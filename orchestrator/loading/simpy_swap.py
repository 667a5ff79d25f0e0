"""Gives a model that imports SimPy the native kernel in its place, without an edit.

Every process first loads the model with stock SimPy, so fingerprints and checks of input never see the kernel.
`SimPySwap` then makes the kernel's version of it, in the way that the model came:

| The model came | The kernel's version is |
|---|---|
| by reference | its files, imported again |
| pickled | unpickled again, with classes of its own |
| as the caller's object (`workers=0`) | that object, while its variables that hold SimPy's names hold the kernel's |

The last keeps the caller's own variables in use, but cannot serve a class that was derived from one of stock SimPy's.
"""

import re
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from types import CellType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from engines import notes
from engines.interface import Design
from engines.modelling.model import Model
from engines.runtime.functions import state_of
from engines.runtime.model_state import Reached, package_of, packages_named, reachable
from orchestrator.loading import imports, pickling
from orchestrator.loading.encoding import SIMPLE
from orchestrator.loading.model_source import ModelSource
from orchestrator.loading.simpy_modules import SIMPY, ModuleSwap, dependents, modules_of, top_level

IMPORT_LINE = re.compile(rb"\b(?:from|import)[ \t]+([\w., \t]+)")
# Each simulation makes these, so they show where stock SimPy is in use.
FOUNDATIONS = (("simpy.core", "Environment"), ("simpy.resources.base", "BaseResource"), ("simpy.events", "Event"))


class NotSwappable(Exception):
    """The model cannot be given the kernel. The text says why, and follows "since"."""


class KernelFault(Exception):
    """The model loads with stock SimPy, but not with the kernel. The text says how, and follows "since"."""


def stock_note(model_name: str, why: str) -> str:
    """What the user is told when a SimPy model does not get the kernel."""
    return f"{model_name} runs on stock SimPy, without the faster kernel, since {why.rstrip('. ')}."


def why_unavailable() -> str | None:
    """Why no model can have the kernel in this process."""
    from engines import simpy_kernel

    return simpy_kernel.why_unavailable()


class KernelUse(NamedTuple):
    """What a model has asked of the kernel."""

    is_used: bool = False  # A model may import SimPy and never call it.
    refusal: str | None = None  # of a feature that the kernel lacks; the model may have caught the error

    def __or__(self, other: "KernelUse") -> "KernelUse":
        return KernelUse(self.is_used or other.is_used, self.refusal or other.refusal)


def kernel_watch(is_on_kernel: bool = True) -> Callable[[], KernelUse]:
    """A function that says what has been asked of the kernel since now, in this process or in a fork of it."""
    if not is_on_kernel:
        return KernelUse
    from engines.simpy_kernel import usage

    environments, refusals = usage.environments, usage.refusals
    return lambda: KernelUse(
        usage.environments > environments, usage.last_refusal if usage.refusals > refusals else None
    )


class SimPySwap:
    """Decides whether a model uses SimPy, and holds its version for the kernel once that is asked for."""

    def __init__(self, source: ModelSource, model: Model) -> None:
        self.source, self.stock_model = source, model
        self._is_wanted = False
        self._module_count = -1  # when that was last decided
        self._native: _NativeModel | None = None
        self._obstacle: NotSwappable | KernelFault | None = None

    def is_wanted(self, designs: Sequence[Design] = ()) -> bool:
        """Whether the model or these parameters name SimPy, or a loaded package that is built on it.

        A library that is imported inside a function shows what it is built on only once it has been loaded, so the
        answer may change to yes.
        """
        if self._is_wanted or self.stock_model.kind != "function":
            return self._is_wanted
        is_loaded = SIMPY in sys.modules
        if self._module_count < 0 or (is_loaded and self._module_count != len(sys.modules)):
            self._module_count = len(sys.modules)
            named = {*state_of(self.stock_model).packages, *_imported_names(self.source.texts)}
            if is_loaded:
                named |= packages_named(reachable(_objects_among(designs)))
            self._is_wanted = SIMPY in named or (is_loaded and bool(named & dependents(list(sys.modules))))
        return self._is_wanted

    def load(self) -> None:
        """Makes the kernel's version of the model, once. Raises NotSwappable or KernelFault, each time, if it fails."""
        if self._native is None and self._obstacle is None:
            try:
                self._native = _NativeModel(self.source, self.stock_model)
            except (NotSwappable, KernelFault) as obstacle:
                self._obstacle = obstacle
        if self._obstacle:
            raise self._obstacle.with_traceback(None)

    @contextmanager
    def active(self, designs: Sequence[Design]) -> Iterator[tuple[Model, Sequence[Design]]]:
        """The model and these designs in the kernel's terms, for use inside the block only. It raises as `load`."""
        self.load()
        assert self._native is not None
        with self._native.active(designs) as translated:
            yield self._native.model, translated


class _NativeModel:
    """The kernel's version of a model, with the modules that belong to it."""

    def __init__(self, source: ModelSource, stock_model: Model) -> None:
        from engines import simpy_kernel

        self._stock_model, self._has_loaded = stock_model, False
        self._is_in_place = source.target is not None
        try:
            self._stand_ins = simpy_kernel.modules()
        except simpy_kernel.Unsupported as error:
            raise NotSwappable(str(error)) from None
        pairs = list(_stock_and_native(self._stand_ins))
        self._counterparts = {id(stock): native for stock, native in pairs}
        self._originals = {id(native): stock for stock, native in pairs}
        self._unpickle = pickling.SeparateClasses().loads
        self._holders: dict[int, dict[str, Any] | CellType] = {}  # of the variables that are rebound, by identity
        is_own = partial(imports.is_within, folders=source.folders)
        own = {name: module for name, module in list(sys.modules.items()) if is_own(module)}
        shared = {*map(top_level, own), *_users_package(source.target)} if self._is_in_place else ()
        self._modules = ModuleSwap(self._stand_ins, is_own, shared)
        self._modules.update()
        roots = {stock_model.name: stock_model.target}
        if self._is_in_place:  # A function may import one of these as it runs.
            roots |= {name: module for name, module in own.items() if imports.location(module) in source.texts}
        if self._is_in_place or source.pickled is not None:
            self._admit(roots)
        with self._entered(), notes.listening(lambda text: None):  # The first import has given its notes.
            use = kernel_watch()
            try:
                self.model = source.load_again(self._unpickle)
            except Exception as error:
                reason = str(error).removesuffix(" Correct it, and run again.")
                raise KernelFault(f"it does not load with the kernel ({reason.rstrip('.')})") from None
            if refusal := use().refusal:
                raise KernelFault(refusal)
            self._has_loaded = True
            state_of(self.model)

    @contextmanager
    def active(self, designs: Sequence[Design]) -> Iterator[Sequence[Design]]:
        """Enters the kernel's side, and gives the designs with parameters of that side's classes."""
        objects = _objects_among(designs)
        if not objects:
            with self._entered():
                yield designs
            return
        self._restore_variants()
        self._admit({name: value for name, value in objects.items() if id(value) not in self._counterparts})
        translate = self._translator([design.params for design in designs])
        with self._entered():
            yield [design._replace(params=params) for design, params in zip(designs, translate(), strict=True)]

    def _translator(self, all_params: list[Mapping[str, Any]]) -> Callable[[], list[dict[str, Any]]]:
        """Takes parameters on stock SimPy's side, and returns a function that gives them on the kernel's."""
        if self._is_in_place:
            return lambda: [{name: self._counterpart(value) for name, value in each.items()} for each in all_params]
        try:
            data = pickling.dumps(list(map(dict, all_params)))
        except Exception as error:
            raise NotSwappable(f"a parameter cannot be copied for it ({error})") from None

        def translate() -> list[dict[str, Any]]:
            try:
                return self._unpickle(data)
            except Exception as error:
                raise KernelFault(f"a parameter does not load with the kernel ({error})") from None

        return translate

    def _counterpart(self, value: Any) -> Any:
        return self._counterparts.get(id(value), value)

    def _admit(self, roots: Mapping[str, Any]) -> None:
        """Raises NotSwappable if these objects would bring something of stock SimPy's to the kernel's side."""
        package = str(getattr(self._stock_model.target, "__module__", "")).partition(".")[0]
        objects = list(reachable(roots, package))
        foundations = tuple(_foundations())
        for name, value, _ in objects:
            if issubclass(type(value), foundations):
                raise NotSwappable(f"{name} was made with stock SimPy before the run. Make it inside the model")
        if not self._is_in_place:
            return
        self._holders |= {id(holder): holder for holder in _holders_among(objects)}
        with self._rebound():
            objects = list(reachable(roots, package))
            for name, value, _ in objects:
                is_native = id(value) in self._originals or id(type(value)) in self._originals
                if package_of(value) in self._modules.packages and not is_native:
                    raise NotSwappable(
                        f"it holds {_subclass_name(value, objects) or name}, which was built on stock SimPy in your "
                        "process, and workers=0 uses it as it is. Leave out workers=0, or give the model as "
                        "FILE.py:NAME"
                    )

    def _restore_variants(self) -> None:
        """A variant's modules must not be in `sys.modules` when that changes sides."""
        if editor := self._stock_model.editor:
            editor.restore()

    @contextmanager
    def _entered(self) -> Iterator[None]:
        self._restore_variants()
        with _stock_refused(), self._modules.active(), self._rebound():
            try:
                yield
            finally:
                if self._has_loaded and self.model.editor:
                    self.model.editor.restore()

    @contextmanager
    def _rebound(self) -> Iterator[None]:
        """Inside, the caller's variables that hold one of SimPy's modules, classes or functions hold the kernel's."""
        _rebind(self._holders.values(), self._counterparts)
        try:
            yield
        finally:
            _rebind(self._holders.values(), self._originals)


def _subclass_name(base: Any, objects: Iterable[Reached]) -> str | None:
    """Names the model's own class that is derived from `base`, if it has one."""
    for _, value, is_own in objects:
        if is_own and issubclass(type(value), type) and any(each is base for each in value.__bases__):
            return f"the class {value.__name__} of {value.__module__} (a subclass of {base.__name__})"
    return None


def _rebind(holders: Iterable[dict[str, Any] | CellType], replacements: Mapping[int, Any]) -> None:
    """Gives each variable whose value is in `replacements`, by its identity, the value that stands there."""
    for holder in holders:
        if isinstance(holder, dict):
            holder.update({name: replacements[id(each)] for name, each in holder.items() if id(each) in replacements})
        elif holder != CellType() and id(holder.cell_contents) in replacements:  # An empty cell cannot be read.
            holder.cell_contents = replacements[id(holder.cell_contents)]


def _imported_names(texts: Mapping[str, bytes]) -> set[str]:
    """The words of the import statements in some files. They include every package that these import."""
    lines = b" ".join(line for text in texts.values() for line in IMPORT_LINE.findall(text))
    return set(re.findall(r"\w+", lines.decode()))


def _is_plain(value: Any) -> bool:
    """Whether a value is the same on both sides, since it cannot hold a class or a function."""
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    return type(value) in SIMPLE or (type(value) is np.ndarray and value.dtype != object)


def _users_package(target: Any) -> set[str]:
    """The package of a model that the user's file defines. Without a script, a closure's is in none of its folders."""
    module = sys.modules.get(getattr(target, "__module__", ""))
    file = imports.location(module) if module else ""
    return {package_of(target)} if file and imports.is_users(file) else set()


def _objects_among(designs: Sequence[Design]) -> dict[str, Any]:
    """The distinct parameter values that are not plain data, by names for messages."""
    found: dict[int, tuple[str, Any]] = {}
    for design in designs:
        for name, value in design.params.items():
            if not _is_plain(value):
                found.setdefault(id(value), (f"params.{name} of point {design.point}", value))
    return dict(found.values())


def _stock_and_native(stand_ins: Mapping[str, ModuleType]) -> Iterator[tuple[Any, Any]]:
    """Stock SimPy's loaded modules, classes and functions, each with the kernel's."""
    for name, stock in modules_of({SIMPY}).items():
        if name in stand_ins:
            yield stock, stand_ins[name]
            for key, value in vars(stock).items():
                if package_of(value) == SIMPY and hasattr(stand_ins[name], key):
                    yield value, getattr(stand_ins[name], key)


def _holders_among(objects: Sequence[Reached]) -> Iterator[dict[str, Any] | CellType]:
    """The namespaces and closure cells through which the model's own code looks names up."""
    for _, value, is_own in objects:
        if type(value) is CellType:
            yield value
        elif is_own and type(value) is FunctionType:
            yield value.__globals__
        elif is_own and type(value) is ModuleType:
            yield vars(value)


def _foundations() -> Iterator[type]:
    """Stock SimPy's basic classes, as far as they are loaded."""
    return (getattr(sys.modules[module], name) for module, name in FOUNDATIONS if module in sys.modules)


@contextmanager
def _stock_refused() -> Iterator[None]:
    """Makes it an error for this thread to build a simulation with stock SimPy, so that the two are never mixed.

    A stock class can get past the swap only from a hiding place, such as a library's cache.
    """
    thread = threading.get_ident()

    def guarded(original: Callable[..., None]) -> Callable[..., None]:
        def __init__(self: Any, *arguments: Any, **keywords: Any) -> None:
            if threading.get_ident() == thread:
                raise RuntimeError(f"stock SimPy's {type(self).__name__} was kept from an earlier import")
            original(self, *arguments, **keywords)

        return __init__

    with ExitStack() as undo:
        for kind in _foundations():
            original = vars(kind)["__init__"]
            undo.callback(setattr, kind, "__init__", original)
            kind.__init__ = guarded(original)  # type: ignore[misc]
        yield
