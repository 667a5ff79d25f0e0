"""Imports MLflow without the parts that logging to a local store does not use, which take most of the time.

MLflow imports all its features at once. Here each module in UNUSED is replaced by an empty one, whose every name is a
placeholder class. That is enough for `from ... import`, annotations and base classes. To call one, or to use it as a
value, raises `WholeImportNeeded`. After that or any other error, a process with all of MLflow does the work again, so
a version of MLflow that needs more is only slower. The logging process alone does this, never the caller's.
"""

import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, NoReturn

UNUSED = (
    "alembic",
    "mlflow.artifacts",
    "mlflow.data",
    "mlflow.entities.model_registry.prompt_version",
    "mlflow.gateway",
    "mlflow.genai",
    "mlflow.models",
    "mlflow.projects",
    "mlflow.pytest",
    "mlflow.store._unity_catalog",
    "mlflow.store.tracking.databricks_rest_store",
    "mlflow.tracing.display",
    "mlflow.tracing.distributed",
    "mlflow.tracking._model_registry.fluent",
    "mlflow.types",
    "mlflow.utils.doctor",
    "mlflow.utils.env_pack",
    "mlflow.utils.providers",
    "numpy",
    "pandas",
    "pyarrow",
    "pydantic",
    "requests",
    "urllib3",
    "yaml",
)


class WholeImportNeeded(BaseException):
    """Something that was left out has been used. It is no `Exception`, since MLflow catches those."""


def _refuse(placeholder: Any, *_: Any, **__: Any) -> NoReturn:
    raise WholeImportNeeded(placeholder.__name__)


class _Placeholder(type):
    """The type of the classes that stand for what was left out."""

    __call__ = __bool__ = __iter__ = __contains__ = __format__ = __str__ = _refuse

    def __getattr__(cls, name: str) -> Any:
        return _placeholder(cls.__name__, name)


def _placeholder(owner: str, name: str) -> Any:
    if name.startswith("_") and name.endswith("_"):  # Python and its tools probe for these.
        raise AttributeError(name)
    return _Placeholder(f"{owner}.{name}", (), {})


class _EmptyModules(MetaPathFinder, Loader):
    """Supplies the modules in UNUSED, and those within them."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        is_unused = f"{name}.".startswith(tuple(f"{each}." for each in UNUSED))
        return ModuleSpec(name, self, is_package=True) if is_unused else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = lambda name: _placeholder(module.__name__, name)


def import_partly() -> None:
    """Imports MLflow for SQLite stores. The caller must check that a store's schema is this version's."""
    sys.meta_path.insert(0, _EmptyModules())
    import mlflow.store.db.utils

    # MLflow's own check imports Alembic and every migration, to learn a revision that the empty store also tells.
    mlflow.store.db.utils._verify_schema = lambda engine: None
