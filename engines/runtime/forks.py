"""Forks a process that runs a model, and collects its reply."""

import os
import random
import signal
import stat
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

from engines.collector import Failure

ATTEMPTS = 2  # for a copy that was killed, in case that came from outside
PIPE_BYTES = 1 << 16


def is_fork_safe(platform: str = sys.platform) -> bool:
    """Whether this process can be forked, as things stand.

    A fork has only the thread that made it, and the others' locks stay held. On macOS the system's own libraries start
    threads, and abort in a fork of a process that had any, so there the threads that Python does not know count too.
    """
    if not hasattr(os, "fork") or threading.active_count() > 1:
        return False
    if platform != "darwin":
        return True
    import psutil

    return bool(psutil.Process().num_threads() == 1)


def flush_prints() -> None:
    """Writes what is buffered, which a fork would print twice, and `os._exit` never."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except (OSError, ValueError):
            continue


@contextmanager
def forking() -> Iterator[Callable[[], int]]:
    """Gives `fork` for a loop that neither prints nor draws random numbers. It prepares only once.

    After each fork, both processes copy every page that they write to, and Python writes to every object that it
    uses. So it matters how much code runs between forks, even if that code is quick.
    """
    flush_prints()
    generator = random.getstate()

    def fork_again() -> int:
        child = os.fork()
        if child == 0:
            random.setstate(generator)  # Python reseeds it in a child.
        return child

    if sys.version_info < (3, 12):
        yield fork_again
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # BLAS's idle threads are safe to fork past.
        yield fork_again


def fork() -> int:
    """As `os.fork`, but the child prints nothing twice and keeps the state of `random`."""
    with forking() as fork_again:
        return fork_again()


def file_positions() -> Iterator[tuple[int, int]]:
    """Of the files open for reading. Forked copies share these, so each must find them as the last one did."""
    import fcntl

    for descriptor in map(int, os.listdir("/dev/fd")):
        with suppress(OSError):
            is_read = fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY
            if is_read and stat.S_ISREG(os.fstat(descriptor).st_mode):
                yield descriptor, os.lseek(descriptor, 0, os.SEEK_CUR)


def rewind_files(positions: list[tuple[int, int]]) -> None:
    for descriptor, position in positions:
        os.lseek(descriptor, position, os.SEEK_SET)


def write_all(descriptor: int, data: bytes) -> None:
    """Writes to a pipe, which may take only a part at a time."""
    rest = memoryview(data)
    while rest:
        rest = rest[os.write(descriptor, rest) :]


def send_reply(descriptor: int, data: bytes) -> NoReturn:
    """Ends a child. The pipe closes as it does, so that the parent is woken once and not twice."""
    flush_prints()
    write_all(descriptor, data)
    os._exit(0)


def read_all(descriptor: int, child: int) -> tuple[bytes, int]:
    """All that a child wrote, even if it then died, and how it ended. It closes the pipe."""
    pieces = []
    try:
        while piece := os.read(descriptor, PIPE_BYTES):
            pieces.append(piece)
    finally:
        os.close(descriptor)
    return b"".join(pieces), os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def read_reply(descriptor: int, child: int) -> tuple[bytes | None, int]:
    """What a child sent, or None, and how it ended."""
    data, status = read_all(descriptor, child)
    return (data if data and status == 0 else None), status


def describe_death(point: int, replication: int, status: int, timeout: float | None) -> Failure:
    """The failure of a replication whose process ended with this status."""
    if timeout and hasattr(signal, "SIGALRM") and status == -signal.SIGALRM:
        return Failure(point, replication, "timeout", f"It ran for longer than timeout={timeout:g} seconds.", "")
    cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
    return Failure(point, replication, "crash", f"Its process died ({cause}).", "")
