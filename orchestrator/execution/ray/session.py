"""Starts a private Ray instance, or joins a cluster.

A private instance is for one command on one machine. It listens locally, asks for a token, and leaves out the services
that actors do not need. Ray has no settings for some of that, so its private functions are patched while the instance
lasts: check `_session` and `_patches` whenever Ray is upgraded.
"""

import functools
import logging
import os
import secrets
import socket
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from typing import Any
from unittest import mock

from orchestrator.common.hash_seed import HASH_SEED
from orchestrator.common.processes import ProcessReaper
from orchestrator.common.signals import interruptible, uninterrupted
from orchestrator.errors import ExperimentError, RunStopped

ALWAYS = {
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "disabled:",
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
}
QUIETLY: dict[str, Any] = {"logging_level": logging.CRITICAL, "log_to_driver": False}
SYSTEM = {
    "free_objects_period_milliseconds": 0,  # Otherwise a stream of objects touches ever new memory.
    # A node asks for its own object store before that is up, and would then wait a second to ask again.
    "raylet_client_connect_timeout_milliseconds": 10,
    "raylet_client_num_connect_attempts": 3000,
}
LONGEST_TEMP_PATH = 40  # Ray's socket paths must fit in 107 bytes.
CONNECT_SECONDS = 5.0
CANNOT_START = "Ray could not start here: "


@functools.cache
def _token() -> str:
    """One secret for all the private instances of this process."""
    return secrets.token_hex(32)


@contextmanager
def _environment(values: Mapping[str, str]) -> Iterator[None]:
    """Sets environment variables, and restores them afterwards."""
    earlier = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in earlier.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def is_callers_own() -> bool:
    """Whether this process is connected to Ray already."""
    return "ray" in sys.modules and bool(sys.modules["ray"].is_initialized())


@contextmanager
def connected(cluster: str, cpus: int) -> Iterator[bool]:
    """Gives whether the instance is our own. The caller's connection is used if there is one, and left open."""
    if is_callers_own():
        yield False
        return
    with _environment(ALWAYS), _private(cpus) if cluster == "local" else _joined(cluster):
        yield cluster == "local"


def disconnect() -> None:
    """Leaves Ray, and ends an instance that this process started. Any thread may call it, and more than once."""
    import ray

    ray.shutdown()


@contextmanager
def _session(**options: Any) -> Iterator[str]:
    """Connects with these options of `ray.init` and gives the address. It shuts down afterwards even if interrupted."""
    import ray
    from ray._private import ray_constants, utils, worker
    from ray._raylet import AuthenticationTokenLoader, Config

    with ExitStack() as patches:
        # Ray reads these once, and may have been imported or used before.
        Config.initialize("")
        AuthenticationTokenLoader.instance().reset_cache()
        patches.enter_context(mock.patch.object(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False))
        # This thread would print a long notice for each dead worker, which we report ourselves.
        patches.enter_context(mock.patch.object(worker, "listen_error_messages", lambda *_: None))
        patches.enter_context(mock.patch.object(utils, "set_sigterm_handler", lambda *_: None))
        hook = sys.excepthook
        try:
            # On leaving, these undo Ray's handler of SIGTERM, and its claim on the caller's breakpoint().
            with interruptible(), _environment({"PYTHONBREAKPOINT": os.environ.get("PYTHONBREAKPOINT", "")}):
                address = ray.init(**options, **QUIETLY)
            yield getattr(address, "address_info", {}).get("gcs_address", "")
        finally:
            with uninterrupted():
                disconnect()
                sys.excepthook = hook


def private_settings() -> dict[str, str]:
    """The environment variables of a private instance, and of the driver that uses it."""
    return {**ALWAYS, "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": _token()}


def scratch_folder() -> str:
    """Makes the folder of a private instance."""
    base = os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()
    return tempfile.mkdtemp(prefix="ray-", dir=base if len(os.fsencode(base)) + 13 <= LONGEST_TEMP_PATH else "/tmp")


def start_failure(cause: object) -> RunStopped:
    return RunStopped(f"{CANNOT_START}{cause} Use workers=0 to run in this process.")


@contextmanager
def _private(cpus: int) -> Iterator[None]:
    """Starts an instance whose processes and files go when this process does, however it ends."""
    scratch = scratch_folder()
    with (
        closing(ProcessReaper(scratch)) as reaper,
        _environment(private_settings() | HASH_SEED),
        started(scratch, cpus, reaper),
    ):
        reaper.watch_descendants()  # Ray's agents would outlive their parent by a minute.
        yield


