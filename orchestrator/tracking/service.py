"""The logging process: it imports MLflow, and then does the requests of `protocol` until its input closes.

With the argument `partial` it imports only what a local store needs. If that turns out not to be enough, it hands the
session and all later requests to a process with the argument `whole`.
"""

import gc
import json
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from itertools import chain
from pathlib import Path
from typing import IO

from orchestrator.common.priority import give_way
from orchestrator.tracking.local_store import (
    ARTIFACT_FOLDER,
    cache_empty_store,
    connections_closed,
    empty_store,
    revision,
)
from orchestrator.tracking.partial_import import WholeImportNeeded, import_partly
from orchestrator.tracking.protocol import ChildRun, Message, ParentRun, database_of, error_text, is_local
from orchestrator.tracking.sync import MlflowSync, open_client


class Session:
    """The logging of one folder. Each public method but `handle` is a kind of request."""

    def __init__(self, reply: Callable[[Message], None], empty: Path, is_partial: bool) -> None:
        self._reply, self._empty, self._is_partial = reply, empty, is_partial
        self._error: str | None = None
        self._connections = ExitStack()

    def handle(self, request: Message) -> None:
        """Does a request, unless an earlier one has failed."""
        kind = request.pop("kind")
        try:
            if self._error is None:
                getattr(self, kind)(**request)
        except Exception as error:
            if self._is_partial:  # It may come of what was left out.
                raise WholeImportNeeded from error
            self._error = error_text(error)
        if kind == "end":
            # Between runs, the user may delete or move the store and its folder.
            self._connections.close()
            os.chdir(os.path.abspath(os.sep))
            self._reply({"error": self._error} if self._error else {"experiment_id": self._sync.experiment_id})

    def open(self, uri: str, home: str, environment: dict[str, str]) -> None:
        """Does in advance what leaves no trace in the project, since the run may yet be refused."""
        os.environ.clear()
        os.environ.update(environment)
        self._uri, self._home = uri, home
        self._database = database_of(uri, Path(home))
        self._connections.enter_context(connections_closed())
        if is_local(uri):
            cache_empty_store(self._empty)
        if self._database and self._database.is_file():
            self._check_schema()
            open_client(uri, home, self._empty)

    def _check_schema(self) -> None:
        """A store of another version is for all of MLflow to judge."""
        if self._is_partial and self._database and os.path.lexists(self._database):
            found = revision(self._database)
            if found is None or found != revision(self._empty):
                raise WholeImportNeeded

    def runs(self, folder_id: str, experiment: str, parent: ParentRun, children: list[ChildRun], view: str) -> None:
        self._step("connect")
        self._check_schema()
        self._sync = MlflowSync(open_client(self._uri, self._home, self._empty), folder_id, self._step)
        self._sync.open_experiment(experiment, self._database and self._database.with_name(ARTIFACT_FOLDER))
        self._sync.update(parent, children, view)

    def files(self, paths: list[str]) -> None:
        for path in paths:
            self._sync.upload(Path(path))

    def end(self) -> None:
        self._sync.end()

    def _step(self, name: str) -> None:
        self._reply({"step": name})


def _requests() -> Iterator[bytes]:
    """The lines of standard input. When that closes the parent is gone, and this process ends, whatever it is doing."""
    lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def read() -> None:
        for line in sys.stdin.buffer:
            lines.put(line)
        os._exit(0)

    threading.Thread(target=read, daemon=True).start()
    return iter(lines.get, None)


def _import_mlflow(is_partial: bool) -> None:
    gc.disable()  # Importing MLflow makes many objects, and little garbage.
    if is_partial:
        import_partly()
    import mlflow.store.tracking.sqlalchemy_store  # noqa: F401

    gc.freeze()
    gc.enable()


def _hand_over(requests: Iterable[bytes], channel: IO[str], folder: str) -> None:
    """Passes the requests on to a process with all of MLflow, which replies to the driver itself."""
    command = [sys.executable, "-P", "-m", "orchestrator.tracking.service", "whole"]
    cwd = folder if os.path.isdir(folder) else None
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=channel, cwd=cwd)
    channel.close()  # so that the driver notices if that process ends
    os.chdir(os.path.abspath(os.sep))
    assert process.stdin is not None
    for line in requests:
        process.stdin.write(line)
        process.stdin.flush()


def main() -> None:
    """Serves one session after another."""
    give_way(6)
    channel = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)

    def reply(message: Message) -> None:
        print(json.dumps(message), file=channel, flush=True)

    requests = _requests()
    received: list[bytes] = []  # the present session's requests
    folder, is_partial = os.sep, False
    with suppress(OSError):
        folder = os.getcwd()
    try:
        empty = empty_store()
        is_partial = sys.argv[1] == "partial" and revision(empty) is not None
        _import_mlflow(is_partial)
        for line in requests:
            request = json.loads(line)
            if request["kind"] == "open":
                session, received = Session(reply, empty, is_partial), []
            received.append(line)
            session.handle(request)
    except (Exception, WholeImportNeeded) as error:
        if is_partial:
            _hand_over(chain(received, requests), channel, folder)
        else:
            reply({"error": error_text(error)})
    finally:
        os._exit(1)  # Python's own exit would wait for the thread that reads the input.


if __name__ == "__main__":
    main()
