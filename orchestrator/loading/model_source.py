"""Where a model comes from, in a form that any process can load it from.

`ModelSource.of` reads the model's files once, without importing them. `fingerprint` digests what was read, `portable`
makes a copy for workers, and `loaded` gives the model in whichever process holds the source. The import itself is set
up by `imports` and guarded by `scripts`. Where the files can be imported again, the model gets a `variants.Variants` as
its editor, through which its constants are set.
"""

import importlib
import linecache
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from importlib import util
from pathlib import Path
from types import ModuleType
from typing import Any

from engines.errors import brief, suggest
from engines.modelling.model import Model
from engines.models import BUNDLED
from orchestrator.common.text_files import suggest_file
from orchestrator.errors import ExperimentError
from orchestrator.loading import imports, pickling, scripts
from orchestrator.loading.fingerprint import ObjectHasher, digest, file_of
from orchestrator.loading.variants import Variants

NOT_IMPORTABLE = (
    "A constant can be set only for a function or class at the top level of a file that can be imported again: "
    'not a notebook, nor a script that calls run() outside `if __name__ == "__main__":`. '
    "Make it an argument, or move the model to such a file."
)


def _folder_of_module(module: str) -> list[Path]:
    """The first of the user's folders that holds the module, as a list that is empty for an installed one."""
    on_path = [Path(each) for each in sys.path if each and imports.is_users(each + os.sep)]
    for folder in (Path.cwd(), *on_path):
        if any(file.is_file() for file in imports.module_files(module, [folder])):
            return [folder]
    return []


DETAILS = "a special method or a default factory"  # its name in a fingerprint


