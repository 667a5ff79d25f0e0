"""Imports a user's files afresh, from the text that was fingerprinted, and leaves no trace afterwards.

`imported_files` finds and reads the files beforehand, by following their import statements without running them. Within
`user_imports`, a path hook hands the user's folders to `FreshLoader`, which compiles those texts and not what is on
disk by then. So every process runs the same code, even if a file is saved during the run. A file that the search missed
is read from disk.

`variants` uses `edited_imports` to run changed code under a file's own name.
"""

import ast
import linecache
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import machinery, util
from itertools import takewhile
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, NamedTuple

from engines.runtime.model_state import is_library_file

OURS = ("engines", "orchestrator")
OUR_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep
Edit = tuple[CodeType, Mapping[str, Any]]  # code to run in place of a file's, and the globals that it needs


class Origin(NamedTuple):
    """Where a model can be imported from."""

    file: str
    name: str
    texts: Mapping[str, bytes]  # of that file and those that it imports
    folders: Sequence[Path]
    is_script: bool = False  # whether the model was first defined in `__main__`


def is_users(path: str) -> bool:
    """Whether a file is neither installed nor ours."""
    if path.startswith("<frozen"):  # Stored fingerprints include the code of these, as of any other name in brackets.
        return True
    return not is_library_file(path) and not path.startswith(OUR_FOLDER)


def adopt_search_path(entries: Sequence[str]) -> None:
    """Takes over another process's `sys.path` in its order, so that a folder that hides a package there does so here.

    What stands before the installed packages stays in front, so that no file can hide the standard library from us.
    """
    own = list(takewhile(lambda entry: not entry.endswith(("site-packages", "dist-packages")), sys.path))
    sys.path[:] = dict.fromkeys([*own, *entries, *sys.path])


def package_root(file: Path) -> Path:
    """The folder from which a file is imported under its full name."""
    root = file.parent
    while (root / "__init__.py").is_file() and root.name.isidentifier():
        root = root.parent
    return root


def imported_files(files: Sequence[Path], folders: Sequence[Path]) -> dict[str, bytes]:
    """The files, and those in these folders that they import at any depth, inside functions too."""
    found: dict[str, bytes] = {}
    waiting = list(files)
    while waiting:
        file = waiting.pop()
        if str(file) in found or not file.is_file() or not is_users(str(file)):
            continue
        found[str(file)] = file.read_bytes()
        try:
            nodes = list(ast.walk(ast.parse(found[str(file)])))
        except (SyntaxError, ValueError):
            continue  # Importing it gives the better message.
        for node in nodes:
            if isinstance(node, ast.Import | ast.ImportFrom):
                level, start = getattr(node, "level", 0), getattr(node, "module", None) or ""
                roots = file.parents[level - 1 : level] if level else folders
                waiting += (each for alias in node.names for each in module_files(f"{start}.{alias.name}", roots))
    return found


def module_files(name: str, folders: Sequence[Path]) -> Iterator[Path]:
    """The paths, existing or not, that importing this dotted name from these folders could run."""
    for folder in folders:
        for part in filter(None, name.split(".")):
            yield from (folder / f"{part}.py", folder / part / "__init__.py")
            folder /= part


def remember_source(filename: str, lines: list[str]) -> None:
    """Without a modification time, `linecache` never looks at the file again."""
    linecache.cache[filename] = sum(map(len, lines)), None, lines, filename


class FreshLoader(machinery.SourceFileLoader):
    """Never uses bytecode files, which miss an edit that keeps the size and the second.

    The import system makes the instances, so `texts` and `edits` are set on the class, by the two contexts below.
    """

    texts: Mapping[str, bytes] = {}
    edits: Mapping[str, Edit] = {}

    def get_code(self, fullname: str) -> CodeType:
        """The file's code, or its edit. Tracebacks and the compiler get the same text, through `linecache`."""
        data = self.texts[self.path] if self.path in self.texts else self.get_data(self.path)
        code = self.edits[self.path][0] if self.path in self.edits else self.source_to_code(data, self.path)
        remember_source(self.path, util.decode_source(data).splitlines(keepends=True))
        return code

    def exec_module(self, module: ModuleType) -> None:
        """Runs a module, after giving it the globals that its edited lines need."""
        if self.path in self.edits:
            vars(module).update(self.edits[self.path][1])
        super().exec_module(module)


