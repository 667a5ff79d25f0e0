"""A pool of Ray actors that replaces those that die and grows with its cluster.

Ray neither restarts actors nor retries their calls here. The pool reads a dead actor's crash record, reports the crash,
and starts a new actor under a new number; what to run again is the caller's decision.
"""

import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import ray
from ray.exceptions import RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from engines.interface import Design
from orchestrator.common.hash_seed import HASH_SEED
from orchestrator.common.progress import Progress
from orchestrator.config.packaged import PRODUCT
from orchestrator.errors import ExperimentError
from orchestrator.execution.crash_record import CrashReport, read_crash_report
from orchestrator.execution.pool import POLL_SECONDS, Pool, WorkerCrash, WorkerLost, packed_arguments, packed_shard
from orchestrator.execution.ray.actor import Actor
from orchestrator.execution.ray.shipping import Shipment
from orchestrator.execution.shards import GroupFailure, Outcome, Shard
from orchestrator.execution.worker_setup import Setup

RECOUNT_SECONDS, PENDING_SECONDS = 2.0, 30.0
MAX_FAILED_STARTS = 3


@dataclass
class Slot:
    """One actor, which is starting, busy or idle."""

    handle: Any
    pending: Any  # the call that it is busy with
    recorder_folder: str | None = None  # known once it has started
    node: str = ""


def _last_line(error: BaseException) -> str:
    """The line of a Ray error that best names its cause."""
    lines = [line.strip() for line in re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines() if line.strip()]
    named = [line for line in lines if re.match(r"\w+(Error|Interrupt|Exit)\b", line)]
    return (named or lines or [type(error).__name__])[-1][:300]


