"""Chooses what answers an experiment, for the terminal, the report and MLflow alike."""

from collections.abc import Iterator

import pyarrow as pa

from orchestrator.decisions.answers import asked
from orchestrator.decisions.closing import decision_blocks
from orchestrator.hierarchy.closing import hierarchy_blocks
from orchestrator.printing import Block
from orchestrator.results.folder import Folder
from orchestrator.results.terminal import summary_blocks

BEYOND_THE_SUMMARY = {"best", "sobol", "weighted", "predictions"}  # Their points are only the means to an answer.


def estimates(folder: Folder, summary: pa.Table) -> tuple[pa.Table, list[str]]:
    """A row for each design's output, and the columns that tell the designs apart."""
    if "weighted" in asked(folder) and (folder.path / "weighted.parquet").exists():
        summary = folder.read("weighted.parquet")
    elif "derivatives" in asked(folder) and "config.nudged" in summary.column_names:
        summary = summary.filter(summary["config.nudged"].is_null())
        return summary, [key for key in folder.labels if not summary[key][1:].equals(summary[key][:-1])]
    return summary, [key for key in folder.labels if key in summary.column_names]


def answer_blocks(folder: Folder, summary: pa.Table) -> Iterator[Block]:
    is_complete = folder.is_decided and all((folder.path / f"{name}.parquet").exists() for name in asked(folder))
    if not (is_complete and BEYOND_THE_SUMMARY.intersection(asked(folder))):
        yield from summary_blocks(folder, *(estimates(folder, summary) if is_complete else (summary, folder.labels)))
    if is_complete:
        yield from decision_blocks(folder, summary)
        yield from hierarchy_blocks(folder)
