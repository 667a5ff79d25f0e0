"""Weighs the time that clones save against what their forks cost. It decides how designs run, never their results."""

import time
from dataclasses import dataclass

# Only the parent's share of a fork can be timed. The copy's page faults and its exit make the whole this much larger.
WHOLE_FORK_FACTOR = 4
TOLERATED_SHARE = 0.01  # Forks may waste this much of the time, since they keep replications apart.
RETRIAL_FACTOR = 16  # by which the replications between trials grow


@dataclass
class Ledger:
    """How forking has paid for one group of designs."""

    gain: float = 0.0  # in seconds
    n_losses: int = 0
    n_to_replay: int = 0  # replications, before forking is tried again

    def add(self, gain: float) -> None:
        """Enters one forked replication."""
        self.gain += gain
        if self.gain < 0:
            self.n_losses += 1
            self.n_to_replay = RETRIAL_FACTOR ** min(self.n_losses, 8)


def net_gain(saved_seconds: float, forking_seconds: float, clock_seconds: float) -> float:
    """What some forks gained, from the time that they saved, their parent's processor time, and how long they ran."""
    return saved_seconds + TOLERATED_SHARE * clock_seconds - WHOLE_FORK_FACTOR * forking_seconds


class Stopwatch:
    """Processor time, which other programs cannot lengthen; or time on the clock, if this process has waited."""

    def __init__(self) -> None:
        self._waits, self._clock, self._processor = self._count_waits(), time.perf_counter(), time.process_time()

    @staticmethod
    def _count_waits() -> int:
        import resource  # Where there is no fork, there is no such module.

        return resource.getrusage(resource.RUSAGE_SELF).ru_nvcsw

    def seconds(self) -> float:
        """Since it was made."""
        if self._count_waits() > self._waits:
            return time.perf_counter() - self._clock
        return time.process_time() - self._processor
