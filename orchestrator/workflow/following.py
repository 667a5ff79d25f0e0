"""Tells the tracker that a run has begun, how far it has come, and why it stopped.

The driver only passes on a count, at most a few times a second. All else is done in the logging process.
"""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from orchestrator.common.progress import Progress, Update
from orchestrator.errors import ExperimentError, RunStopped
from orchestrator.experiment.experiment import Experiment
from orchestrator.store.definition import planned
from orchestrator.store.folder import Folder
from orchestrator.store.writer import Writer
from orchestrator.tracking.protocol import REFUSED, error_text
from orchestrator.tracking.tracker import Tracker

COUNT_SECONDS = 0.5  # between counts, at least


@contextmanager
def followed(tracker: Tracker | None, experiment: Experiment, path: Path, began: float) -> Iterator[None]:
    """Surrounds a run whose definition is stored. If the run raises, its parent in MLflow ends accordingly."""
    if tracker is None:
        yield
        return
    try:
        tracker.start(Folder(path), _source(experiment), began)
        yield
    except KeyboardInterrupt:
        tracker.stop("KILLED", "It was interrupted.")
        raise
    except BaseException as error:
        tracker.stop(REFUSED if _is_refusal(error, path) else "FAILED", error_text(error))
        raise


def _source(experiment: Experiment) -> Path:
    """The model's file. A model that is installed, or has no file, belongs to the project that the run started in."""
    file = experiment.start_folder / experiment.source.reference.rpartition(":")[0]
    return file if os.path.isfile(file) else experiment.start_folder


def _is_refusal(error: BaseException, path: Path) -> bool:
    """Whether the input was bad. A folder with results is a run all the same."""
    if not isinstance(error, ExperimentError) or isinstance(error, RunStopped):
        return False
    return not Folder(path).has_results


class Follower:
    """Turns the progress of each plan into that of the whole run, over all its engines."""

    def __init__(self, tracker: Tracker, experiment: Experiment, writer: Writer) -> None:
        self._tracker, self._writer, self._engines = tracker, writer, experiment.engines
        self._planned: int | None = sum(planned(experiment).values())
        self._task = ""
        self._sent = time.monotonic()

    @contextmanager
    def listening(self, reporter: Progress) -> Iterator[None]:
        """Follows the reporter's bars, and sends the last count however the work ends."""
        reporter.follower = self._follow
        try:
            yield
        finally:
            reporter.follower = None
            self._tracker.progress(self._stored(), self._planned, self._task)

    def _stored(self) -> int:
        return sum(self._writer.coverage[name].count + self._writer.failed[name].count for name in self._engines)

    def _follow(self, label: str) -> Update:
        before = self._stored()
        is_engine = label in self._engines
        if not is_engine:
            self._planned = None  # A feature asks for plan after plan, and how many is unknown.
        self._task = label

        def update(done: float) -> None:
            if time.monotonic() - self._sent >= COUNT_SECONDS:
                self._sent = time.monotonic()
                self._tracker.progress(before + done, self._planned, label)

        if is_engine:  # Its first shard may be long, and the count must not stay behind that of the engine before.
            self._tracker.progress(before, self._planned, label)
        return update
