"""Starts Python processes in milliseconds, by forking them from a *template* that has done their imports.

The template is a new interpreter with the fixed hash seed. It never loads a model and starts no thread of Python's, so
it is safe to fork, which the caller's process may not be. `start_template` returns at once, so that the template's
imports overlap the caller's. There is no template on Windows, which cannot fork, nor on macOS, whose libraries may
abort in a fork that goes on to use them. Callers then start an interpreter.

To ask for a fork, a process sends one byte over the template's *control* socket, with five descriptors: the fork's
standard streams, a *lifeline*, and the control socket itself, so that the fork can ask for forks too. The lifeline is a
socket that carries the `Program` out, and brings back the fork's id and later its exit status. When it closes, as it
does however its holder dies, the template ends the fork. `template_server` is the other end.
"""

import atexit
import os
import pickle
import signal
import socket
import struct
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import NamedTuple

from orchestrator.common.hash_seed import HASH_SEED

PRELOADED = "orchestrator.execution.child"
NUMBER = struct.Struct("q")
# Ray gives its actors one thread each, and the number of threads can change the last bits of a sum.
ONE_THREAD = {"OMP_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"}
# Variables that begin like these are read as Python or a library starts, so a fork cannot take new values for them.
READ_AT_START = ("PYTHON", "LD_", "DYLD_", "LC_", "LANG", "TZ", "OMP_", "OPENBLAS_", "MKL_", "NPY_", "ARROW_")
CLOSE_SECONDS = 5.0


class Program(NamedTuple):
    """What a new process runs: the function `main` of a module. `scratch` is a folder to remove when it has ended."""

    module: str
    arguments: list[str]
    folder: str
    environment: Mapping[str, str]
    scratch: str | None = None


class Fork:
    """A fork of the template, which leads a session of its own. It has the part of `Popen`'s interface that we use."""

    def __init__(self, control: socket.socket, program: Program, stderr: int) -> None:
        its_stdin, stdin = os.pipe()
        stdout, its_stdout = os.pipe()
        self.stdin, self.stdout = os.fdopen(stdin, "wb"), os.fdopen(stdout, "rb")
        self._lifeline, its_lifeline = socket.socketpair()
        self._status: int | None = None
        try:
            socket.send_fds(control, [b"f"], [its_stdin, its_stdout, stderr, its_lifeline.fileno(), control.fileno()])
        finally:
            os.close(its_stdin)
            os.close(its_stdout)
            its_lifeline.close()
        self._lifeline.sendall(pickle.dumps(program))

    def _read_number(self) -> int | None:
        with suppress(OSError, struct.error):
            return int(NUMBER.unpack(self._lifeline.recv(NUMBER.size, socket.MSG_WAITALL))[0])
        return None

    @cached_property
    def pid(self) -> int:
        """Waits until the fork exists. Raises ProcessLookupError if the template died first."""
        if (number := self._read_number()) is None:
            raise ProcessLookupError("The template process has died.")
        return number

    def kill(self) -> None:
        """Has the template end the fork and its descendants, without waiting for that."""
        with suppress(OSError):
            self._lifeline.shutdown(socket.SHUT_WR)

    def wait(self) -> int:
        """Ends the fork if it still runs, and returns its exit status."""
        if self._status is None:
            self.kill()
            with suppress(OSError):
                pid = self.pid
                self._status = self._read_number()
                if self._status is None:  # The template has died, so the task is ours.
                    os.killpg(pid, signal.SIGKILL)
            self._lifeline.close()
        if self._status is None:
            self._status = -signal.SIGKILL
        return self._status

    def communicate(self) -> None:
        """Ends the fork and closes its pipes."""
        self.wait()
        for pipe in (self.stdin, self.stdout):
            with suppress(OSError):
                pipe.close()


class _Template:
    """This process's connection to a template. `process` is None in a fork, which only borrows it."""

    def __init__(self, control: socket.socket, process: "subprocess.Popen[bytes] | None", settings: object) -> None:
        self.control, self.process, self.settings = control, process, settings
        self.owner = os.getpid()
        self.is_used = False

    def close(self) -> None:
        if self.process and self.owner == os.getpid():
            with suppress(OSError):
                self.control.shutdown(socket.SHUT_WR)  # The template ends its forks, and then itself.
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(CLOSE_SECONDS if self.is_used else 0)
            self.process.kill()
            self.process.wait()
        self.control.close()


_template: _Template | None = None
_holders = 0
_lock = threading.RLock()


def worker_environment() -> dict[str, str]:
    """This process's environment, with the settings that an actor would have."""
    return {**ONE_THREAD, **os.environ, **HASH_SEED}


def _settings(environment: Mapping[str, str]) -> dict[str, str]:
    """The variables in which a fork must agree with its template."""
    found = {name: value for name, value in environment.items() if name.startswith(READ_AT_START)}
    threads = found.get("OMP_NUM_THREADS")
    # Without a number of threads of their own, these libraries take that of OpenMP.
    return {"OPENBLAS_NUM_THREADS": threads or "", "MKL_NUM_THREADS": threads or "", **found}


def start_template() -> None:
    """Starts a template, unless one that suits the present environment is running. It does not wait."""
    global _template
    if not hasattr(os, "fork") or sys.platform == "darwin" or not sys.executable:
        return
    environment = worker_environment()
    with _lock:
        if _template and _template.owner == os.getpid():
            is_running = _template.process is None or _template.process.poll() is None
            is_shared = _holders > 1  # Another thread's run may have forks of it.
            if is_running and (is_shared or _template.settings == _settings(environment)):
                return
        close_template()
        control, its_control = socket.socketpair()
        code = f"from orchestrator.common.template_server import main; main({its_control.fileno()})"
        with its_control, suppress(OSError):  # Whoever needs a process will then start it, and report the error.
            process = subprocess.Popen(
                [sys.executable, "-P", "-c", code],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=environment,
                pass_fds=[its_control.fileno()],
                start_new_session=True,
            )
            _template = _Template(control, process, _settings(environment))


def borrow_template(control: socket.socket, environment: Mapping[str, str]) -> None:
    """Lets a fork ask for forks of the template that it came from."""
    global _template
    _template = _Template(control, None, _settings(environment))


@atexit.register
def close_template() -> None:
    """Ends the template, if there is one, with all its forks."""
    global _template
    with _lock:
        template, _template = _template, None
    if template:
        template.close()


@contextmanager
def template_held() -> Iterator[None]:
    """Ends the template when the last run leaves this context. An interactive session keeps it for its next run."""
    global _holders
    with _lock:
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            is_interactive = hasattr(sys, "ps1") or "ipykernel" in sys.modules
            if not (_holders or is_interactive):
                close_template()


def fork_from_template(program: Program, stderr: int) -> Fork | None:
    """Runs a program in a fork, with pipes for its input and output. Gives None if no running template suits it."""
    with _lock:
        if not _template or _template.owner != os.getpid() or _template.settings != _settings(program.environment):
            return None
        _template.is_used = True
        try:
            return Fork(_template.control, program, stderr)
        except OSError:
            return None
