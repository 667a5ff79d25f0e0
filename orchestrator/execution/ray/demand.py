"""How many actors a run asks of a cluster.

An autoscaler adds nodes for actors that wait for a CPU, so a run shows demand by asking for more actors than fit. Such
demand is the run's own, and it ends with the driver however that ends. Ray's `request_resources` is neither: it is one
value for the whole cluster, so it would replace another job's request, and it would outlast a driver that is killed.
"""

from orchestrator.execution.pool import WorkLeft

# A node takes a while to come, so no more CPUs are asked for than would each have this much work.
WORTH_CPU_SECONDS = 30.0
LEAST_STEP = 32  # A cluster is asked to double at most, or to grow by this many CPUs.
HOLD_SECONDS = 3.0


class Demand:
    """The number of actors that the work calls for. `size` is the number that the user chose, if any.

    It rises at once, but falls only to the most that was needed during the last `HOLD_SECONDS` or so. The work of a
    search runs out many times a second, and actors are slow to start again.
    """

    def __init__(self, size: int | None) -> None:
        self.size = size
        self._wanted = 1
        self._peak = 1  # since `_period_began`
        self._period_began = float("-inf")

    def update(self, now: float, cpus: int, work: WorkLeft) -> int:
        """The number of actors to have at the time `now`, on a cluster that has `cpus` in all."""
        worthwhile = min(work.seconds / WORTH_CPU_SECONDS, work.pieces, cpus + max(cpus, LEAST_STEP))
        needed = self.size or max(cpus, int(worthwhile))
        needed = max(1, min(needed, work.usable))
        self._peak = max(self._peak, needed)
        self._wanted = max(self._wanted, needed)
        if now - self._period_began > HOLD_SECONDS:
            self._wanted = self._peak
            self._peak = needed
            self._period_began = now
        return self._wanted
