"""What the parent run says at first sight: its name, its headline results, and its description."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from orchestrator.common import arrow
from orchestrator.common.command_text import masked
from orchestrator.common.console import Block, TextTable, wrapped
from orchestrator.common.progress import printable
from orchestrator.store.folder import Folder
from orchestrator.store.history import commands_of
from orchestrator.summary.formatting import describe_point, estimate, format_interval, format_value, strip_prefix
from orchestrator.tracking.metrics import Keys, number_metrics
from orchestrator.tracking.protocol import Metric

MAX_OUTPUTS, MAX_IN_ANSWER, MAX_IN_NAME = 8, 3, 3
# Together these keep a description within the 5,000 characters that every MLflow server takes.
MAX_ANSWER, MAX_TABLES, MAX_COMMANDS = 400, 2400, 1300
MAX_WIDTH = 120  # characters of a table
MAX_ROWS = 12


class Headline(NamedTuple):
    """The first outputs' results, as metrics and in one line. `columns` are the metrics to show in a table."""

    metrics: list[Metric]
    answer: str
    columns: list[str]


def run_name(folder: Folder) -> str:
    """Such as "bank by tellers, gap". The column is narrow, and the time has one of its own."""
    config = folder.config
    words = [str(config.name)]
    if folder.labels:
        words.append("by " + ", ".join(map(strip_prefix, folder.labels[:MAX_IN_NAME])))
    short = {key: value for key, value in config.params.items() if len(str(value)) <= 12}
    words += [masked(f"{key}={format_value(value)}") for key, value in list(short.items())[:MAX_IN_NAME]]
    if len(folder.engines) > 1:
        words.append("on " + ", ".join(folder.engines))
    if not re.match(r"\d{4}-\d\d-\d\d_", folder.path.name) and folder.path.name != config.name:
        words.append(f"({folder.path.name})")  # The user chose it.
    return " ".join(words)


def headline(folder: Folder, table: pa.Table, labels: list[str], keys: Keys) -> Headline:
    """One design's estimates, or the lowest and highest mean of several. Of several engines, the first speaks."""
    table = table.filter(pc.and_(table["time"].is_null(), pc.is_finite(table["mean"])))
    engines = table["engine"].unique().to_pylist()
    if len(engines) > 1:
        table = arrow.rows_where(table, engine=min(engines, key=folder.engines.index))
    metrics, phrases, columns = [], [], []
    for output in table["output"].unique().to_pylist()[:MAX_OUTPUTS]:
        rows = arrow.rows_where(table, output=output)
        means = arrow.to_numpy(rows["mean"])
        low, high = (rows.slice(place, 1).to_pylist()[0] for place in (means.argmin(), means.argmax()))
        if len(rows) == len(folder.points) == 1:
            values = {name: low.get(name) for name in ("mean", "ci_low", "ci_high")}
            phrases.append(f"{output} {estimate(low)} ({_basis(low)})")
            columns.append(f"{keys[output]}.mean")
        else:
            values = {"lowest": low["mean"], "highest": high["mean"]}
            ends = (f"{estimate(row)} ({describe_point(folder, row, labels)})" for row in (low, high))
            extent = f"from {' to '.join(ends)}" if len(rows) > 1 else next(ends)
            phrases.append(f"{output} {extent}".replace(" ()", ""))
            columns += [f"{keys[output]}.{name}" for name in values]
        metrics += number_metrics(values, f"{keys[output]}.")
    return Headline(metrics, one_line("; ".join(phrases[:MAX_IN_ANSWER])), columns)


def _basis(row: dict[str, Any]) -> str:
    return ", ".join(filter(None, [format_interval(row), row.get("flag")]))


def one_line(text: str) -> str:
    """The first line of a text, cut to the length of an answer."""
    return format_value(printable(text.partition("\n")[0]), MAX_ANSWER)


def _fenced(text: str, most: int) -> str:
    """Markdown that shows the text as it is, up to `most` characters."""
    if len(text) > most:
        text = (text[:most].rpartition("\n")[0] or text[:most]) + "\n..."
    return "```\n" + printable(text).replace("```", "'''") + "\n```"


def _table_text(table: TextTable) -> str:
    table, *others = wrapped(table, MAX_WIDTH)
    rows = [table.headers, *table.rows[:MAX_ROWS]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            cell.ljust(width) if place < table.left else cell.rjust(width)
            for place, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]
    if len(table.rows) > MAX_ROWS:
        lines.append(f"... and {len(table.rows) - MAX_ROWS:,} more rows")
    if others:
        lines.append("... and more outputs in the report")
    return "\n".join(lines)


def blocks_text(blocks: Iterable[Block]) -> str:
    """What the terminal shows, as Markdown. Long tables are cut, so that the sentences after them fit."""
    texts = [_table_text(block) if isinstance(block, TextTable) else block for block in blocks]
    return _fenced("\n\n".join(texts), MAX_TABLES) if texts else ""


def origin_text(folder: Folder) -> str:
    """The end of a description: how to repeat the run, and where its results are."""
    results = f"Results: `{folder.path}`."
    if not (commands := commands_of(folder)):
        return f"The command was not stored, but `config.yaml` has the whole experiment.\n\n{results}"
    script = _fenced("\n".join(commands), MAX_COMMANDS)
    return f"To repeat it, in `{folder.manifest['start_folder']}`:\n\n{script}\n\n{results}"
