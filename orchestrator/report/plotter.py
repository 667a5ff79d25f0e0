"""Gets ready to draw while the simulation runs, and draws while the answer is printed.

Importing Matplotlib and pandas takes longer than drawing. In a command, a fork of the driver does both. A thread would
not do: its processor time would count as the model's wherever the driver times one. A program that calls `run` draws
for itself, since it keeps those imports for its next run and its own plots.
"""

import gc
import os
import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from orchestrator.common.priority import give_way

if TYPE_CHECKING:
    from multiprocessing.connection import Connection

    import pyarrow as pa

    from orchestrator.report.pictures import Pictures
    from orchestrator.store.folder import Folder

PATIENCE_SECONDS = 120.0
_may_fork = False


def allow_fork() -> None:
    """Says that this process is a command, which draws once and then ends."""
    global _may_fork
    _may_fork = sys.platform == "linux"


class Plotter:
    """Draws one folder's pictures, in a fork if it can. If that fails in any way, they are drawn in this process."""

    def __init__(self) -> None:
        self._connection: Connection | None = None
        self._is_drawing = False
        if _may_fork and threading.active_count() == 1:  # Another thread might hold a lock that the fork needs.
            from multiprocessing.connection import Pipe

            with suppress(OSError):
                ours, theirs = Pipe()
                self._process_id = os.fork()
                if self._process_id == 0:
                    _serve(theirs)
                theirs.close()
                self._connection = ours

    def begin(self, path: Path) -> None:
        """Has the drawing started, once the folder's derived tables are written."""
        if self._connection:
            with suppress(OSError):
                self._connection.send(path.absolute())
                self._is_drawing = True

    def pictures(self, folder: "Folder", summary: "pa.Table") -> "Pictures":
        """Waits for the pictures."""
        from orchestrator.report.pictures import draw_pictures

        if self._connection and self._is_drawing:
            with suppress(OSError, EOFError):
                if self._connection.poll(PATIENCE_SECONDS):
                    return self._connection.recv()
        self.close()
        return draw_pictures(folder, summary)

    def close(self) -> None:
        """Ends the fork, which has written nothing."""
        if self._connection:
            self._connection.close()
            self._connection = None
            with suppress(OSError):
                os.kill(self._process_id, signal.SIGKILL)
                os.waitpid(self._process_id, 0)


def _serve(connection: "Connection") -> NoReturn:
    """The fork's whole life. If the driver dies, the next use of the connection ends it."""
    try:
        os.setpgid(0, 0)  # Ctrl-C is for the driver.
        give_way(3)  # Less than the logging process does, since drawing ends the command.
        _release_files(but=connection.fileno())
        gc.disable()
        from orchestrator.report import charts, plots  # noqa: F401
        from orchestrator.report.pictures import draw_pictures
        from orchestrator.store.folder import Folder
        from orchestrator.summary.estimates import current_summary

        if not connection.poll():
            charts.load_fonts()
        gc.freeze()
        gc.enable()
        folder = Folder(connection.recv())
        connection.send(draw_pictures(folder, current_summary(folder)))
    finally:
        os._exit(0)


def _release_files(but: int) -> None:
    """Lets go of the driver's locks and pipes. Their numbers stay taken, since its objects still refer to them."""
    nothing = os.open(os.devnull, os.O_RDWR)
    for descriptor in map(int, os.listdir("/proc/self/fd")):
        if descriptor not in (but, nothing):
            os.dup2(nothing, descriptor)
