"""Watches a function model's variables between replications, to aim the check at those that may be tainted.

A variable that is only sometimes left changed taints few replications, which a blind sample would miss.
"""

import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from engines.interface import Design
from engines.modelling.model import Model
from engines.runtime.functions import state_of
from engines.runtime.model_state import StateSnapshot

FREE_SECONDS, TIME_SHARE = 0.05, 0.005
MAX_SUSPECTS, MIN_GROWTHS = 4, 3


class StateWatch:
    """Compares the variables with their snapshot as replications begin.

    It may spend FREE_SECONDS at once, and beyond that TIME_SHARE of the time: each look puts off the next in proportion
    to what it cost.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self._designs: Sequence[Design] = ()
        self._suspects: list[tuple[int, int]] = []
        self._latest: tuple[int, StateSnapshot] | None = None  # by point
        self._changed: list[str] = []
        self._sizes: dict[str, int] = {}
        self._growths: Counter[str] = Counter()
        self._has_shrunk: set[str] = set()
        self._due = time.perf_counter() - FREE_SECONDS / TIME_SHARE

    def follow(self, model: Model, designs: Sequence[Design]) -> None:
        """Begins a shard of this version of the model. With no designs, nothing is watched."""
        self.model, self._designs, self._suspects = model, designs, []
        self._latest = None

    def begin(self, point: int, replication: int) -> None:
        """Looks at the variables, as often as its share of the time allows."""
        if (now := time.perf_counter()) < self._due or not self._designs:
            return
        with suppress(Exception):  # Constants that cannot be set fail the replication.
            self._look(point, replication)
        self._due = max(self._due, now - FREE_SECONDS / TIME_SHARE) + (time.perf_counter() - now) / TIME_SHARE

    def _snapshot_at(self, point: int) -> StateSnapshot:
        """That of the point's variant, which is kept, since finding it can cost more than a brief replication."""
        if self._latest is None or self._latest[0] != point:
            design = next(design for design in self._designs if design.point == point)
            self._latest = point, state_of(self.model.variant(design.params)[0]).snapshot
        return self._latest[1]

    def _look(self, point: int, replication: int) -> None:
        snapshot = self._snapshot_at(point)
        changed = snapshot.changed()
        if set(changed) - set(self._changed) and len(self._suspects) < MAX_SUSPECTS:
            self._suspects.append((point, replication))
        self._changed = changed
        for name, size in snapshot.sizes(changed).items():
            earlier = self._sizes.get(name, size)
            self._growths[name] += int(size > earlier)
            if size < earlier:
                self._has_shrunk.add(name)
            self._sizes[name] = size

    def suspects(self) -> list[tuple[int, int]]:
        """The points and numbers of this shard's replications that began just after a variable changed."""
        return self._suspects

    def growing(self) -> list[str]:
        """The lists, sets and mappings that have only ever grown."""
        return [name for name, count in self._growths.items() if count >= MIN_GROWTHS and name not in self._has_shrunk]
