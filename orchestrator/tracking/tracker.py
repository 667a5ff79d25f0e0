"""Runs MLflow in a child process, so that it can neither hang a run nor touch the caller's own MLflow state.

This module imports little, so that a command can start that process before anything else.
"""

import os
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from orchestrator.common.write_errors import why_read_only
from orchestrator.errors import RunStopped
from orchestrator.tracking.process import LoggingProcess
from orchestrator.tracking.protocol import REFUSED, VIEW, Message, Opening, database_of, error_text, is_local
from orchestrator.tracking.time_limits import longest_silence

if TYPE_CHECKING:
    import pyarrow as pa

    from orchestrator.config.schema import Tracking
    from orchestrator.store.folder import Folder

DEFAULT_STORE = "sqlite:///mlflow.db"  # relative, since some characters in a full path would be misread
QUIET = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "DO_NOT_TRACK": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_DISABLE_AGENT_HINT": "1",
    "MLFLOW_LOGGING_LEVEL": "WARNING",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}
STOP_SECONDS = 15.0  # After so long, an interrupted run leaves its logging to go on without it.
QUIET_START_SECONDS = 1.0  # before the parent appears
REPORT_FILES = ("report.html", "figures")


def locate_store(uri: str | None, start_folder: Path) -> tuple[str, Path]:
    """The tracking URI, and the folder that it is relative to."""
    uri = uri or os.environ.get("MLFLOW_TRACKING_URI")
    return (uri, start_folder) if uri else (DEFAULT_STORE, start_folder / "results")


def runs_page(server: str, experiment_id: str, has_view: bool = True) -> str:
    """The address of an experiment's table of runs, in our saved view if it has one."""
    view = f"&viewStateShareKey={VIEW}" if has_view else ""
    return f"{server.rstrip('/')}/#/experiments/{experiment_id}/runs?workflowType=machine_learning{view}"


def _environment() -> dict[str, str]:
    return {**os.environ, **QUIET}


def start_early(arguments: Sequence[str]) -> None:
    """Has MLflow imported while a command's config is still being read. The next `Tracker` takes the process over.

    Nothing is started if the `arguments` may turn tracking off or elsewhere, or ask for help.
    """
    if any(each.lstrip("+").startswith(("tracking", "-h", "--help")) for each in arguments):
        return
    uri, _ = locate_store(None, Path())
    LoggingProcess.take(is_local(uri), _environment(), None).keep()


