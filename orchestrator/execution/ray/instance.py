"""A command's use of Ray, from a start that need not be waited for to an end that is not.

To start in the background, a private instance is set up by a *head process*, and the driver joins it once it is up. A
thread could not do that safely: starting Ray changes the environment, opens files and draws random numbers, all of
which a model that runs in the driver would share.
"""

import os
import subprocess
import sys
import threading
from contextlib import ExitStack, suppress
from pathlib import Path

from orchestrator.common.hash_seed import HASH_SEED
from orchestrator.common.processes import ProcessReaper
from orchestrator.common.signals import uninterrupted
from orchestrator.errors import ExperimentError, RunStopped
from orchestrator.execution.output_capture import read_prints
from orchestrator.execution.ray import session
from orchestrator.execution.ray.agents import idle_agents

ADDRESS, LOG = "address", "head.log"  # files in the instance's folder
# Ray would lower its workers' priority, and on a busy machine the hand-over would then slow the run.
SAME_PRIORITY = {"RAY_worker_niceness": "0"}


class _Head:
    """The head process. It and all of Ray's go when this is closed, or when the driver dies."""

    def __init__(self, cpus: int) -> None:
        self.folder = Path(session.scratch_folder())
        self.reaper = ProcessReaper(str(self.folder))
        try:
            with (self.folder / LOG).open("wb") as log:
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-c", f"from {__name__} import main; main()", str(self.folder), str(cpus)],
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    env={**SAME_PRIORITY, **os.environ, **session.private_settings(), **HASH_SEED},
                    start_new_session=True,  # This and the next keep Ctrl-C from it, on POSIX and on Windows.
                    creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
                )
        except OSError:
            self.reaper.close()
            raise
        self.reaper.watch(self._process.pid)

    def address(self) -> str | None:
        """The instance's address once it is up. Raises RunStopped if it never will be."""
        if self._process.poll() is not None:
            last_line = read_prints(self.folder / LOG).strip().rpartition("\n")[2]
            raise session.start_failure(last_line[:400] or "its process was killed.")
        with suppress(FileNotFoundError):
            return (self.folder / ADDRESS).read_text()
        return None

    def close(self) -> None:
        self.reaper.close()
        self._process.wait()


class Instance:
    """A private instance, a cluster, or the caller's own connection. `is_private` is known once it is connected."""

    def __init__(self, cluster: str) -> None:
        self.cluster = cluster
        self.is_private = False
        self.is_ending = False
        self._is_connected = False
        self._head: _Head | None = None
        self._closing: threading.Thread | None = None
        self._stack = ExitStack()

    def connect(self, cpus: int) -> None:
        """Starts or joins Ray, and waits for that."""
        if self._head and not self._is_connected:  # An earlier stage ended while it was starting.
            self.close()
        if not self._is_connected:
            self.is_private = self._stack.enter_context(session.connected(self.cluster, cpus))
            self._is_connected = True

    def poll(self, cpus: int) -> bool:
        """Whether Ray is ready for actors. The first call starts it in the background. Raises RunStopped on failure."""
        if not (self._is_connected or self._head) and session.is_callers_own():
            self._is_connected = True
        if self._is_connected:
            return True
        try:
            if self._head is None:
                self._head = _Head(cpus)
                self._stack.callback(self._head.close)
                self._stack.enter_context(session.imported_for_private_use())
            if address := self._head.address():
                self._head.reaper.watch_descendants()  # They could not be found if the head process died.
                self._stack.enter_context(session.joined_private(address, str(self._head.folder)))
                self._is_connected = self.is_private = True
        except Exception as error:
            self.is_ending = True
            self.close()
            raise error if isinstance(error, RunStopped) else session.start_failure(error) from None
        return self._is_connected

    def begin_closing(self) -> None:
        """Shuts down in a thread, while the driver gives the answer and writes the report."""
        if self.is_ending or (self._is_connected and not self.is_private):
            return
        self.is_ending = True
        self._closing = threading.Thread(target=self._shut_down, name="Ray's shutdown")
        self._closing.start()

    def _shut_down(self) -> None:
        if self._is_connected:
            session.disconnect()
        if self._head:
            self._head.reaper.release()

    def close(self) -> None:
        """Waits until all that was started has gone, and puts back what was changed in this process."""
        with uninterrupted():
            if self._closing:
                self._closing.join()
            self._head, self._closing, self._is_connected = None, None, False
            self._stack.close()


def main() -> None:
    """The head process's program. Its arguments are the instance's folder and its number of processors."""
    folder, cpus = Path(sys.argv[1]), int(sys.argv[2])
    try:
        with idle_agents(), session.started(str(folder), cpus, reaper=None) as address:
            draft = folder / f"{ADDRESS}.draft"
            draft.write_text(address)
            draft.rename(folder / ADDRESS)
            threading.Event().wait()  # The driver's reaper ends this process.
    except ExperimentError as error:
        sys.exit(" ".join(str(error).removeprefix(session.CANNOT_START).split()))
