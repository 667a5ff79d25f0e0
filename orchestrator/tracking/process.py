"""The driver's handle on the logging process, which is kept from one run to the next and ends with its parent."""

import atexit
import json
import os
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from orchestrator.tracking.protocol import Message

# For a local store, these are the variables that a running process may have read for good. It is sent the others.
READ_ONCE = ("MLFLOW_", "PYTHON", "ORCHESTRATOR_CACHE", "XDG_CACHE_HOME", "HOME")
_running: list["LoggingProcess"] = []
_idle: list["LoggingProcess"] = []


class LoggingProcess:
    """Runs `service`. It serves one store, since MLflow remembers stores by their relative names."""

    def __init__(self, is_local: bool, environment: Mapping[str, str]) -> None:
        self._settings = _settings(is_local, environment)
        self._store: tuple[str, Path] | None = None
        self._is_released = False
        self._writer: threading.Thread | None = None
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "orchestrator.tracking.service", "partial" if is_local else "whole"],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=environment,
            process_group=None if sys.platform == "win32" else 0,  # Ctrl-C is for the driver.
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),  # the same, on Windows
        )
        _running.append(self)

    @classmethod
    def take(cls, is_local: bool, environment: Mapping[str, str], store: tuple[str, Path] | None) -> "LoggingProcess":
        """The idle process if it fits, and otherwise a new one. `store` is a URI with its folder, if they are known."""
        try:
            process = _idle.pop()
        except IndexError:
            process = cls(is_local, environment)
        fits = process._settings == _settings(is_local, environment) and process._store in (
            None,
            store or process._store,
        )
        if not fits or process._process.poll() is not None:
            process.end()
            process = cls(is_local, environment)
        process._store = store or process._store
        return process

    def keep(self) -> None:
        """Leaves the process for the next `take`, unless another is waiting already."""
        if _idle:
            self.end()
        else:
            _idle.append(self)

    def send(self, kind: str, **arguments: Any) -> None:
        """Returns at once, though the process may be too busy to read. Requests arrive in order."""
        line = json.dumps({"kind": kind, **arguments}).encode() + b"\n"
        self._writer = threading.Thread(target=self._write, args=(line, self._writer), daemon=True)
        self._writer.start()

    def _write(self, line: bytes, previous: threading.Thread | None) -> None:
        assert self._process.stdin is not None
        if previous:
            previous.join()
        with suppress(OSError, ValueError):  # It has ended, which `outcome` reports.
            while line:
                line = line[self._process.stdin.write(line) :]

    def outcome(self, patience: Callable[[str | None], float]) -> Message:
        """Waits for the answer to `end`. `patience` gives the seconds of silence to allow after a step."""
        replies: queue.Queue[Message] = queue.Queue()

        def listen() -> None:
            with suppress(OSError, ValueError):
                for line in self._process.stdout or ():
                    replies.put(reply := json.loads(line))
                    if "step" not in reply:
                        return
            replies.put({"error": "its process ended"})

        threading.Thread(target=listen, daemon=True).start()
        step = None
        try:
            while "step" in (reply := replies.get(timeout=patience(step))):
                step = reply["step"]
        except queue.Empty:
            return {"error": "it did not answer"}
        return reply

    def release(self) -> None:
        """Lets the process do the requests that it has, and then end by itself, even after its parent."""
        assert self._process.stdin is not None
        self._is_released = True
        _running.remove(self)
        with suppress(OSError):
            self._process.stdin.close()

    def end(self) -> None:
        """Kills the process, along with any that it has handed its work to, unless it was released."""
        if self._is_released:
            return
        if sys.platform != "win32" and self._process.returncode is None:
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.kill()
        self._process.wait()
        self._close_pipes()
        with suppress(ValueError):
            _running.remove(self)

    def _close_pipes(self) -> None:
        for pipe in filter(None, (self._process.stdin, self._process.stdout)):
            with suppress(OSError):
                pipe.close()


def _settings(is_local: bool, environment: Mapping[str, str]) -> tuple[bool, dict[str, str]]:
    """What a process cannot change once it has started. A server's credentials may be in any variable."""
    return is_local, {name: value for name, value in environment.items() if not is_local or name.startswith(READ_ONCE)}


@atexit.register
def _end_all() -> None:
    for process in list(_running):
        process.end()


def _disown_all() -> None:
    """A forked child must not use its parent's processes, end them, or keep them alive by holding their pipes."""
    for process in _running:
        process._close_pipes()
        process._process.poll()  # It finds no such child, and so takes the process as ended.
    _running.clear()
    _idle.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown_all)
