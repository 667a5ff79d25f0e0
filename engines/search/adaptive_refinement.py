"""The second stage of an adaptive search: response surfaces, fitted in a trust region around the leader.

Each round simulates the region's centre and pairs of opposite designs around it, on replications that they share and
that no other round has. A quadratic is fitted to the differences within the rounds, for the cost and for each slack.
So common random numbers cancel within a round, and the luck of any one set of replications averages out over the
rounds. The centre then moves to the quadratic's best design in the region.
"""

from typing import NamedTuple

import numpy as np

from engines.search.adaptive_samples import Samples, Simulator, best_first
from engines.search.space import Position

RADIUS = 0.15  # the region's first half-width, as a share of each range
MAX_RADIUS = 0.3
MIN_RADIUS = 1e-6
MIN_STEPS = 2.0  # A discrete range keeps a radius of so many steps, as a quadratic needs three values.
SHRINK, GROW = 0.8, 1.25
EXACT_SHRINK = 0.5
CLEAR = 2.5  # The region shrinks along an axis while its curvature is this many times the noise.
REACH = 1.5  # in radii; designs further from the centre than this count for little in the fit
MAX_CROSSED = 10  # With more ranges than this, the quadratic has no products of two of them.
RIDGE = 0.3
ROUNDING = 1e-5  # of a slack's change over the region: so little beyond a limit counts as on it
LEVELS = 41  # values of each range among which the quadratic's best design is sought
CANDIDATES = 400


class Round(NamedTuple):
    """The designs of one round that did not fail."""

    shares: np.ndarray  # a row for each design, and a column for each range
    means: np.ndarray  # a row for each design, and a column for each output
    variances: np.ndarray  # of one replication, for each output
    noise: np.ndarray  # the standard error of a design's mean, without a replication's level and slope, for each output


