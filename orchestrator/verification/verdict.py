"""Residuals from the reference, Chebyshev's coverage, and one verdict over all outputs and times."""

import math
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from engines.analysis.verification import ROUNDING, p_values
from engines.errors import suggest
from orchestrator.config.tables import simplify
from orchestrator.errors import ExperimentError
from orchestrator.results.folder import Folder
from orchestrator.results.summary import summary_frame, with_points

KEYS = ["point", "output", "time"]
COVERAGES = {"within_1_se": 1, "within_sqrt2_se": math.sqrt(2), "within_2_se": 2}
SCHEMA = pa.schema(
    [
        ("point", pa.int64()),
        ("output", pa.string()),
        *((name, pa.float64()) for name in ("time", "expected", "tolerance")),
        ("side", pa.string()),
    ]
)
COLUMNS = [
    "point",
    "engine",
    "output",
    "time",
    "mean",
    "expected",
    "side",
    "residual",
    "standard_error",
    "p_value",
    "passed",
]


def _expected(folder: Folder, summary: pd.DataFrame) -> pd.DataFrame:
    if engine := folder.config["reference"].get("engine"):
        exact = summary[summary["engine"] == engine]
        return exact[KEYS].assign(
            expected=exact["mean"], tolerance=exact["unresolved"] * exact["p95"].abs().fillna(1), side="equal"
        )
    expected, outputs = (
        folder.read("reference.parquet").to_pandas(),
        {simplify(name): name for name in summary["output"].unique()},
    )
    for name in set(expected["output"]) - set(outputs.values()):
        if simplify(name) not in outputs:
            raise ExperimentError(
                f"The reference has '{name}', which the model does not return. "
                f"{suggest(name, outputs.values(), 'outputs')}"
            )
        expected["output"] = expected["output"].replace(name, outputs[simplify(name)])
    return expected


def residuals(folder: Folder) -> pa.Table:
    """A row for each value compared. Bonferroni's bound holds the error rate however the rows are correlated."""
    reference, summary = folder.config.get("reference"), summary_frame(folder)
    if not reference or summary is None:
        raise ExperimentError("There is nothing to compare: this run has no results, or names no reference.")
    expected = _expected(folder, summary).dropna(subset="expected")
    rows = summary[summary["engine"] != reference.get("engine")].merge(expected, on=KEYS)
    if len(rows) == 0:
        raise ExperimentError(
            "The reference has no value for any output and time of this run. Check its times and engines."
        )
    residual, n = (rows["mean"] - rows["expected"]).to_numpy(), rows["n"].fillna(1).to_numpy(float)
    allowed = (
        rows["tolerance"]
        + reference["tolerance"]
        + ROUNDING * rows["expected"].abs()
        + rows["unresolved"] * rows["p95"].abs().fillna(1)
    )
    gap = np.sign(residual) * np.maximum(abs(residual) - allowed.to_numpy(), 0)
    sd = np.where(rows["n"].isna(), 0.0, rows["sampling_sd"].to_numpy(float))
    p_value = p_values(gap, rows["mean"].to_numpy(), sd, rows["skew"].to_numpy(float), n, rows["binary"].to_numpy(bool))
    is_bound = rows["side"] != "equal"  # A bound is a claim about the measured value itself.
    p_value = np.where(is_bound, gap * np.where(rows["side"] == "at_most", 1, -1) <= 0, p_value)
    error = sd / np.sqrt(n)
    passed = p_value >= reference["error_rate"] / max(np.count_nonzero(rows["n"].gt(1) & ~is_bound), 1)
    rows = rows.assign(residual=residual, standard_error=error, p_value=p_value, passed=passed)
    return with_points(
        pa.Table.from_pandas(rows[COLUMNS], preserve_index=False).replace_schema_metadata(), folder, "engine"
    )


def verdict(folder: Folder, compared: pa.Table) -> dict[str, Any]:
    rows = compared.select(["residual", "standard_error", "p_value", "passed", "side"]).to_pandas()
    sampled = rows[(rows["standard_error"] > 0) & (rows["side"] == "equal")]
    distances = (sampled["residual"] / sampled["standard_error"]).abs()
    return {
        "passed": bool(rows["passed"].all()),
        "error_rate": folder.config["reference"]["error_rate"],
        "p_value": float(min(rows["p_value"].min() * max(len(sampled), 1), 1)),
        "compared": len(rows),
        "failed": int((~rows["passed"]).sum()),
        **{name: float((distances <= size).mean()) for name, size in COVERAGES.items()},
    }
