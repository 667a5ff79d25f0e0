"""Notes the data files that a model reads, so that a resumed run can tell when one has changed."""

import functools
import hashlib
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from engines.compiler.cache import compiling
from orchestrator.config.imports import is_users

LARGEST_HASHED, MOST_FILES = 256 << 20, 1000
_watching: list["Inputs"] = []


def file_digest(path: Path) -> str:
    try:
        if (size := path.stat().st_size) > LARGEST_HASHED:
            return f"{size} bytes"
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:32]
    except OSError:
        return "missing"


@functools.cache
def _install_hook() -> None:
    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and _watching and isinstance(arguments[0], str | os.PathLike) and not compiling.active:
            _watching[-1].opened.add((os.path.abspath(arguments[0]), bool(arguments[2] & (os.O_WRONLY | os.O_RDWR))))

    sys.addaudithook(hook)


class Inputs:
    def __init__(self) -> None:
        self.opened: set[tuple[str, bool]] = set()
        self._reported: set[tuple[str, bool]] = set()
        _install_hook()

    @contextmanager
    def watched(self) -> Iterator[None]:
        _watching.append(self)
        try:
            yield
        finally:
            _watching.pop()

    def news(self, start_folder: Path, folders: Sequence[Path], known: Sequence[str] = ()) -> dict[str, str | None]:
        """Digests of the files newly read, by path from the starting folder. A file that is written has None."""
        roots, found = (start_folder, *folders), {}
        for name, is_written in sorted(self.opened - self._reported):
            if len(self._reported) < MOST_FILES and name not in known and _is_data(Path(name), roots):
                found[os.path.relpath(name, start_folder)] = None if is_written else file_digest(Path(name))
                self._reported.add((name, is_written))
        self.opened.clear()
        return found


def _is_data(path: Path, roots: Sequence[Path]) -> bool:
    """Hidden folders hold libraries' caches and settings."""
    inside = [path.relative_to(root).parts for root in roots if path.is_relative_to(root) and root != root.parent]
    is_visible = any(not any(part.startswith(".") for part in parts) for parts in inside)
    return is_visible and path.suffix != ".pyc" and is_users(str(path)) and path.is_file()