@dataclass
class ModelSource:
    """All that a process needs to load a model, and that a resumed run needs to recognise it.

    A model given by reference is imported from the texts that were read at the start, so later edits change nothing.
    One given as an object is held in `target`, and travels to workers in `pickled`.
    """

    reference: str  # file.py:name, package.module:name, or for an object just its name
    folders: list[Path]  # where its sibling modules are
    texts: dict[str, bytes] = field(default_factory=dict)  # its files, by path
    in_memory: str | None = None  # the digest of what is in no file
    pickled: bytes | None = None
    listings: dict[str, list[str]] = field(default_factory=dict)  # the source of pickled code
    target: Any = None
    script: dict[str, bytes] = field(default_factory=dict)  # a script that can be imported again, and its siblings
    arguments: list[str] = field(default_factory=scripts.script_arguments)  # the command line that its files see
    details: str | None = None  # the digest of what `in_memory` leaves out

    @classmethod
    def of(cls, model: Any) -> "ModelSource":
        """The source of what the user gave as `model`: a reference, or the function, class or instance itself."""
        if model is None:
            raise ExperimentError(
                "No model is given. Use model=FILE.py:NAME, an experiment file, or a bundled experiment "
                "such as experiment=pascal; `orchestrate list` shows them."
            )
        if isinstance(model, dict | list | int | float):
            raise ExperimentError(f"model must be FILE.py:NAME, MODULE:NAME or a bundled name, not {brief(model)}.")
        source = cls._referred(model) if isinstance(model, str) else cls._given(model)
        scripts.refuse_run_on_import(source.texts)
        for folder in source.folders:
            for name in imports.OURS:
                for path in (folder / f"{name}.py", folder / name / "__init__.py"):
                    if path.is_file() and imports.is_users(str(path)):
                        raise ExperimentError(f"{path} would hide our package '{name}' from the model. Rename it.")
        return source

    @classmethod
    def _referred(cls, reference: str) -> "ModelSource":
        """The source for FILE.py:NAME, MODULE:NAME or a bundled name. A bad reference raises ExperimentError."""
        place, _, name = BUNDLED.get(reference, reference).rpartition(":")
        scripts.refuse_notebook(reference)
        if reference.endswith(".py"):
            if os.path.isfile(reference):
                scripts.refuse_without_function(Path(reference), Path(reference).read_bytes(), "")
            raise ExperimentError(
                f"model={reference} names no function or class. Write model={Path(reference).name}:NAME."
            )
        if not place or not name:
            hint = suggest(reference, BUNDLED, "bundled models")
            raise ExperimentError(f"model={reference} is neither FILE.py:NAME, MODULE:NAME nor a bundled model. {hint}")
        if not place.endswith(".py"):
            folders = [] if reference in BUNDLED else _folder_of_module(place)
            files = list(imports.module_files(place, folders))
            return cls(reference, folders, imports.imported_files(files, folders))
        file = Path(os.path.abspath(place))
        if not file.is_file():
            raise ExperimentError(f"There is no model file {file}. {suggest_file(file)}")
        scripts.refuse_without_function(file, file.read_bytes(), name)
        folders = list(dict.fromkeys([file.parent, imports.package_root(file)]))
        return cls(f"{file}:{name}", folders, imports.imported_files([file], folders))

    @classmethod
    def _given(cls, target: Any) -> "ModelSource":
        """The source for an object, with the user's files that it reaches.

        A function or class that can be imported from a file is recognised by the files alone. Anything else also gets a
        digest of what is in memory.
        """
        hasher = ObjectHasher()
        in_memory = hasher.digest(target)
        details = hasher.digest_of_details()
        own_file = file_of(target)
        files = [Path(file) for file in hasher.files if file.endswith(".py") and imports.is_users(file)]
        script = getattr(sys.modules["__main__"], "__file__", None)
        homes = [Path(each).absolute() for each in hasher.sources if script and os.path.isfile(each)]
        folders = [imports.package_root(file) for file in [*files, *homes]] or [Path.cwd()]
        folders = list(dict.fromkeys(folders))
        files += (
            file for name in hasher.imports for file in imports.module_files(name, folders) if str(file) != script
        )
        listings = {name: linecache.getlines(name) for name in hasher.sources}
        name = Model(target).name
        source = cls(name, folders, imports.imported_files(files, folders), in_memory, None, listings, target)
        source.details = details
        if guarded := scripts.guarded_script(target):
            source.script = imports.imported_files([guarded], folders)
        if own_file and imports.is_users(own_file):
            return replace(source, reference=f"{own_file}:{name}", in_memory=None)
        return replace(source, reference=f"{target.__module__}:{name}", in_memory=None) if own_file else source

    def fingerprint(self) -> dict[str, str]:
        """A digest for each part of the model, by the name that a user would know it by."""
        found = {
            os.path.relpath(path, self.folders[0]): digest(text.replace(b"\r\n", b"\n"))
            for path, text in self.texts.items()
        }
        if self.in_memory:
            found[f"the code of {self.reference}"] = self.in_memory
        if self.in_memory and self.details:
            found[DETAILS] = self.details
        return found

    def dumps(self, value: Any) -> bytes:
        """Pickles for a worker. For a model given as an object, the user's modules travel as they are in memory."""
        return pickling.dumps(value, self._own_modules if self.target is not None else ())

    @cached_property
    def _own_modules(self) -> list[ModuleType]:
        return imports.user_modules(self.folders)

    def portable(self) -> "ModelSource":
        """A copy that can be sent to a worker, with any object pickled."""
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
            script={relocate(path): text for path, text in self.script.items()},
        )

    @contextmanager
    def loaded(self, loading: Callable[[], Any] = nullcontext) -> Iterator[Model]:
        """The model, whose files can be imported meanwhile. `loading` gives a context for the import itself."""
        with imports.user_imports(self.folders, self.texts, fresh=self.target is None):
            with scripts.slow_import_explained(sys.stderr):
                model = self._model(loading, pickle.loads)
            try:
                yield model
            finally:
                if model.editor:
                    model.editor.restore()

    def load_again(self, unpickle: Callable[[bytes], Any]) -> Model:
        """Inside `loaded`: the model once more, from whichever of its modules `sys.modules` now lacks."""
        return self._model(nullcontext, unpickle)

    def _model(self, loading: Callable[[], Any], unpickle: Callable[[bytes], Any]) -> Model:
        """Loads the model, and gives it an editor if its constants can be set."""
        earlier = set(sys.modules)
        with self._importing(loading):
            target = self._load(unpickle)
        model = Model(target)
        if not model.takes_any and (origin := self._origin()):
            load = partial(self._load_variant, origin)
            model.editor = Variants(model, origin, load, earlier, is_given=self.target is not None)
        elif self.in_memory:
            model.unknown_name_advice = NOT_IMPORTABLE
        return model

    def _origin(self) -> imports.Origin | None:
        """Nothing for a model that is installed, or that exists only in memory."""
        if self.script:
            return imports.Origin(next(iter(self.script)), self.reference, self.script, self.folders, is_script=True)
        place, _, name = self.reference.rpartition(":")
        files = [place] if place.endswith(".py") else map(str, imports.module_files(place, self.folders))
        tail = tuple(os.path.join("", *place.split(".")) + end for end in (".py", os.sep + "__init__.py"))
        own = [file for file in files if file in self.texts and (file == place or file.endswith(tail))]
        return imports.Origin(own[-1], name, self.texts, self.folders) if own else None

    @contextmanager
    def _importing(self, loading: Callable[[], Any], origin: imports.Origin | None = None) -> Iterator[None]:
        """Turns whatever stops an import into advice. `origin` is given when the model is imported again."""
        is_first = origin is None
        if is_first and self.target is None and self.pickled is None:
            origin = self._origin()
        file, text = (origin.file, origin.texts[origin.file]) if origin else (self.reference, b"")
        path = list(sys.path)
        sys.path[:0] = map(str, self.folders)  # Only while loading, or a sibling could hide a library from us.
        try:
            with loading(), scripts.importing(file, text, self.arguments, is_first):
                yield
        except ExperimentError:
            raise
        except (Exception, SystemExit, scripts.RunsAsScript) as error:
            place = self.reference.rpartition(":")[0] or file
            raise ExperimentError(f"Importing {place} failed{scripts.import_failure(error, self.folders)}") from None
        finally:
            sys.path[:] = path + [entry for entry in sys.path if entry not in path]

    def _load(self, unpickle: Callable[[bytes], Any]) -> Any:
        """The user's function, class or instance: the one held, or else unpickled, or else imported."""
        if self.target is not None:
            return self.target
        if self.pickled is not None:
            for filename, lines in self.listings.items():
                imports.remember_source(filename, lines)
            return unpickle(self.pickled)
        return self._import(BUNDLED.get(self.reference, self.reference))

    def _load_variant(self, origin: imports.Origin) -> Any:
        """Imports the model for a variant. A script is imported as a module, so its main guard does not run."""
        with self._importing(nullcontext, origin):
            return self._import(f"{origin.file}:{origin.name}" if origin.is_script else self.reference)

    def _import(self, reference: str) -> Any:
        """The object that a reference names. The name after the colon may be dotted."""
        place, _, name = reference.rpartition(":")
        found: Any = self._import_file(Path(place)) if place.endswith(".py") else importlib.import_module(place)
        for part in name.split("."):
            if not hasattr(found, part):
                own = [key for key, value in vars(found).items() if getattr(value, "__module__", "") == found.__name__]
                raise ExperimentError(f"{place} defines no '{name}'. {suggest(part, own, 'functions and classes')}")
            found = getattr(found, part)
        return found

    def _import_file(self, file: Path) -> Any:
        """Imports a file within its package, or else under its own name if no other module has that."""
        root = next((folder for folder in self.folders[::-1] if file.is_relative_to(folder)), file.parent)
        parts = file.relative_to(root).with_suffix("").parts
        if len(parts) > 1 and all(map(str.isidentifier, parts)):
            return importlib.import_module(".".join(parts))
        is_free = file.stem.isidentifier() and file.stem not in (*sys.modules, *sys.stdlib_module_names)
        name = file.stem if is_free else "_model_" + digest(file.name.encode())
        spec = util.spec_from_file_location(name, file, loader=imports.FreshLoader(name, str(file)))
        assert spec is not None and spec.loader is not None
        module = sys.modules[name] = util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module
