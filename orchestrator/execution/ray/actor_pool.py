"""A pool of Ray actors that replaces those that die, and on a cluster grows and shrinks with the work.

Ray neither restarts actors nor retries their calls here. The pool finds out why an actor died (`diagnosis`), reports
that, and starts a new actor under a new number; what to run again is the caller's decision. On a cluster, some of its
actors may be waiting for a CPU, which is how an autoscaler learns of the work (`demand`).
"""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import ray
from ray.exceptions import RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from orchestrator.common.hash_seed import HASH_SEED
from orchestrator.common.progress import Progress
from orchestrator.config.packaged import PRODUCT
from orchestrator.errors import ExperimentError, RunStopped
from orchestrator.execution.crash_record import CrashReport
from orchestrator.execution.pool import (
    LOW_MEMORY,
    MEMORY_ADVICE,
    NODE_LOST,
    OUT_OF_MEMORY,
    POLL_SECONDS,
    NodeLost,
    Pool,
    WorkerCrash,
    WorkerLost,
    WorkLeft,
    packed_arguments,
    packed_shard,
)
from orchestrator.execution.ray.actor import Actor
from orchestrator.execution.ray.demand import Demand
from orchestrator.execution.ray.diagnosis import Diagnosis, last_line
from orchestrator.execution.ray.shipping import Shipment
from orchestrator.execution.shards import GroupFailure, Outcome, Shard
from orchestrator.execution.worker_setup import Setup

RECOUNT_SECONDS, PENDING_SECONDS = 2.0, 30.0
MAX_FAILED_STARTS = 3
# Any worker can answer these methods of `Worker`, so a call whose node is lost is made again on another.
# `time_simpy` is not among them, since its two sides must be timed on one machine.
MOVABLE_CALLS = frozenset({"check_fresh", "has_changed_state", "failure_on_stock", "timed_sample"})


@dataclass
class Slot:
    """One actor, which is waiting for a CPU, starting, busy or idle."""

    handle: Any
    node_reply: Any  # its first call, which gives its node
    pending: Any  # the call that it is busy with
    dead_before: set[str]  # the nodes that were dead when it was asked for
    recorder_folder: str | None = None  # known once it has started
    node: str = ""
    is_node_lost: bool = False