class Region:
    """A trust region over the ranges. The choices stay those of its first centre."""

    def __init__(self, simulator: Simulator, centre: Position) -> None:
        self.simulator = simulator
        self.ranges = list(self.simulator.space.ranges.values())
        self.centre = centre
        self.radii = np.maximum(RADIUS, self._least_radii())
        self.rounds: list[Round] = []
        self._last_move = np.zeros(len(self.ranges))

    @property
    def width(self) -> int:
        """The number of designs in a round."""
        return 2 * (len(self.ranges) + 1) + 1

    def advance(self, samples: Samples, count: int, caution: float = 0.0) -> None:
        """Runs a round of `count` replications a design, and moves. `caution` is as in `best`."""
        designs = self._designs()
        samples.extend(designs, count)
        usable = [each for each in designs if each in samples.outputs and not samples.has_failed(each)]
        if len(usable) > 1:
            self.rounds.append(self._summary(usable, np.array([samples.outputs[each] for each in usable])))
        if self.centre in usable:
            samples.note(self.centre)
        if self.centre in usable and len(usable) > 1:
            self._move(self.best([caution])[0])
            return
        # The surface knows nothing of failures, so go back to a design that works, and look closer.
        self.centre = next(iter(samples.contenders(1, usable)), self.centre)
        self.radii = np.maximum(self.radii * EXACT_SHRINK, self._least_radii())

    def best(self, cautions: list[float]) -> list[Position]:
        """For each caution, the surface's best design with so many standard deviations added to the slacks."""
        if not self.rounds:
            return [self.centre]
        coefficients = self._fit()
        deviations = np.sqrt(np.mean([each.variances for each in self.rounds[-4:]], axis=0))
        deviations[0] = 0
        tolerances = ROUNDING * abs(coefficients[1:]).sum(axis=0)
        return [self._minimum(coefficients, caution * deviations - tolerances) for caution in cautions]

    def expected(self, positions: list[Position]) -> dict[Position, np.ndarray]:
        """The surface's outputs, for designs in the region."""
        if not self.rounds:
            return {}
        outputs = self._terms(np.array([self._shares(each) for each in positions])) @ self._fit()
        return dict(zip(positions, outputs, strict=True))

    def runners_up(self, count: int) -> list[Position]:
        """The centre's neighbours along discrete ranges that cost the least on the surface."""
        size = len(self.ranges)
        beside = [each for each in self.simulator.space.neighbours(self.centre) if each[size:] == self.centre[size:]]
        if not (beside and self.rounds):
            return []
        expected = self.expected(beside)
        return sorted(beside, key=lambda each: expected[each][0])[:count]

    def _shares(self, position: Position) -> np.ndarray:
        return np.array(position[: len(self.ranges)])

    def _position(self, shares: np.ndarray) -> Position:
        return self.simulator.space.snapped([*shares, *self.centre[len(self.ranges) :]])

    def _least_radii(self) -> np.ndarray:
        least = []
        for each, share in zip(self.ranges, self.centre, strict=False):
            steps = [abs(each.share(value) - share) for value in each.beside(each.value(share))]
            least.append(MIN_STEPS * max(steps) if steps else MIN_RADIUS)
        return np.array(least)

    def _designs(self) -> list[Position]:
        """The centre, and pairs of opposite designs in the directions of a regular simplex, turned at random."""
        size = len(self.ranges)
        random = self.simulator.problem.rng.normal(size=(size + 1, size))
        directions, _ = np.linalg.qr(random - random.mean(axis=0))
        offsets = self.radii * directions * np.sqrt((size + 1) / 2)
        around = self._shares(self.centre) + np.vstack([offsets, -offsets])
        return list(dict.fromkeys([self.centre, *map(self._position, around)]))

    def _summary(self, designs: list[Position], outputs: np.ndarray) -> Round:
        means, count = outputs.mean(axis=2), outputs.shape[2]
        own = outputs - means[:, :, None]
        degrees = max(count - 1, 1)
        variances = (own**2).sum(axis=2).mean(axis=0) / degrees
        # Common random numbers lift and tilt a replication's whole surface. Only the rest hides the curvature.
        shares = np.array([self._shares(each) for each in designs])
        plane = np.column_stack([np.ones(len(designs)), (shares - shares[0]) / self.radii])
        fitted, _, rank, _ = np.linalg.lstsq(plane, own.reshape(len(designs), -1))
        rest = own - (plane @ fitted).reshape(own.shape)
        noise = np.sqrt((rest**2).sum(axis=(0, 2)) / (degrees * max(len(designs) - rank, 1) * count))
        return Round(shares, means, variances, noise)

    def _terms(self, shares: np.ndarray) -> np.ndarray:
        """A column for each term of the quadratic: 1, the offsets in radii, their squares, and their products."""
        offsets = (shares - self._shares(self.centre)) / self.radii
        size = len(self.ranges)
        first, second = np.triu_indices(size if size <= MAX_CROSSED else 0, 1)
        return np.hstack([np.ones((len(shares), 1)), offsets, offsets**2, offsets[:, first] * offsets[:, second]])

    def _fit(self) -> np.ndarray:
        """The quadratic's coefficients, a column for each output, by weighted least squares within the rounds."""
        size = len(self.ranges)
        rows, targets, averages, totals = [], [], [], []
        for each in self.rounds:
            terms = self._terms(each.shares)
            squared_distances = 2 * terms[:, 1 + size : 1 + 2 * size].mean(axis=1)
            weights = 1 / (1 + (squared_distances / REACH**2) ** 2) ** 2
            mean_terms, mean_outputs = weights @ terms / weights.sum(), weights @ each.means / weights.sum()
            rows.append(np.sqrt(weights)[:, None] * (terms - mean_terms))
            targets.append(np.sqrt(weights)[:, None] * (each.means - mean_outputs))
            averages.append((mean_terms, mean_outputs))
            totals.append(weights.sum())
        design, target = np.vstack(rows), np.vstack(targets)
        # A ridge penalty holds the terms at 0 until the rounds determine them, the products most of all.
        ridge = np.full(design.shape[1], 1e-6)
        ridge[1 + 2 * size :] = 1e-4 if self.simulator.problem.exact else RIDGE
        coefficients = np.linalg.solve(design.T @ design + np.diag(ridge), design.T @ target)
        levels = [outputs - terms @ coefficients for terms, outputs in averages]
        coefficients[0] += np.average(levels, axis=0, weights=totals)
        return coefficients

    def _minimum(self, coefficients: np.ndarray, margins: np.ndarray) -> Position:
        """The surface's best design in the region, by an ever narrower random search on a lattice of real designs."""
        rng, centre = self.simulator.problem.rng, self._shares(self.centre)
        wanted = np.clip(centre + np.linspace(-1, 1, LEVELS)[:, None] * self.radii, 0, 1)
        lattice = wanted.copy()
        for axis, each in enumerate(self.ranges):
            if np.isfinite(each.size):
                lattice[:, axis] = [each.share(each.value(share)) for share in wanted[:, axis]]
        axes = np.arange(len(centre))
        best = np.full(len(centre), LEVELS // 2)
        for spread in (16, 12, 8, 8, 4, 2, 1):
            moves = np.rint(spread * rng.normal(size=(CANDIDATES, len(centre)))).astype(int)
            moves *= rng.random(moves.shape) < max(3 / len(centre), 0.1)
            moves[0] = 0  # The best so far wins ties.
            candidates = np.clip(best + moves, 0, LEVELS - 1)
            best = candidates[best_first(self._terms(lattice[candidates, axes]) @ coefficients + margins)[0]]
        return self._position(lattice[best, axes])

    def _move(self, target: Position) -> None:
        """Moves the centre. An axis grows if it keeps going one way, and shrinks while noise leaves its shape clear."""
        size = len(self.ranges)
        move = (self._shares(target) - self._shares(self.centre)) / self.radii
        coefficients, noise = self._fit(), self.rounds[-1].noise
        effects = abs(coefficients[1 + size : 1 + 2 * size])
        effects[:, 1:] += abs(coefficients[1 : 1 + size, 1:])  # A limit is found by its slope.
        is_noisy = noise > 1e-9 * abs(self.rounds[-1].means).max(axis=0)
        if is_noisy.any():
            clarity = (effects[:, is_noisy] / noise[is_noisy]).max(axis=1)
            factors = np.where(clarity > CLEAR, SHRINK, np.where(clarity < CLEAR / 3, 1 / SHRINK**0.5, 1))
        else:
            factors = np.full(size, EXACT_SHRINK)
        factors[abs(move) > 0.7] = 1
        factors[move * self._last_move > 0.5] = GROW
        self.centre, self._last_move = target, move
        self.radii = np.maximum(np.minimum(self.radii * factors, MAX_RADIUS), self._least_radii())
