"""Groups upstream replications into weighted scenarios, and into the two extremes that they are compared with."""

import itertools
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from engines.analysis.grouping import cluster
from orchestrator.config import schema
from orchestrator.config.files import FILE_NAME
from orchestrator.config.schema import MAX_GROUPS
from orchestrator.errors import ExperimentError
from orchestrator.features.base import UpstreamInput
from orchestrator.features.upstream.labels import read_labels
from orchestrator.features.upstream.samples import Samples, as_parameter, require_variation

MIN_SAMPLES = 4
MIN_TO_CHOOSE = 10  # samples from which the number of groups can be chosen
SECTIONS = 10
MAX_SAMPLES = 1000  # that are run one by one, for comparison


class Units(NamedTuple):
    """What gets grouped: replications, or their periods."""

    columns: pd.Index
    values: np.ndarray
    replication: np.ndarray  # its place among the usable ones
    weight: np.ndarray
    group: np.ndarray
    names: list[str]
    silhouette: float = math.nan


def outputs_of(inputs: Mapping[str, Mapping[str, str]]) -> list[str]:
    """The upstream outputs that the inputs read."""
    return [output for form in inputs.values() for output in form.values()]


def parameters(inputs: Mapping[str, Mapping[str, str]], units: Units, rows: np.ndarray) -> dict[str, Any]:
    """The parameters' values for a scenario made of these rows. A mean of equal values is kept exact."""
    values = units.values[rows]
    mean = np.where(np.ptp(values, axis=0) == 0, values[0], np.average(values, axis=0, weights=units.weight[rows]))
    return {
        name: as_parameter(output, units.columns, mean if kind == "mean" else values)
        for name, form in inputs.items()
        for kind, output in form.items()
    }


def _by_period(samples: Samples, names: list[str], edges: list[float]) -> Units:
    """A period holds its start and not its end, except the last, which holds both."""
    frame = samples.read(names, MIN_SAMPLES, "Grouping", over_time=True)
    outputs, times = (frame.columns.get_level_values(level).to_numpy() for level in (0, 1))
    if np.isnan(times).all():
        raise ExperimentError(f"scenarios.periods needs a series, and {', '.join(names)} is not one. Use observe=.")
    periods = np.where(times == edges[-1], len(edges) - 2, np.searchsorted(edges, times, "right") - 1)
    spans, distinct = [f"{low:g} to {high:g}" for low, high in itertools.pairwise(edges)], pd.unique(outputs)
    values = np.empty((len(frame), len(spans), len(distinct)))
    for period, column in np.ndindex(values.shape[1:]):
        inside = (outputs == distinct[column]) & ((periods == period) | np.isnan(times))
        if not inside.any():
            raise ExperimentError(f"{distinct[column]} has no entry from {spans[period]}. Change scenarios.periods.")
        values[:, period, column] = frame.loc[:, inside].mean(axis=1)
    replication, group = np.indices(values.shape[:2]).reshape(2, -1)
    columns = pd.MultiIndex.from_product([distinct, [np.nan]])
    return Units(columns, values.reshape(-1, len(distinct)), replication, np.diff(edges)[group], group, spans)


def group_samples(samples: Samples, inputs: Mapping[str, Any], asked: schema.Scenarios) -> Units:
    """Assigns one upstream point's replications to scenarios: by period, by label, or by clustering their outputs."""
    if asked.periods:
        return _by_period(samples, outputs_of(inputs), asked.periods)
    is_file = bool(asked.labels and FILE_NAME.search(asked.labels))
    chosen = [] if is_file else asked.labels or asked.by or outputs_of(inputs)
    chosen = [chosen] if isinstance(chosen, str) else chosen
    count = None if asked.groups == "auto" else asked.groups
    fewest = MIN_SAMPLES if count or asked.labels else MIN_TO_CHOOSE
    frame = samples.read([*outputs_of(inputs), *chosen], fewest, "Grouping")
    deciding = frame[samples.outputs(chosen)]
    if not is_file:
        require_variation(deciding, samples, "there is nothing to group by")
    if asked.labels:
        keys = read_labels(Path(asked.labels), samples.point, frame.index) if is_file else deciding.to_numpy()
        distinct, group = np.unique(keys, axis=0, return_inverse=True)
        if len(distinct) > MAX_GROUPS:
            raise ExperimentError(f"The labels make {len(distinct):,} groups, above {MAX_GROUPS:,}. Use scenarios.by.")
        names = [str(each) if is_file else ",".join(f"{value:.15g}" for value in each) for each in distinct]
        silhouette = math.nan
    else:
        if count and count > (different := len(np.unique(deciding.to_numpy(), axis=0))):
            raise ExperimentError(
                f"scenarios.groups={count} is more than the {different} different samples{samples.place}. "
                "Lower it, or raise the upstream experiment's replications."
            )
        group, silhouette = cluster(deciding.to_numpy(float), count)
        names = [str(number + 1) for number in range(group.max() + 1)]
    places = np.arange(len(frame))
    return Units(frame.columns, frame.to_numpy(float), places, np.ones(len(frame)), group.ravel(), names, silhouette)


def scenario_feeds(units: Units, inputs: Mapping[str, Any]) -> Iterator[UpstreamInput]:
    """Each grouping of all the samples, and then of each section of them, which gives its interval."""
    count = units.replication.max() + 1

    def feed(grouping: str, name: str, members: np.ndarray, among: np.ndarray, section: int | None) -> UpstreamInput:
        weight = float(units.weight[members].sum() / units.weight[among].sum())
        config = {"grouping": grouping, "group": name, "weight": weight, "section": section}
        return UpstreamInput(parameters(inputs, units, members), config)

    def grouped(grouping: str, rows: np.ndarray, section: int | None) -> Iterator[UpstreamInput]:
        groups, names = groupings[grouping]
        for group in np.unique(groups[rows]):
            yield feed(grouping, names[group], rows & (groups == group), rows, section)

    groupings = {"scenarios": (units.group, units.names), "means": (np.zeros_like(units.group), ["all"])}
    for grouping in groupings:
        yield from grouped(grouping, units.replication >= 0, None)
    kept = units.replication < max(MAX_SAMPLES * count // len(units.group), MIN_SAMPLES)
    for unit in np.flatnonzero(kept):  # Each replication is a section of its own.
        yield feed("samples", str(unit), np.array([unit]), kept, int(units.replication[unit]))
    sections = min(SECTIONS, count // 2)
    for grouping, section in itertools.product(groupings, range(sections)):
        yield from grouped(grouping, units.replication % sections == section, section)


def scenario_rows(units: Units, inputs: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """A row of the table `scenarios` for each group."""
    for group, name in enumerate(units.names):
        members = units.group == group
        means = {key: value for key, value in parameters(inputs, units, members).items() if isinstance(value, float)}
        yield {
            "group": name,
            "weight": units.weight[members].sum() / units.weight.sum(),
            "n": int(members.sum()),
            "silhouette": units.silhouette,
            **{f"params.{key}": value for key, value in means.items()},
        }
