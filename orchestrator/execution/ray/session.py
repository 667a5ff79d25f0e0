"""Connects this process to Ray: to a private instance, or to a cluster. Leaving puts the process back as it was."""

import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import psutil

from orchestrator.common.signals import uninterrupted
from orchestrator.errors import ExperimentError, RunStopped
from orchestrator.execution.ray import addresses, guest, head, patches

POLL_SECONDS = 0.01
ONE_ATTEMPT = {"RAY_gcs_server_port_wait_time_s": "1"}  # Ray would try twenty times to reach a head that has gone.
SHORT_ATTEMPT = {"RAY_py_gcs_connect_timeout_s": "5"}


def is_callers_own() -> bool:
    """Whether this process is connected to Ray already."""
    return "ray" in sys.modules and bool(sys.modules["ray"].is_initialized())


def check_callers_own(cluster: str) -> None:
    """Raises ExperimentError if `cluster` is an address, and not that of the caller's connection."""
    import ray

    if cluster in ("local", "auto"):
        return
    present = ray.get_runtime_context().gcs_address
    if not addresses.is_same_head(cluster, present):
        raise ExperimentError(
            f"cluster={cluster} cannot be used, since this process is already connected to Ray at {present}. "
            "Call ray.shutdown() first, or give cluster=auto to use that connection."
        )


@contextmanager
def connected(cluster: str, cpus: int) -> Iterator[bool]:
    """Gives whether the instance is our own. The caller's connection is used if there is one, and left open."""
    if is_callers_own():
        check_callers_own(cluster)
        yield False
        return
    with _private(cpus) if cluster == "local" else _joined(cluster):
        yield cluster == "local"


def disconnect() -> None:
    """Leaves Ray. Any thread may call it, and more than once."""
    import ray

    with guest.native_handlers_kept(), guest.thread_muted():
        ray.shutdown()


@contextmanager
def _session(**options: Any) -> Iterator[None]:
    """Connects with these options of `ray.init`, and leaves afterwards even if interrupted."""
    import ray

    with guest.quiet():
        try:
            with guest.connecting(), guest.environment(ONE_ATTEMPT):
                ray.init(**options, logging_level=logging.CRITICAL, log_to_driver=False)
            yield
        finally:
            with uninterrupted():
                disconnect()


@contextmanager
def _private(cpus: int) -> Iterator[None]:
    """Starts a private instance that any program could use, waits for it, and joins it."""
    with ExitStack() as stack:
        try:
            started = stack.enter_context(closing(head.Head(cpus, needs_runtime_env=True)))
            guest.import_ray()  # while the head process does the same
            while not (address := started.address()):
                time.sleep(POLL_SECONDS)
            stack.enter_context(joined_private(address, str(started.folder)))
        except Exception as error:
            raise error if isinstance(error, RunStopped) else head.start_failure(error) from None
        yield


@contextmanager
def joined_private(address: str, scratch: str) -> Iterator[None]:
    """Joins the private instance of a head process."""
    guest.import_ray()
    settings = guest.environment(head.private_settings() | SHORT_ATTEMPT)
    with patches.for_driver(settings), _session(address=address, _temp_dir=scratch):
        yield


def _is_under_uv() -> bool:
    """Whether any ancestor of this process is uv."""
    try:
        return any(os.path.splitext(parent.name())[0] == "uv" for parent in psutil.Process().parents())
    except psutil.Error:
        return "UV" in os.environ


@contextmanager
def _joined(cluster: str) -> Iterator[None]:
    """Joins a cluster, with the caller's own settings and token."""
    address = addresses.head_address(cluster)
    addresses.check_joinable(address)
    guest.import_ray()
    with ExitStack() as stack:
        if _is_under_uv():
            stack.enter_context(patches.without_uv())
        try:
            stack.enter_context(_session(address=address))
        except Exception as error:
            raise ExperimentError(
                f"Cannot join the Ray cluster at {address}: {' '.join(str(error).split())[:400]} "
                "Run on one of its nodes, with its version of Ray and its RAY_AUTH_MODE and RAY_AUTH_TOKEN."
            ) from None
        yield
