"""What the logging process knows of a run that is going on, and when and what to log of it.

The driver's counts and the estimates of `interim` only replace the ones before. They are logged by this process's own
clock, so a backlog costs nothing, and a run whose driver is busy with one long shard still shows that it is alive.
"""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from datetime import timedelta
from typing import IO

from orchestrator.tracking.protocol import (
    ANSWER_TAG,
    NOTE_TAG,
    PROGRESS_COLUMNS,
    Interim,
    Metric,
    Opening,
    description,
    view_of,
)

# Updates come at 1% of the run's age, within these bounds in seconds.
LEAST_INTERVAL, MOST_INTERVAL = 2.0, 60.0
ESTIMATES_AFTER_SECONDS = 4.0  # A shorter run is not worth another process.


class LiveRun:
    """The state of one run. `due` is the time at which there is next something to log."""

    def __init__(self, opening: Opening) -> None:
        self.opening = opening
        self.due = opening["due"]
        self.is_shown = False  # whether the store has the parent
        self.interim: Interim | None = None
        self._done, self._planned, self._task = opening["done"], opening["planned"], ""
        self._first: tuple[float, float] | None = None  # the time of the first results, and the amount done by then
        self._estimator: ExitStack | None = None

    def see(self, done: float, planned: int | None, task: str) -> None:
        """Takes the driver's latest count."""
        self._done, self._planned, self._task = done, planned, task
        if done > self.opening["done"] and not self._first:
            self._first = time.time(), done

    def postpone(self, has_failed: bool = False) -> None:
        """Sets the time of the next update. After a failure it waits for as long again as the run has lasted."""
        age = self._age()
        self.due = time.time() + min(max(age if has_failed else age / 100, LEAST_INTERVAL), MOST_INTERVAL)

    def _age(self) -> float:
        return max(time.time() - self.opening["began"], 1e-3)

    def counts(self) -> list[Metric]:
        """Progress and throughput. A search does not know its share, since it decides its work as it goes."""
        rate = (self._done - self.opening["done"]) / self._age()
        metrics = [("replications_done", float(int(self._done)), 0), ("replications_per_s", rate, 0)]
        if self._planned:
            metrics.append(("progress", min(self._done / self._planned, 1.0), 0))
        return metrics

    def _progress_text(self) -> str:
        if self._planned:
            amount = f"{int(100 * self._done / self._planned)}% done, {int(self._done):,} of {self._planned:,}"
        else:
            amount = f"{int(self._done):,} replications done"
        return f"{amount}, after {timedelta(seconds=round(self._age()))}"

    def _time_left(self) -> str:
        """Its rate counts from the first results, since starting up is done once."""
        if not (self._planned and self._first and self._first[1] < self._done < self._planned):
            return ""
        since, done_before = self._first
        seconds = (time.time() - since) * (self._planned - self._done) / (self._done - done_before)
        return f", about {timedelta(seconds=round(min(seconds, 1e9)))} left"

    def running(self) -> tuple[list[Metric], dict[str, str], str]:
        """The parent's metrics and tags, and the view of them."""
        interim = self.interim or Interim(metrics=[], answer="", columns=[], tables="")
        task = self._task and f" {self._task}"
        status = f"Running{task}: {self._progress_text()}{self._time_left()}."
        so_far = interim["answer"] and f"So far: {interim['answer']}"
        tags = {
            ANSWER_TAG: so_far or status,
            NOTE_TAG: description(status, so_far, interim["tables"], self.opening["origin"]),
        }
        return [*self.counts(), *interim["metrics"]], tags, view_of([*PROGRESS_COLUMNS, *interim["columns"]])

    def stopped(self, reason: str) -> dict[str, str]:
        """The tags of a parent whose run has ended without its answer."""
        status = f"Stopped: {self._progress_text()}."
        advice = f"`orchestrate resume {self.opening['path']}` continues from the work that is stored."
        return {ANSWER_TAG: f"{status} {reason}", NOTE_TAG: description(status, reason, advice, self.opening["origin"])}

    def start_estimates_if_due(self) -> None:
        """Starts `interim`, once the run has lasted a while and has results."""
        if self._estimator or self._age() < ESTIMATES_AFTER_SECONDS or self._done < 1:
            return
        self._estimator = stack = ExitStack()
        with suppress(OSError):
            # A large summary passes through temporary files, which would stay when that process is killed.
            scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="interim-", ignore_cleanup_errors=True))
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "orchestrator.tracking.interim", self.opening["path"]],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env={**os.environ, "TMPDIR": scratch, "OPENBLAS_NUM_THREADS": "1"},
                cwd=scratch,
            )
            stack.enter_context(process)
            listener = threading.Thread(target=self._listen, args=(process.stdout,), daemon=True)
            listener.start()
            stack.callback(listener.join)
            stack.callback(process.kill)

    def _listen(self, lines: IO[bytes]) -> None:
        for line in lines:
            with suppress(ValueError):  # It was killed in the middle of this line.
                self.interim = json.loads(line)

    def close(self) -> None:
        """Ends the process that makes the estimates."""
        if self._estimator:
            self._estimator.close()
