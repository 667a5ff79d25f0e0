"""The report's tables as HTML. They are whole without a script; `tables.js` adds sorting and filtering."""

import math
from collections.abc import Iterable, Iterator
from html import escape

import pyarrow as pa

from orchestrator.common.console import TextTable
from orchestrator.common.progress import printable
from orchestrator.features.conclusions import estimates, picks
from orchestrator.store.folder import Folder
from orchestrator.summary.blocks import cut_remark, has_one_design, output_rows
from orchestrator.summary.design_table import Design, DesignTable, design_table, final_rows, legend, mark, uncertainty
from orchestrator.summary.formatting import MAX_ROWS, estimate, format_value, number

MAX_DESIGNS, MAX_OUTPUTS, MAX_CELLS = 1000, 200, 20_000
MAX_LABEL = 100
WIDE_COLUMNS = 10  # A table with more may be wider than the page's text.


def safe(text: str) -> str:
    """Users' text, made harmless in HTML."""
    return escape(printable(text))


def tag(name: str, text: str, kind: str = "") -> str:
    """An element that holds only text. `kind` is its class."""
    attribute = f" class={kind}" if kind else ""
    return f"<{name}{attribute}>{safe(text)}</{name}>"


def _table(headers: Iterable[str], rows: Iterable[Iterable[str]], kind: str = "") -> str:
    """A table of cells that are HTML already."""
    body = "".join(f"<tr>{''.join(row)}</tr>" for row in rows)
    head = f"<thead><tr>{''.join(headers)}</tr></thead>"
    return f'<div class="table {kind}"><table>{head}<tbody>{body}</tbody></table></div>'


def text_table(table: TextTable, kind: str = "") -> str:
    """A table whose cells are formatted already. It sorts by the number that each begins with."""

    def cells(name: str, row: Iterable[str]) -> list[str]:
        return [tag(name, cell, "text" if column < table.left else "") for column, cell in enumerate(row)]

    return _table(cells("th", table.headers), (cells("td", row) for row in table.rows), kind)


def _estimate_cell(design: Design, output: str) -> str:
    """The rounded mean above its uncertainty. Sorting and filtering use the unrounded one."""
    row = design.estimates.get(output)
    if row is None or row["mean"] is None or math.isnan(row["mean"]):
        return "<td>-</td>"
    value = repr(row["mean"]).replace("inf", "Infinity")
    flag = f'<abbr title="{safe(row["flag"])}">{mark(row)}</abbr>' if mark(row) else ""
    beside = uncertainty(row, design).replace(" to ", "\N{NO-BREAK SPACE}to ")  # It wraps to two lines, not three.
    below = " " + tag("small", f"({beside})") if beside else ""
    return f"<td data-value={value}>{estimate(row)}{flag}{below}</td>"


def _design_rows(table: DesignTable) -> str:
    counts = table.counts
    headers = [tag("th", header, "text") for header in table.headers]
    headers += [tag("th", header) for header in (*counts, *table.outputs)]
    rows = (
        [
            *(tag("td", format_value(label, MAX_LABEL), "text") for label in design.labels),
            *(tag("td", number(getattr(design, count))) for count in counts),
            *(_estimate_cell(design, output) for output in table.outputs),
        ]
        for design in table.designs
    )
    return _table(headers, rows, "designs wide" if len(headers) > WIDE_COLUMNS else "designs")


def estimate_tables(folder: Folder, summary: pa.Table, is_brief: bool = False) -> Iterator[str]:
    """Every output of every design, up to a bound that it then states. `is_brief` is for a notebook's cell."""
    estimated, labels = estimates(folder, summary) if folder.is_decided else (summary, folder.labels)
    finals = final_rows(estimated)
    if not len(finals):
        return
    if has_one_design(finals):
        for block in output_rows(folder, finals, labels, MAX_DESIGNS):
            yield text_table(block, "designs") if isinstance(block, TextTable) else tag("p", block, "aside")
        return

    n_outputs = min(len(finals["output"].unique()), MAX_OUTPUTS)
    most = MAX_ROWS if is_brief else min(MAX_DESIGNS, MAX_CELLS // n_outputs)
    table = design_table(folder, finals, labels, most, MAX_OUTPUTS, picks(folder) or [])
    if len(table.designs) < table.n_designs:
        text = (
            f"This table has {len(table.designs):,} of the {table.n_designs:,} rows: the outputs' lowest and highest, "
            "any picks, and then the first. Sorting and filtering see only these."
        )
        yield tag("p", text, "warning")
    yield _design_rows(table)
    for text in filter(None, (legend(folder, table), cut_remark(table))):
        yield tag("p", text, "aside")
