"""Models that stress one part of the product each."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from engines import Chance, StepModel


def trivial(rng: np.random.Generator, shift: float = 0.0) -> float:
    return rng.random() + shift


def square(x: int) -> float:
    return x * x


def bulky(rng: np.random.Generator) -> dict[str, Any]:
    import pandas as pd

    return {"x": rng.random(), "rows": pd.DataFrame(rng.random((5000, 3)), columns=["a", "b", "c"])}


class Counts(NamedTuple):
    a: int
    b: int
    c: int


@dataclass(frozen=True)
class Drift(StepModel):
    """A walk on a plane that counts its steps, so no state ever recurs. Each level has over `side` squared."""

    side: int = 3200

    def initial(self) -> Counts:
        return Counts(-1, 0, 0)

    def step(self, state: Counts, chance: Chance) -> Counts:
        if state.a < 0:  # Two wide draws make the frontier large at once.
            return Counts(chance.integers(0, self.side), 0, -1)
        if state.c < 0:
            return Counts(state.a, chance.integers(0, self.side), 0)
        move = chance.choice((0.5, 0.3, 0.2))
        return Counts(state.a + (move == 0), state.b + (move == 1), state.c + 1)

    def outputs(self, state: Counts) -> dict[str, float]:
        return {"a": state.a}
