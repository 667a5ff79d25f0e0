"""The closing lines on an experiment's questions, in plain words."""

from collections.abc import Callable, Mapping
from typing import Any

import pyarrow as pa

from orchestrator.decisions.answers import asked, warmups
from orchestrator.printing import print_table
from orchestrator.reporter import printable
from orchestrator.results.folder import Folder
from orchestrator.results.terminal import MOST_ROWS, number, short, shown, varying

Row = dict[str, Any]
MOST_PICKS = 5


def _span(row: Row, low: str = "ci_low", high: str = "ci_high") -> str:
    return "exact" if row.get("n", 0) is None else f"{number(row[low], 4)} to {number(row[high], 4)}"


def _print(folder: Folder, name: str, columns: Mapping[str, Callable[[Row], str]], most: int = MOST_ROWS) -> None:
    table = folder.read(f"{name}.parquet")
    keys = [key for key in varying(folder.points) if key in table.column_names]
    labels = [
        each for each in ["engine"] * (len(folder.engines) > 1) + ["output", "parameter"] if each in table.column_names
    ]
    rows = [
        [*(shown(row[key]) for key in keys + labels), *(column(row) for column in columns.values())]
        for row in table[:most].to_pylist()
    ]
    print_table([*map(short, keys), *labels, *columns], rows, len(keys + labels))
    if len(table) > most:
        print(f"... and {len(table) - most:,} more rows in {name}.parquet.\n")


def verdict_of_search(folder: Folder) -> str:
    table = folder.read("best.parquet")
    facts = {key.decode(): value.decode() for key, value in table.schema.metadata.items()}
    winner, *others = table[:2].to_pylist()

    def named(row: Row) -> str:
        return " ".join(f"{short(key)}={shown(row[key])}" for key in varying(folder.points)) or f"point {row['point']}"

    basis = "exact" if winner["n"] is None else f"{_span(winner)}, from {winner['n']:,} fresh replications"
    lines = [f"Best: {named(winner)}, with {facts['output']} {number(winner['mean'])} ({basis})."]
    if len(folder.points) == 1:
        return f"{lines[0]} It is the only design."
    for row in others:
        sign = 1 if folder.config["objective"]["goal"] == "min" else -1
        lead, (low, high) = sign * row["gap_mean"], sorted((sign * row["gap_ci_low"], sign * row["gap_ci_high"]))
        size = f"{number(lead, 4)} ({_span({'n': row['n'], 'ci_low': low, 'ci_high': high})})"
        doubt = "" if low > 0 else ", so the other is likely better" if high < 0 else ", too close to tell them apart"
        lines.append(f"It ties with {named(row)}." if low == high == 0 else f"It leads {named(row)} by {size}{doubt}.")
    return "\n".join([*lines, facts["assurance"]])


def print_answers(folder: Folder, summary: pa.Table) -> None:
    names, level = asked(folder), f"{100 * folder.config['confidence']:g}% interval"

    def mean(row: Row) -> str:
        return number(row["mean"])

    if "best" in names:
        _print(folder, "best", {"fresh mean": mean, level: _span}, MOST_PICKS)
        print(printable(verdict_of_search(folder)), end="\n\n")
    if "precision" in names:
        columns: dict[str, Callable[[Row], str]] = {
            "n": lambda row: number(row["n"]),
            "half-width": lambda row: number(row["half_width"], 3),
            "precision": lambda row: "reached" if row["reached"] else "not reached",
        }
        _print(folder, "precision", columns)
        for output, times in warmups(folder, summary).to_pandas().groupby("output")["warmup"]:
            advice = "has not settled; run it for longer" if times.isna().any() else f"settles by {times.max():g}"
            print(printable(f"Warm-up: {output} {advice}."))
    if "differences" in names:
        columns = {
            "variance saved": lambda row: number(row["variance_saved"] and 100 * row["variance_saved"], 3) + " %"
        }
        _print(folder, "differences", {"less the reference": mean, f"joint {level}": _span, **columns})
    if "derivatives" in names:
        _print(folder, "derivatives", {"derivative": mean, level: _span})
    if "sobol" in names:
        columns = {
            "first order": lambda row: f"{row['first']:.3f} ({row['first_low']:.2f} to {row['first_high']:.2f})",
            "total": lambda row: f"{row['total']:.3f} ({row['total_low']:.2f} to {row['total_high']:.2f})",
        }
        _print(folder, "sobol", columns)
