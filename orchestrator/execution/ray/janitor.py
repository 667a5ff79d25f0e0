"""Removes a node's copy of the shipped files once no process holds it, however those processes ended.

An actor cannot do that itself, since it is killed at the end of a run, and so is every actor of a driver that dies. So
each actor leaves a *hold*, a file named by its process's id, and the first also starts this file as a program. That
waits until every holder has gone. The copy and its holds change only under one lock, which all copies share.
"""

import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
from filelock import FileLock

POLL_SECONDS = 0.25
HOLD = "hold-"
# Ray kills a worker's children and its process group, so the janitor must be in neither: a go-between starts it.
GO_BETWEEN = "import subprocess, sys; subprocess.Popen(sys.argv[1:])"


def lock_of(folder: Path) -> FileLock:
    return FileLock(folder.parent / "shipments.lock", mode=0o600)


def hold(folder: Path) -> None:
    """Makes the folder if need be, and keeps it while this process lives. Call it within `lock_of(folder)`."""
    from orchestrator.common.processes import DETACHED  # As a program, this file needs none of our package.

    if not folder.exists():
        janitor = [sys.executable, "-P", __file__, str(folder)]
        streams: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        command = [sys.executable, "-S", "-P", "-c", GO_BETWEEN, *janitor]
        subprocess.run(command, check=True, cwd=folder.parent, **streams, **DETACHED)
        folder.mkdir(mode=0o700)
    (folder / f"{HOLD}{os.getpid()}").touch(mode=0o600)


def _is_held(folder: Path, holders: dict[Path, psutil.Process]) -> bool:
    """Whether a holder lives. `holders` remembers them, so that psutil can tell when an id has passed on."""
    is_held = False
    for file in folder.glob(f"{HOLD}*"):
        with suppress(psutil.Error):
            if file not in holders:
                holders[file] = psutil.Process(int(file.name.removeprefix(HOLD)))
            if holders[file].is_running() and holders[file].status() != psutil.STATUS_ZOMBIE:
                is_held = True
                continue
        holders.pop(file, None)
        file.unlink(missing_ok=True)
    return is_held


def main(folder: Path) -> None:
    holders: dict[Path, psutil.Process] = {}
    while folder.parent.exists():
        with lock_of(folder):
            if not _is_held(folder, holders):
                shutil.rmtree(folder, ignore_errors=True)
                return
        time.sleep(POLL_SECONDS)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
