"""Serves MLflow's pages for a local store."""

import os
import socket
import sqlite3
import subprocess
import sys
import time
import urllib.request
import webbrowser
from contextlib import closing, suppress
from pathlib import Path

from orchestrator.common.processes import end_processes
from orchestrator.errors import ExperimentError, RunStopped
from orchestrator.tracking.protocol import VIEW_TAG
from orchestrator.tracking.tracker import QUIET, locate_store, runs_page

LATEST = """
    select experiment_id, experiment_id in (select experiment_id from experiment_tags where key = ?)
    from runs where lifecycle_stage = 'active' order by start_time desc limit 1"""


def _free_port(wanted: int | None) -> int:
    for port in [wanted] if wanted else [5000, 0]:
        with socket.socket() as probe, suppress(OSError, OverflowError):
            probe.bind(("127.0.0.1", port))
            return probe.getsockname()[1]
    raise ExperimentError(f"Port {wanted} is not free. Choose another with --port.")


def _is_up(server: str) -> bool:
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{server}/health", timeout=2):
            return True
    except OSError:
        return False


def serve(uri: str | None, start_folder: Path, port: int | None, browse: bool) -> None:
    """Runs MLflow's server on the loopback interface until it is interrupted, and prints the latest runs' page."""
    uri, home = locate_store(uri, start_folder)
    if uri.startswith("http"):
        print(f"The runs are on the MLflow server at {uri}")
        return
    experiment_id, has_view = "0", False
    if uri.startswith("sqlite:///"):
        database = home / uri.removeprefix("sqlite:///")
        if not database.is_file():
            raise ExperimentError(
                f"There is no MLflow store at {database}. Run an experiment here first, or name a results folder."
            )
        with suppress(sqlite3.Error, TypeError), closing(sqlite3.connect(database)) as connection:
            experiment_id, has_view = connection.execute(LATEST, [VIEW_TAG]).fetchone()
    port = _free_port(port)
    server = f"http://127.0.0.1:{port}"
    options = ["--backend-store-uri", uri, "--host", "127.0.0.1", "--port", str(port), "--workers", "1"]
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", "mlflow", "server", *options, "--uvicorn-opts", "--log-level error"],
        cwd=home,
        env={
            **os.environ,
            **QUIET,
            "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
            "MLFLOW_LOGGING_LEVEL": "CRITICAL",  # It reports an error for each local artifact that is viewed.
            "PYTHONWARNINGS": "ignore",
        },
        stdout=subprocess.DEVNULL,
    )
    try:
        print("Starting MLflow; Ctrl-C stops it.", file=sys.stderr)
        while process.poll() is None and not _is_up(server):
            time.sleep(0.2)
        if process.poll() is None:
            print(link := runs_page(server, experiment_id, has_view), flush=True)
            if browse:
                webbrowser.open(link)
        process.wait()
        raise RunStopped("MLflow's server stopped; its messages are above.")
    finally:
        end_processes([process.pid])
