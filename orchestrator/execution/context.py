"""What all the parts of a run's execution share, and the choice of where its work runs.

An explicit number of workers, or a cluster, means actors from the start. With workers=auto the work begins at once
without Ray, which takes seconds to start: in a child process for a function model or a timeout, and otherwise in the
driver. Once the work proves long enough, Ray starts in the background and its actors take over (`hand_over`).
"""

import itertools
import sys
from collections import defaultdict
from contextlib import ExitStack
from typing import TYPE_CHECKING

from engines.fallback import Tier
from orchestrator.common.progress import Progress
from orchestrator.execution.cpus import available_cpus
from orchestrator.execution.hand_over import HandOver
from orchestrator.execution.machinery import machinery
from orchestrator.execution.pool import InProcess, Pool, SingleWorker
from orchestrator.execution.shared_files import SharedFileWatch
from orchestrator.execution.worker import Worker
from orchestrator.execution.worker_setup import Setup
from orchestrator.experiment.experiment import Experiment
from orchestrator.store.folder import Folder
from orchestrator.store.writer import TIER, Writer

if TYPE_CHECKING:  # Importing Ray is slow, and most runs do without it.
    from orchestrator.execution.ray.actor_pool import ActorPool
    from orchestrator.execution.ray.shipping import Shipment

# Ray repays its start if one worker would need longer than this. Actors take over some three seconds after it begins,
# and the driver loses more by it than a child does: it stops work to connect, and the actors must load compiled code.
WORTH_RAY_SECONDS = 5.0
DRIVER_FACTOR = 1.6


def stored_tier(folder: Folder) -> Tier:
    """The fastest tier in which the audit of this folder's run has found no difference."""
    return Tier(max((entry.get(TIER, 0) for entry in folder.entries), default=0))


class RunContext:
    """The experiment, where its results go, and the workers. `pool` and `tier` may change while it runs.

    `needs_actors` says whether actors must run all the work. `tier` is the fastest kind of code that the audit still
    allows. `shareable_seconds` has the time of each engine's finished plans that several workers could have shared.
    """

    def __init__(
        self, experiment: Experiment, writer: Writer, reporter: Progress, worker: Worker, stack: ExitStack
    ) -> None:
        self.experiment, self.writer, self.reporter = experiment, writer, reporter
        self.pool: Pool = InProcess(worker)
        self.shared_files = SharedFileWatch(experiment.start_folder)
        self.tier = stored_tier(Folder(writer.path))
        if self.tier is not Tier.LANES:
            reporter.note("The audit found a difference earlier in this run, so it goes on without that fast path.")
        self.shareable_seconds: dict[str, float] = defaultdict(float)
        config = experiment.config
        self.cpus = available_cpus() if config.cluster == "local" else sys.maxsize
        self._is_auto = config.workers == "auto" and config.cluster == "local"
        self.needs_actors = not self._is_auto and config.workers != 0
        self._needs_child = self._is_auto and bool(config.timeout or experiment.model.kind == "function")
        self._actors_wanted = 0  # for a hand-over
        self._numbers = itertools.count(1)  # of workers; the driver is 0
        self._stack = stack
        self._machinery = stack.enter_context(machinery())
        stack.callback(self._machinery.finish_stage)

    def _setup(self) -> Setup:
        experiment, config = self.experiment, self.experiment.config
        start_folder = str(experiment.start_folder)
        search_path = [*filter(None, sys.path), start_folder] if config.cluster == "local" else []
        return Setup(experiment.source.portable(), start_folder, config.compile, config.timeout, search_path)

    def start_child(self) -> None:
        """Replaces the in-process pool with a child process, if the run needs one."""
        if not (self._needs_child and isinstance(self.pool, InProcess)):
            return
        from orchestrator.execution.child_pool import ChildPool

        self.pool = pool = ChildPool(self._setup(), self.experiment.source.dumps, self._numbers)
        self._machinery.endings.callback(pool.close)
        self._stack.callback(pool.retire)
        pool.await_start()

    def start_actors(self, most: int) -> None:
        """Replaces the in-process pool with actors, and waits for them. A cluster gets no more than `most`."""
        if not isinstance(self.pool, InProcess):
            return
        config, setup = self.experiment.config, self._setup()
        size = None if config.workers == "auto" else config.workers  # Without one, the pool follows the cluster's.
        shipment = None
        if config.cluster != "local":
            from orchestrator.execution.ray.shipping import pack

            shipment = pack([self.experiment.start_folder, *setup.source.folders])
        self._machinery.ray(config.cluster).connect(size or 1)
        self.pool = pool = self._actor_pool(setup, shipment, size, most)
        pool.await_start(everyone=shipment is None)

    def _actor_pool(self, setup: Setup, shipment: "Shipment | None", size: int | None, most: int) -> "ActorPool":
        from orchestrator.execution.ray.actor_pool import ActorPool

        is_private = self._machinery.ray(self.experiment.config.cluster).is_private
        dumps = self.experiment.source.dumps
        pool = ActorPool(setup, shipment, dumps, size, most, self.reporter, is_private, self._numbers)
        self._stack.callback(pool.close)
        return pool

    @property
    def may_hand_over(self) -> bool:
        """Whether Ray could be started to take over the work, and has not been."""
        return self._is_auto and self.cpus > 1 and not isinstance(self.pool, HandOver)

    @property
    def actor_pool(self) -> "ActorPool | None":
        """The actors, if the work is theirs by now."""
        if isinstance(self.pool, HandOver):
            return self.pool.actor_pool if self.pool.has_taken_over else None
        return self.pool if self.needs_actors else None  # type: ignore[return-value]

    def is_first_worker(self, worker: int) -> bool:
        """Whether this is the worker that a run begins with alone, or one that has replaced it after a crash."""
        pool = self.pool.first if isinstance(self.pool, HandOver) else self.pool
        return self.experiment.config.workers == 1 or (isinstance(pool, SingleWorker) and pool.has(worker))

    def consider_actors(self, seconds_left: float, most: int) -> None:
        """Starts Ray in the background if this much work repays it. `most` is how many actors the work could use."""
        threshold = WORTH_RAY_SECONDS * (1 if self._needs_child else DRIVER_FACTOR)
        if not self._is_auto or most < 2 or seconds_left <= threshold:
            return
        self._actors_wanted = max(self._actors_wanted, min(self.cpus, most))
        if isinstance(self.pool, HandOver) and self.pool.actor_pool:
            self.pool.actor_pool.size = self._actors_wanted
        if not self.may_hand_over:
            return
        if obstacle := self.shared_files.obstacle():
            self.reporter.note(obstacle)
        else:
            assert isinstance(self.pool, SingleWorker)
            self.pool = HandOver(self.pool, self._poll_ray, self.reporter)

    def _poll_ray(self) -> "ActorPool | None":
        """The pool of actors that will take over, once Ray is up."""
        if not self._machinery.ray("local").poll(self._actors_wanted):
            return None
        return self._actor_pool(self._setup(), None, self._actors_wanted, self._actors_wanted)
