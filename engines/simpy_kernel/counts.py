"""What models have asked of the kernel in this process."""

from collections.abc import Callable
from dataclasses import dataclass


class Unsupported(Exception):
    """The model needs something of SimPy that the kernel lacks."""


@dataclass
class Usage:
    """Running totals. Compare them before and after a replication."""

    environments: int = 0
    counted_refusals: int = 0
    last_refusal: str | None = None
    settle: Callable[[], None] | None = None  # counts the refusals that can only be found afterwards

    @property
    def refusals(self) -> int:
        """These are counted because a model may catch the exception and carry on. Read it before `last_refusal`."""
        if self.settle:
            self.settle()
        return self.counted_refusals


usage = Usage()


def refusal(feature: str) -> Unsupported:
    """Records that `feature` was asked for, and returns the exception to raise."""
    usage.counted_refusals += 1
    usage.last_refusal = f"the native SimPy kernel does not support {feature}"
    return Unsupported(usage.last_refusal)