def _start_failure(reason: str) -> ExperimentError:
    """The error for actors that cannot start. Only a fault of the installation is bad input."""
    if reason == OUT_OF_MEMORY:
        return RunStopped(f"A worker ran out of memory while it started. {MEMORY_ADVICE}")
    if "ModuleNotFound" in reason or "ImportError" in reason:
        return ExperimentError(
            f"A worker could not start: {reason}. Every node needs {PRODUCT} and the model's packages, in the same "
            "versions of Python and Ray."
        )
    cause = reason.rstrip(".") or "it crashed or was killed"
    return RunStopped(f"A worker died while it started ({cause}). Its node may be out of memory. {MEMORY_ADVICE}")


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
        """`size` is the number of actors, or None to follow the cluster and the work, which can use `most` at first."""
        self.dumps, self.size, self.reporter = dumps, size, reporter
        self.wanted = 0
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
        self._actor_class = ray.remote(Actor).options(**self._options)
        self._numbers, self._failed_starts = numbers, 0
        self._demand = Demand(size) if shipment else None
        self._work = WorkLeft(usable=most, pieces=0, seconds=0.0)
        self._memory_limit: int | None = None  # the number of actors for which there proved to be memory
        self._cpus, self._counted = 0, float("-inf")
        self._dead_nodes: set[str] = set()
        self._last_ready = time.monotonic()
        self._diagnoses: dict[int, Diagnosis] = {}  # of actors that died in a shard or while starting
        self._replies: dict[int, Outcome | WorkerCrash] = {}  # those that `wait` has yet to give

    @property
    def actors(self) -> int:  # type: ignore[override]
        return sum(slot.recorder_folder is not None for slot in self.slots.values())

    def expect(self, work: WorkLeft) -> None:
        self._work = work

    def _resize(self) -> None:
        """Starts or releases actors until there are as many as wanted."""
        now = time.monotonic()
        if self._demand and now - self._counted > RECOUNT_SECONDS:
            self._count_nodes()
            self._give_up_nodes(self._dead_nodes)
        self.wanted = self._demand.update(now, self._cpus, self._work) if self._demand else self.size or 1
        self.wanted = min(self.wanted, self._memory_limit or self.wanted)
        while len(self.slots) < self.wanted:
            handle = self._actor_class.remote()
            slot = Slot(handle, handle.node_id.remote(), handle.start.remote(*self._start_arguments), self._dead_nodes)
            self.slots[next(self._numbers)] = slot
        if len(self.slots) > self.wanted:
            self._release(len(self.slots) - self.wanted)
        self._explain_waiting(now)

    def _count_nodes(self) -> None:
        nodes = ray.nodes()
        self._cpus = int(sum(node["Resources"].get("CPU", 0) for node in nodes if node["Alive"]))
        self._dead_nodes = {node["NodeID"] for node in nodes if not node["Alive"]}
        self._counted = time.monotonic()

    def _release(self, count: int) -> None:
        """Ends up to `count` actors without work: the newest first, and those that have not started before others."""
        unstarted = [number for number, slot in self.slots.items() if slot.recorder_folder is None]
        for number in [*self.idle(), *unstarted][-count:]:
            ray.kill(self.slots.pop(number).handle)

    def _explain_waiting(self, now: float) -> None:
        if self.actors:
            self._last_ready = now
        elif self._demand and not self._cpus:
            self.reporter.note(
                "The Ray cluster has no node with a CPU. Waiting for one to join; Ctrl-C stops, and keeps the results."
            )
        elif now - self._last_ready > PENDING_SECONDS:
            self.reporter.note("Waiting for a free CPU on the Ray cluster; `ray status` shows what holds them.")

    def _give_up_nodes(self, nodes: set[str]) -> None:
        """Ends the actors on lost nodes. A busy one keeps its slot until its call has failed."""
        for number, slot in list(self.slots.items()):
            if slot.node in nodes and not slot.is_node_lost:
                slot.is_node_lost = True
                ray.kill(slot.handle)
                if slot.pending is None:
                    del self.slots[number]

    def await_start(self, everyone: bool) -> None:
        """Waits for one actor, and briefly for the others unless they are all sure to come."""
        deadline = float("inf")
        while self.actors < max(self.wanted, 1):
            self._poll(POLL_SECONDS)
            if self.actors and not everyone:
                deadline = min(deadline, time.monotonic() + 2)
            if self.actors and time.monotonic() > deadline:
                return

    def has(self, worker: int) -> bool:
        return worker in self.slots

    def idle(self) -> list[int]:
        return [number for number, slot in self.slots.items() if slot.pending is None and number not in self._replies]

    def start_call(self, worker: int, method: str, *arguments: Any) -> Any:
        """Starts a call of a `Worker` method, and returns Ray's reference to its result."""
        if worker not in self.slots:  # It was given up with its node, after the caller had chosen it.
            raise NodeLost(NODE_LOST)
        return self.slots[worker].handle.call.remote(method, packed_arguments(self.dumps, arguments))

    def submit(self, worker: int, shard: Shard) -> None:
        try:
            pending = self.start_call(worker, "run_packed", *packed_shard(shard))
        except NodeLost:
            self._replies[worker] = WorkerCrash(CrashReport(), NODE_LOST)
        else:
            self.slots[worker].pending = pending

    def wait(self, seconds: float = POLL_SECONDS) -> list[tuple[int, Outcome | WorkerCrash]]:
        self._poll(0 if self._replies else seconds)
        replies, self._replies = self._replies, {}
        return list(replies.items())

    def _poll(self, seconds: float) -> None:
        """Waits up to `seconds` for a call to finish, and keeps the replies for `wait`."""
        self._resize()
        busy = {slot.pending: number for number, slot in self.slots.items() if slot.pending is not None}
        if busy and ray.wait(list(busy), timeout=seconds)[0]:
            for call in ray.wait(list(busy), num_returns=len(busy), timeout=0)[0]:
                self._collect(busy[call])
        for number, diagnosis in list(self._diagnoses.items()):
            if crash := diagnosis.poll(0 if busy else seconds):
                del self._diagnoses[number]
                self._act_on(diagnosis, crash)
                if diagnosis.folder:
                    self._replies[number] = crash
                elif crash.reason != NODE_LOST:
                    self._count_failed_start(crash.reason)

    def _collect(self, number: int) -> None:
        """Takes the result of an actor's finished call, which was a shard or its start."""
        slot = self.slots[number]
        pending, slot.pending = slot.pending, None
        try:
            reply = ray.get(pending)
        except RayError as error:
            self._diagnoses[number] = self._remove_dead_actor(number, error)
            return
        if slot.recorder_folder is not None:
            self._replies[number] = reply
            if slot.is_node_lost:
                del self.slots[number]
            return
        slot.recorder_folder, slot.node, host, problem = reply
        if problem and LOW_MEMORY.search(problem):
            raise _start_failure(OUT_OF_MEMORY)
        if problem:
            raise ExperimentError(f"The worker on {host} could not load the model. {problem}")
        self._failed_starts = 0

    def _count_failed_start(self, reason: str) -> None:
        """Stops the run if actors keep dying as they start, unless fewer of them would fit in memory."""
        self._failed_starts += 1
        if self._failed_starts < MAX_FAILED_STARTS + len(self.slots) and "ModuleNotFound" not in reason:
            return
        if reason != OUT_OF_MEMORY or not self.actors:
            raise _start_failure(reason)
        self._memory_limit, self._failed_starts = self.actors, 0
        self.reporter.note(f"There is no memory for more workers, so the run goes on with {self.actors}.")

    def _remove_dead_actor(self, number: int, error: BaseException) -> Diagnosis:
        """Ends an actor whose call failed, and begins to find out why."""
        slot = self.slots.pop(number)
        if not slot.node:
            with suppress(RayError):
                slot.node = ray.get(slot.node_reply, timeout=0)
        if not slot.node and self._demand:  # It died too soon to say where it was, so any node's loss explains that.
            self._count_nodes()
            slot.is_node_lost = bool(self._dead_nodes - slot.dead_before)
        ray.kill(slot.handle)
        return Diagnosis(error, slot.node, slot.recorder_folder, slot.is_node_lost)

    def _act_on(self, diagnosis: Diagnosis, crash: WorkerCrash) -> None:
        """Tells the user of a death that was not the actor's own doing. A lost node's other actors go too."""
        if crash.reason == NODE_LOST:
            self.reporter.note("A worker died with its node. That counts against no replication; the work is redone.")
            self._give_up_nodes({diagnosis.node} - {""})
        elif crash.reason == OUT_OF_MEMORY and diagnosis.folder:
            self.reporter.note(f"A worker's node ran out of memory. {MEMORY_ADVICE}")

    def call(self, worker: int, method: str, *arguments: Any) -> Any:
        while True:
            try:
                return self.results([worker], [self.start_call(worker, method, *arguments)])[0]
            except NodeLost:
                if method not in MOVABLE_CALLS:
                    raise
            worker = self._await_free_actor()

    def _await_free_actor(self) -> int:
        """Waits for an actor that has no call to answer."""
        while not (free := [number for number, slot in self.slots.items() if slot.pending is None]):
            self._poll(POLL_SECONDS)
        return free[0]

    def results(self, workers: list[int], handles: list[Any]) -> list[Any]:
        """Waits for calls to these workers.

        A member's GroupFailure is raised again. After any other error, the workers that live drop their job, the dead
        ones are removed, and WorkerLost is raised: as NodeLost if any of them died with its node.
        """
        try:
            return ray.get(handles)
        except RayError as error:
            if isinstance(cause := getattr(error, "cause", None), GroupFailure):
                raise GroupFailure(*cause.args) from None
            raise self._recover(workers, error) from None

    def _recover(self, workers: list[int], error: RayError) -> WorkerLost:
        """Finds which of these workers have died, and why. Returns the exception that says so."""
        diagnoses = []
        for worker in filter(self.has, workers):
            try:
                ray.get(self.start_call(worker, "drop_job"))
            except RayError as own_error:
                diagnoses.append(self._remove_dead_actor(worker, own_error))
        reasons = []
        for diagnosis in diagnoses:
            while not (crash := diagnosis.poll(POLL_SECONDS)):
                pass
            self._act_on(diagnosis, crash)
            reasons.append(crash.reason)
        return NodeLost(NODE_LOST) if NODE_LOST in reasons else WorkerLost(last_line(error))

    def abandon(self) -> None:
        self._replies.clear()
        self._diagnoses.clear()
        for number in [number for number, slot in self.slots.items() if slot.recorder_folder and slot.pending]:
            ray.kill(self.slots.pop(number).handle)

    def close(self) -> None:
        """Ends every actor. Those that wait for a CPU go first, or they would start on the CPUs that come free."""
        while self.slots:
            ray.kill(self.slots.popitem()[1].handle)
