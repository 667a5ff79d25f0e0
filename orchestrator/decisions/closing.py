"""The closing lines on an experiment's questions, in plain words."""

from collections.abc import Iterator

import pyarrow as pa

from orchestrator.decisions.answers import asked, warmups
from orchestrator.printing import Block
from orchestrator.results.folder import Folder
from orchestrator.results.terminal import Columns, Row, described, interval_heading, number, span, table_blocks

MOST_PICKS = 5


def verdict_of_search(folder: Folder) -> str:
    table = folder.read("best.parquet")
    facts = {key.decode(): value.decode() for key, value in table.schema.metadata.items()}
    winner, *others = table[:2].to_pylist()

    def named(row: Row) -> str:
        return described(folder, row) or f"point {row['point']}"

    basis = "exact" if winner["n"] is None else f"{span(winner)}, from {winner['n']:,} fresh replications"
    lines = [f"Best: {named(winner)}, with {facts['output']} {number(winner['mean'])} ({basis})."]
    if len(folder.points) == 1:
        return f"{lines[0]} It is the only design."
    for row in others:
        sign = 1 if folder.config["objective"]["goal"] == "min" else -1
        lead, (low, high) = sign * row["gap_mean"], sorted((sign * row["gap_ci_low"], sign * row["gap_ci_high"]))
        size = f"{number(lead, 4)} ({span({'n': row['n'], 'ci_low': low, 'ci_high': high})})"
        doubt = "" if low > 0 else ", so the other is likely better" if high < 0 else ", too close to tell them apart"
        lines.append(f"It ties with {named(row)}." if low == high == 0 else f"It leads {named(row)} by {size}{doubt}.")
    return "\n".join([*lines, facts["assurance"]])


def decision_blocks(folder: Folder, summary: pa.Table) -> Iterator[Block]:
    names, level = asked(folder), interval_heading(folder)

    def mean(row: Row) -> str:
        return number(row["mean"])

    if "best" in names:
        yield verdict_of_search(folder)
        yield from table_blocks(folder, "best", {"fresh mean": mean, level: span}, MOST_PICKS)
    if "precision" in names:
        columns: Columns = {
            "n": lambda row: number(row["n"]),
            "half-width": lambda row: number(row["half_width"], 3),
            "precision": lambda row: "reached" if row["reached"] else "not reached",
        }
        yield from table_blocks(folder, "precision", columns)
        for output, times in warmups(folder, summary).to_pandas().groupby("output")["warmup"]:
            advice = "has not settled; run it for longer" if times.isna().any() else f"settles by {times.max():g}"
            yield f"Warm-up: {output} {advice}."
    if "differences" in names:
        columns = {
            "variance saved": lambda row: number(row["variance_saved"] and 100 * row["variance_saved"], 3) + " %"
        }
        yield from table_blocks(folder, "differences", {"less the reference": mean, f"joint {level}": span, **columns})
    if "derivatives" in names:
        yield from table_blocks(folder, "derivatives", {"derivative": mean, level: span})
    if "sobol" in names:
        columns = {
            "first order": lambda row: f"{row['first']:.3f} ({row['first_low']:.2f} to {row['first_high']:.2f})",
            "total": lambda row: f"{row['total']:.3f} ({row['total_low']:.2f} to {row['total_high']:.2f})",
        }
        yield from table_blocks(folder, "sobol", columns)
