"""Keeps two sets of modules apart in one process: those that were imported with stock SimPy, and those with the kernel.

A module that has imported SimPy holds its classes, and may have derived its own from them. So replacing `simpy` in
`sys.modules` is not enough: every package that depends on it is set aside too, and is imported again on demand.
"""

import sys
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib import machinery
from types import ModuleType

from engines.runtime.model_state import package_of
from orchestrator.loading import imports

SIMPY = "simpy"
# These cannot be imported again, or are large and known to do without SimPy.
NEVER_SWAPPED = frozenset(
    (
        *("__main__", "__mp_main__", *imports.OURS, *sys.stdlib_module_names),
        *("numpy", "pandas", "pyarrow", "scipy", "matplotlib", "numba", "llvmlite", "sklearn", "ray", "mlflow"),
        *("pydantic", "rich", "IPython", "ipykernel", "jedi", "pygments", "prompt_toolkit", "sqlalchemy"),
    )
)
Modules = dict[str, ModuleType]


def top_level(name: str) -> str:
    """The package that a dotted module name belongs to."""
    return name.partition(".")[0]


def modules_of(packages: Collection[str]) -> Modules:
    """The loaded modules of these top-level packages."""
    return {name: module for name, module in list(sys.modules.items()) if top_level(name) in packages}


def dependents(names: Iterable[str], packages: Collection[str] = (SIMPY,)) -> set[str]:
    """`packages`, and the packages of those named modules that hold something of theirs, directly or through others."""
    holdings: dict[str, set[str]] = defaultdict(set)
    for name in names:
        if top_level(name) not in NEVER_SWAPPED and top_level(name) not in packages:
            namespace = getattr(sys.modules.get(name), "__dict__", {})
            holdings[top_level(name)].update(map(package_of, list(namespace.values())))
    found = set(packages)
    while added := {package for package, held in holdings.items() if package not in found and held & found}:
        found |= added
    return found


def has_extension(package: str) -> bool:
    """Whether a package has loaded a compiled module, which Python cannot import a second time."""
    suffixes = tuple(machinery.EXTENSION_SUFFIXES)
    return any(imports.location(module).endswith(suffixes) for module in modules_of({package}).values())


class ModuleSwap:
    """The kernel's side of `sys.modules`, which takes the place of stock SimPy's inside `active`.

    Args:
        stand_ins: The kernel's modules, under SimPy's names.
        is_own: Whether a module is one of the model's files. Each side has its own, even if they do not use SimPy.
        shared: Packages whose loaded modules both sides use, since they cannot be imported again.
    """

    def __init__(
        self, stand_ins: Mapping[str, ModuleType], is_own: Callable[[ModuleType], bool], shared: Collection[str] = ()
    ) -> None:
        self.packages = {SIMPY}  # those of which each side has its own copy
        self._native = dict(stand_ins)
        self._is_own, self._shared = is_own, set(shared)
        self._seen: set[str] = set()
        self._names: dict[str, set[str]] = defaultdict(set)  # of all the modules seen, by package

    def _find_new_packages(self) -> set[str]:
        """The packages that have come to need a copy on each side, going by the modules not looked at before."""
        names = sys.modules.keys() - self._seen
        self._seen |= names
        for name in names:
            self._names[top_level(name)].add(name)
        own = {top_level(name) for name in names if self._is_own(sys.modules[name])} - NEVER_SWAPPED
        return dependents(names, self.packages | own) - self.packages

    def _take(self) -> Modules:
        """Removes the present side's modules from `sys.modules`, without searching all of it for each shard."""
        names = [name for package in self.packages for name in self._names[package]]
        return {name: sys.modules.pop(name) for name in names if name in sys.modules}

    def update(self) -> None:
        """Takes account of what has been imported on stock SimPy's side."""
        self.packages |= {package for package in self._find_new_packages() - self._shared if not has_extension(package)}

    @contextmanager
    def active(self) -> Iterator[None]:
        """Inside, imports give the kernel's side. Afterwards `sys.modules` holds nothing that depends on the kernel."""
        self.update()
        stock = self._take()
        common = set(sys.modules)
        sys.modules.update(self._native)
        try:
            yield
        finally:
            for package in self._find_new_packages():
                loaded = modules_of({package})
                if loaded.keys() & common:
                    self._forget(loaded.keys() - common)
                if package not in self._shared and not (loaded.keys() & common and has_extension(package)):
                    stock |= {name: sys.modules.pop(name) for name in loaded.keys() & common}
                    self.packages.add(package)
            self._native = self._take()
            sys.modules.update(stock)

    def _forget(self, names: Collection[str]) -> None:
        """Drops modules that were imported with the kernel into a package that stock SimPy's side has too."""
        for name in names:
            module = sys.modules.pop(name)
            parent, _, last = name.rpartition(".")
            if getattr(sys.modules.get(parent), "__dict__", {}).get(last) is module:
                delattr(sys.modules[parent], last)
        self._seen.difference_update(names)