@contextmanager
def edited_imports(edits: Mapping[str, Edit], texts: Mapping[str, bytes]) -> Iterator[None]:
    """Within `user_imports`, these files are imported as edited."""
    earlier = FreshLoader.edits, FreshLoader.texts
    FreshLoader.edits, FreshLoader.texts = edits, texts
    try:
        yield
    finally:
        FreshLoader.edits, FreshLoader.texts = earlier


@contextmanager
def user_imports(folders: Sequence[Path], texts: Mapping[str, bytes], fresh: bool) -> Iterator[None]:
    """Lets the folders' modules be imported. With `fresh`, those imported before are set aside.

    On leaving, the modules newly imported from the folders are dropped, and `sys.path` and those set aside are put
    back.
    """
    roots = tuple(str(folder) for folder in folders)
    inside = tuple(os.path.join(root, "") for root in roots)

    def finder(path: str) -> machinery.FileFinder:
        if not (os.path.join(path, "").startswith(inside) and is_users(path + os.sep) and os.path.isdir(path)):
            raise ImportError
        extensions = machinery.ExtensionFileLoader, machinery.EXTENSION_SUFFIXES
        return machinery.FileFinder(path, extensions, (FreshLoader, [".py"]))

    def forget_finders() -> None:
        for path in [path for path in sys.path_importer_cache if os.path.join(path, "").startswith(inside)]:
            if is_users(path + os.sep):
                del sys.path_importer_cache[path]

    names = {
        Path(file).relative_to(root).parts[0].removesuffix(".py")
        for file in texts
        for root in inside
        if file.startswith(root)
    }
    aside = {
        name: sys.modules.pop(name)
        for name, module in list(sys.modules.items())
        if fresh and name.partition(".")[0] in names - {"__main__"} and _is_users_module(module)
    }
    path = list(sys.path)
    earlier = FreshLoader.texts
    FreshLoader.texts = texts
    present = set(sys.modules)
    sys.path_hooks.insert(0, finder)
    sys.path += [root for root in roots if root not in sys.path]
    forget_finders()
    try:
        yield
    finally:
        for name, module in list(sys.modules.items()):
            if name not in present and _is_users_module(module) and str(location(module)).startswith(inside):
                del sys.modules[name]
                linecache.cache.pop(location(module), None)
        sys.modules.update(aside)
        sys.path_hooks.remove(finder)
        sys.path[:] = path
        FreshLoader.texts = earlier
        forget_finders()


def location(module: ModuleType) -> str:
    """A module's file, or a namespace package's folder."""
    attributes = getattr(module, "__dict__", {})
    try:
        return str(attributes.get("__file__") or next(iter(attributes.get("__path__") or ()), ""))
    except (KeyError, TypeError):  # A namespace package whose parent has gone.
        return ""


def _is_users_module(module: ModuleType) -> bool:
    """Whether a module is the user's own Python file or namespace package. An extension module is not."""
    place = location(module)
    return bool(place) and is_users(place) and (place.endswith(".py") or os.path.isdir(place))


def is_within(module: ModuleType, folders: Sequence[Path]) -> bool:
    """Whether a module is one of the user's own, from these folders."""
    inside = tuple(os.path.join(folder, "") for folder in folders)
    return location(module).startswith(inside) and _is_users_module(module)


def belongs_to(origin: Origin, name: str, is_new: bool) -> bool:
    """Whether a loaded module is one of a model's own. `is_new` says that it was loaded after the model was."""
    place = location(sys.modules[name])
    inside = tuple(os.path.join(folder, "") for folder in origin.folders)
    if name in ("__main__", "__mp_main__") or not place.startswith(inside) or not _is_users_module(sys.modules[name]):
        return False
    return is_new or any(file == place or file.startswith(place + os.sep) for file in origin.texts)


def user_modules(folders: Sequence[Path]) -> list[ModuleType]:
    """The loaded modules that were imported from these folders."""
    return [
        module
        for name, module in list(sys.modules.items())
        if name != "__main__"
        and _is_users_module(module)
        and any(location(module).startswith(str(folder / name.partition(".")[0])) for folder in folders)
    ]
