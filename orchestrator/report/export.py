"""`orchestrate export`: every table of a folder's answer, as the sheets of one workbook.

It only reads the folder, and runs no code from it. A new feature's tables are exported without a change here.
"""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa

from orchestrator.common.progress import Progress
from orchestrator.errors import ExperimentError
from orchestrator.features import conclusions
from orchestrator.features.derived import result_warnings
from orchestrator.features.reference.verdict import residuals
from orchestrator.report.page import INCOMPLETE, run_facts
from orchestrator.report.workbook import Rounded, Sheet, check_destination, write_workbook
from orchestrator.store.folder import Folder
from orchestrator.summary.blocks import remark_blocks
from orchestrator.summary.design_table import Design, basis, design_table, final_rows
from orchestrator.summary.estimates import current_summary, with_points
from orchestrator.summary.formatting import Row, interval_heading, last_place
from orchestrator.summary.performance import performance_table

SLOW_CELLS = 2_000_000
MAX_DECIMALS = 12


def export(folder_path: str, file: str, reporter: Progress) -> Path:
    """Writes the workbook, and returns its path. Works on a run in progress too."""
    folder = Folder(folder_path)
    path = Path(os.path.abspath(os.path.expanduser(file)))
    check_destination(path)
    if not folder.engines:
        raise ExperimentError(f"The run in {folder.path} has no results yet. `orchestrate status` tells more.")
    settings = list(_settings(folder.config.as_mapping()))
    _refuse_an_input(folder, path, settings)

    summary = current_summary(folder)
    shortfalls = list(_shortfalls(folder))
    sheets = [
        _answer_sheet(folder, summary, shortfalls),
        *_results_sheets(folder, summary),
        *_table_sheets(folder, summary),
        Sheet("Config", ["key", "value"], list(zip(*settings, strict=True)), keys=1),
    ]
    for text in shortfalls:
        reporter.warn(text)
    if (n_cells := sum(sheet.n_rows * len(sheet.headers) for sheet in sheets)) > SLOW_CELLS:
        reporter.note(f"Writing {n_cells:,} cells, which may take minutes.")
    for remark in write_workbook(path, sheets):
        reporter.note(remark)
    return path


def _settings(tree: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The config's values, each under its dotted key."""
    for key, value in tree.items():
        if isinstance(value, Mapping) and value:
            yield from _settings(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _refuse_an_input(folder: Folder, path: Path, settings: list[tuple[str, Any]]) -> None:
    """An earlier export may be replaced, but not the workbook of scenarios that the experiment read."""
    for key, value in settings:
        for each in value if isinstance(value, list) else [value]:
            if isinstance(each, str) and each.lower().endswith(".xlsx"):
                named = Path(folder.manifest["start_folder"], each)
                if os.path.exists(path) and os.path.exists(named) and path.samefile(named):
                    raise ExperimentError(f"{path} is an input of this experiment ({key}). Give another name.")


def _shortfalls(folder: Folder) -> Iterator[str]:
    """What the folder lacks, which whoever opens the workbook must know."""
    missing = [name for name in conclusions.asked_tables(folder) if not conclusions.is_answered(folder, name)]
    if any(map(folder.remaining, folder.engines)):
        yield f"{INCOMPLETE} `orchestrate resume` finishes it."
    if missing:
        yield f"The run has not got as far as these tables: {', '.join(missing)}."
    if folder.damaged:
        yield f"{folder.damaged} part(s) of the results are damaged and left out. `orchestrate resume` redoes them."


def _answer_sheet(folder: Folder, summary: pa.Table, shortfalls: list[str]) -> Sheet:
    """The answer in words, and the reasons to doubt it."""
    answers = [verdict.text for verdict in conclusions.verdicts(folder)]
    if conclusions.has_all_answers(folder):
        answers += [block for block in conclusions.feature_blocks(folder, summary) if isinstance(block, str)]
    if not conclusions.is_summary_replaced(folder):
        answers += conclusions.extremes(folder, summary)
    guide = (
        f"Results has a row for each design: each output's mean, and then the low and high ends of its "
        f"{interval_heading(folder)}. Summary has every statistic. An empty cell has no value."
    )
    notes = [*remark_blocks(folder, conclusions.estimates(folder, summary).table), guide]
    if stage := folder.upstream():
        notes.append(f"The stage before has results of its own, which can be exported from {stage.path}.")

    rows = [("Experiment", str(folder.config.name)), ("Run", run_facts(folder))]
    rows += [("Warning", text) for text in shortfalls]
    rows += [("Answer", line) for text in answers for line in text.split("\n")]
    if not shortfalls:
        rows += [("Warning", text) for text in result_warnings(folder, summary)]
    rows += [("Note", line) for text in notes for line in text.split("\n")]
    return Sheet("Answer", ["kind", "text"], list(zip(*rows, strict=True)), is_prose=True)


def _results_sheets(folder: Folder, summary: pa.Table) -> Iterator[Sheet]:
    """A row for each design, and for each output its mean, its interval, and remarks if it needs any."""
    estimated, labels = conclusions.estimates(folder, summary)
    finals = final_rows(estimated)
    if not len(finals):
        return
    table = design_table(folder, finals, labels)
    headers = [*table.headers, *table.counts]
    columns: list[Any] = list(zip(*(design.labels for design in table.designs), strict=True))
    columns += [[getattr(design, count) for design in table.designs] for count in table.counts]
    for output in table.outputs:
        rows = [design.estimates.get(output) for design in table.designs]
        for header, statistic in ((output, "mean"), (f"{output} low", "ci_low"), (f"{output} high", "ci_high")):
            headers.append(header)
            columns.append([_rounded(row, statistic) if row else None for row in rows])
        remarks = [_remark(row, design) if row else None for row, design in zip(rows, table.designs, strict=True)]
        if any(remarks):
            headers.append(f"{output} note")
            columns.append(remarks)
    yield Sheet("Results", headers, columns, keys=len(table.headers))


def _rounded(row: Row, statistic: str) -> Rounded | float | None:
    """A value, to be shown with the digits that its interval supports."""
    value, place = row[statistic], last_place(row)
    if value is None or place is None or place < -MAX_DECIMALS or not abs(value) < 1e15:
        return value
    return Rounded(value, max(-place, 0))


def _remark(row: Row, design: Design) -> str | None:
    """An estimate's flag, and its exactness or an n that is not its design's."""
    parts = [row["flag"]] if row.get("flag") else []
    if row.get("n", 0) is None:
        parts.append(basis(row))
    elif row.get("n") != design.n:
        parts.append(f"n={row['n']:,}")
    return ", ".join(parts) or None


def _table_sheets(folder: Folder, summary: pa.Table) -> Iterator[Sheet]:
    """The tables as `Results` gives them, with the features' first."""
    tables = {}
    for name in conclusions.asked_tables(folder):
        if conclusions.is_answered(folder, name):
            # An earlier version's stored residuals may not fit the summary, which is computed anew.
            tables[name] = residuals(folder) if name == "residuals" else conclusions.answer(folder, name)
    tables["summary"] = summary
    tables["performance"] = performance_table(folder)
    if folder.files("failures"):
        failures = folder.table("failures").sort_by([(key, "ascending") for key in ("point", "engine", "replication")])
        tables["failures"] = with_points(failures, folder, "replication")
    for name, table in tables.items():
        if table.num_columns:
            yield Sheet(name.replace("_", " ").capitalize(), table.column_names, table.columns, keys=1)
