"""What models have asked of the kernel in this process."""

from dataclasses import dataclass


class Unsupported(Exception):
    """The model needs something of SimPy that the kernel lacks."""


@dataclass
class Usage:
    """Running totals. Compare them before and after a replication."""

    environments: int = 0
    # Refusals are counted too, because a model may catch the exception and carry on.
    refusals: int = 0
    last_refusal: str | None = None


usage = Usage()


def refusal(feature: str) -> Unsupported:
    """Records that `feature` was asked for, and returns the exception to raise."""
    usage.refusals += 1
    usage.last_refusal = f"the native SimPy kernel does not support {feature}"
    return Unsupported(usage.last_refusal)
