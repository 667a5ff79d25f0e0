"""What an adaptive search has simulated, and the budget that it pays from.

A design's outputs are an array with a column for each replication. The first row is the cost, and each further row is
the slack of a constraint, whose mean is at most 0 for a feasible design.
"""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from engines.errors import ModelError
from engines.search.problem import REFUSED, Problem, Step
from engines.search.space import Position

# In standard errors of the slacks: contenders are the best as they look, with caution, and with the benefit of doubt.
OUTLOOKS = (0.0, 2.0, -1.5)


class Simulator:
    """The only way by which the search simulates, so that it cannot overspend."""

    def __init__(self, problem: Problem, budget: int) -> None:
        if problem.space is None or problem.add is None:
            raise ValueError("An adaptive search needs a problem with a space, and a way to add designs.")
        self.problem = problem
        self.space = problem.space
        self.left = budget
        self.numbers: dict[Position, int] = {}  # of the designs tried
        self.is_allowed = problem.is_allowed
        self.forbidden: set[Position] = set()  # They are refused, or break a constraint on parameters alone.
        self.steps: list[Step] = []
        self._add = problem.add

    def allowed(self, positions: Sequence[Position]) -> list[Position]:
        """Makes designs of these positions, and returns those that meet the constraints on parameters alone."""
        if new := [position for position in positions if position not in self.numbers]:
            self.numbers.update(zip(new, self._add([self.space.values(position) for position in new]), strict=True))
            self.forbidden.update(filter(self.is_forbidden, new))
        return [position for position in positions if position not in self.forbidden]

    def is_forbidden(self, position: Position) -> bool:
        """Whether a design that has been asked for is not to be simulated."""
        number = self.numbers[position]
        return number == REFUSED or (self.is_allowed is not None and not self.is_allowed(number))

    def require_design(self) -> None:
        """Raises if every design that was asked for has been refused, which leaves nothing to pick."""
        if set(self.numbers.values()) == {REFUSED}:
            raise ModelError(
                f"All {len(self.numbers):,} designs that the search tried were refused. Narrow search.ranges, or "
                "search one part and the gap to the other."
            )

    def run(self, positions: Sequence[Position], replications: range) -> np.ndarray:
        """The outputs of distinct designs on common replications. A forbidden design is not run, and has NaN."""
        allowed = self.allowed(positions)
        self.left -= len(allowed) * len(replications)
        assert self.left >= 0, "The search planned more than its budget."
        if not allowed:
            return np.full((len(positions), 1 + len(self.problem.limits), len(replications)), np.nan)
        designs = [self.numbers[position] for position in allowed]
        found = self.problem.costs(designs, replications)[:, None, :]
        if self.problem.slacks:
            found = np.concatenate([found, self.problem.slacks(designs, replications)], axis=1)
        outputs = np.full((len(positions), *found.shape[1:]), np.nan)
        outputs[[position not in self.forbidden for position in positions]] = found
        return outputs

    def note(self, leader: Position, cost: float) -> None:
        """Adds a step to the trajectory."""
        if self.numbers[leader] != REFUSED:
            self.steps.append(Step(self.numbers[leader], float(cost) if np.isfinite(cost) else np.inf))


