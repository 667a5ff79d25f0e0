"""The worst case for a distributed tree: each step shuffles the states, so every worker sends to every other."""

from dataclasses import dataclass

from engines import Chance, StepModel


@dataclass(frozen=True)
class Scatter(StepModel):
    """A level has about `side` squared states. Some are done at each, so every worker has outputs to report."""

    side: int = 400

    def initial(self) -> tuple[int, int]:
        return 0, 0

    def step(self, state: tuple[int, int], chance: Chance) -> tuple[int, int]:
        place, steps = state
        if steps < 2:  # Two wide draws make the frontier large at once.
            return place * self.side + chance.integers(0, self.side), steps + 1
        return (place * 7919 + chance.choice((0.7, 0.3))) % self.side**2, steps + 1

    def done(self, state: tuple[int, int]) -> bool:
        return state[1] > 2 and state[0] % 32 == 0

    def outputs(self, state: tuple[int, int]) -> dict[str, float]:
        return {"residue": state[0] % 101}
