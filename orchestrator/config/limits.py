"""Sizes far above real use. Past them, input is refused before anything is built."""

from orchestrator.errors import ExperimentError

POINTS = 2_000_000
REPLICATIONS = 2**32
OBSERVATIONS = 1_000_000
GROUP_COMBINATIONS = 1_000
CONFIG_BYTES = 10_000_000
CONFIG_VALUES = 500_000
NESTING = 50
PARTS = 10_000
SELECTED = 2_000
TABLE_BYTES = 500_000_000


def check_points(count: int, what: str) -> None:
    if count > POINTS:
        size = f"{count:,}" if count < 10**30 else "over 10^30"
        raise ExperimentError(
            f"{what} has {size} points, and the limit is {POINTS:,}. "
            "Use a coarser grid, or sample the space with designs: {sobol: ..., count: N}."
        )