class Samples:
    """The outputs of designs on the replications from `start` on. None is simulated twice."""

    def __init__(self, simulator: Simulator, start: int) -> None:
        self.simulator = simulator
        self.start = start
        self.raw: dict[Position, np.ndarray] = {}
        self.outputs: dict[Position, np.ndarray] = {}  # with missing values filled in
        self._means: dict[Position, np.ndarray] = {}  # of the designs that have not failed

    def count(self, position: Position) -> int:
        """How many replications a design has had."""
        return self.outputs[position].shape[1] if position in self.outputs else 0

    def extend(self, positions: Iterable[Position], count: int, keep: int = 0) -> None:
        """Brings designs up to `count` replications, in order, as far as that leaves `keep` of the budget."""
        affordable = self.simulator.left - keep
        groups: dict[int, list[Position]] = {}
        for position in dict.fromkeys(positions):
            had = self.count(position)
            if 0 < count - had <= affordable:
                affordable -= count - had
                groups.setdefault(had, []).append(position)
        for had, group in groups.items():
            more = self.simulator.run(group, range(self.start + had, self.start + count))
            for position, outputs in zip(group, more, strict=True):
                self.raw[position] = np.hstack([self.raw[position], outputs]) if had else outputs
                self.outputs[position] = _filled(self.raw[position])
                self._means[position] = self.outputs[position].mean(axis=1)
                if not np.isfinite(self._means[position]).all():
                    del self._means[position]

    def lift_ban(self) -> bool:
        """If every design so far was forbidden, forgets them and forbids no more, so that the nearest can be found."""
        if not self.simulator.forbidden.issuperset(self.outputs) or not self.outputs:
            return False
        if self.simulator.is_allowed is None:  # They were all refused, which cannot be lifted.
            return False
        self.simulator.is_allowed = None
        for each in (self.simulator.forbidden, self.simulator.steps, self.raw, self.outputs):
            each.clear()
        self.simulator.forbidden.update(filter(self.simulator.is_forbidden, self.simulator.numbers))
        return True

    def has_failed(self, position: Position) -> bool:
        """Whether a design has given no value at all for the cost, or for a constraint."""
        return position not in self._means

    def means(self) -> dict[Position, np.ndarray]:
        """The mean outputs of the designs that have not failed, made comparable.

        Common replications are lucky or unlucky for all designs alike. So a design with few is shifted by as much as
        further replications shifted the designs that had them.
        """
        usable = {position: self.outputs[position] for position in self._means}
        counts = sorted({each.shape[1] for each in usable.values()}, reverse=True)
        shifts = dict.fromkeys(counts, np.zeros(1))
        for more, fewer in itertools.pairwise(counts):
            longer = np.array([each[:, :more] for each in usable.values() if each.shape[1] >= more])
            shifts[fewer] = shifts[more] + np.median(longer.mean(axis=2) - longer[:, :, :fewer].mean(axis=2), axis=0)
        return {position: self._means[position] + shifts[each.shape[1]] for position, each in usable.items()}

    def ranked(self, caution: float = 0.0) -> list[Position]:
        """The designs, best first and failures last, with `caution` standard errors added to their slacks."""
        means = self.means()
        failed = [position for position in self.outputs if position not in means]
        failed.sort(key=self.simulator.forbidden.__contains__)
        if not means:
            return failed
        positions, table = list(means), np.array(list(means.values()))
        if caution:
            errors = [self.outputs[each][1:].std(axis=1) / np.sqrt(max(self.count(each) - 1, 1)) for each in positions]
            table[:, 1:] += caution * np.array(errors)
        return [positions[place] for place in best_first(table)] + failed

    def contenders(self, count: int, among: Iterable[Position] | None = None) -> list[Position]:
        """The designs that most deserve more replications. Under constraints, some on each side of the limit."""
        allowed = set(self.outputs if among is None else among)
        outlooks = OUTLOOKS if self.simulator.problem.slacks else OUTLOOKS[:1]
        rankings = [[each for each in self.ranked(caution) if each in allowed] for caution in outlooks]
        merged = dict.fromkeys(itertools.chain.from_iterable(zip(*rankings, strict=True)))
        return [position for position in merged if not self.has_failed(position)][:count]

    def race(self, positions: Sequence[Position], budget: int, survivors: int = 2) -> list[Position]:
        """Successive halving: each round spends an equal part of `budget`, and the better half go on to the next."""
        keep = max(self.simulator.left - budget, 0)
        alive = list(dict.fromkeys(positions))
        rounds = 1 + max(int(np.ceil(np.log2(max(len(alive), 1) / survivors))), 0)
        for remaining in range(rounds, 0, -1):
            self.extend(alive, self.level(alive, (self.simulator.left - keep) // remaining), keep)
            alive = self.contenders(max(-(-len(alive) // 2), survivors), alive)
            if alive:
                self.note(alive[0])
        return alive

    def level(self, positions: Sequence[Position], budget: int) -> int:
        """The most replications to which `budget` can bring all of these designs."""
        counts = np.sort([self.count(position) for position in positions])
        levels = (budget + np.cumsum(counts)) // np.arange(1, len(counts) + 1)
        return int(levels.min()) if len(counts) else 0

    def note(self, leader: Position) -> None:
        """Adds a step to the trajectory."""
        self.simulator.note(leader, self.outputs[leader][0].mean())


def best_first(table: np.ndarray) -> np.ndarray:
    """Orders rows of mean outputs: the feasible by cost, and then the others by how far they are from the limits."""
    slacks = table[:, 1:]
    scales = abs(slacks).mean(axis=0)
    excess = (np.maximum(slacks, 0) / np.where(scales > 0, scales, 1)).sum(axis=1)
    return np.lexsort((table[:, 0], excess))


def _filled(outputs: np.ndarray) -> np.ndarray:
    """A design's outputs, with the mean of each row standing in for its missing values."""
    missing = np.isnan(outputs)
    missing[0] |= np.isinf(outputs[0])
    if not missing.any():
        return outputs
    with np.errstate(invalid="ignore"):
        means = np.where(missing, 0, outputs).sum(axis=1) / (~missing).sum(axis=1)
    return np.where(missing, means[:, None], outputs)
