"""The table `feasibility`, whether a search or a plain grid gave the verdicts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pyarrow as pa

    from engines.search.problem import Limit, Verdict
    from orchestrator.config.expressions import Constraint

WORDS = {True: "feasible", False: "infeasible", None: "undecided"}


def feasibility_table(
    constraints: Sequence[Constraint], limits: Sequence[Limit], verdicts: Mapping[int, Sequence[Verdict]]
) -> pa.Table:
    """A row for each design and constraint, in the units of the constrained value."""
    import pyarrow as pa

    from engines.search.feasibility import excess, feasibility

    rows = []
    for point, own in sorted(verdicts.items()):
        for constraint, limit, verdict in zip(constraints, limits, own, strict=True):
            sign = 1 if limit.is_upper else -1
            mean, low, high = (limit.value + sign * slack for slack in (verdict.mean, verdict.low, verdict.high))
            low, high = (low, high) if limit.is_upper else (high, low)
            labels = (point, feasibility(own), constraint.text, WORDS[verdict.is_met])
            rows.append((*labels, limit.value, mean, low, high, verdict.n, excess([verdict], [limit]), verdict.flag))
    kinds = {
        "point": pa.int64(),
        "feasible": pa.bool_(),
        **dict.fromkeys(["constraint", "verdict"], pa.string()),
        **dict.fromkeys(["limit", "mean", "ci_low", "ci_high"], pa.float64()),
        "n": pa.int64(),
        "excess": pa.float64(),
        "flag": pa.string(),
    }
    columns = zip(kinds.items(), zip(*rows, strict=True), strict=True)
    return pa.table({name: pa.array(values, kind, from_pandas=True) for (name, kind), values in columns})
