"""Passes a run's work from where it began, the child process or the driver, to Ray's actors.

The first worker goes on while Ray and the actors start. Once an actor is ready, the first worker gets no more shards,
and retires when it has finished the one that it has. If Ray or its actors cannot start, it does all the work.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from orchestrator.common.progress import Progress
from orchestrator.execution.pool import POLL_SECONDS, Pool, SingleWorker, WorkerCrash
from orchestrator.execution.shards import Outcome, Shard

if TYPE_CHECKING:  # Importing Ray is slow, and most runs do without it.
    from orchestrator.execution.ray.actor_pool import ActorPool

SHORT_POLL_SECONDS = 0.02  # while there are two things to wait for


class HandOver(Pool):
    """The first pool and the actors as one, in which no more workers are busy than there are to be actors.

    `poll_ray` is asked again and again. It gives None until Ray is up and then the actors' pool, or it raises.
    """

    def __init__(self, first: SingleWorker, poll_ray: Callable[[], "ActorPool | None"], reporter: Progress) -> None:
        self.first, self.reporter = first, reporter
        self.actor_pool: ActorPool | None = None
        self.has_taken_over = False
        self.has_failed = False
        self._poll_ray = poll_ray

    @property
    def actors(self) -> int:  # type: ignore[override]
        if not (self.actor_pool and self.has_taken_over):
            return self.first.actors
        return min(self.actor_pool.actors + self.first.is_running_shard, self.actor_pool.wanted)

    def _pool_of(self, worker: int) -> Pool:
        return self.first if self.first.has(worker) or not self.actor_pool else self.actor_pool

    def has(self, worker: int) -> bool:
        return self._pool_of(worker).has(worker) and not self.is_retiring(worker)

    def is_retiring(self, worker: int) -> bool:
        return self.has_taken_over and self.first.has(worker)

    def idle(self) -> list[int]:
        if not (self.actor_pool and self.has_taken_over):
            return self.first.idle()
        idle = self.actor_pool.idle()
        busy = self.actor_pool.actors - len(idle) + self.first.is_running_shard
        return idle[: max(self.actor_pool.wanted - busy, 0)]

    def submit(self, worker: int, shard: Shard) -> None:
        self._pool_of(worker).submit(worker, shard)

    def call(self, worker: int, method: str, *arguments: Any) -> Any:
        return self._pool_of(worker).call(worker, method, *arguments)

    def wait(self, seconds: float = POLL_SECONDS) -> list[tuple[int, Outcome | WorkerCrash]]:
        if not (self.has_taken_over or self.has_failed):
            self._advance_start()
        if not (self.actor_pool and self.has_taken_over):
            return self.first.wait(seconds if self.has_failed else SHORT_POLL_SECONDS)
        if not self.first.is_running_shard:
            self.first.retire()
            return self.actor_pool.wait(seconds)
        replies = self.actor_pool.wait(SHORT_POLL_SECONDS)
        has_waited = replies or len(self.actor_pool.idle()) < len(self.actor_pool.slots)
        return replies + self.first.wait(0 if has_waited else SHORT_POLL_SECONDS)

    def _advance_start(self) -> None:
        """Looks whether Ray is up, and then whether an actor is."""
        try:
            self.actor_pool = self.actor_pool or self._poll_ray()
            if self.actor_pool:
                self.actor_pool.wait(0)
                self.has_taken_over = self.actor_pool.actors > 0
        except Exception as error:  # Whatever went wrong with Ray, the first worker can do without it.
            self.has_failed = True
            if self.actor_pool:
                with suppress(Exception):
                    self.actor_pool.close()
                self.actor_pool = None
            cause = str(error).partition(" Use workers=0")[0].partition(" Every node needs")[0]
            self.reporter.note(f"The run goes on in one process. {cause}")

    def abandon(self) -> None:
        self.first.abandon()
        if self.actor_pool:
            self.actor_pool.abandon()
