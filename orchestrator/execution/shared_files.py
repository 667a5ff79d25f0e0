"""Catches workers that pass data through one file, and so may read what another has written.

Each worker sees the files that it opens through an audit hook (`sys.addaudithook`), and reports those that one
replication both wrote and read. The driver looks for a name that several workers report.
"""

import functools
import os
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from engines.compiler.cache import compiling
from engines.runtime.model_state import is_library_file
from orchestrator.errors import ExperimentError

MAX_FILES = 10_000
PROGRAM_EVENTS = frozenset(("subprocess.Popen", "os.system", "os.exec", "os.posix_spawn", "os.spawn"))
_watching: list["ScratchFiles"] = []


@functools.cache
def _install_hook() -> None:
    """Runs once, since an audit hook cannot be removed. Events go to the innermost watcher, if there is one."""

    def on_event(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and _watching and isinstance(arguments[0], str | os.PathLike) and not compiling.active:
            _watching[-1].on_open(os.path.abspath(arguments[0]), arguments[2])
        elif event in PROGRAM_EVENTS and _watching:
            _watching[-1].on_program()

    sys.addaudithook(on_event)


def _is_scratch(name: str) -> bool:
    """Whether a file could carry a model's data, unlike devices, caches, locks and libraries."""
    is_system = name.startswith(("/proc/", "/sys/")) or (name.startswith("/dev/") and not name.startswith("/dev/shm/"))
    is_cache = any(part in (".cache", "__pycache__") for part in Path(name).parts) or name.endswith(".lock")
    return not (is_system or is_cache or is_library_file(name) or os.path.isdir(name))


def _modified(name: str) -> int | None:
    try:
        return os.stat(name).st_mtime_ns
    except OSError:
        return None


class ScratchFiles:
    """The files that a replication both writes and reads, itself or through a program that it starts."""

    def __init__(self) -> None:
        self._found: list[str] = []  # a name once for each replication
        self._read: dict[str, None] = {}
        self._written: dict[str, bool] = {}  # whether it was only appended to
        self._handed_over: dict[str, None] = {}
        self._ran_program = False
        self._times: dict[str, int | None] = {}  # of the files that were read after a program ran
        _install_hook()

    @contextmanager
    def watched(self) -> Iterator[None]:
        _watching.append(self)
        try:
            yield
        finally:
            _watching.pop()

    def on_open(self, name: str, flags: int) -> None:
        """Notes a file that is being opened, with the flags of `os.open`."""
        if flags & (os.O_WRONLY | os.O_RDWR):
            self._written[name] = self._written.get(name, True) and bool(flags & os.O_APPEND)
            return
        self._read[name] = None
        if self._ran_program and len(self._times) < MAX_FILES:
            # A program's writes cannot be seen, but they change the file's time.
            modified = _modified(name)
            if self._times.get(name, modified) != modified:
                self._written[name] = False
            self._times[name] = modified

    def on_program(self) -> None:
        """What was written before may be its input. A log that is appended to is not."""
        self._ran_program = True
        self._handed_over |= {name: None for name, is_log in self._written.items() if not is_log}

    def begin(self, _point: int = 0, _replication: int = 0) -> None:
        """Closes the last replication's account."""
        if self._written:
            names = (name for name in self._written if name in self._read or name in self._handed_over)
            if len(self._found) < MAX_FILES:
                self._found += filter(_is_scratch, names)
        if self._written or self._read or self._ran_program:
            self._read, self._written, self._handed_over, self._ran_program = {}, {}, {}, False

    def add(self, names: list[str]) -> None:
        """Those that another process found."""
        self._found += names

    def take(self) -> list[str]:
        """The names found since the last call, once for each replication that used them."""
        self.begin()
        found, self._found = self._found, []
        return found


class SharedFile(ExperimentError):
    """Several workers used one scratch file, so their results cannot be trusted."""


class SharedFileWatch:
    """The driver's record of which workers have used which scratch files."""

    def __init__(self, start_folder: Path) -> None:
        self.start_folder = start_folder
        self.uses: dict[str, Counter[int]] = defaultdict(Counter)

    def see(self, worker: int, names: list[str]) -> None:
        """Raises SharedFile, unless each worker used a file once, as it would a cache."""
        for name in names:
            if name in self.uses or len(self.uses) < MAX_FILES:
                self.uses[name][worker] += 1
        for name in names:
            users = self.uses.get(name, Counter[int]())
            if len(users) > 1 and max(users.values()) > 1:
                raise SharedFile(f"{self._describe(name)} No result of theirs is kept. {WAY_OUT}")

    def warnings(self) -> list[str]:
        """At most one warning, of a file that several workers used, though too seldom to stop the run."""
        shared = [name for name, users in self.uses.items() if len(users) > 1]
        return [f"{self._describe(name)} That is harmless only for a cache. {WAY_OUT}" for name in shared[:1]]

    def obstacle(self) -> str | None:
        """Why the work should stay with its one worker, if that has used a scratch file again and again."""
        for name, users in self.uses.items():
            if max(users.values()) > 1:
                return (
                    f"The run stays in one process, since each replication writes {self._shown(name)} and reads it "
                    f"back. To use all the processors: {OWN_FOLDER}."
                )
        return None

    def _shown(self, name: str) -> Path:
        path = Path(name)
        return path.relative_to(self.start_folder) if path.is_relative_to(self.start_folder) else path

    def _describe(self, name: str) -> str:
        return f"Several workers write {self._shown(name)} and read it back, so one may get another's data."


OWN_FOLDER = "Give each replication a folder of its own, with tempfile.TemporaryDirectory()"
WAY_OUT = f"{OWN_FOLDER}, or use workers=1."
