"""Runs stochastic simulation experiments, and reads their results."""

import importlib
from typing import TYPE_CHECKING, Any

from orchestrator.errors import ExperimentError

if TYPE_CHECKING:
    from orchestrator.api import load, run
    from orchestrator.results import Results

__all__ = ["ExperimentError", "Results", "load", "run"]

# These are imported on first use, since the command and its workers need none of them.
_MODULES = {"Results": "results", "load": "api", "run": "api"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'orchestrator' has no attribute '{name}'")
    return getattr(importlib.import_module(f"orchestrator.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    """Includes the names that are not yet imported, so that `help` and completion find them."""
    return sorted({*globals(), *__all__})
