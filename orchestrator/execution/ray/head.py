"""The *head process*, which starts a private Ray instance for the driver to join.

A private instance is for one command on one machine. It listens on loopback, asks for a token, and leaves out the
services that actors do not need. Starting it changes the environment, opens files and draws random numbers. In a
process of its own, none of that reaches the caller or a model, the driver can work meanwhile, and to end the instance
is to kill that process's descendants.
"""

import functools
import gc
import os
import secrets
import shutil
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

import psutil

from orchestrator.common.hash_seed import HASH_SEED
from orchestrator.common.processes import DETACHED, ProcessReaper, end_processes
from orchestrator.errors import RunStopped
from orchestrator.execution.cpus import available_memory
from orchestrator.execution.ray import patches
from orchestrator.execution.ray.agents import agent_ports, hasten_start

ADDRESS, LOG = "address", "head.log"  # files in the instance's folder
# Ray would lower its workers' priority, and on a busy machine the hand-over would then slow the run.
SAME_PRIORITY = {"RAY_worker_niceness": "0"}
RUNTIME_ENV_SETTINGS = ("RAY_JOB_CONFIG_JSON_ENV_VAR", "RAY_RUNTIME_ENV_HOOK")
SYSTEM = {
    "free_objects_period_milliseconds": 0,  # Otherwise a stream of objects touches ever new memory.
    # A node asks for its own object store before that is up, and would then wait a second to ask again.
    "raylet_client_connect_timeout_milliseconds": 10,
    "raylet_client_num_connect_attempts": 3000,
}
LONGEST_PARENT = 27  # Ray's socket paths must fit in 103 bytes on macOS, and in 107 on Linux, whose ids are longer.
SMALLEST_OBJECT_STORE = 80e6
WAY_OUT = " Use workers=0 to run in this process."


@functools.cache
def _token() -> str:
    """One secret for all the private instances of this process."""
    return secrets.token_hex(32)


def private_settings() -> dict[str, str]:
    """The environment variables of a private instance, and of the driver that uses it."""
    return {
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "disabled:",
        "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": _token(),
    }


def scratch_parent(preferred: str, platform: str = sys.platform) -> str:
    """Where to make an instance's folder. Windows has no /tmp, and Ray puts no sockets in folders there."""
    if platform == "win32" or len(os.fsencode(preferred)) <= LONGEST_PARENT:
        return preferred
    return "/tmp"


def start_failure(cause: object) -> RunStopped:
    return RunStopped(f"Ray could not start here: {str(cause).removesuffix(WAY_OUT)}{WAY_OUT}")


class Head:
    """The head process. It, all of Ray's and their folder go when this is closed, or when the driver dies."""

    def __init__(self, cpus: int, needs_runtime_env: bool = False) -> None:
        preferred = os.path.abspath(os.environ.get("RAY_TMPDIR") or tempfile.gettempdir())
        self.folder = Path(tempfile.mkdtemp(prefix="ray-", dir=scratch_parent(preferred)))
        self.reaper = ProcessReaper(str(self.folder))
        needs_runtime_env |= any(name in os.environ for name in RUNTIME_ENV_SETTINGS)
        arguments = [str(self.folder), str(cpus), str(int(needs_runtime_env))]
        environment = {**SAME_PRIORITY, **os.environ, **private_settings(), **HASH_SEED}
        environment["RAY_TMPDIR"] = str(self.folder)  # Ray notes its address there, over that of `ray start`.
        try:
            with (self.folder / LOG).open("wb") as log:
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-c", f"from {__name__} import main; main()", *arguments],
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    env=environment,
                    **DETACHED,
                )
        except OSError:
            self.reaper.close()
            raise
        self.reaper.watch(self._process.pid)

    def address(self) -> str | None:
        """The instance's address once it is up. Raises RunStopped if it never will be."""
        if self._process.poll() is not None:
            last_line = (self.folder / LOG).read_text("utf-8", "replace").strip().rpartition("\n")[2]
            raise start_failure(last_line[:400] or "its process was killed.")
        with suppress(FileNotFoundError):
            address = (self.folder / ADDRESS).read_text()
            self.reaper.watch_descendants()  # They could not be found if the head process died.
            return address
        return None

    def close(self) -> None:
        self.reaper.close()
        self._process.wait()


def _object_store_bytes() -> int:
    """The size that `ray.init` would choose. `Cluster` would take 150 MB."""
    size = 0.3 * available_memory()
    if sys.platform == "darwin":
        size = min(size, 2e9)
    with suppress(OSError):  # Ray refuses over 10 GB that do not fit in shared memory.
        size = min(size, max(10e9, 0.9 * shutil.disk_usage("/dev/shm").free))
    return int(max(size, SMALLEST_OBJECT_STORE))


def _publish(folder: Path, address: str) -> None:
    draft = folder / f"{ADDRESS}.{threading.get_ident()}"
    draft.write_text(address)
    with suppress(OSError):  # On Windows, if the other thread was first and the driver is reading.
        draft.replace(folder / ADDRESS)


def _publish_early(folder: Path, needs_runtime_env: bool) -> None:
    """Gives the address as soon as the node is up. Ray itself looks only once a second."""
    if address := hasten_start(folder, needs_runtime_env):
        _publish(folder, address)


def _serve(folder: Path, cpus: int, needs_runtime_env: bool) -> None:
    """Starts the node, writes its address, and waits to be killed."""
    # Ray would import all of ray[default] only to learn whether it is there. Python now refuses the first of those.
    sys.modules["aiohttp"] = None  # type: ignore[assignment]
    from ray.cluster_utils import Cluster  # Unlike `ray.init`, it has options to leave out the two monitors.

    (folder / "ray").mkdir()
    with patches.for_head(), agent_ports(needs_runtime_env) as ports:
        options = {
            "num_cpus": cpus,
            "num_gpus": 0,
            "resources": {"TPU": 0},  # Ray would otherwise ask a metadata address about any that it finds.
            "object_store_memory": _object_store_bytes(),
            "include_dashboard": False,
            "include_log_monitor": False,
            "no_monitor": True,
            "temp_dir": str(folder),
            "_system_config": dict(SYSTEM),
        }
        threading.Thread(target=_publish_early, args=(folder, needs_runtime_env), daemon=True).start()
        cluster = Cluster(initialize_head=True, head_node_args=options | ports)
        _publish(folder, cluster.address)
        threading.Event().wait()


def main() -> None:
    """The head process's program. Its last line of output is the cause of its failure."""
    gc.disable()  # This process does little but import.
    folder, cpus, needs_runtime_env = sys.argv[1:]
    try:
        _serve(Path(folder), int(cpus), needs_runtime_env == "1")
    except Exception as error:
        print(" ".join(str(error).split()), flush=True)
        end_processes(child.pid for child in psutil.Process().children())
        os._exit(1)
