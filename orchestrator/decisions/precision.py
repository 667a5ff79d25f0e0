"""Replicates each point until its interval is tight enough, in stages that depend on its values alone."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from engines.analysis.statistics import sample_statistics
from orchestrator.decisions.observer import Observer
from orchestrator.execution.scheduler import Scheduler

FEWEST = 20  # With fewer, a variance that is small by chance stops too many points.
SLOWEST, FASTEST = 1.2, 4.0  # growth from stage to stage


def judge(values: np.ndarray, target: Mapping[str, Any], confidence: float) -> tuple[float, bool, int]:
    """The half-width, whether it is small enough, and the next stage's size."""
    found = sample_statistics(np.zeros(len(values), np.int64), values, 1, confidence)
    half = float(found["ci_high"][0] - found["ci_low"][0]) / 2
    wanted = max(target["absolute"] or 0, (target["relative"] or 0) * abs(found["mean"][0]))
    has_varied = bool(found["sd"][0] > 0)  # Equal values may only mean that a rare event is yet to come.
    growth = min(max((half / wanted) ** 2, SLOWEST), FASTEST) if has_varied and wanted else FASTEST
    return half, has_varied and half <= wanted, min(math.ceil(len(values) * growth), target["max_replications"])


def replicate_to_precision(scheduler: Scheduler, engine: str, warn: Callable[[str], None]) -> list[dict[str, Any]]:
    observer, experiment = Observer(scheduler, engine, "precision"), scheduler.experiment
    target, rows = experiment.config["precision"], []
    sizes = {
        number: min(max(point.settings.replications, FEWEST), target["max_replications"])
        for number, point in enumerate(experiment.points)
    }
    while sizes:
        observer.run((point, range(size)) for point, size in sizes.items())
        for point, size in list(sizes.items()):
            values = observer.values([point], range(size))[0]
            half, reached, sizes[point] = judge(values, target, experiment.config["confidence"])
            if reached or sizes[point] == size:
                del sizes[point]
                facts = {"output": observer.output, "n": size, "half_width": half, "reached": reached}
                rows.append({"point": point, "engine": engine, **facts})
    if short := sum(not row["reached"] for row in rows):
        warn(
            f"The precision of {observer.output} was not reached at {short:,} of {len(rows):,} points within "
            f"precision.max_replications={target['max_replications']:,}. Raise that, or loosen the target."
        )
    return sorted(rows, key=lambda row: row["point"])
