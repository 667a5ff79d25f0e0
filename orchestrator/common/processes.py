"""Ends processes that we started. Run as a program, it does so once its parent is gone, however that died.

`end_processes` is for a process that can still clean up after itself. `ProcessReaper` covers one that cannot: it starts
this file as a helper, detached so that Ctrl-C does not reach it.
"""

import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import psutil

# Options of `Popen` that keep the terminal's Ctrl-C from a process. POSIX heeds the first, and Windows the second.
DETACHED: dict[str, Any] = {
    "start_new_session": True,
    "creationflags": getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
}


def _end(processes: Iterable[psutil.Process]) -> None:
    """Kills the processes and their descendants, and waits up to two seconds for each to go."""
    family, leaders = [], []
    for process in processes:
        with suppress(psutil.Error):
            if process.is_running():
                leaders.append(process.pid)
                family += [process, *process.children(recursive=True)]
            elif not psutil.pid_exists(process.pid):  # Its group may have outlived it, and still holds its id.
                leaders.append(process.pid)
    if hasattr(os, "killpg"):
        for leader in leaders:
            with suppress(OSError):  # If it leads a group, that also holds orphans, and processes started just now.
                os.killpg(leader, signal.SIGKILL)
    for process in family:
        with suppress(psutil.Error):
            process.kill()  # psutil checks that the id has not passed to another process.
    for process in family:
        with suppress(psutil.Error):
            for _ in range(1000):
                if not process.is_running() or process.status() == psutil.STATUS_ZOMBIE:
                    break
                time.sleep(0.002)


def _known(ids: Iterable[int]) -> list[psutil.Process]:
    """The processes with these ids that still exist."""
    found = []
    for each in ids:
        with suppress(psutil.Error):
            found.append(psutil.Process(each))
    return found


def end_processes(ids: Iterable[int]) -> None:
    """Kills these processes with all their descendants."""
    _end(_known(ids))


class ProcessReaper:
    """Ends the watched processes and removes a folder when it is closed, or when this process dies.

    A helper process reads their ids from a pipe, and acts when the pipe closes, which even SIGKILL brings about.
    """

    def __init__(self, folder: str) -> None:
        command = [sys.executable, "-P", __file__, folder]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0, **DETACHED)
        self._watched: list[psutil.Process] = []

    def watch(self, process_id: int) -> None:
        """Adds a process to those that will be ended, along with the descendants that it has by then."""
        self._watched += _known([process_id])
        with suppress(OSError):
            assert self._process.stdin is not None
            self._process.stdin.write(b"%d\n" % process_id)

    def watch_descendants(self) -> None:
        """Watches the present descendants too, which could not be found once their parent had died."""
        for process in list(self._watched):
            with suppress(psutil.Error):
                for child in process.children(recursive=True):
                    self.watch(child.pid)

    def release(self) -> None:
        """Closes the pipe, so that the helper sets to work, and does not wait for it."""
        assert self._process.stdin is not None
        self._process.stdin.close()

    def close(self) -> None:
        """Closes the pipe, and waits until the helper has ended the processes and removed the folder."""
        self.release()
        self._process.wait()


if __name__ == "__main__":
    _end([process for line in sys.stdin for process in _known([int(line)])])
    shutil.rmtree(sys.argv[1], ignore_errors=True)
