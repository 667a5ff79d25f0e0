"""Makes `results.pareto` from a folder's stored values."""

import json

import numpy as np
import pyarrow as pa

from engines.analysis.pareto import DOMINATED, FRONT, INSEPARABLE, NO_VALUE, NOBODY, Costs, pareto_front
from orchestrator.config.objective import Objective
from orchestrator.features.constraints import feasible_points
from orchestrator.features.output_values import stored_values
from orchestrator.features.slacks import known_values
from orchestrator.store.folder import Folder
from orchestrator.summary.estimates import with_points

ORDER = (FRONT, INSEPARABLE, DOMINATED, NO_VALUE)
STATISTICS = ("mean", "ci_low", "ci_high", "n", "flag")  # of each objective, in the columns NAME.mean and so on


def objectives_of(folder: Folder) -> dict[str, Objective]:
    """The objectives of a list, by their names or expressions."""
    assert folder.config.objective
    return {str(each.output): each for each in folder.config.objective.several}


def pareto_table(folder: Folder) -> pa.Table:
    """A row for each engine's designs, less the infeasible. The front comes first, in the first objective's order.

    The metadata `presumed_fixed` lists each engine's objectives that were taken as exact because they never varied.
    """
    tables, presumed = [], {}
    for engine in folder.engines:
        table, presumed[engine] = _engine_table(folder, engine)
        tables.append(table)
    table = with_points(pa.concat_tables(tables), folder, "engine")
    return table.replace_schema_metadata({"presumed_fixed": json.dumps(presumed)})


def _engine_table(folder: Folder, engine: str) -> tuple[pa.Table, list[str]]:
    verdicts = feasible_points(folder, engine)
    points = np.array([point for point in folder.points["point"].to_pylist() if verdicts.get(point) is not False], int)
    feasible = [verdicts.get(point) if folder.config.constraints else True for point in points.tolist()]
    objectives = objectives_of(folder)
    costs = {name: _costs(folder, engine, each, points) for name, each in objectives.items()}
    confidence = folder.config.confidence
    if folder.config.constraints:
        # The verdicts take the other half of the error rate, since each can be wrong on one side of its interval only.
        confidence = (1 + confidence) / 2
    front = pareto_front(list(costs.values()), confidence, np.array(feasible, bool))

    columns = {
        "point": pa.array(points, pa.int64()),
        "engine": pa.array([engine] * len(points), pa.string()),
        "status": pa.array(front.status, pa.string()),
        "dominated_by": pa.array(points[front.dominated_by], pa.int64(), mask=front.dominated_by == NOBODY),
        "flag": pa.array(front.flag, pa.string()),
    }
    if folder.config.constraints:
        columns["feasible"] = pa.array(feasible, pa.bool_())
    for name, each in costs.items():
        columns |= {f"{name}.{key}": column for key, column in _estimates(each).items()}
    ranks = np.array([ORDER.index(status) for status in front.status], int)
    order = np.lexsort([*(each.means for each in reversed(costs.values())), ranks])
    presumed = [name for name, each in costs.items() if each.is_fixed and not each.is_exact]
    return pa.table(columns).take(order), presumed


def _costs(folder: Folder, engine: str, objective: Objective, points: np.ndarray) -> Costs:
    """Lines up the designs' values, so that the same place holds the same replication."""
    text = str(objective.output)
    owners, replications, values = stored_values(folder, engine, text)
    order = np.lexsort((replications, owners))
    order = order[np.isfinite(values[order])]
    owners, values = owners[order], values[order].astype(float)
    places = np.unique(replications[order], return_inverse=True)[1]

    samples = []
    for start, stop in zip(np.searchsorted(owners, points), np.searchsorted(owners, points, "right"), strict=True):
        sample = np.full(places[stop - 1] + 1 if stop > start else 0, np.nan)
        sample[places[start:stop]] = values[start:stop]
        samples.append(sample)
    is_exact = not folder.engine_traits(engine).replicated or known_values(folder, engine, text) is not None
    return Costs(samples, folder.config.confidence, is_exact, objective.sign)


def _estimates(costs: Costs) -> dict[str, pa.Array]:
    """As in the summary, an exact mean is its own interval, and has no `n`."""
    found = costs.statistics
    size = len(found["mean"])
    if costs.is_exact:
        found = found | {"ci_low": found["mean"], "ci_high": found["mean"], "flag": np.full(size, None)}
    columns = {key: pa.array(found[key], pa.float64(), from_pandas=True) for key in ("mean", "ci_low", "ci_high")}
    columns["n"] = pa.array(found["n"], pa.int64(), mask=np.full(size, costs.is_exact))
    columns["flag"] = pa.array(found["flag"], pa.string())
    return columns
