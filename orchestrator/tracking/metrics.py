"""Results as MLflow's names and metrics."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa

from orchestrator.common import arrow
from orchestrator.loading.fingerprint import digest
from orchestrator.tracking.protocol import Metric

MAX_OUTPUTS = 200


class Keys(dict[str, str]):
    """Names as MLflow allows them. Two that would become alike are kept apart."""

    def __missing__(self, name: str) -> str:
        text = name
        for symbol, word in {
            ">=": " ge ",
            "<=": " le ",
            ">": " gt ",
            "<": " lt ",
            "=": " eq ",
            "%": " pct ",
        }.items():
            text = text.replace(symbol, word)
        text = " ".join(re.sub(r"[^\w.\- ]|\.{2,}", " ", text).split()).strip(".")[:200] or "unnamed"
        is_taken = text in self.values() or (text != name and text in self)
        self[name] = f"{text} {digest(name.encode())[:6]}" if is_taken else text
        return self[name]


def param_name(column: str) -> str:
    """A column's name as an MLflow parameter. Swept keys keep their `config.`, to stay apart from parameters."""
    return column.removeprefix("params.")


def number_metrics(values: Mapping[str, Any], prefix: str = "") -> list[Metric]:
    """MLflow would turn infinity into a large number, so it is left to the Parquet files."""
    usable = {key: value for key, value in values.items() if isinstance(value, int | float) and not math.isinf(value)}
    return [(prefix + key, float(value), 0) for key, value in usable.items()]


def flag_tags(rows: pa.Table, keys: Keys) -> dict[str, str]:
    """NAME.flag for each final output that has one."""
    finals = rows.filter(rows["time"].is_null())[:MAX_OUTPUTS].to_pylist()
    return {f"{keys[row['output']]}.flag": row["flag"] for row in finals if row.get("flag")}


def name_tags(names: Sequence[str], keys: Keys) -> dict[str, str]:
    """KEY.name, with the true name, for each of these that has been logged under another key."""
    renamed = [name for name in names if keys.get(name, name) != name]
    return {f"{keys[name]}.name": name[:1000] for name in renamed[:MAX_OUTPUTS]}


def output_metrics(rows: pa.Table, keys: Keys, most_steps: int) -> list[Metric]:
    """One point's final estimates, and the means of its series, thinned to about `most_steps` values in all."""
    metrics = []
    for row in rows.filter(rows["time"].is_null())[:MAX_OUTPUTS].to_pylist():
        values = {
            name: math.nan if row[name] is None else row[name]
            for name in ("mean", "ci_low", "ci_high", "sd")
            if name in row
        }
        values |= {name: row.get(name) for name in ("n_missing", "n_needed")}
        metrics += number_metrics(values, keys[row["output"]] + ".")
    series = rows.filter(rows["time"].is_valid())
    names = series["output"].unique().to_pylist()[:MAX_OUTPUTS]
    for name in names:
        times, means = arrow.rows_where(series, output=name).select(["time", "mean"]).to_pydict().values()
        steps = [int(time) for time in times] if all(float(time).is_integer() for time in times) else range(len(times))
        pairs = list(zip(means, steps, strict=True))[:: -(len(times) * len(names) // most_steps + 1)][::-1]
        metrics += [(keys[name] + ".series", mean, step) for mean, step in pairs if mean is not None]
    return metrics
