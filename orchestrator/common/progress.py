"""Progress and notes, which go to standard error, or to the running cell of a notebook.

That leaves standard output to the results, which `console` prints. Rich is slow to import, so it is loaded only for
a bar on a terminal, once the work has lasted long enough to need one.
"""

import math
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING

from orchestrator.common import notebook
from orchestrator.errors import ExperimentError

if TYPE_CHECKING:
    import rich.progress

QUIET_SECONDS = 15.0  # between the lines in a log file, at least
BAR_DELAY_SECONDS = 0.5  # before a terminal gets a bar
REDRAW_SECONDS = 0.25  # between updates in a notebook, whose server drops messages that come too fast

Update = Callable[[float], None]  # takes the amount of work done


def printable(text: str) -> str:
    """The text with its control characters escaped, since users' text must not steer the terminal."""
    return re.sub(r"[\0-\x08\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


class _Status:
    """Words for how far some work has come. Its rate counts from the first result, since starting up is done once."""

    def __init__(self, label: str, total: int) -> None:
        self.label, self.total = label, total
        self._first: tuple[float, float] | None = None  # the time of the first result, and the amount done by then
        self._done = 0.0

    def see(self, done: float, now: float) -> None:
        """Takes the amount done by this time."""
        self._done = done
        if done and not self._first:
            self._first = now, done

    def text(self, now: float) -> str:
        """The share that is done, and the time left once there is a rate."""
        text = f"{self.label}: {self._done / self.total:.0%} done"
        if not self._first or not self._first[1] < self._done < self.total:
            return text
        since, done_before = self._first
        seconds_left = (now - since) * (self.total - self._done) / (self._done - done_before)
        return f"{text}, {timedelta(seconds=round(min(seconds_left, 1e9)))} left"


class Progress:
    """Shows a run's notes, warnings and progress bars. With `use_warnings`, warnings go through Python's own."""

    def __init__(
        self, use_warnings: bool = False, on_results: Callable[..., None] = lambda *_: None, command: str | None = None
    ) -> None:
        """`on_results` gets the folder and its summary as soon as they exist, before the report and MLflow.

        `command` is what the user typed or called, for the run's record.
        """
        self.use_warnings, self.on_results, self.command = use_warnings, on_results, command
        self.follower: Callable[[str], Update] | None = None  # It is given each bar's label, and follows that work too.
        self._stream = sys.stderr  # It is bound now, because a model's prints are diverted later.
        self._said: set[str] = set()
        self._held: list[str] = []
        self._terminal_bar: rich.progress.Progress | None = None
        # A search asks for many short bars. In a notebook they share one output, and one limit on redrawing.
        self._notebook_bar = notebook.NotebookBar() if notebook.is_in_notebook() else None
        self._last_drawn = -math.inf

    def note(self, text: str) -> None:
        """Prints the text, unless it has been printed before."""
        if text not in self._said:
            self._said.add(text)
            self._print(printable(text))

    def _print(self, text: str) -> None:
        if self._notebook_bar:
            notebook.show_note(text)
        elif self._terminal_bar:
            self._terminal_bar.console.print(text)  # above the bar
        elif self._stream:
            with suppress(BrokenPipeError):  # The run matters more than a note that nobody reads.
                print(text, file=self._stream, flush=True)

    def point_to_prints(self, log: Path) -> None:
        """Says where the model's prints went, in a notebook, whose user expects them below the cell."""
        if self._notebook_bar and log.exists() and log.stat().st_size:
            self.note(f"What the model printed is in {log}.")

    def warn(self, text: str) -> None:
        """Prints a warning now, or holds it for `release_warnings`."""
        if self.use_warnings:
            self._held.append(text)
        else:
            self.note(f"Warning: {text}")

    def release_warnings(self) -> None:
        """Warnings wait for the end, since a filter may turn one into an error."""
        for text in dict.fromkeys(self._held):
            warnings.warn(text, stacklevel=4)

    @contextmanager
    def in_cell(self) -> Iterator[None]:
        """Surrounds a whole run. In a notebook, it leaves no bar behind, and no traceback for an expected error."""
        if not self._notebook_bar:
            yield
            return
        try:
            yield
        except ExperimentError as error:
            notebook.shorten_traceback(error, f"ExperimentError: {printable(str(error))}")
            raise
        except KeyboardInterrupt as error:
            notebook.shorten_traceback(error, "KeyboardInterrupt")
            raise
        finally:
            self._notebook_bar.clear()

    @contextmanager
    def progress(self, label: str, total: int) -> Iterator[Update]:
        """Gives a function to call with the amount done. It draws a bar, or in a log file a line now and then."""
        follow = self.follower(label) if self.follower else None
        with self._bar(label, total) as draw:

            def update(done: float) -> None:
                draw(done)
                if follow:
                    follow(done)

            yield update

    @contextmanager
    def _bar(self, label: str, total: int) -> Iterator[Update]:
        if self._notebook_bar:
            update = self._in_notebook(self._notebook_bar, label, total)
            update(0)
            yield update
            update(total)
        elif self._stream and self._stream.isatty():
            try:
                yield self._on_terminal(label, total)
            finally:
                if self._terminal_bar:
                    self._terminal_bar.stop()
                self._terminal_bar = None
        else:
            yield self._in_log(label, total)

    def _in_notebook(self, bar: notebook.NotebookBar, label: str, total: int) -> Update:
        status, start = _Status(label, total), time.monotonic()

        def update(done: float) -> None:
            now = time.monotonic()
            status.see(done, now)
            ends_long_work = done >= total and now - start >= REDRAW_SECONDS
            if now - self._last_drawn >= REDRAW_SECONDS or ends_long_work:
                self._last_drawn = now
                bar.draw(done / total, status.text(now))

        return update

    def _on_terminal(self, label: str, total: int) -> Update:
        start = time.monotonic()

        def update(done: float) -> None:
            if self._terminal_bar:
                self._terminal_bar.update(self._terminal_bar.task_ids[0], completed=done)
            elif time.monotonic() - start >= BAR_DELAY_SECONDS and done < total:
                self._terminal_bar = self._new_terminal_bar()
                self._terminal_bar.add_task(label, total=total, completed=int(done))
                self._terminal_bar.tasks[0].start_time = start
                self._terminal_bar.start()

        return update

    def _new_terminal_bar(self) -> "rich.progress.Progress":
        from rich import progress
        from rich.console import Console

        return progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            progress.TimeRemainingColumn(),
            progress.TextColumn("left"),
            console=Console(file=self._stream, highlight=False, markup=False, emoji=False, soft_wrap=True),
            get_time=time.monotonic,
            transient=True,
            refresh_per_second=2,
            speed_estimate_period=600,
            redirect_stdout=False,
            redirect_stderr=False,
        )

    def _in_log(self, label: str, total: int) -> Update:
        """A line now and then, more rarely as the run goes on."""
        status = _Status(label, total)
        start = last = time.monotonic()

        def update(done: float) -> None:
            nonlocal last
            now = time.monotonic()
            status.see(done, now)
            if now - last > max(QUIET_SECONDS, (now - start) / 20) and 0 < done < total:
                last = now
                self._print(status.text(now))

        return update