class ActorPool(Pool):
    """Actors on this machine, or on any node if there is a shipment. Actors are started during `wait`."""

    def __init__(
        self,
        setup: Setup,
        shipment: Shipment | None,
        dumps: Callable[[Any], bytes],
        size: int | None,
        most: int,
        reporter: Progress,
        is_private: bool,
        numbers: Iterator[int],
    ) -> None:
        """`size` is the number of actors, or None for one on each of the cluster's processors, up to `most`."""
        self.dumps, self.size, self.most, self.reporter = dumps, size, most, reporter
        self.slots: dict[int, Slot] = {}
        self._start_arguments = ray.put(setup), ray.put(shipment), version(PRODUCT)
        self._options: dict[str, Any] = {"num_cpus": 1}
        if shipment is None:
            here = ray.get_runtime_context().get_node_id()
            self._options = {
                "num_cpus": 0,
                "scheduling_strategy": NodeAffinitySchedulingStrategy(here, soft=False),
            }
        if not is_private:  # The workers of our own instance inherit it, which is quicker.
            self._options["runtime_env"] = {"env_vars": dict(HASH_SEED)}
        self._numbers, self._failed_starts = numbers, 0
        self._counted, self.wanted, self._last_ready = -RECOUNT_SECONDS, 0, time.monotonic()

    @property
    def actors(self) -> int:  # type: ignore[override]
        return sum(slot.recorder_folder is not None for slot in self.slots.values())

    def _grow(self) -> None:
        """Starts actors until there are as many as wanted, counting the cluster's processors now and then."""
        now = time.monotonic()
        if now - self._counted > RECOUNT_SECONDS:
            self._counted = now
            self.wanted = self.size or max(1, min(int(ray.cluster_resources().get("CPU", 0)), self.most))
        while len(self.slots) < self.wanted:
            handle = ray.remote(Actor).options(**self._options).remote()
            self.slots[next(self._numbers)] = Slot(handle, handle.start.remote(*self._start_arguments))
        if self.actors:
            self._last_ready = now
        elif now - self._last_ready > PENDING_SECONDS:
            self.reporter.note("Waiting for a free CPU on the Ray cluster; `ray status` shows what holds them.")

    def await_start(self, everyone: bool) -> None:
        """Waits for one actor, and briefly for the others unless they are all sure to come."""
        deadline = float("inf")
        while not self.slots or self.actors < len(self.slots):
            self.wait()
            if self.actors and not everyone:
                deadline = min(deadline, time.monotonic() + 2)
            if time.monotonic() > deadline:
                return

    def has(self, worker: int) -> bool:
        return worker in self.slots

    def idle(self) -> list[int]:
        return [number for number, slot in self.slots.items() if slot.pending is None]

    def _send(self, worker: int, method: str, *arguments: Any) -> Any:
        """Starts a call of a `Worker` method, and returns Ray's reference to its result."""
        return self.slots[worker].handle.call.remote(method, packed_arguments(self.dumps, arguments))

    def submit(self, worker: int, shard: Shard) -> None:
        self.slots[worker].pending = self._send(worker, "run_packed", *packed_shard(shard))

    def wait(self, seconds: float = POLL_SECONDS) -> list[tuple[int, Outcome | WorkerCrash]]:
        self._grow()
        busy = {slot.pending: number for number, slot in self.slots.items() if slot.pending is not None}
        if not busy:
            return []
        if ray.wait(list(busy), timeout=seconds)[0]:
            ready = ray.wait(list(busy), num_returns=len(busy), timeout=0)[0]
            replies = [(busy[call], self._collect(busy[call])) for call in ready]
            return [(number, reply) for number, reply in replies if reply is not None]
        return []

    def _collect(self, number: int) -> Outcome | WorkerCrash | None:
        """The reply to an actor's finished call, or None if that call was its start."""
        slot = self.slots[number]
        pending, slot.pending = slot.pending, None
        try:
            reply = ray.get(pending)
        except RayError as error:
            crash = self._remove_dead_actor(number, error)
            if slot.recorder_folder is None:
                self._failed_starts += 1
                if self._failed_starts >= MAX_FAILED_STARTS + len(self.slots) or "ModuleNotFound" in crash.reason:
                    raise ExperimentError(
                        f"A worker could not start: {crash.reason}. Every node needs paratemporal-orchestrator and "
                        "the model's packages, in the same versions of Python and Ray."
                    ) from None
            return crash if slot.recorder_folder else None
        if slot.recorder_folder is not None:
            return reply
        slot.recorder_folder, slot.node, host, problem = reply
        if problem:
            raise ExperimentError(f"The worker on {host} could not load the model. {problem}")
        self._failed_starts = 0
        return None

    def _remove_dead_actor(self, number: int, error: BaseException) -> WorkerCrash:
        """Ends an actor whose call failed, and reads its crash record, on its own node if need be."""
        slot = self.slots.pop(number)
        ray.kill(slot.handle)
        crash_report = CrashReport()
        with suppress(RayError, OSError):  # Its node may be gone too.
            if slot.recorder_folder and os.path.isdir(slot.recorder_folder):
                crash_report = read_crash_report(slot.recorder_folder)
            elif slot.recorder_folder:
                there = NodeAffinitySchedulingStrategy(slot.node, soft=False)
                reader = ray.remote(read_crash_report).options(num_cpus=0, scheduling_strategy=there, max_retries=0)
                crash_report = ray.get(reader.remote(slot.recorder_folder), timeout=30)
        if "OutOfMemory" in type(error).__name__:
            reason = "out of memory"
        elif isinstance(error, RayTaskError) or slot.recorder_folder is None:
            reason = _last_line(error)
        else:
            reason = ""  # Ray knows only that the process is gone.
        return WorkerCrash(crash_report, reason)

    def call(self, worker: int, method: str, *arguments: Any) -> Any:
        return self.results([worker], [self._send(worker, method, *arguments)])[0]

    def results(self, workers: list[int], handles: list[Any]) -> list[Any]:
        """Waits for calls to these workers.

        A member's GroupFailure is raised again. After any other error, the workers that live drop their job, the dead
        ones are removed, and WorkerLost is raised.
        """
        try:
            return ray.get(handles)
        except RayError as error:
            if isinstance(cause := getattr(error, "cause", None), GroupFailure):
                raise GroupFailure(*cause.args) from None
            for worker in workers:
                try:
                    ray.get(self._send(worker, "drop_job"))
                except RayError:
                    self._remove_dead_actor(worker, error)
            raise WorkerLost(_last_line(error)) from None

    def abandon(self) -> None:
        for number in [number for number, slot in self.slots.items() if slot.recorder_folder and slot.pending]:
            ray.kill(self.slots.pop(number).handle)

    def close(self) -> None:
        while self.slots:
            ray.kill(self.slots.popitem()[1].handle)


class ActorGroup:
    """The pool's idle actors as the `WorkerGroup` of one distributed job."""

    def __init__(self, pool: ActorPool, target: str, design: Design) -> None:
        self.pool, self.workers = pool, pool.idle()
        self.size = len(self.workers)
        self.everyone("join", target, design)

    def everyone(self, method: str, *arguments: Any) -> list[Any]:
        """Calls a `Worker` method on every member, and waits for all the results."""
        return self.get([self.pool._send(worker, method, *arguments) for worker in self.workers])

    def call(self, member: int, method: str, *arguments: Any, returns: int = 1) -> Any:
        handle = self.pool.slots[self.workers[member]].handle
        return handle.member_call.options(num_returns=returns).remote(method, *arguments)

    def get(self, handles: list[Any]) -> list[Any]:
        return self.pool.results(self.workers, handles)