class Tracker:
    """Logs one folder. It starts at once, so that MLflow's slow import overlaps the run."""

    def __init__(self, settings: "Tracking", start_folder: Path) -> None:
        self.settings = settings
        self.uri, self.home = locate_store(settings.uri, start_folder)
        self.warnings: list[str] = []  # from `finish`, of what MLflow did not take
        self._error: str | None = None
        self._is_finished = False
        self._due: float | None = None  # when the parent appears, if the run is followed from its start
        self._waiter: threading.Thread | None = None
        self._has_replied = threading.Event()
        self._reply: Message = {"error": "it did not answer"}
        environment = _environment()
        self._process = LoggingProcess.take(is_local(self.uri), environment, (self.uri, self.home))
        self._process.send("open", uri=self.uri, home=str(self.home), environment=environment)

    def start(self, folder: "Folder", source: Path, began: float) -> None:
        """Has the run shown as running. `source` is the model's file, or else its project's folder."""
        from orchestrator.store.history import start_of
        from orchestrator.tracking.headline import origin_text
        from orchestrator.tracking.records import first_record

        self._due = time.time() + QUIET_START_SECONDS
        opening = Opening(
            folder_id=folder.manifest["id"],
            experiment=self._experiment(folder),
            parent=first_record(folder),
            path=str(folder.path),
            origin=origin_text(folder),
            source=str(source),
            started=start_of(folder),
            began=began,
            due=self._due,
            done=sum(folder.coverage[engine].count for engine in folder.engines),
            planned=sum(folder.manifest["planned"].values()) if folder.is_decided else None,
        )
        self._process.send("start", opening=opening)

    def _experiment(self, folder: "Folder") -> str:
        return str(self.settings.experiment or folder.config.name)

    def progress(self, done: float, planned: int | None, task: str) -> None:
        """Passes on how much is done. It returns at once."""
        self._process.send("progress", done=done, planned=planned, task=task)

    def stop(self, status: str, reason: str) -> None:
        """Ends a started run that will not `finish`, as KILLED, FAILED or REFUSED. It raises no error of its own."""
        from orchestrator.common.command_text import masked

        if self._due is None or (status == REFUSED and time.time() < self._due - 0.1):
            return  # Nothing has been logged.
        if not self._waiter:
            self._process.send("stop", status=status, reason=masked(reason), ended=time.time())
        self._is_finished = "error" not in self._await_end(STOP_SECONDS if status == "KILLED" else None)
        if not self._has_replied.is_set():
            self._process.release()

    def begin(self, path: Path, folder: "Folder | None" = None, summary: "pa.Table | None" = None) -> None:
        """Has the results logged, while the caller may still write the report. What is not given is read."""
        from orchestrator.store.folder import Folder
        from orchestrator.summary.estimates import current_summary
        from orchestrator.tracking.records import Records, result_files

        self._path = path
        try:
            folder = folder or Folder(path)
            records = Records(folder, current_summary(folder) if summary is None else summary, self.settings.max_runs)
            self._process.send(
                "runs",
                folder_id=folder.manifest["id"],
                experiment=self._experiment(folder),
                parent=records.parent,
                children=records.children,
                view=records.view,
            )
            self._process.send("files", paths=[str(path.absolute() / name) for name in result_files(folder)])
        except Exception as error:  # `finish` tells of it.
            self._error = error_text(error)

    def finish(self) -> str:
        """Has the report logged, waits until all is stored, and returns a line that says where to look."""
        from orchestrator.common.credentials import scrubbed, without_credentials

        if self._error:
            self.stop("FAILED", f"Its results could not be logged: {self._error}")
        reply = {"error": self._error} if self._error else self._end()
        self._is_finished = "error" not in reply
        self.warnings = list(reply.get("warnings", ()))
        address = without_credentials(self.uri)
        if "error" in reply and (cause := self._why_read_only()):
            raise RunStopped(
                f"MLflow's store could not be updated: {cause}. The results are safe; log them to another store with "
                f"`orchestrate track {self._path} tracking.uri=sqlite:////FOLDER/mlflow.db`, or use tracking=false."
            )
        if "error" in reply and (advice := self._why_broken()):
            raise RunStopped(f"{advice} The results are safe; then log them with `orchestrate track {self._path}`.")
        if "error" in reply:
            raise RunStopped(
                f"MLflow at {address} could not be updated ({scrubbed(reply['error'], self.uri)}). "
                f"The results are safe; log them later with `orchestrate track {self._path}`."
            )
        if self.uri.startswith("http"):
            return runs_page(address, reply["experiment_id"])
        return "orchestrate ui" + ("" if self.uri == DEFAULT_STORE else f" tracking.uri={address}")

    def _end(self) -> Message:
        self._process.send("files", paths=[str(self._path.absolute() / name) for name in REPORT_FILES])
        return self._await_end()

    def _await_end(self, seconds: float | None = None) -> Message:
        """Ends the session. A thread does the waiting, so that after Ctrl-C it can be taken up again."""

        def wait() -> None:
            self._reply = self._process.outcome(lambda step: longest_silence(self.uri, step))
            self._has_replied.set()

        if not self._waiter:
            self._process.send("end")
            self._waiter = threading.Thread(target=wait, daemon=True)
            self._waiter.start()
        if self._has_replied.wait(seconds):
            self._waiter.join()
        return self._reply

    def _why_read_only(self) -> str | None:
        database = database_of(self.uri, self.home)
        return (why_read_only(database.parent) or why_read_only(database)) if database else None

    def _why_broken(self) -> str | None:
        from orchestrator.tracking.local_store import why_broken

        database = database_of(self.uri, self.home)
        return why_broken(database) if database else None

    def close(self) -> None:
        """Keeps the process for the next run if all went well, and otherwise ends it."""
        if self._is_finished:
            self._process.keep()
        else:
            self._process.end()
