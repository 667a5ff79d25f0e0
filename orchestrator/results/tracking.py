"""Runs MLflow in a child process, so that it can neither hang a run nor touch the caller's own MLflow state."""

import json
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from orchestrator.errors import RunStopped
from orchestrator.results.record import without_password

DEFAULT_STORE = "sqlite:///mlflow.db"  # relative, since some characters in a full path would be misread
QUIET = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "DO_NOT_TRACK": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_DISABLE_AGENT_HINT": "1",
    "MLFLOW_LOGGING_LEVEL": "WARNING",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}
IMPATIENT = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0", "MLFLOW_HTTP_REQUEST_TIMEOUT": "20"}
# The longest silences: while MLflow is imported, before a server's first answer, and between steps.
START_SECONDS, CONNECT_SECONDS, STEP_SECONDS = 120.0, 5.0, 20.0


def locate_store(uri: str | None, start_folder: Path) -> tuple[str, Path]:
    """The tracking URI, and the folder that it is relative to."""
    uri = uri or os.environ.get("MLFLOW_TRACKING_URI")
    return (uri, start_folder) if uri else (DEFAULT_STORE, start_folder / "results")


def runs_page(server: str, experiment_id: str) -> str:
    return f"{server.rstrip('/')}/#/experiments/{experiment_id}/runs?workflowType=machine_learning"


class Tracker:
    """Starts at once, so that MLflow's slow import overlaps the run."""

    def __init__(self, settings: Mapping[str, Any], start_folder: Path) -> None:
        self.settings = settings
        self.uri, self.home = locate_store(settings["uri"], start_folder)
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "orchestrator.results.mlflow_runs", *self._existing_store()],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={**IMPATIENT, **os.environ, **QUIET},
            start_new_session=True,
        )

    def _existing_store(self) -> list[str]:
        """Opening a SQLite store is slow too, so one that exists is opened in advance."""
        is_local = self.uri.startswith("sqlite:///") and (self.home / self.uri.removeprefix("sqlite:///")).is_file()
        return [self.uri, str(self.home)] if is_local else []

    def log(self, folder: Path) -> str:
        """Returns a line that says where to look."""
        assert self._process.stdin is not None
        request = {**self.settings, "uri": self.uri, "home": str(self.home), "folder": str(folder)}
        try:
            self._process.stdin.write(json.dumps(request).encode() + b"\n")
            self._process.stdin.flush()
            reply = self._await_reply()
        except queue.Empty:
            reply = {"error": "it did not answer"}
        except OSError:
            reply = {"error": "its process ended"}
        if "error" in reply:
            raise RunStopped(
                without_password(f"MLflow at {self.uri} could not be updated ({reply['error']}). ")
                + f"The results are safe; log them later with `orchestrate track {folder}`."
            )
        if self.uri.startswith("http"):
            return runs_page(without_password(self.uri), reply["experiment_id"])
        return "orchestrate ui" + ("" if self.uri == DEFAULT_STORE else f" tracking.uri={without_password(self.uri)}")

    def _await_reply(self) -> dict[str, Any]:
        lines: queue.Queue[bytes] = queue.Queue()

        def listen() -> None:
            for line in self._process.stdout or ():
                lines.put(line)
            lines.put(b'{"error": "its process ended"}')

        threading.Thread(target=listen, daemon=True).start()
        patience = START_SECONDS
        while "step" in (reply := json.loads(lines.get(timeout=patience))):
            is_local = self.uri.startswith("sqlite")
            patience = START_SECONDS if is_local else CONNECT_SECONDS if reply["step"] == "connect" else STEP_SECONDS
        return reply

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        for pipe in (self._process.stdin, self._process.stdout):
            try:
                if pipe:
                    pipe.close()
            except OSError:
                pass
