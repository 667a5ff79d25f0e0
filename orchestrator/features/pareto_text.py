"""The closing lines of a run with several objectives."""

import json
from collections import Counter
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from engines.analysis.evidence import NEVER_VARIED, could_have_missed
from engines.analysis.pareto import DOMINATED, FRONT, INSEPARABLE, NO_VALUE
from orchestrator.common.console import Block
from orchestrator.features.pareto_table import STATISTICS, objectives_of
from orchestrator.store.folder import Folder
from orchestrator.summary.formatting import Row, counted, describe_point, estimate, format_interval, table_blocks


def closing_blocks(folder: Folder) -> Iterator[Block]:
    """For each engine, what is claimed and what limits the claim; and then the designs that are not ruled out."""
    table = folder.read("pareto.parquet")
    presumed = json.loads(table.schema.metadata[b"presumed_fixed"])
    for engine in folder.engines:
        rows = _rows_of(table, engine)
        yield "\n".join([front_sentence(folder, engine), *_claims(folder, rows, presumed[engine])])

    kept = table.filter(pc.is_in(table["status"], pa.array([FRONT, INSEPARABLE])))
    if not len(kept):
        return
    columns = {"status": lambda row: _status(folder, row)}
    for name in objectives_of(folder):
        columns[name] = lambda row, name=name: _cell(row, name)  # type: ignore[misc]
    yield from table_blocks(folder, "pareto", columns, table=kept, texts=1)


def front_sentence(folder: Folder, engine: str) -> str:
    """The objectives, and how many designs have each status."""
    rows = _rows_of(folder.read("pareto.parquet"), engine)
    counts = Counter(row["status"] for row in rows)
    goals = [f"{'high' if each.goal == 'max' else 'low'} {name}" for name, each in objectives_of(folder).items()]
    under = f" under {engine}" if len(folder.engines) > 1 else ""
    subject = f"Pareto front of {', '.join(goals[:-1])} and {goals[-1]}{under}"
    if not rows:
        return f"{subject}: empty, since no design is feasible."
    others = {
        "inseparable from it by noise": counts[INSEPARABLE],
        "dominated": counts[DOMINATED],
        "infeasible": len(folder.points) - len(rows),
        "without a value of every objective": counts[NO_VALUE],
    }
    rest = ", ".join(f"{count:,} {words}" for words, count in others.items() if count)
    opening = f"{subject}: {counts[FRONT]:,} of {counted(len(folder.points), 'design')}."
    return f"{opening} The others: {rest}." if rest else opening


def _rows_of(table: pa.Table, engine: str) -> list[Row]:
    return table.filter(pc.equal(table["engine"], engine)).to_pylist()


def _claims(folder: Folder, rows: list[Row], presumed: list[str]) -> Iterator[str]:
    """`presumed` are the objectives that were taken as exact because they never varied."""
    rows = [row for row in rows if row["status"] != NO_VALUE]
    names = list(objectives_of(folder))
    sizes = [row[f"{name}.n"] for row in rows for name in names if row[f"{name}.n"] is not None]
    if sizes and max(sizes) < 2:
        yield "One replication cannot tell a difference from noise, so no design is ruled out. Set replications=10."
    elif sizes:
        confidence = folder.config.confidence
        kept = sum(row["status"] != DOMINATED for row in rows)
        yield f"With {100 * confidence:g}% confidence, the true front lies within the {counted(kept, 'design')} below."
        if presumed:
            missed = could_have_missed(min(sizes), confidence)
            yield (
                f"That takes {' and '.join(presumed)} as exact, which never varied within a design; "
                f"{min(sizes):,} replications can miss an event as likely as {missed:.2g}."
            )
    for name in names:
        if name not in presumed and rows and all(row[f"{name}.flag"] == NEVER_VARIED for row in rows):
            yield f"{name} had one value throughout, so no design is shown to be as good in it as another."
    for flag, count in Counter(row["flag"] for row in rows if row["flag"]).items():
        yield f"The differences that rule out {counted(count, 'design')} are flagged, and may mislead: {flag}."
    if undecided := sum(row.get("feasible", True) is None and row["status"] != DOMINATED for row in rows):
        yield f"{undecided:,} of those below may be infeasible. Such a design rules out no other."


def _status(folder: Folder, row: Row) -> str:
    text = row["status"]
    if row["dominated_by"] is not None:
        (rival,) = folder.points.slice(row["dominated_by"], 1).to_pylist()
        text += " from " + (describe_point(folder, rival) or f"point {rival['point']}")
    return text if row.get("feasible", True) else f"{text}, if feasible"


def _cell(row: Row, name: str) -> str:
    """An objective's mean, with its interval if that has any width."""
    own = {key: row[f"{name}.{key}"] for key in STATISTICS}
    if own["ci_low"] == own["ci_high"]:
        return estimate(own)
    flag = f", {own['flag']}" if own["flag"] else ""
    return f"{estimate(own)} ({format_interval(own)}{flag})"
