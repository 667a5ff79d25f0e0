"""Takes a tree from its root to its end, level by level, whatever holds its frontier."""

import copy
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from engines.compiler.cache import compiling
from engines.errors import LimitError, ModelError
from engines.harvest import Harvest
from engines.interface import Design, Job, Next
from engines.sampling.steps import never_finishes
from engines.trees.expander import FOREIGN_RANDOMNESS, Expander, global_generators
from engines.trees.ledger import UNLIMITED, Frontier, Ledger, Reading, report_readings
from engines.trees.levels import Levels
from engines.trees.stored import Outgrown, Stored

# A tree that is nearly over at the tolerance is finished, so that a finite one stays exact.
SMALL_REMAINDER, LOOKAHEAD_TRANSITIONS, LOOKAHEAD_DEPTH = 10_000, 1_000_000, 8
TRIAL_STATES, MOST_STORED = 1 << 16, 1 << 23
PATIENCE_SECONDS = 2.0
Probe = Callable[[Design], None]


class Piece(NamedTuple):
    """Part of a frontier. A snapshot is the ledger, followed by these."""

    rows: np.ndarray
    states: list[Any] | None = None  # for an interpreted model, whose rows only number its states


def too_slow(needs: str, design: Design) -> LimitError:
    return LimitError(
        f"{needs}, beyond engine.max_seconds={design.options['max_seconds']:g}. Try a shorter horizon, "
        "engine=merge, engine=split or engine=replicate, or raise engine.max_seconds."
    )


class Expansion(Job):
    def __init__(self, design: Design, ledger: Ledger, frontier: Frontier, probe: Probe | None = None) -> None:
        self.design, self.ledger, self.frontier, self.probe = design, ledger, frontier, probe
        self.horizon = design.last_step
        self.most = UNLIMITED  # `review` is called when the frontier outgrows this

    def review(self) -> Next:
        """Called between stretches, to change how the frontier is held."""
        return Next.CONTINUE

    def _stretch(self, last_level: int, tolerance: float) -> None:
        self.frontier.advance(last_level, tolerance, self.most)

    def advance(self) -> Next:
        ledger, observe, options = self.ledger, self.design.observe, self.design.options
        observing = len(ledger.readings) < len(observe)
        stop = int(observe[len(ledger.readings)]) if observing else self.horizon
        if stop is None and ledger.level >= options["max_steps"]:
            raise never_finishes(options["max_steps"])
        if stop is None or ledger.level < stop:
            start, level = time.perf_counter() - compiling.wall_s, ledger.level
            tolerance = options["tolerance"] if stop is None else 0.0
            self._stretch(options["max_steps"] if stop is None else stop, tolerance)
            self._watch_time(time.perf_counter() - compiling.wall_s - start, ledger.level - level)
        if not (self.frontier.ended or ledger.level == stop):
            return self.review()
        ledger.readings.append(self._read(ledger, with_live=stop is not None))
        while self.frontier.ended and len(ledger.readings) <= len(observe):
            ledger.readings.append(ledger.readings[-1])
        if len(ledger.readings) <= len(observe):
            return self.review()
        if stop is None and ledger.readings[-1].unresolved > ledger.lost:
            self._look_ahead()
        return Next.FINISHED

    def _read(self, ledger: Ledger, with_live: bool) -> Reading:
        tally, live, nodes = self.frontier.read(with_live)
        if ledger.settled.histograms:
            tally.add_tally(ledger.settled)
        return Reading(tally, ledger.lost + live, nodes)

    def _look_ahead(self) -> None:
        ledger = self.ledger
        if ledger.readings[-1].nodes > SMALL_REMAINDER or self.design.options["tolerance"] == 0:
            return
        self.ledger = copy.copy(ledger)  # It stands, unless the end turns out to be near.
        last_level, most = LOOKAHEAD_DEPTH * (ledger.level + 1), ledger.transitions + LOOKAHEAD_TRANSITIONS
        widest, self.frontier.ended = self.frontier.count + 10 * SMALL_REMAINDER, False
        with suppress(LimitError, Outgrown):
            while ledger.level < last_level and ledger.transitions <= most and self.frontier.count <= widest:
                if self.frontier.ended:
                    ledger.readings[-1], self.ledger = self._read(ledger, with_live=False), ledger
                    return
                self.frontier.advance(min(last_level, ledger.level + 16), 0.0, widest)

    def _watch_time(self, seconds: float, levels: int) -> None:
        ledger, limit = self.ledger, self.design.options["max_seconds"]
        ledger.seconds += seconds
        if self.horizon:
            self.progress = ledger.level / self.horizon
        if self.frontier.ended or ledger.level == self.horizon:
            return
        if self.probe and self.horizon is None and ledger.seconds > PATIENCE_SECONDS:
            self.probe(self.design)
            self.probe = None
        if ledger.seconds > limit:
            raise too_slow(f"The tree was still growing at step {ledger.level:,}", self.design)
        if self.horizon and ledger.seconds > 5 * PATIENCE_SECONDS:
            # A frontier can shrink, so only a forecast far over the limit counts.
            left = seconds / max(levels, 1) * (self.horizon - ledger.level)
            if left > 10 * limit:
                raise too_slow(f"Reaching the horizon would take about {left:.2g} seconds", self.design)

    def snapshot(self) -> Iterator[Any]:
        chunks = self.frontier.chunks()
        yield self.ledger
        yield from map(self._piece, chunks)

    def _piece(self, rows: np.ndarray) -> Piece:
        return Piece(rows)

    def report(self, harvest: Harvest) -> None:
        report_readings(harvest, self.design, self.ledger.readings)
        self.count_work(harvest)
        harvest.solve(self.design.point)

    def count_work(self, harvest: Harvest) -> None:
        ledger = self.ledger
        harvest.count(transitions=ledger.transitions, nodes=ledger.nodes + ledger.readings[-1].nodes - 1)


