"""The logging process: it imports MLflow, and then does the requests of `protocol` until its input closes.

With the argument `partial` it imports only what a local store needs. If that turns out not to be enough, it hands the
session and all later requests to a process with the argument `whole`.
"""

import gc
import json
import os
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from itertools import chain, takewhile
from pathlib import Path
from typing import IO, Any

from orchestrator.common.priority import give_way
from orchestrator.tracking.git import git_tags
from orchestrator.tracking.live import LiveRun
from orchestrator.tracking.local_store import (
    ARTIFACT_FOLDER,
    cache_empty_store,
    connections_closed,
    empty_store,
    revision,
)
from orchestrator.tracking.partial_import import WholeImportNeeded, import_partly
from orchestrator.tracking.protocol import (
    REFUSED,
    ChildRun,
    Message,
    Opening,
    ParentRun,
    database_of,
    error_text,
    is_local,
)
from orchestrator.tracking.sync import MlflowSync, open_client

LAST_WORDS_SECONDS = 30.0  # that this process may outlive its driver, to log that the run was killed


class Session:
    """The logging of one folder. The public methods from `open` to `end` are the kinds of request."""

    def __init__(self, reply: Callable[[Message], None], empty: Path, is_partial: bool) -> None:
        self._reply, self._empty, self._is_partial = reply, empty, is_partial
        self._error: str | None = None
        self._connections = ExitStack()
        self._experiment_id: str | None = None
        self._live: LiveRun | None = None  # from `start` to `end`
        self._server: Any = None  # the ServerClient, which remembers the runs that are open and the time lost
        self._has_results = False
        self._is_quiet = False

    def handle(self, request: Message) -> None:
        """Does a request, unless an earlier one has failed."""
        kind = request.pop("kind")
        self._is_quiet &= kind == "progress"
        try:
            if self._error is None:
                getattr(self, kind)(**request)
        except Exception as error:
            if self._is_partial:  # It may come of what was left out.
                raise WholeImportNeeded from error
            self._error = error_text(error)
        if kind == "end":
            self.close()
            if self._server and self._error:
                self._server.end_open_runs()
            # Between runs, the user may delete or move the store and its folder.
            self._connections.close()
            os.chdir(os.path.abspath(os.sep))
            outcome = {"error": self._error} if self._error else {"experiment_id": self._experiment_id}
            self._reply({**outcome, "warnings": self._server.warnings if self._server else []})

    def seconds_until_due(self) -> float | None:
        """How long to wait for a request before calling `update`. None means for ever."""
        if self._live is None or self._has_results or self._error:
            return None
        return max(self._live.due - time.time(), 0.0)

    def update(self) -> None:
        """Logs how the run stands. If that fails it is tried again later, since only the final logging must succeed."""
        assert self._live is not None
        live = self._live
        try:
            metrics, tags, view = live.running()
            if live.is_shown:
                self._sync.report(metrics, live.opening["parent"]["params"], tags, view, live.interim is not None)
                live.start_estimates_if_due()
            else:
                self._show_parent(live, tags)
                self._sync.report([], {}, {}, view, False)
            live.postpone()
        except Exception as error:
            if self._is_partial:
                raise WholeImportNeeded from error
            live.postpone(has_failed=True)
        self._is_quiet = True  # The driver reads no replies until its end, so they must not fill the pipe.

    def _show_parent(self, live: LiveRun, tags: dict[str, str]) -> None:
        opening = live.opening
        self._connect(opening["folder_id"], opening["experiment"])
        self._sync.start(opening["parent"], {**self._git_tags, **tags}, opening["started"])
        live.is_shown = True

    def abandon(self) -> None:
        """Ends the session of a driver that is gone."""
        if self._live:
            self.handle({"kind": "stop", "status": "KILLED", "reason": "Its process was killed.", "ended": time.time()})
        if self._live or self._has_results:
            self.handle({"kind": "end"})

    def close(self) -> None:
        """Stops following the run."""
        if self._live:
            self._live.close()
        self._live, self._has_results = None, False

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

    def _connect(self, folder_id: str, experiment: str) -> None:
        self._step("connect")
        self._check_schema()
        client = self._server or open_client(self._uri, self._home, self._empty, lambda: self._step("request"))
        self._server = None if self._database else client
        self._sync = MlflowSync(client, folder_id, self._step)
        self._sync.open_experiment(experiment, self._database and self._database.with_name(ARTIFACT_FOLDER))
        self._experiment_id = self._sync.experiment_id

    def start(self, opening: Opening) -> None:
        """Only notes the run. If its results come before `update` is due, the parent is logged once, with them."""
        self._live = LiveRun(opening)
        self._git_tags = git_tags(Path(opening["source"]))

    def progress(self, done: float, planned: int | None, task: str) -> None:
        assert self._live is not None
        self._live.see(done, planned, task)

    def runs(self, folder_id: str, experiment: str, parent: ParentRun, children: list[ChildRun], view: str) -> None:
        if self._live:
            self._live.close()
            parent["tags"] = {**self._live.opening["parent"]["tags"], **self._git_tags, **parent["tags"]}
        self._has_results = True
        self._connect(folder_id, experiment)  # anew, since the user may have deleted things during a long run
        self._sync.update(parent, children, view)

    def stop(self, status: str, reason: str, ended: float) -> None:
        """Takes back the estimates so far, since a check may have discarded the results that they came from."""
        assert self._live is not None
        live, opening = self._live, self._live.opening
        live.close()
        if status == REFUSED:
            if live.is_shown:
                self._sync.withdraw()
            return
        if not self._has_results:
            tags = live.stopped(reason)
            self._show_parent(live, tags)
            has_own_estimates = live.interim is not None or not opening["done"]
            self._sync.report(live.counts(), opening["parent"]["params"], tags, None, has_own_estimates)
        self._sync.close_as(status, ended)

    def files(self, paths: list[str]) -> None:
        for path in paths:
            self._sync.upload(Path(path))

    def end(self) -> None:
        if self._experiment_id is not None:
            self._sync.end()

    def _step(self, name: str) -> None:
        if not self._is_quiet:
            self._reply({"step": name})


