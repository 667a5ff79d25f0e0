"""Builds the worker of a process other than the driver. The child process and the actors do it alike."""

import gc
import os
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from engines.compiler.cache import compiling
from orchestrator.execution.crash_record import CrashRecorder
from orchestrator.execution.output_capture import FilePrints
from orchestrator.execution.worker import Worker
from orchestrator.loading.file_watch import FileWatcher
from orchestrator.loading.imports import adopt_search_path
from orchestrator.loading.model_source import ModelSource

_loaded = ExitStack()  # The model stays loaded until the process ends.


class Setup(NamedTuple):
    """What a process needs to load the model."""

    source: ModelSource
    start_folder: str
    compile: bool
    timeout: float | None
    search_path: list[str]

    def __reduce__(self) -> tuple[Any, ...]:
        """Sends the folders as text, since a Windows driver's `Path` cannot be unpickled on a Linux node."""
        folders: list[Any] = [str(folder) for folder in self.source.folders]
        return _unpickled_setup, (replace(self.source, folders=folders), *self[1:])


def _unpickled_setup(source: ModelSource, *rest: Any) -> Setup:
    source.folders = [Path(folder) for folder in source.folders]
    return Setup(source, *rest)


def load_worker(setup: Setup, record_folder: Path) -> Worker:
    """Loads the model, or raises ExperimentError. From now on, prints and the crash record go to `record_folder`."""
    recorder = CrashRecorder(record_folder, setup.timeout)
    prints, inputs = FilePrints(record_folder / "prints"), FileWatcher()
    compiling.listener = recorder.pause
    os.chdir(setup.start_folder)
    adopt_search_path(setup.search_path)
    model = _loaded.enter_context(setup.source.loaded(inputs.watched))
    prints.take()  # The driver has logged what importing prints.
    gc.freeze()  # The libraries' objects would otherwise be searched by every full collection.
    return Worker(setup.source, model, setup.compile, prints, inputs, recorder)
