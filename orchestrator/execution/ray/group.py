"""Actors as the `WorkerGroup` of one distributed job: the driver's side, and each member's.

In an exchange the members send their parcels straight to each other, so the driver's work is the same for each member
however many parcels there are:

1. The driver tells every member to `send`. Each calls `deliver` on those that it has a parcel for, and returns a
   receipt: a reference that resolves once all those calls have.
2. The driver waits for the receipts.
3. It tells every member to `receive` what has been delivered.

The driver does not call each member for these steps. It calls the first of every few, which relays the call to its
section and gathers the replies. So a relay's extra work does not grow with the group either.

An actor runs one call at a time, so two members that waited for each other would deadlock. Only the driver ever waits,
and only for Ray's references, which fail if a member or its node dies.
"""

import pickle
import uuid
from typing import TYPE_CHECKING, Any, Protocol

import ray

from engines.interface import Design

if TYPE_CHECKING:
    from orchestrator.execution.worker import Worker

MAX_INLINE_BYTES = 16_000  # Larger arguments for all the members are stored once, and not copied into each call.
SECTION_SIZE = 8  # the members that one relay serves
MAX_DIRECT_SIZE = 2  # In a group this small, a relay would only add delay.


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
        self._peers: dict[int, Any] = {}

    def leave(self) -> None:
        """Frees the parcels of an unfinished exchange, and refuses parcels and relayed calls that are still to come."""
        self._group_id = ""
        self._inbox: dict[int, Any] = {}  # by sender

    def call(self, method: str, *arguments: Any) -> Any:
        """Calls a method of this member's partition."""
        return self.worker.member_call(method, *arguments)

    def call_worker(self, method: str) -> Any:
        """Calls a method of the `Worker` itself."""
        return getattr(self.worker, method)()

    def relay(self, group_id: str, section: range, gather: str, *call: Any) -> Any:
        """Starts a call on each member of a section. Gives a reference to what `gather` makes of their replies."""
        replies = [self._peer(rank).member_call.remote("relayed", group_id, *call) for rank in section]
        return self._peer(self._rank).member_call.remote(gather, *replies)

    def relayed(self, group_id: str, method: str, *arguments: Any) -> Any:
        """Makes a relayed call, unless it is a late one from a group that has broken up."""
        return getattr(self, method)(*arguments) if group_id == self._group_id else None

    def gather_replies(self, *replies: Any) -> list[Any]:
        return list(replies)

    def gather_receipts(self, *receipts: Any) -> list[Any]:
        """One receipt for a whole section."""
        return [self._joined([receipt for receipt in receipts if receipt is not None])]

    def send(self, method: str, arguments: bytes) -> Any:
        """Sends the parcels that a method of the partition returns. Gives the receipt, or None if there were none."""
        parcels = self.call(method, *pickle.loads(arguments))
        deliveries = [
            self._peer(rank).member_call.remote("deliver", self._group_id, self._rank, parcel)
            for rank, parcel in parcels.items()
        ]
        return self._joined(deliveries)

    def _joined(self, references: list[Any]) -> Any:
        """A reference that resolves once all of these have, or None if there are none."""
        if len(references) > 1:
            return self._peer(self._rank).member_call.remote("confirm", *references)
        return references[0] if references else None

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


class Actors(Protocol):
    """What a group needs of `ActorPool`."""

    slots: dict[int, Any]

    def idle(self) -> list[int]: ...

    def has(self, worker: int) -> bool: ...

    def start_call(self, worker: int, method: str, *arguments: Any) -> Any: ...

    def results(self, workers: list[int], handles: list[Any]) -> list[Any]: ...


class ActorGroup:
    """The driver's side of a group, made of these `workers` of the pool, or else of all its idle ones."""

    def __init__(self, pool: Actors, target: str, design: Design, workers: list[int] | None = None) -> None:
        self.pool = pool
        self.workers = workers or pool.idle()
        self.size = len(self.workers)
        self._handles = [pool.slots[worker].handle for worker in self.workers]
        self.form(target, design)

    def form(self, target: str, design: Design) -> None:
        """Gives each member a new partition of `design`, and the others' addresses. It leaves any earlier group."""
        self._group_id = ""  # until the members can reach each other, and again after a failure
        self.everyone("join", target, design)
        # Were the handles passed as they are, Ray would have the driver track each one in every member.
        addresses = ray.put([pickle.dumps(handle) for handle in self._handles])
        group_id = uuid.uuid4().hex
        self.get([self._start(rank, "enter", group_id, rank, addresses) for rank in range(self.size)])
        self._group_id = group_id

    def everyone(self, method: str, *arguments: Any) -> list[Any]:
        """Calls a `Worker` method on every member, and waits for all the results."""
        if self._group_id and not arguments:  # Arguments may hold the model's objects, which only the pool can pickle.
            return self._broadcast("gather_replies", "call_worker", method)
        return self.get([self.pool.start_call(worker, method, *arguments) for worker in self.workers])

    def _start(self, member: int, method: str, *arguments: Any) -> Any:
        """Starts a call of a `GroupMember` method."""
        return self._handles[member].member_call.remote(method, *arguments)

    def _broadcast(self, gather: str, *call: Any) -> list[Any]:
        """Calls a `GroupMember` method on every member, and waits. Relays pass on what `gather` makes of replies."""
        ranks = range(self.size)
        if self.size <= MAX_DIRECT_SIZE:
            return self.get([self._start(rank, *call) for rank in ranks])
        sections = [ranks[first : first + SECTION_SIZE] for first in ranks[::SECTION_SIZE]]
        gathered = self.get([self._start(each[0], "relay", self._group_id, each, gather, *call) for each in sections])
        return [reply for replies in self.get(gathered) for reply in replies]

    def call(self, member: int, method: str, *arguments: Any, returns: int = 1) -> Any:
        if returns == 1:
            return self._start(member, "call", method, *arguments)
        return self._handles[member].member_call.options(num_returns=returns).remote("call", method, *arguments)

    def get(self, handles: list[Any]) -> list[Any]:
        try:
            return self.pool.results(self.workers, handles)
        except Exception:
            self._group_id = ""
            for rank, worker in enumerate(self.workers):
                if self.pool.has(worker):
                    self._start(rank, "leave")
            raise

    def exchange(self, send: str, receive: str, *arguments: Any) -> list[Any]:
        if not self._group_id:
            raise RuntimeError("A group cannot be used again after one of its calls has failed.")
        packed = pickle.dumps(arguments)
        shared = ray.put(packed) if len(packed) > MAX_INLINE_BYTES else packed
        receipts = self._broadcast("gather_receipts", "send", send, shared)
        self.get([receipt for receipt in receipts if receipt is not None])
        return self._broadcast("gather_replies", "receive", receive)
