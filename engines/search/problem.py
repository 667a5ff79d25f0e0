"""What a search is given, and what it gives back."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from engines.search.space import Space

FRESH = 2**31  # Searches stay below this replication, and their picks are estimated from it on.
REFUSED = -1  # in place of the number of a design that cannot be made
TOO_CLOSE = "too close to tell"  # a flag
CONTRADICTED = "contradicted"  # a flag: fresh replications disagree with the search
UNDECIDED = "a contender is undecided"  # a flag: the pick, or a design that may be better, has no verdict


class Limit(NamedTuple):
    """What is known of a constraint before anything is simulated."""

    value: float = 0.0
    is_upper: bool = True
    is_exact: bool = False  # It is on parameters alone.
    is_boolean: bool = False  # The model returns the constrained value as True or False.
    is_strict: bool = False  # An exact value on the limit breaks it.

    def slack(self, values: Any) -> Any:
        """How far values lie beyond the limit."""
        return values - self.value if self.is_upper else self.value - values


class Verdict(NamedTuple):
    """Whether one design meets one constraint, with its mean slack and the interval that decided."""

    is_met: bool | None  # None is undecided
    mean: float
    low: float
    high: float
    n: int | None  # None if the mean is exact
    flag: str | None = None


class Problem(NamedTuple):
    """The designs to choose among, numbered below `size`, and the means to simulate them.

    `costs(designs, replications)` runs whatever is not stored yet. `rng` is for the search's own choices, and `exact`
    says that the costs have no noise.
    """

    size: int
    # A row for each design and a column for each replication. Lower is better, and a design without values is inf.
    costs: Callable[[Sequence[int], range], np.ndarray]
    rng: np.random.Generator
    exact: bool = False
    allocations: Sequence[tuple[int, ...]] = ()  # each design's shares, if the designs divide a total
    # With constraints: an array of (designs, constraints, replications), with NaN for a missing value. A design is
    # feasible if each of its means is at most 0.
    slacks: Callable[[Sequence[int], range], np.ndarray] | None = None
    limits: Sequence[Limit] = ()  # one for each constraint, or none if nothing is known of them
    confidence: float = 0.95  # with which all verdicts on constraints hold together
    has_exact_costs: bool = False  # The objective is made of parameters alone.
    # Under an exact engine: for (designs, constraints), how far the probability that was cut off could move a slack.
    unresolved: Callable[[Sequence[int]], np.ndarray] | None = None
    is_allowed: Callable[[int], bool] | None = None  # whether a design meets the constraints on parameters alone
    space: Space | None = None  # where an adaptive search may look
    # Makes designs of parameter values, and returns their numbers, or REFUSED. The same values get the same number.
    add: Callable[[list[dict[str, Any]]], list[int]] | None = None
    fresh: int = 0  # replications that each pick gets after the search, for which an adaptive search leaves room


class Step(NamedTuple):
    """One row of a search's trajectory: the design that led at that point."""

    leader: int
    cost: float  # as estimated then


class Found(NamedTuple):
    """A search's answer, with what can honestly be claimed for it."""

    picks: list[int]  # the best first
    steps: list[Step]
    assurance: str  # in plain words
    probability: float | None = None  # that the first pick is the best, or within the indifference zone
    flag: str | None = None  # why the evidence cannot support the pick; there is then no probability
    feasible: bool | None = True  # whether the first pick meets the constraints; None is undecided
    verdicts: Mapping[int, Sequence[Verdict]] = {}  # for each design that was judged, one for each constraint
    open_rivals: Sequence[int] = ()  # undecided designs that may be better than the first pick, the cheapest first


def latest_leaders(steps: Sequence[Step], count: int = 3) -> list[int]:
    """The last `count` distinct designs to lead, the latest first."""
    return list(dict.fromkeys(step.leader for step in reversed(steps)))[:count]


def in_words(chance: float) -> str:
    """An estimated probability as text, which never rounds up to certainty."""
    return "over 0.99" if chance > 0.99 else f"{chance:.2f}"
