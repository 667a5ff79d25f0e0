"""A command's use of Ray, from a start that need not be waited for to an end that is not."""

import time
from contextlib import ExitStack

from orchestrator.common.signals import uninterrupted
from orchestrator.errors import RunStopped
from orchestrator.execution.ray import guest, head, session

POLL_SECONDS = 0.01


class Instance:
    """A private instance, a cluster, or the caller's own connection. `is_private` is known once it is connected."""

    def __init__(self, cluster: str) -> None:
        self.cluster = cluster
        self.is_private = False
        self.is_ending = False
        self._is_connected = False
        self._head: head.Head | None = None
        self._stack = ExitStack()

    def connect(self, cpus: int) -> None:
        """Starts or joins Ray, and waits for that."""
        if self._head and not self._is_connected:  # An earlier stage ended while it was starting.
            self.close()
        if self._is_connected:
            return
        if self.cluster == "local" and not session.is_callers_own():
            while not self.poll(cpus):
                time.sleep(POLL_SECONDS)
        else:
            self._stack.enter_context(session.connected(self.cluster, cpus))
            self._is_connected = True

    def poll(self, cpus: int) -> bool:
        """Whether Ray is ready for actors. The first call starts it in the background. Raises RunStopped on failure."""
        if not (self._is_connected or self._head) and session.is_callers_own():
            self._is_connected = True
        if self._is_connected:
            return True
        try:
            if self._head is None:
                self._head = head.Head(cpus)
                self._stack.callback(self._head.close)
                guest.import_ray()  # while the head process does the same
            if address := self._head.address():
                self._stack.enter_context(session.joined_private(address, str(self._head.folder)))
                self._is_connected = self.is_private = True
        except Exception as error:
            self.is_ending = True
            self.close()
            raise error if isinstance(error, RunStopped) else head.start_failure(error) from None
        return self._is_connected

    def begin_closing(self) -> None:
        """Leaves a private instance, whose processes then end while the driver gives the answer and writes the report.

        Leaving cannot be left to a thread: Ray exits the process if one of its references is collected meanwhile.
        """
        if self.is_ending or (self._is_connected and not self.is_private):
            return
        self.is_ending = True
        with uninterrupted():
            if self._is_connected:
                session.disconnect()
            if self._head:
                self._head.reaper.release()

    def close(self) -> None:
        """Waits until all that was started has gone, and puts back what was changed in this process."""
        with uninterrupted():
            self._head, self._is_connected = None, False
            self._stack.close()
