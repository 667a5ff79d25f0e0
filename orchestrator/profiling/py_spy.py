"""Samples another process with py-spy, which pauses it at random moments and reads its stack from outside."""

import ctypes
import re
import shutil
import signal
import subprocess
import sys
from collections import Counter
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from orchestrator.profiling.stacks import Modules, Stack

SAMPLES_PER_SECOND = 400
PR_SET_PTRACER = 0x59616D61
FRAME = re.compile(r"(.*?) \((.*?)(?::(\d+))?\)(?:;|$)")


class Unavailable(Exception):
    """py-spy gave no samples. The message says why."""


def allow_sampling_by(pid: int) -> None:
    """Lets that process's children read this one. Many Linux systems otherwise allow that only to its ancestors."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_PTRACER, ctypes.c_ulong(pid), 0, 0, 0)


def _program() -> str:
    """The py-spy of this environment, which need not be on the PATH."""
    with suppress(metadata.PackageNotFoundError):
        for file in metadata.files("py-spy") or ():
            if file.name == "py-spy" and Path(file.locate()).is_file():
                return str(file.locate())
    if found := shutil.which("py-spy"):
        return found
    raise Unavailable("it is not installed")


class PySpy:
    """Samples a process from now until `samples` or `close` is called. It keeps its files in `folder`."""

    def __init__(self, pid: int, folder: Path) -> None:
        self._stacks, self._log = folder / "stacks", folder / "py-spy.log"
        command = [_program(), "record", f"--pid={pid}", f"--rate={SAMPLES_PER_SECOND}", f"--output={self._stacks}"]
        command += ["--format=raw", "--full-filenames", "--idle"]  # Waiting for a disk takes time too.
        try:
            with self._log.open("wb") as log:
                self._process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        except OSError as error:
            raise Unavailable(str(error)) from None

    def await_start(self) -> None:
        """Returns once it is sampling, or has given up."""
        for _ in range(250):
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(0.02)
            if self._process.returncode is not None or self._log.stat().st_size:
                return

    def samples(self, modules: Modules) -> Counter[Stack]:
        """Stops sampling, and returns how often each stack was seen, in any thread."""
        self._process.send_signal(signal.SIGINT)
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(10)
        if not self._stacks.is_file():
            said = self._log.read_text(errors="replace").strip().splitlines()
            raise Unavailable(said[0].rstrip(".") if said else "it gave no reason")
        found = Counter[Stack]()
        for line in self._stacks.read_text(errors="replace").splitlines():
            frames, _, count = line.rpartition(" ")
            stack = tuple(modules.frame(name, file, int(number or 0)) for name, file, number in FRAME.findall(frames))
            found[stack] += int(count)
        return found

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
