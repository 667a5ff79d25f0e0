"""Actors as the `WorkerGroup` of one distributed job: the driver's side, and each member's.

In an exchange the members send their parcels straight to each other, so the driver's work is the same for each member
however many parcels there are:

1. The driver tells every member to `send`. Each calls `deliver` on those that it has a parcel for, and returns a
   receipt: a reference that resolves once all those calls have.
2. The driver waits for the receipts.
3. It tells every member to `receive` what has been delivered.

An actor runs one call at a time, so two members that waited for each other would deadlock. Only the driver ever waits,
and only for Ray's references, which fail if a member or its node dies.
"""

import pickle
import uuid
from typing import TYPE_CHECKING, Any

import ray

from engines.interface import Design

if TYPE_CHECKING:
    from orchestrator.execution.ray.actor_pool import ActorPool
    from orchestrator.execution.worker import Worker

MAX_INLINE_BYTES = 16_000  # Larger arguments for all the members are stored once, and not copied into each call.


class GroupMember:
    """An actor's side of a group. `Actor.member_call` calls these methods by name."""

    def __init__(self, worker: "Worker") -> None:
        self.worker = worker
        self.leave()

    def enter(self, group_id: str, rank: int, addresses: list[bytes]) -> None:
        """Becomes member `rank` of a group. `addresses` has the pickled handle of each member."""
        self.leave()
        self._group_id = group_id
        self._rank = rank
        self._addresses = addresses

    def leave(self) -> None:
        """Frees the parcels of an unfinished exchange, and refuses any that are still on their way."""
        self._group_id = ""
        self._peers: dict[int, Any] = {}
        self._inbox: dict[int, Any] = {}  # by sender

    def call(self, method: str, *arguments: Any) -> Any:
        """Calls a method of this member's partition."""
        return self.worker.member_call(method, *arguments)

    def send(self, method: str, arguments: bytes) -> Any:
        """Sends the parcels that a method of the partition returns. Gives the receipt, or None if there were none."""
        parcels = self.call(method, *pickle.loads(arguments))
        deliveries = [
            self._peer(rank).member_call.remote("deliver", self._group_id, self._rank, parcel)
            for rank, parcel in parcels.items()
        ]
        if len(deliveries) > 1:
            return self._peer(self._rank).member_call.remote("confirm", *deliveries)
        return deliveries[0] if deliveries else None

    def deliver(self, group_id: str, sender: int, parcel: Any) -> None:
        """Keeps another member's parcel, unless it is a late one from a group that has broken up."""
        if group_id == self._group_id:
            self._inbox[sender] = parcel

    def confirm(self, *deliveries: None) -> None:
        """Joins several references into one: Ray runs this once they have all resolved, and fails it if one fails."""

    def receive(self, method: str) -> Any:
        """Hands the parcels to a method of the partition, in an order that does not depend on when they came."""
        parcels = [self._inbox.pop(sender) for sender in sorted(self._inbox)]
        return self.call(method, *parcels)

    def _peer(self, rank: int) -> Any:
        """A member's handle. It is unpickled at first use, since most members write to few others."""
        if rank not in self._peers:
            self._peers[rank] = pickle.loads(self._addresses[rank])
        return self._peers[rank]


class ActorGroup:
    """The driver's side of a group, made of these `workers` of the pool, or else of all its idle ones."""

    def __init__(self, pool: "ActorPool", target: str, design: Design, workers: list[int] | None = None) -> None:
        self.pool = pool
        self.workers = workers or pool.idle()
        self.size = len(self.workers)
        self._handles = [pool.slots[worker].handle for worker in self.workers]
        self.everyone("join", target, design)
        # Were the handles passed as they are, Ray would have the driver track each one in every member.
        addresses = ray.put([pickle.dumps(handle) for handle in self._handles])
        group_id = uuid.uuid4().hex
        self.get([self._start(rank, "enter", group_id, rank, addresses) for rank in range(self.size)])

    def everyone(self, method: str, *arguments: Any) -> list[Any]:
        """Calls a `Worker` method on every member, and waits for all the results."""
        return self.get([self.pool._send(worker, method, *arguments) for worker in self.workers])

    def _start(self, member: int, method: str, *arguments: Any) -> Any:
        """Starts a call of a `GroupMember` method."""
        return self._handles[member].member_call.remote(method, *arguments)

    def call(self, member: int, method: str, *arguments: Any, returns: int = 1) -> Any:
        if returns == 1:
            return self._start(member, "call", method, *arguments)
        return self._handles[member].member_call.options(num_returns=returns).remote("call", method, *arguments)

    def get(self, handles: list[Any]) -> list[Any]:
        try:
            return self.pool.results(self.workers, handles)
        except Exception:
            for rank, worker in enumerate(self.workers):
                if self.pool.has(worker):
                    self._start(rank, "leave")
            raise

    def exchange(self, send: str, receive: str, *arguments: Any) -> list[Any]:
        packed = pickle.dumps(arguments)
        shared = ray.put(packed) if len(packed) > MAX_INLINE_BYTES else packed
        receipts = self.get([self._start(rank, "send", send, shared) for rank in range(self.size)])
        self.get([receipt for receipt in receipts if receipt is not None])
        return self.get([self._start(rank, "receive", receive) for rank in range(self.size)])
