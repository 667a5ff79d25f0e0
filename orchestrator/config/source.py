"""Where a model comes from, in a form that any process can load it from."""

import importlib
import linecache
import os
import pickle
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import util
from pathlib import Path
from types import ModuleType
from typing import Any

from engines.errors import brief, suggest
from engines.modelling.model import Model
from engines.models import BUNDLED
from orchestrator.config import imports, pickling
from orchestrator.config.files import suggest_file
from orchestrator.config.fingerprint import Survey, digest, file_of
from orchestrator.errors import ExperimentError


@dataclass
class ModelSource:
    reference: str  # file.py:name, package.module:name, or for an object just its name
    folders: list[Path]  # where its sibling modules are
    texts: dict[str, bytes] = field(default_factory=dict)  # its files, by path
    in_memory: str | None = None  # the digest of what is in no file
    pickled: bytes | None = None
    listings: dict[str, list[str]] = field(default_factory=dict)  # the source of pickled code
    target: Any = None

    @classmethod
    def of(cls, model: Any) -> "ModelSource":
        if model is None:
            raise ExperimentError(
                "No model is given. Use model=FILE.py:NAME, an experiment file, or a bundled experiment "
                "such as experiment=pascal; `orchestrate list` shows them."
            )
        if isinstance(model, dict | list | int | float):
            raise ExperimentError(f"model must be FILE.py:NAME, MODULE:NAME or a bundled name, not {brief(model)}.")
        source = cls._referred(model) if isinstance(model, str) else cls._given(model)
        for folder in source.folders:
            for name in imports.OURS:
                for path in (folder / f"{name}.py", folder / name / "__init__.py"):
                    if path.is_file() and imports.is_users(str(path)):
                        raise ExperimentError(f"{path} would hide our package '{name}' from the model. Rename it.")
        return source

    @classmethod
    def _referred(cls, reference: str) -> "ModelSource":
        place, _, name = BUNDLED.get(reference, reference).rpartition(":")
        if reference.endswith(".py"):
            raise ExperimentError(
                f"model={reference} names no function or class. Write model={Path(reference).name}:NAME."
            )
        if not place or not name:
            hint = suggest(reference, BUNDLED, "bundled models")
            raise ExperimentError(f"model={reference} is neither FILE.py:NAME, MODULE:NAME nor a bundled model. {hint}")
        if not place.endswith(".py"):
            folders = (
                []
                if reference in BUNDLED
                else [
                    Path.cwd(),
                    *(Path(each) for each in sys.path if each and imports.is_users(each + os.sep)),
                ]
            )
            folders = [folder for folder in folders if any(map(Path.is_file, imports.module_files(place, [folder])))][
                :1
            ]
            return cls(
                reference,
                folders,
                imports.imported_files(list(imports.module_files(place, folders)), folders),
            )
        file = Path(os.path.abspath(place))
        if not file.is_file():
            raise ExperimentError(f"There is no model file {file}. {suggest_file(file)}")
        folders = list(dict.fromkeys([file.parent, imports.package_root(file)]))
        return cls(f"{file}:{name}", folders, imports.imported_files([file], folders))

    @classmethod
    def _given(cls, target: Any) -> "ModelSource":
        survey = Survey()
        in_memory, own_file = survey.digest(target), file_of(target)
        files = [Path(file) for file in survey.files if file.endswith(".py") and imports.is_users(file)]
        script = getattr(sys.modules["__main__"], "__file__", None)
        homes = [
            Path(each).absolute() for each in survey.sources if os.path.isfile(each) and (each == script or script)
        ]
        folders = [imports.package_root(file) for file in [*files, *homes]] or [Path.cwd()]
        folders = list(dict.fromkeys(folders))
        files += (
            file for name in survey.imports for file in imports.module_files(name, folders) if str(file) != script
        )
        listings = {name: linecache.getlines(name) for name in survey.sources}
        name = Model(target).name
        source = cls(name, folders, imports.imported_files(files, folders), in_memory, None, listings, target)
        if own_file and imports.is_users(own_file):
            return replace(source, reference=f"{own_file}:{name}", in_memory=None)
        return replace(source, reference=f"{target.__module__}:{name}", in_memory=None) if own_file else source

    def fingerprint(self) -> dict[str, str]:
        """A digest for each part of the model, by the name that a user would know it by."""
        found = {
            os.path.relpath(path, self.folders[0]): digest(text.replace(b"\r\n", b"\n"))
            for path, text in self.texts.items()
        }
        return found | ({f"the code of {self.reference}": self.in_memory} if self.in_memory else {})

    def dumps(self, value: Any) -> bytes:
        """Pickles for a worker. For a model given as an object, the user's modules travel as they are in memory."""
        return pickling.dumps(value, self._own_modules if self.target is not None else ())

    @cached_property
    def _own_modules(self) -> list[ModuleType]:
        return imports.user_modules(self.folders)

    def portable(self) -> "ModelSource":
        if self.target is None:
            return self
        try:
            listings = {path: util.decode_source(text).splitlines(keepends=True) for path, text in self.texts.items()}
            return replace(self, pickled=self.dumps(self.target), target=None, listings=listings | self.listings)
        except Exception as error:
            raise ExperimentError(
                f"{self.reference} cannot be sent to workers: {error}. "
                "Create such objects inside the model, or use workers=0."
            ) from None

    def moved(self, relocate: Callable[[str], str]) -> "ModelSource":
        """The same source in a shipped copy of its folders."""
        return replace(
            self,
            reference=relocate(self.reference) if ".py:" in self.reference else self.reference,
            folders=[Path(relocate(str(folder))) for folder in self.folders],
            texts={relocate(path): text for path, text in self.texts.items()},
        )

    @contextmanager
    def loaded(self, loading: Callable[[], Any] = nullcontext) -> Iterator[Model]:
        """`loading` gives a context for the import itself."""
        with imports.user_imports(self.folders, self.texts, fresh=self.target is None):
            path = list(sys.path)
            sys.path[:0] = map(str, self.folders)  # Only while loading, or a sibling could hide a library from us.
            try:
                with loading():
                    target = self._load()
            except ExperimentError:
                raise
            except (Exception, SystemExit) as error:
                raise ExperimentError(
                    f"Importing {self.reference.rpartition(':')[0] or self.reference} failed{_where(error)}"
                ) from None
            finally:
                sys.path[:] = path + [entry for entry in sys.path if entry not in path]
            yield Model(target)

    def _load(self) -> Any:
        if self.target is not None:
            return self.target
        if self.pickled is not None:
            for filename, lines in self.listings.items():
                imports.remember_source(filename, lines)
            return pickle.loads(self.pickled)
        place, _, name = BUNDLED.get(self.reference, self.reference).rpartition(":")
        found: Any = self._import_file(Path(place)) if place.endswith(".py") else importlib.import_module(place)
        for part in name.split("."):
            if not hasattr(found, part):
                own = [key for key, value in vars(found).items() if getattr(value, "__module__", "") == found.__name__]
                raise ExperimentError(f"{place} defines no '{name}'. {suggest(part, own, 'functions and classes')}")
            found = getattr(found, part)
        return found

    def _import_file(self, file: Path) -> Any:
        parts = file.relative_to(self.folders[-1]).with_suffix("").parts
        if len(parts) > 1 and all(map(str.isidentifier, parts)):
            return importlib.import_module(".".join(parts))
        is_free = file.stem.isidentifier() and file.stem not in (*sys.modules, *sys.stdlib_module_names)
        name = file.stem if is_free else "_model_" + digest(file.name.encode())
        spec = util.spec_from_file_location(name, file, loader=imports.FreshLoader(name, str(file)))
        assert spec is not None and spec.loader is not None
        module = sys.modules[name] = util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module


def _where(error: BaseException) -> str:
    frames = [
        each
        for each in traceback.extract_tb(error.__traceback__)
        if each.filename.endswith(".py") and imports.is_users(each.filename)
    ]
    place = f" in {os.path.basename(frames[-1].filename)}, line {frames[-1].lineno}" if frames else ""
    advice = "Correct it, and run again."
    if isinstance(error, ModuleNotFoundError):
        advice = f"Install that package for {sys.executable}, or correct its name."
    elif isinstance(error, SystemExit):
        advice = 'Put the code that runs it as a script under `if __name__ == "__main__":`.'
    return f"{place}: {type(error).__name__}: {error}. {advice}"