@contextmanager
def started(scratch: str, cpus: int, reaper: ProcessReaper | None) -> Iterator[str]:
    """Starts a private instance, and gives its address. The environment must hold `private_settings`."""
    with ExitStack() as stack:
        for owner, name, replacement in _patches(reaper):
            stack.enter_context(mock.patch.object(owner, name, replacement))
        options = {"num_cpus": cpus, "num_gpus": 0, "resources": {"TPU": 0}, "include_dashboard": False}
        try:
            address = stack.enter_context(
                _session(address="local", _temp_dir=scratch, _system_config=dict(SYSTEM), **options)
            )
        except Exception as error:
            raise start_failure(error) from None
        yield address


@contextmanager
def imported_for_private_use() -> Iterator[None]:
    """Imports Ray with the settings under which this process can join a private instance."""
    with _environment(private_settings()):
        from ray._private import ray_constants

        with mock.patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False):
            yield


@contextmanager
def joined_private(address: str, scratch: str) -> Iterator[None]:
    """Joins the private instance that another process started, within `imported_for_private_use`."""
    with ExitStack() as stack:
        with _impatient():
            stack.enter_context(_session(address=address, _temp_dir=scratch))
        yield


@contextmanager
def _impatient() -> Iterator[None]:
    """Makes Ray give up within seconds on an instance that does not answer."""
    with _environment({"RAY_gcs_server_request_timeout_seconds": "5", "RAY_py_gcs_connect_timeout_s": "5"}):
        from ray._private import ray_constants

        with mock.patch.object(ray_constants, "NUM_REDIS_GET_RETRIES", 1):
            yield


def _patches(reaper: ProcessReaper | None) -> list[tuple[Any, str, Any]]:
    """The owner, name and replacement of each attribute of Ray that a private instance changes."""
    from ray._private import ray_constants, services, utils
    from ray._private.node import Node

    start_process, start_node, kill_all = services.start_ray_process, Node.start_ray_processes, Node.kill_all_processes

    def start_watched(*arguments: Any, **keywords: Any) -> Any:
        info = start_process(*arguments, **keywords)
        if reaper:
            reaper.watch(info.process.pid)
        return info

    def start_and_await(node: Any) -> None:
        """Ray itself looks for the new node only once a second."""
        start_node(node)
        deadline = time.monotonic() + CONNECT_SECONDS
        while not node.get_gcs_client().get_all_node_info() and time.monotonic() < deadline:
            time.sleep(0.02)

    def kill_at_once(node: Any, **_: Any) -> None:
        if reaper:
            reaper.watch_descendants()
        kill_all(node, check_alive=False, allow_graceful=False, wait=True)

    return [
        (ray_constants, "ENABLE_RAY_CLUSTER", False),
        # The API server asks cloud metadata addresses who we are, whatever the settings; actors do not need it.
        (Node, "start_api_server", lambda *_, **__: None),
        (Node, "start_monitor", lambda *_: None),
        (Node, "start_log_monitor", lambda *_: None),
        (utils, "get_dashboard_dependency_error", ImportError),  # This keeps the node's agent minimal.
        (services, "start_ray_process", start_watched),
        (Node, "start_ray_processes", start_and_await),
        (Node, "kill_all_processes", kill_at_once),
    ]


def _address(cluster: str) -> str:
    """The head's address. For `auto` it is RAY_ADDRESS, or what `ray start` recorded on this machine."""
    if cluster != "auto":
        return cluster
    from ray._private.utils import read_ray_address

    address = os.environ.get("RAY_ADDRESS") or "auto"
    address = read_ray_address() if address == "auto" else address
    if not address:
        raise ExperimentError(
            "cluster=auto found no Ray cluster here. "
            "Start one with `ray start`, set RAY_ADDRESS, or give cluster=HOST:PORT."
        )
    return address


@contextmanager
def _joined(cluster: str) -> Iterator[None]:
    """Joins a cluster. Its port is tried first, since Ray is slow to give up on a wrong address."""
    address = _address(cluster)
    host, _, port = address.removeprefix("ray://").rpartition(":")
    if not host or not port.isdigit() or "/" in host:
        raise ExperimentError(
            f"cluster must be local, auto or the head's HOST:PORT (often port 6379), not '{address}'."
        )
    try:
        socket.create_connection((host.strip("[]"), int(port)), CONNECT_SECONDS).close()
    except (OSError, OverflowError) as error:
        raise ExperimentError(
            f"Cannot reach a Ray cluster at {address}: {error}. Check the address, and that its head is running."
        ) from None
    with ExitStack() as stack:
        try:
            with _impatient():
                stack.enter_context(_session(address=address))
        except Exception as error:
            raise ExperimentError(
                f"Cannot join the Ray cluster at {address}: {' '.join(str(error).split())[:400]} "
                "Run on one of its nodes, with its version of Ray and its RAY_AUTH_MODE and RAY_AUTH_TOKEN."
            ) from None
        yield
