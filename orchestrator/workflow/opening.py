"""Opens an experiment while noting what its model prints and reads. It imports little, so bad input fails quickly."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import NamedTuple

from engines import notes
from orchestrator.common.progress import Progress
from orchestrator.execution.output_capture import CapturedPrints
from orchestrator.experiment.experiment import Experiment, Loading
from orchestrator.loading.file_watch import FileWatcher

Opener = Callable[[Loading], AbstractContextManager[Experiment]]


class HeldNotes:
    """Holds back the notes from opening an experiment, so that its size is the first thing shown."""

    def __init__(self, reporter: Progress) -> None:
        self._reporter = reporter
        self._held: list[str] | None = []

    def note(self, text: str) -> None:
        if self._held is None:
            self._reporter.note(text)
        else:
            self._held.append(text)

    def release(self) -> None:
        """Shows the notes so far. Later ones are shown as they come."""
        held, self._held = self._held, None
        for text in held or ():
            self._reporter.note(text)


class Opened(NamedTuple):
    """An experiment, with what its model has printed and read, and what was noted, since it began to load."""

    experiment: Experiment
    prints: CapturedPrints
    inputs: FileWatcher
    notes: HeldNotes


@contextmanager
def opened(opener: Opener, reporter: Progress) -> Iterator[Opened]:
    """While this lasts, the model can be imported, and the engines' notes go to the reporter once released."""
    prints, inputs, held = CapturedPrints(), FileWatcher(), HeldNotes(reporter)

    @contextmanager
    def loading() -> Iterator[None]:
        with prints.active(), inputs.watched():
            yield

    try:
        with notes.listening(held.note), opener(loading) as experiment:
            yield Opened(experiment, prints, inputs, held)
    finally:
        held.release()  # They may explain an error.