class LocalExpansion(Expansion):
    """In one process. It stores transitions while states recur, and keeps just two levels while not."""

    def __init__(
        self,
        design: Design,
        expander: Expander,
        ledger: Ledger,
        rows: np.ndarray,
        merging: bool,
        probe: Probe,
    ) -> None:
        self.expander, self.merging = expander, merging
        program = expander.program
        # A key need only hold within a level, so keyed states are never looked up across levels.
        self.may_store = merging and not program.keyed
        self.spread_at = design.options["spread_states"] if program.compiled else UNLIMITED
        self.next_trial = 0
        self.design, self.ledger = design, ledger
        frontier, most = self._holder(rows)
        super().__init__(design, ledger, frontier, probe)
        self.most = most

    def _holder(self, rows: np.ndarray, levels: Levels | None = None) -> tuple[Frontier, int]:
        """The best way to hold these rows, and the size at which to think again."""
        ledger = self.ledger
        allowance = min(max(TRIAL_STATES, ledger.transitions // 50), self._most_stored(), self.spread_at)
        if self.may_store and ledger.transitions >= self.next_trial and 8 * len(rows) < allowance:
            return Stored(self.expander, ledger, rows), allowance
        self.expander.check_size(len(rows), ledger.level - 1)
        return levels or Levels(self.expander, ledger, rows, self.merging), self.spread_at

    def _stretch(self, last_level: int, tolerance: float) -> None:
        try:
            return super()._stretch(last_level, tolerance)
        except Outgrown as outgrown:
            remaining, following = outgrown.args
        self.next_trial, self.most = 8 * self.ledger.transitions, self.spread_at
        self.frontier = levels = Levels(self.expander, self.ledger, remaining, self.merging)
        levels.absorb(following, following[:, -1].view(float).clip(0).sum())
        levels.advance(self.ledger.level + 1, tolerance, self.most)

    def _most_stored(self) -> int:
        return min(MOST_STORED // (1 if self.expander.program.compiled else 4), self.design.options["max_states"])

    def advance(self) -> Next:
        if self.expander.program.compiled:
            return super().advance()
        generators, state = global_generators(), super().advance()
        if generators != global_generators():
            raise ModelError(FOREIGN_RANDOMNESS)
        return state

    def review(self) -> Next:
        frontier = self.frontier
        assert isinstance(frontier, Stored | Levels)
        if isinstance(frontier, Stored):
            if frontier.count > self.most and frontier.recurring and frontier.count < self._most_stored():
                self.most = min(2 * frontier.count, self._most_stored())
            elif frontier.count > self.most:
                self.next_trial = 8 * self.ledger.transitions
                self.frontier, self.most = self._holder(frontier.rows())
            return Next.CONTINUE
        if self.may_spread and frontier.count > self.spread_at:
            return Next.SPREAD
        self.frontier, self.most = self._holder(frontier.rows(), frontier)
        return Next.CONTINUE

    def _piece(self, rows: np.ndarray) -> Piece:
        program = self.expander.program
        return Piece(rows, None if program.compiled else program.decode(rows))
