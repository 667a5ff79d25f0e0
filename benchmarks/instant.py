"""An engine whose results cost next to nothing, so that two workers can load the driver as a great many would."""

from collections.abc import Sequence

import numpy as np

from engines.collector import ResultCollector, ScalarBlock
from engines.interface import Design, Engine

BLOCK = 50_000


def _uniform(point: int, replications: np.ndarray) -> np.ndarray:
    """A number for each replication, by hashing, which compresses no better than a model's would."""
    bits = (replications + (point << 32) + 1).astype(np.uint64)
    for _ in range(3):
        bits = (bits ^ bits >> 32) * 0x9E3779B97F4A7C15
    return (bits >> 11) / 2.0**53


class Instant(Engine):
    """Gives one number for each replication, without calling the model."""

    kinds = ("function",)

    def run(self, designs: Sequence[Design], replications: range, collector: ResultCollector) -> None:
        collector.compiled = False  # so that the driver samples the results for its checks
        for design in designs:
            for start in replications[::BLOCK]:
                numbers = np.arange(start, min(start + BLOCK, replications.stop))
                points, values = np.full(len(numbers), design.point), _uniform(design.point, numbers)
                collector.add_block(ScalarBlock(points, numbers, ["value"], values[:, None]))
                if collector.should_stop():
                    return
