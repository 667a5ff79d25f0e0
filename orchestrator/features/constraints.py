"""`constraints`: whether each design is feasible, infeasible or undecided.

The rule is in `engines.search.feasibility`. On a grid it is applied once, to the stored replications. A search applies
it as it goes, and stores the table itself.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from orchestrator.config import schema
from orchestrator.errors import ExperimentError
from orchestrator.features.base import Feature, Tables, Tracked
from orchestrator.features.feasibility_table import WORDS, feasibility_table
from orchestrator.summary.formatting import (
    MAX_ROWS,
    Columns,
    Row,
    counted,
    describe_point,
    estimate,
    format_interval,
    interval_heading,
    table_blocks,
)

if TYPE_CHECKING:
    import pyarrow as pa

    from orchestrator.common.console import Block
    from orchestrator.experiment.experiment import Experiment
    from orchestrator.store.folder import Folder

ADVICE = {  # by the flag of an undecided verdict
    "never varied": "A value that never varied may hide a rare event. Add replications, or write a fixed quantity "
    "in terms of the parameters.",
    "missing values": "A failed replication or a missing value may be one that breaks the limit. Mend the model, or "
    "give such replications a value.",
    "cut off": "The engine left too much probability unresolved. Let it cut off less.",
}


class Constraints(Feature[schema.Constraints]):
    """All the verdicts hold together at the stated confidence."""

    key = "constraints"
    tables = ("feasibility",)

    def check(self, experiment: Experiment) -> None:
        if self.is_asked(experiment.config) and len(experiment.engines) > 1:
            raise ExperimentError(f"constraints take one engine, not {' and '.join(experiment.engines)}. Choose one.")

    def derive(self, folder: Folder, summary: pa.Table) -> Tables:
        if folder.config.search:
            return {}
        from orchestrator.features.slacks import stored_verdicts
        from orchestrator.summary.estimates import with_points

        limits, verdicts = stored_verdicts(folder, folder.engines[0])
        table = feasibility_table(self.section(folder.config).parsed, limits, dict(enumerate(verdicts)))
        return {"feasibility": with_points(table, folder, "point")}

    def describe(self, folder: Folder, summary: pa.Table) -> Iterator[Block]:
        import pyarrow.compute as pc

        table = folder.read("feasibility.parquet")
        is_ruled_out = pc.and_kleene(pc.equal(table["n"], 0), pc.invert(table["feasible"]))
        table = table.filter(pc.invert(is_ruled_out.fill_null(False)))  # These were not simulated.
        if len(table) > MAX_ROWS:  # Those nearest to a limit say the most.
            table = table.take(pc.sort_indices(pc.abs(table["excess"])))
        columns: Columns = {
            "constraint": lambda row: row["constraint"],
            "verdict": lambda row: row["verdict"],
            "mean": estimate,
            f"joint {interval_heading(folder)}": _interval,
            "n": lambda row: "-" if row["n"] is None else f"{row['n']:,}",
        }
        yield from table_blocks(folder, "feasibility", columns, table=table, texts=2)
        flags = {row["flag"] for row in table.select(["verdict", "flag", "feasible"]).to_pylist() if _is_open(row)}
        yield "\n".join([_tally(folder), *(text for flag, text in ADVICE.items() if flag in flags)])

    def tracked(self, folder: Folder) -> Tracked:
        verdicts = list(feasible_points(folder).values())
        metrics = {f"designs.{word}": verdicts.count(verdict) for verdict, word in WORDS.items()}
        return Tracked(tags={"constraints": _tally(folder)}, metrics=metrics)


def feasible_points(folder: Folder, engine: str | None = None) -> dict[int, bool | None]:
    """Each judged point's verdict, with None for undecided. Empty without constraints, which take one engine."""
    if not folder.config.constraints:
        return {}
    table = folder.read("feasibility.parquet")
    return dict(zip(table["point"].to_pylist(), table["feasible"].to_pylist(), strict=True))


def standing(folder: Folder, point: int) -> str:
    """A design's name, with its estimates for the constraints that it is not shown to meet."""
    from orchestrator.common import arrow

    rows = arrow.rows_where(folder.read("feasibility.parquet"), point=point).to_pylist()
    unmet = [row for row in rows if row["verdict"] != WORDS[True]]
    facts = "; ".join(f"{estimate(row)} ({_interval(row)}) against {row['constraint']}" for row in unmet)
    return f"{describe_point(folder, rows[0]) or f'point {point}'}, with {facts}"


def _interval(row: Row) -> str:
    if row["mean"] is None:
        return "no values"
    return format_interval({**row, "n": 0} if row["ci_low"] != row["ci_high"] else row)


def _is_open(row: Row) -> bool:
    return row["feasible"] is None and row["verdict"] == WORDS[None]


def _tally(folder: Folder) -> str:
    """How many designs have each verdict. If none is feasible and no pick says so, it names the nearest."""
    verdicts = feasible_points(folder)
    counts = {word: list(verdicts.values()).count(verdict) for verdict, word in WORDS.items()}
    listed = ", ".join(f"{count:,} {word}" for word, count in counts.items() if count)
    table = folder.read("feasibility.parquet")
    is_sampled = table["n"].null_count < len(table)
    search = folder.config.search
    noun = "finalist" if is_sampled and search and search.makes_points else "design"
    text = f"Of {counted(len(verdicts), noun)}: {listed}."
    if is_sampled:
        text += f" The verdicts hold together at {100 * folder.config.confidence:g}% confidence."
    objective = folder.config.objective
    if counts["feasible"] or (objective and not objective.several):
        return text
    worst = table.group_by("point", use_threads=False).aggregate([("excess", "max")])
    nearest = worst["point"][int(worst["excess_max"].to_numpy().argmin())].as_py()
    return f"{text}\n{none_feasible(folder, nearest)}"


def none_feasible(folder: Folder, nearest: int) -> str:
    """The sentence for a run in which no design is shown to be feasible."""
    verdicts = feasible_points(folder)
    if None not in verdicts.values():
        subject = "finalist" if folder.config.search and folder.config.search.makes_points else "design"
        return f"No {subject} is feasible. The nearest is {standing(folder, nearest)}."
    closest = "most promising" if verdicts[nearest] is None else "nearest"
    return f"No design is shown to be feasible, and some are undecided. The {closest} is {standing(folder, nearest)}."
