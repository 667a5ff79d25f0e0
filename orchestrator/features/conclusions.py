"""Gathers what the features say of a folder, for the terminal, the report, MLflow and `Results` alike."""

from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from orchestrator.common import arrow
from orchestrator.common.console import Block
from orchestrator.errors import ExperimentError
from orchestrator.features import FEATURES, asked
from orchestrator.features.base import Estimates, Verdict
from orchestrator.features.best import MAX_PICKS
from orchestrator.store.folder import Folder
from orchestrator.summary.blocks import design_blocks, summary_blocks
from orchestrator.summary.design_table import final_rows
from orchestrator.summary.formatting import MAX_ROWS, describe_point, estimate, name_column

MAX_RANGES = 4


def asked_tables(folder: Folder) -> list[str]:
    """The names of the tables that the experiment's features add."""
    return [name for feature in asked(folder.config) for name in feature.tables_of(folder.config)]


def is_answered(folder: Folder, name: str) -> bool:
    """Whether a feature's table is there to be read."""
    return any(feature.has_table(folder, name) for feature in asked(folder.config))


def answer(folder: Folder, name: str) -> pa.Table:
    """A feature's table, or an error that says how to get it."""
    if name == "best" and "pareto" in asked_tables(folder):
        raise ExperimentError("With several objectives no one design is the best. Use results.pareto for the front.")
    if name not in asked_tables(folder):
        key = next(feature.key_for(name) for feature in FEATURES if name in feature.tables)
        raise ExperimentError(f"This experiment has no {name}. Run it with {key}.")
    if not is_answered(folder, name):
        raise ExperimentError(f"The run has not got as far as {name}. `orchestrate resume {folder.path}` finishes it.")
    return folder.read(f"{name}.parquet")


def estimates(folder: Folder, summary: pa.Table) -> Estimates:
    """What to show of each design: the summary, unless a feature has something in its place."""
    for feature in asked(folder.config):
        if found := feature.estimates(folder, summary):
            return found
    return Estimates(summary, [key for key in folder.labels if key in summary.column_names])


def picks(folder: Folder) -> list[int] | None:
    """The points that a feature has singled out, best first."""
    return next(filter(None, (feature.picks(folder) for feature in asked(folder.config))), None)


def verdicts(folder: Folder) -> list[Verdict]:
    """The features' judgements of the whole run."""
    return list(filter(None, (feature.verdict(folder) for feature in asked(folder.config))))


def extremes(folder: Folder, summary: pa.Table) -> Iterator[str]:
    """Where the first outputs are lowest and highest, if there are designs to compare."""
    if not all(feature.is_simulated for feature in asked(folder.config)):
        return
    table, labels = estimates(folder, summary)
    table = table.filter(pc.and_(table["time"].is_null(), pc.is_finite(table["mean"])))
    name = name_column(labels)
    if name and len(table[name].unique()) == len(table["point"].unique()):
        labels = [name]  # A scenario's name says enough.
    lines = []
    for output in table["output"].unique().to_pylist()[:MAX_RANGES]:
        rows = arrow.rows_where(table, output=output)
        means = arrow.to_numpy(rows["mean"])
        low, high = (rows.slice(place, 1).to_pylist()[0] for place in (means.argmin(), means.argmax()))
        if describe_point(folder, low, labels) != describe_point(folder, high, labels):
            ends = (f"{estimate(row)} at {describe_point(folder, row, labels)}" for row in (low, high))
            lines.append(f"The mean of {output} runs from {', to '.join(ends)}.")
    if lines:
        yield "\n".join(lines)


def feature_blocks(folder: Folder, summary: pa.Table) -> Iterator[Block]:
    """The closing lines of each feature of a finished run."""
    for feature in asked(folder.config):
        yield from feature.describe(folder, summary)


def has_all_answers(folder: Folder) -> bool:
    """Whether every feature has stored its tables."""
    return folder.is_decided and all(feature.is_answered(folder) for feature in asked(folder.config))


def is_summary_replaced(folder: Folder) -> bool:
    """Whether a feature's answer stands in for the table of the designs."""
    return has_all_answers(folder) and any(feature.replaces_summary(folder.config) for feature in asked(folder.config))


def pick_blocks(folder: Folder, summary: pa.Table) -> Iterator[Block]:
    """Every output of the picks, for an answer that stands in for the table of the designs and names only one."""
    finals = final_rows(summary)
    if not is_summary_replaced(folder) or len(finals["output"].unique()) < 2 or not (points := picks(folder)):
        return
    rows = pa.concat_tables(arrow.rows_where(finals, point=point) for point in points[:MAX_PICKS])
    yield "Every output of these designs, over all their replications. Those that chose a design may flatter it."
    yield from design_blocks(folder, rows, folder.labels)


def answer_blocks(folder: Folder, summary: pa.Table) -> Iterator[Block]:
    """The estimates and then the features' answers. An unfinished run has only its estimates so far."""
    is_complete = has_all_answers(folder)
    if not is_summary_replaced(folder):
        table, labels = estimates(folder, summary) if is_complete else (summary, folder.labels)
        yield from summary_blocks(folder, table, labels)
        if len(final_rows(table)["point"].unique()) * len(folder.engines) > MAX_ROWS:
            yield from extremes(folder, summary)
    if is_complete:
        yield from feature_blocks(folder, summary)
        yield from pick_blocks(folder, summary)
