"""A tree in which nothing merges, with a binomial rare event."""

from dataclasses import dataclass

from engines import StepModel


@dataclass(frozen=True)
class Labels(StepModel):
    """The state keeps every flip, so nothing merges and level n has 2**n states."""

    p: float = 0.2
    needed: int = 24
    tilt: float = 6.0

    def initial(self):
        return 0, 0

    def step(self, state, chance):
        flip = chance.bernoulli(self.p)
        return 2 * state[0] + flip, state[1] + flip

    def importance(self, state):
        return self.tilt ** state[1]

    def outputs(self, state):
        return {"rare": state[1] >= self.needed, "ones": state[1]}
