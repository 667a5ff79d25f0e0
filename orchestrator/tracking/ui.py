"""Serves MLflow's pages for a local store."""

import json
import os
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
import webbrowser
from contextlib import suppress
from pathlib import Path

from orchestrator.common.processes import end_processes
from orchestrator.errors import ExperimentError, RunStopped
from orchestrator.tracking.protocol import database_of
from orchestrator.tracking.tracker import DEFAULT_STORE, QUIET, locate_store

LATEST_PATH = "/orchestrator/latest"
STORE_VARIABLE = "ORCHESTRATOR_UI_STORE"


def _free_port(wanted: int | None) -> int:
    for port in [wanted] if wanted else [5000, 0]:
        with socket.socket() as probe, suppress(OSError, OverflowError):
            probe.bind(("127.0.0.1", port))
            return probe.getsockname()[1]
    raise ExperimentError(f"Port {wanted} is not free. Choose another with --port.")


def _latest_page(server: str) -> str | None:
    """The address of the latest run's table, once the server answers."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(server + LATEST_PATH, timeout=30) as reply:
            return server + json.load(reply)["page"]
    except urllib.error.HTTPError:  # It is up, and its own page will say what is wrong.
        return server
    except OSError:
        return None


def serve(uri: str | None, start_folder: Path, port: int | None, browse: bool) -> None:
    """Runs MLflow's server on the loopback interface until it is interrupted, and prints the latest runs' page."""
    uri, home = locate_store(uri, start_folder)
    if uri.startswith("http"):
        print(f"The runs are on the MLflow server at {uri}")
        return
    port = _free_port(port)
    if (database := database_of(uri, home)) and not database.is_file():
        if uri != DEFAULT_STORE and not database.parent.is_dir():
            raise ExperimentError(f"There is no MLflow store at {database}, nor its folder. Check tracking.uri.")
        print(f"There is no MLflow store at {database} yet, so an empty one is made.", file=sys.stderr)
    try:
        home.mkdir(exist_ok=True)
    except OSError as error:
        raise ExperimentError(f"Cannot create {home}: {error.strerror}. Name a results folder instead.") from None
    server = f"http://127.0.0.1:{port}"
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", "orchestrator.tracking.ui_server", str(port)],
        cwd=home,
        env={
            **os.environ,
            **QUIET,
            STORE_VARIABLE: uri,
            "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
            "MLFLOW_LOGGING_LEVEL": "CRITICAL",  # It reports an error for each local artifact that is viewed.
            "PYTHONWARNINGS": "ignore",
        },
        stdout=subprocess.DEVNULL,
    )
    try:
        print("Starting MLflow; Ctrl-C stops it.", file=sys.stderr)
        link = None
        while process.poll() is None and not (link := _latest_page(server)):
            time.sleep(0.2)
        if link:
            print(link, flush=True)
            if browse:
                webbrowser.open(link)
        process.wait()
        raise RunStopped("MLflow's server stopped; its messages are above.")
    finally:
        end_processes([process.pid])
