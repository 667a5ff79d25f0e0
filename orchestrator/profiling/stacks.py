"""Sampled call stacks, whose code each frame is, and the joining of the two samplers' stacks."""

import sys
from collections import defaultdict
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import NamedTuple

import engines
from orchestrator.loading.imports import is_users

OUR_ROOT = str(Path(engines.__file__).parent.parent)


class Frame(NamedTuple):
    """A line of a running function. A native function has no file and no line."""

    module: str  # empty for the user's own code
    function: str
    file: str = ""
    line: int = 0

    @property
    def is_own(self) -> bool:
        return not self.module

    def within(self, *packages: str) -> bool:
        """Whether the frame belongs to one of these modules or packages."""
        return any(self.module == each or self.module.startswith(f"{each}.") for each in packages)


Stack = tuple[Frame, ...]  # the outermost frame first
Samples = Mapping[Stack, float]


class Modules(NamedTuple):
    """Tells which module a file is. `model_package` counts as the user's own, even if it is installed or bundled."""

    search_path: tuple[str, ...]
    model_package: str

    @classmethod
    def of(cls, model_module: str) -> "Modules":
        """The modules of this process, for a model that is defined in `model_module`."""
        is_bundled = model_module.startswith(("engines.", "orchestrator."))
        package = model_module.rpartition(".")[0] if is_bundled else model_module.partition(".")[0]
        return cls(tuple(sorted({*filter(None, sys.path), OUR_ROOT}, key=len, reverse=True)), package)

    def frame(self, function: str, file: str, line: int) -> Frame:
        """The frame for a line of Python. Only the last part of a function's qualified name is kept."""
        return Frame(_module_of(self, file), function.rpartition(".")[2], file, line)


@cache
def _module_of(modules: Modules, file: str) -> str:
    if file.startswith("<frozen "):
        return file.removeprefix("<frozen ").removesuffix(">")
    if file.startswith("<"):  # Generated code, such as the __init__ of a dataclass.
        return "builtins"
    if is_users(file):
        return ""
    path = Path(file).with_suffix("")
    root = next((each for each in modules.search_path if path.is_relative_to(each)), path.parent)
    name = ".".join(path.relative_to(root).parts).removesuffix(".__init__")
    return "" if f"{name}.".startswith(f"{modules.model_package}.") else name


def own_place(stack: Stack) -> int | None:
    """The position of the innermost frame that is the user's, if there is one."""
    return next((place for place in reversed(range(len(stack))) if stack[place].is_own), None)


def calling_places(stack: Stack) -> list[int]:
    """The positions, innermost first, of the frames whose calls of native functions are worth naming."""
    own, last = own_place(stack), len(stack) - 1
    return [last] if own is None or own == last else [last, own]


def _call_site(stack: Stack, place: int) -> tuple[Frame, str]:
    """A line, and the module of the Python code that is running under it, which is "-" if none is."""
    below = next((frame for frame in stack[place + 1 :] if frame.file), None)
    return stack[place], below.module if below else "-"


def with_native_calls(exact: Samples, named: Samples) -> Samples:
    """The `exact` stacks, with the native functions that the `named` stacks show at the same lines.

    Each line keeps the time that `exact` gives it. That time is divided among the line's native calls, and its own
    code, in the proportions that `named` found.
    """
    callees: defaultdict[tuple[Frame, str], defaultdict[Stack, float]] = defaultdict(lambda: defaultdict(float))
    for stack, weight in named.items():
        python = [place for place, frame in enumerate(stack) if frame.file]
        for place in (python[each] for each in calling_places(tuple(stack[each] for each in python))):
            native = tuple(frame for frame in stack[place + 1 : place + 2] if not frame.file)
            callees[_call_site(stack, place)][native] += weight

    joined: defaultdict[Stack, float] = defaultdict(float)
    for stack, weight in exact.items():
        variants = {stack: weight}
        for place in calling_places(stack):
            if seen := callees.get(_call_site(stack, place)):
                total = sum(seen.values())
                variants = {
                    (*variant[: place + 1], *native, *variant[place + 1 :]): part * count / total
                    for variant, part in variants.items()
                    for native, count in seen.items()
                }
        for variant, part in variants.items():
            joined[variant] += part
    return joined


def under(function: str, samples: Samples) -> Samples:
    """The samples that were taken within a function of this package, without its frame and those outside it.

    Samples of an import, which a run pays for only once, are left out. So are those of the timer's own work.
    """
    found: defaultdict[Stack, float] = defaultdict(float)
    for stack, weight in samples.items():
        for place, frame in enumerate(stack[:-1]):
            if frame.function == function and frame.within(__package__):
                inner = stack[place + 1 :]
                if inner[0].file and not any(each.within(__package__, "importlib._bootstrap") for each in inner):
                    found[inner] += weight
                break
    return found
