"""Runs a function of files as Ray tasks. Nodes share no disk, so the files go through Ray's object store."""

import mmap
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import ray
from ray.exceptions import RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

MAX_SENT_BYTES = 1 << 30  # in the object store at once, unless one task needs more


class FileTask(NamedTuple):
    """A call of `function(contents, *arguments)`, where `contents` gives each file as an array of bytes."""

    function: Callable[..., Any]
    paths: Sequence[Path]
    arguments: tuple[Any, ...]


class TasksFailed(Exception):
    """Ray did not finish the tasks. The message says why."""


def _call(function: Callable[..., Any], files: list[Any], arguments: tuple[Any, ...]) -> Any:
    return function(map(ray.get, files), *arguments)


def _put(path: Path) -> Any:
    """Copies a file once, from the system's cache to the object store."""
    with path.open("rb") as file:
        return ray.put(np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), np.uint8))


def run_tasks(tasks: Sequence[FileTask], workers: int, is_local: bool, patience_s: float) -> list[Any]:
    """The tasks' results, in any order, from up to `workers` processes, on this machine if `is_local`.

    Raises TasksFailed if one fails, or if none ends for `patience_s`, as when others have taken the cluster's CPUs.
    """
    options: dict[str, Any] = {"num_cpus": 1}
    if is_local:
        here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
        options = {"num_cpus": 0, "scheduling_strategy": here}
    call = ray.remote(**options)(_call)
    waiting, results = deque(tasks), []
    running: dict[Any, int] = {}  # the bytes sent for each
    try:
        while waiting or running:
            while waiting and len(running) < workers and sum(running.values()) < MAX_SENT_BYTES:
                function, paths, arguments = waiting.popleft()
                handle = call.remote(function, [_put(path) for path in paths], arguments)
                running[handle] = sum(path.stat().st_size for path in paths)
            ready, _ = ray.wait(list(running), timeout=patience_s)
            if not ready:
                raise TasksFailed(f"no task ended within {patience_s:.0f} s")
            del running[ready[0]]
            results.append(ray.get(ready[0]))
    except (RayError, OSError) as error:
        raise TasksFailed(type(error).__name__) from None
    finally:
        for handle in running:
            with suppress(RayError):
                ray.cancel(handle, force=True)
    return results