def _requests() -> queue.SimpleQueue[bytes]:
    """The lines of standard input, and an empty one when that closes.

    Then the driver is gone, and this process ends within LAST_WORDS_SECONDS, whatever it is doing.
    """
    lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def read() -> None:
        for line in sys.stdin.buffer:
            if line.endswith(b"\n"):  # The driver may have been killed as it wrote.
                lines.put(line)
        lines.put(b"")
        time.sleep(LAST_WORDS_SECONDS)
        os._exit(0)

    threading.Thread(target=read, daemon=True).start()
    return lines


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
    for line in takewhile(bool, requests):
        process.stdin.write(line)
        process.stdin.flush()


def main() -> None:
    """Serves one session after another."""
    give_way(6)
    # A batch system sends this to all of a job's processes. The driver then says what to log, and ends this one.
    signal.signal(signal.SIGTERM, lambda *_: None)
    channel = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)

    def reply(message: Message) -> None:
        with suppress(OSError):  # The driver may be gone.
            print(json.dumps(message), file=channel, flush=True)

    requests = _requests()
    received: list[bytes] = []  # the present session's requests
    folder, is_partial = os.sep, False
    session: Session | None = None
    with suppress(OSError):
        folder = os.getcwd()
    try:
        empty = empty_store()
        is_partial = sys.argv[1] == "partial" and revision(empty) is not None
        _import_mlflow(is_partial)
        session = Session(reply, empty, is_partial)
        while True:
            try:
                line = requests.get(timeout=session.seconds_until_due())
            except queue.Empty:
                session.update()
                continue
            if not line:
                received.append(line)
                session.abandon()
                break
            request = json.loads(line)
            if request["kind"] == "open":
                session, received = Session(reply, empty, is_partial), []
            elif request["kind"] == "progress" and received[-1].startswith(b'{"kind": "progress"'):
                received.pop()  # Only the latest counts.
            received.append(line)
            session.handle(request)
    except (Exception, WholeImportNeeded) as error:
        if session:
            session.close()
        if is_partial:
            _hand_over(chain(received, iter(requests.get, None)), channel, folder)
        else:
            reply({"error": error_text(error)})
    finally:
        os._exit(1)  # Python's own exit would wait for the thread that reads the input.


if __name__ == "__main__":
    main()
