"""Sobol indices of the outputs' means."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from orchestrator.results.folder import Folder

RESAMPLES = 200
COLUMNS = [f"{kind}{end}" for kind in ("first", "total") for end in ("", "_low", "_high")]
SCHEMA = pa.schema(
    [*((name, pa.string()) for name in ("engine", "output", "parameter")), *((name, pa.float64()) for name in COLUMNS)]
)


def _estimate(blocks: np.ndarray) -> np.ndarray:
    from scipy import stats

    values = {"f_A": blocks[:1].copy(), "f_B": blocks[1:2].copy(), "f_AB": blocks[2:, None].copy()}
    found = stats.sobol_indices(func=values, n=blocks.shape[1])
    return np.array([np.ravel(found.first_order), np.ravel(found.total_order)])


def sobol_indices(folder: Folder, summary: pa.Table) -> pa.Table:
    """Intervals come from resampling the rows of the scheme. An output that is constant or has gaps is left out."""
    asked, confidence = folder.config["sensitivity"], folder.config["confidence"]
    names: Sequence[str] = list(asked["sobol"])
    frame = summary.filter(summary["time"].is_null()).select(["point", "engine", "output", "mean"]).to_pandas()
    rows, count = [], asked["count"]
    for (engine, output), group in frame.groupby(["engine", "output"], sort=False):
        means = group["mean"].to_numpy()
        if len(means) != count * (len(names) + 2) or not np.isfinite(means).all() or not np.ptp(means):
            continue
        blocks, draws = means.reshape(-1, count), np.random.default_rng(0).integers(count, size=(RESAMPLES, count))
        # SciPy cannot take a single parameter, so the last block is given twice.
        blocks = np.vstack([blocks, blocks[-1:]])
        resampled = [_estimate(blocks[:, each]) for each in draws]
        low, high = np.quantile(resampled, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)
        numbers = np.stack([_estimate(blocks), low, high], axis=1).reshape(len(COLUMNS), -1)
        rows += [
            {"engine": engine, "output": output, "parameter": name, **dict(zip(COLUMNS, each, strict=True))}
            for name, each in zip(names, numbers.T, strict=False)
        ]
    return pa.Table.from_pylist(rows, SCHEMA)
