"""Compiles generated modules, and keeps them on disk under the hash of all that they depend on."""

from __future__ import annotations

import errno
import functools
import hashlib
import json
import os
import re
import shutil
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

from engines.compiler.refusal import Uncompilable
from engines.gc import collection_paused

if TYPE_CHECKING:  # Every run reads `compiling`, so the compiler itself is imported only where it is used.
    from engines.compiler.module_builder import ModuleBuilder

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Stopwatch:
    """Adds up this process's time in the compiler, so that it can be told from time in an engine."""

    def __init__(self) -> None:
        self.processor_s = self.wall_s = 0.0
        self.compilations = 0
        self.listener: Callable[[bool], None] = lambda compiling: None
        self._starts: list[tuple[float, float]] = []

    @property
    def active(self) -> bool:
        return bool(self._starts)

    def __enter__(self) -> None:
        self.listener(True)
        self._starts.append((time.process_time(), time.perf_counter()))

    def __exit__(self, *_: object) -> None:
        processor, wall = self._starts.pop()
        if not self._starts:
            self.processor_s += time.process_time() - processor
            self.wall_s += time.perf_counter() - wall
            self.listener(False)


compiling = Stopwatch()


def _chosen_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("ORCHESTRATOR_CACHE") or Path(home, "paratemporal-orchestrator")).absolute()


def cache_fault() -> str | None:
    """Why compiled code cannot be kept between runs, if it cannot."""
    folder = _chosen_folder()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        if error.errno not in (errno.EROFS, errno.EACCES, errno.EPERM):
            return f"{folder} cannot be made ({error.strerror})"
    return None if os.access(folder, os.W_OK) else f"{folder} is read-only"


def cache_folder() -> Path:
    """Where compiled code is kept: a temporary folder if the usual one cannot be written."""
    return _scratch_folder() if cache_fault() else _chosen_folder()


@functools.cache
def _scratch_folder() -> Path:
    return Path(tempfile.mkdtemp(prefix="orchestrator-cache-"))


@functools.cache
def _toolchain() -> bytes:
    """All that the machine code depends on besides a module's own source."""
    from importlib.metadata import version

    from engines.compiler.frontend.core import ARRAY_WORDS

    runtime = [path.read_bytes() for path in sorted(Path(__file__).with_name("scalar").glob("*.py"))]
    return b"".join(runtime) + f"{ARRAY_WORDS} {sys.version} {version('numba')} {version('numpy')}".encode()


@collection_paused()
def load(builder: ModuleBuilder) -> ModuleType:
    """The compiled module, or Uncompilable, which is remembered just as well.

    A lock makes other processes wait for the first, and an entry counts only once it is marked complete.
    """
    from filelock import FileLock

    source = builder.source()
    name = "paratemporal_" + hashlib.sha256(_toolchain() + source.encode()).hexdigest()[:32]
    if name in sys.modules:
        return sys.modules[name]
    folder = cache_folder() / name
    with FileLock(f"{folder}.lock"):
        if (folder / "complete").exists():
            try:
                return _recall(builder, source, folder)
            except Uncompilable:
                raise
            except Exception:
                pass  # A damaged entry is made again.
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        (folder / "kernels.py").write_text(source, encoding="utf-8")
        compiling.compilations += 1
        if verdict := _compile(builder, source, folder):
            (folder / "verdict.json").write_text(json.dumps(verdict), encoding="utf-8")
        (folder / "complete").touch()
        return _recall(builder, source, folder)


def _recall(builder: ModuleBuilder, source: str, folder: Path) -> ModuleType:
    if (folder / "verdict.json").exists():
        raise Uncompilable(json.loads((folder / "verdict.json").read_text(encoding="utf-8")))
    return sys.modules.get(folder.name) or _execute(builder, source, folder)


def _execute(builder: ModuleBuilder, source: str, folder: Path) -> ModuleType:
    module = sys.modules[folder.name] = ModuleType(folder.name)
    vars(module).update(builder.arrays, __file__=str(folder / "kernels.py"))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            exec(compile(source, str(folder / "kernels.py"), "exec"), vars(module))
    except BaseException:
        del sys.modules[folder.name]
        raise
    return module


def _compile(builder: ModuleBuilder, source: str, folder: Path) -> str | None:
    """Why Numba failed, if it did. The front end has accepted the model, so that is a fault of ours."""
    try:
        _execute(builder, source, folder)
    except (OSError, MemoryError):
        raise
    except Exception as error:
        text = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
        details = (line.strip(" -:") for line in text.splitlines() if not line.startswith("Failed in"))
        return f"the compiler failed with {type(error).__name__}: {next(filter(None, details), '')[:160]}"
    return None


@functools.cache
def compiled(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """The entry point of a kernel that involves no model. Pass it flat arrays, and a named tuple as its fields."""
    from engines.compiler.module_builder import ModuleBuilder

    with compiling:
        builder = ModuleBuilder()
        builder.add_kernel(kernel)
        return getattr(load(builder), kernel.__name__)


def call_compiled(kernel: Callable[Arguments, Result], *arguments: Arguments.args, **_: Arguments.kwargs) -> Result:
    """Runs a kernel that involves no model as machine code. Its arguments are given by position."""
    from engines.compiler.module_builder import flat_arguments

    return compiled(kernel)(*flat_arguments(arguments))
