"""Finds out why an actor died: with its node, for want of memory, or by its own doing.

Ray's error does not tell. A node's loss often shows first as a broken connection, and Ray declares the node dead only
after its health checks have failed for many seconds. So a small task, the *probe*, is sent to the actor's node to read
its crash record. If the probe runs, the node is healthy and the actor died on its own. If Ray refuses to run it there,
the node is dead or is being drained.
"""

import os
import re
import time
from contextlib import suppress
from typing import Any

import ray
from ray.exceptions import (
    ActorUnavailableError,
    GetTimeoutError,
    NodeDiedError,
    OutOfMemoryError,
    RayError,
    RayTaskError,
    TaskUnschedulableError,
)
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from orchestrator.execution.crash_record import CrashReport, read_crash_report
from orchestrator.execution.pool import LOW_MEMORY, NODE_LOST, OUT_OF_MEMORY, WorkerCrash

MAX_PROBES = 3
PROBE_SECONDS = 180.0  # well beyond the time that Ray takes to declare a silent node dead


def last_line(error: BaseException) -> str:
    """The line of a Ray error that best names its cause."""
    lines = [line.strip() for line in re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines() if line.strip()]
    lines = [line for line in lines if not line.startswith("The actor never ran")]  # This follows the cause.
    named = [line for line in lines if re.match(r"\w+(Error|Interrupt|Exit)\b", line)]
    return (named or lines or [type(error).__name__])[-1][:300]


def _read_record(folder: str | None) -> CrashReport:
    """The probe. An actor that died while starting has no folder."""
    if folder:
        with suppress(OSError):
            return read_crash_report(folder)
    return CrashReport()


class Diagnosis:
    """The enquiry into one actor's death. It does not block, since other actors wait for work meanwhile.

    `error` is what its call raised. `node` is empty if the actor never said where it was, and `folder` is that of its
    crash record, if it had started. `is_node_lost` says that the node's loss is known already.
    """

    def __init__(self, error: BaseException, node: str, folder: str | None, is_node_lost: bool) -> None:
        self.error, self.node, self.folder = error, node, folder
        self._crash: WorkerCrash | None = None
        self._probe: Any = None
        self._probes = 0
        self._deadline = time.monotonic() + PROBE_SECONDS
        has_vanished = not node and isinstance(error, ActorUnavailableError)  # A healthy node reports a death.
        if is_node_lost or has_vanished or getattr(error, "preempted", False):
            self._blame_node()
        elif not node or self._is_here():
            self._blame_actor(_read_record(folder))
        else:
            self._send_probe()

    def _is_here(self) -> bool:
        """Whether the record is on the driver's node. Seeing its folder is no proof, as nodes may share a disk."""
        return bool(self.folder and os.path.isdir(self.folder) and self.node == ray.get_runtime_context().get_node_id())

    def _send_probe(self) -> None:
        there = NodeAffinitySchedulingStrategy(self.node, soft=False)
        probe = ray.remote(_read_record).options(num_cpus=0, scheduling_strategy=there, max_retries=0)
        self._probe = probe.remote(self.folder)
        self._probes += 1

    def poll(self, seconds: float = 0.0) -> WorkerCrash | None:
        """The finding, or None if it takes longer than `seconds`."""
        if self._crash:
            return self._crash
        try:
            self._blame_actor(ray.get(self._probe, timeout=seconds))
        except GetTimeoutError:
            if time.monotonic() > self._deadline:
                self._trust_ray()
        except (TaskUnschedulableError, NodeDiedError):
            self._blame_node()
        except (OutOfMemoryError, RayTaskError):  # The node was there to run it.
            self._blame_actor(CrashReport())
        except RayError:  # The node may have gone while it ran the probe.
            if self._probes < MAX_PROBES:
                self._send_probe()
            else:
                self._trust_ray()
        return self._crash

    def _trust_ray(self) -> None:
        """Decides without the probe."""
        if not any(node["NodeID"] == self.node and node["Alive"] for node in ray.nodes()):
            self._blame_node()
        else:
            self._blame_actor(CrashReport())

    def _blame_node(self) -> None:
        self._crash = WorkerCrash(CrashReport(), NODE_LOST)

    def _blame_actor(self, crash_report: CrashReport) -> None:
        error = self.error
        if isinstance(error, OutOfMemoryError) or LOW_MEMORY.search(str(error)):
            reason = OUT_OF_MEMORY
        elif isinstance(error, RayTaskError) or not self.node:
            reason = last_line(error)
        else:
            reason = ""  # Ray knows only that the process is gone.
        self._crash = WorkerCrash(crash_report, reason)
