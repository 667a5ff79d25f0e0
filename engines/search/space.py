"""The ranges and choices in which an adaptive search looks for designs.

A method works with positions: a share from 0 to 1 of each range, and then the number of each choice. It need not know
which ranges are whole, stepped or logarithmic.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np

RESOLUTION = 6  # A continuous value is rounded at this many digits of its range's width, so that it can be read.


@dataclass(frozen=True)
class Range:
    """The numbers from `low` to `high`, both included: all of them, the `integer` ones, or those a `step` apart.

    With `log`, equal ratios get equal attention. A mistake raises ValueError, worded to follow the range's name.
    """

    low: float
    high: float
    integer: bool = False
    log: bool = False
    step: float | None = None

    def __post_init__(self) -> None:
        if not math.isfinite(self.high - self.low):
            raise ValueError("needs finite ends")
        if self.low > self.high:
            raise ValueError(f"runs from {self.low:g} down to {self.high:g}; give the lower end first")
        if self.log and self.low <= 0:
            raise ValueError(f"is logarithmic, so it must start above 0, not at {self.low:g}")
        if self.step is not None and not 0 < self.step < math.inf:
            raise ValueError(f"needs a step above 0, not {self.step:g}")
        if self.integer and any(number % 1 for number in (self.low, self.high, self.step or 1)):
            raise ValueError("is of integers, so its ends and its step must be whole")

    @cached_property
    def size(self) -> float:
        """How many values it has, which is infinite if it is continuous."""
        if self.low == self.high:
            return 1
        if not (self.integer or self.step):
            return math.inf
        return int((_decimal(self.high) - _decimal(self.low)) / _decimal(self.step or 1)) + 1

    def value(self, share: float) -> float:
        """The value at a `share` of the way from 0 to 1."""
        start, end = self._ends
        scaled = start + share * (end - start)
        number = math.exp(scaled) if self.log else scaled
        if math.isfinite(self.size):
            index = round((number - self.low) / (self.step or 1))
            return self.nth(min(max(index, 0), int(self.size) - 1))
        width = min(number, self.high - self.low) if self.log else self.high - self.low
        rounded = round(number, RESOLUTION - 1 - math.floor(math.log10(width)))
        return float(min(max(rounded, self.low), self.high))

    def share(self, value: float) -> float:
        """The inverse of `value`."""
        start, end = self._ends
        return ((math.log(value) if self.log else value) - start) / (end - start) if end > start else 0.5

    def nth(self, index: int) -> float:
        """A discrete range's value, in decimal arithmetic: three steps of 0.1 are 0.3."""
        number = _decimal(self.low) + index * _decimal(self.step or 1)
        return int(number) if self.integer else float(number)

    def beside(self, value: float) -> list[float]:
        """The values one step below and above this one. A continuous range has none."""
        if math.isinf(self.size):
            return []
        index = round((value - self.low) / (self.step or 1))
        return [self.nth(other) for other in (index - 1, index + 1) if 0 <= other < self.size]

    @cached_property
    def _ends(self) -> tuple[float, float]:
        """The ends on its own scale. A discrete range gets half a step more, so that its ends are drawn as often."""
        start, end = self.low, self.high
        if 1 < self.size < math.inf:
            half = (self.step or 1) / 2
            start = max(start - half, start / 2) if self.log else start - half
            end = self.nth(int(self.size) - 1) + half
        return (math.log(start), math.log(end)) if self.log else (start, end)


Position = tuple[float, ...]


@dataclass(frozen=True)
class Space:
    """Every combination of a value from each of the `ranges` and one from each of the `choices`, by parameter name."""

    ranges: Mapping[str, Range] = field(default_factory=dict)
    choices: Mapping[str, Sequence[Any]] = field(default_factory=dict)

    @property
    def size(self) -> float:
        """How many designs it has, which is infinite if a range is continuous."""
        sizes = [each.size for each in self.ranges.values()] + [len(each) for each in self.choices.values()]
        return math.inf if math.inf in sizes else math.prod(sizes)

    def values(self, position: Position) -> dict[str, Any]:
        """The parameters at a position."""
        shares, numbers = position[: len(self.ranges)], position[len(self.ranges) :]
        ranged = {name: each.value(share) for (name, each), share in zip(self.ranges.items(), shares, strict=True)}
        chosen = {name: each[int(number)] for (name, each), number in zip(self.choices.items(), numbers, strict=True)}
        return ranged | chosen

    def snapped(self, position: Sequence[float]) -> Position:
        """The position of the nearest design. All positions that give the same values snap to the same one."""
        shares = (min(max(float(share), 0.0), 1.0) for share in position)
        snapped = [each.share(each.value(share)) for each, share in zip(self.ranges.values(), shares, strict=False)]
        return (*snapped, *(int(number) for number in position[len(self.ranges) :]))

    def at(self, uniforms: Sequence[float] | np.ndarray) -> Position:
        """The design at a point of the unit cube, which has a side for each range and each choice."""
        sizes = [len(each) for each in self.choices.values()]
        shares, rest = uniforms[: len(self.ranges)], uniforms[len(self.ranges) :]
        numbers = [min(int(uniform * size), size - 1) for uniform, size in zip(rest, sizes, strict=True)]
        return self.snapped([*shares, *numbers])

    def positions(self) -> Iterator[Position]:
        """Every design of a finite space."""
        shares = [[each.share(each.nth(index)) for index in range(int(each.size))] for each in self.ranges.values()]
        return itertools.product(*shares, *(range(len(each)) for each in self.choices.values()))

    def neighbours(self, position: Position) -> list[Position]:
        """The designs that differ from this one by one step of a discrete range, or in one choice."""
        options: list[Sequence[float]] = [
            [each.share(value) for value in each.beside(each.value(share))]
            for each, share in zip(self.ranges.values(), position, strict=False)
        ]
        options += [range(len(each)) for each in self.choices.values()]
        return [
            (*position[:axis], other, *position[axis + 1 :])
            for axis, others in enumerate(options)
            for other in others
            if other != position[axis]
        ]


def _decimal(number: float) -> Decimal:
    return Decimal(str(number))
