"""Writes report.html, which needs no other file and runs no script."""

import base64
import shutil
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from html import escape
from typing import Any

import pyarrow as pa

from orchestrator.common.console import Block, TextTable
from orchestrator.common.progress import printable
from orchestrator.common.yaml_text import to_yaml
from orchestrator.features.conclusions import answer_blocks, extremes, verdicts
from orchestrator.features.derived import result_warnings
from orchestrator.report.pictures import Picture, Pictures, draw_pictures
from orchestrator.store.folder import Folder
from orchestrator.store.writer import write_bytes
from orchestrator.summary.blocks import performance_blocks
from orchestrator.summary.formatting import format_value, number

MAX_FAULTS = 10
STYLE = """
.results {font: 15px/1.45 system-ui, sans-serif; color: #1c2530; background: #fff; max-width: 1040px; margin: auto;
  padding: 8px 20px 24px; overflow-wrap: break-word}
.results h1 {font-size: 26px; margin: 16px 0 2px} .results h2 {font-size: 18px; margin: 30px 0 4px}
.results p {margin: 6px 0; white-space: pre-line} .results .aside {color: #5a6675}
.results .answer {border-left: 4px solid #0072b2; background: #f2f7fb; padding: 8px 14px; margin: 14px 0}
.results .warning {border-left: 4px solid #d55e00; background: #fdf4ee; padding: 8px 14px}
.results .table {overflow: auto; max-height: 420px; margin: 12px 0; width: fit-content; max-width: 100%}
.results table {border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums}
.results th, .results td {padding: 3px 12px; text-align: right; white-space: nowrap; border-bottom: 1px solid #e4e8ed}
.results th {position: sticky; top: 0; background: #eef1f5} .results .text {text-align: left}
.results img {max-width: 100%} .results pre {overflow: auto; background: #f5f6f8; padding: 10px; font-size: 13px}
"""
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _tag(name: str, text: str, kind: str = "") -> str:
    attribute = f" class={kind}" if kind else ""
    return f"<{name}{attribute}>{escape(printable(text))}</{name}>"


def _blocks(blocks: Iterable[Block], first_is_answer: bool = False) -> Iterator[str]:
    for place, block in enumerate(blocks):
        if isinstance(block, TextTable):
            lines = [("th", block.headers), *(("td", row) for row in block.rows)]
            cells = (
                "".join(_tag(name, cell, "text" if column < block.left else "") for column, cell in enumerate(row))
                for name, row in lines
            )
            yield f"<div class=table><table>{''.join(f'<tr>{each}</tr>' for each in cells)}</table></div>"
        else:
            yield _tag("p", block, "answer" if first_is_answer and not place else "aside")


def _failures(folder: Folder) -> Iterator[str]:
    """The commonest errors, each with a replication to replay, and the first one's traceback."""
    counts: Counter[tuple[str, str]] = Counter()
    examples: dict[tuple[str, str], dict[str, Any]] = {}
    for part in folder.parts("failures"):
        for row in part.to_pylist():
            key = row["kind"], format_value(row["message"], 100)
            counts[key] += 1
            if len(examples) < 1000:
                examples.setdefault(key, row)
    if common := [(key, count) for key, count in counts.most_common() if key in examples][:MAX_FAULTS]:
        rows = [
            [*key, number(count), *(str(examples[key][each]) for each in ("point", "replication"))]
            for key, count in common
        ]
        yield _tag("h2", "Failures")
        yield from _blocks([TextTable(["kind", "message", "count", "such as point", "replication"], rows, 2)])
        yield _tag("pre", examples[common[0][0]]["traceback"][-3000:])


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def _answer(folder: Folder, summary: pa.Table, warnings: Sequence[str] | None = None) -> Iterator[str]:
    """The top of the page: what was run, the answer in a sentence, its tables, and the warnings."""
    done = sum(folder.coverage[engine].count for engine in folder.engines)
    facts = f"{_counted(len(folder.points), 'point')}, {_counted(done, 'run')} under {', '.join(folder.engines)}"
    yield _tag("h1", str(folder.config.name))
    yield _tag("p", f"{folder.manifest['model']['name']}: {facts}. Begun {folder.manifest['created'][:10]}.", "aside")
    if any(map(folder.remaining, folder.engines)):
        yield _tag("p", "The run is incomplete, and these are the estimates so far.", "warning")
        warnings = []
    blocks: list[Block] = [verdict.text for verdict in verdicts(folder)]
    blocks += answer_blocks(folder, summary)
    if blocks and not isinstance(blocks[0], str):  # The page opens with a sentence, if there is one to say.
        ranges = list(extremes(folder, summary))
        blocks = [*ranges, *(block for block in blocks if block not in ranges)]
    yield from _blocks(blocks, first_is_answer=True)
    if warnings is None:
        warnings = result_warnings(folder, summary)
    for warning in warnings:
        yield _tag("p", warning, "warning")


def _pictures(pictures: Iterable[Picture]) -> Iterator[str]:
    for name, text, png in pictures:
        yield _tag("h2", name.replace("_", " ").capitalize())
        yield _tag("p", text, "aside")
        yield f'<img alt="{escape(text)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def _framed(parts: Iterable[str]) -> str:
    return "\n".join([f"<style>{STYLE}</style><div class=results>", *parts, "</div>"])


def notebook_html(folder: Folder, summary: pa.Table) -> str:
    """The answer, the first plot, the failures, and where the rest is."""
    parts = [*_answer(folder, summary), *_pictures(draw_pictures(folder, summary, most=1).drawn), *_failures(folder)]
    report = folder.path / "report.html"
    parts.append(_tag("p", f"Report: {report}" if report.exists() else f"Results: {folder.path}", "aside"))
    # These classes keep MathJax from reading what stands between two dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{_framed(parts)}</div>'


def write_report(
    folder: Folder,
    summary: pa.Table,
    warn: Callable[[str], None],
    warnings: Sequence[str] | None = None,
    draw: Callable[[Folder, pa.Table], Pictures] = draw_pictures,
) -> None:
    """Also writes each plot to figures/, for MLflow and for slides.

    A run passes the `warnings` that it has found, and its `Plotter`'s way to `draw`.
    """
    parts = list(_answer(folder, summary, warnings))
    pictures, failures, omitted = draw(folder, summary)
    for failure in failures:
        warn(failure)
    parts += _pictures(pictures)
    if omitted and pictures:
        parts.append(_tag("p", f"The plots leave out {omitted:,} more outputs, which summary.csv has.", "aside"))
    parts += [*_failures(folder), _tag("h2", "Work"), *_blocks(performance_blocks(folder))]
    parts += [
        "<details><summary>Config</summary>",
        _tag("pre", to_yaml(folder.config.as_mapping())[:50_000]),
        "</details>",
    ]
    head = (
        "<!doctype html><html lang=en><meta charset=utf-8><meta name=viewport content='width=device-width'>"
        f'<meta http-equiv=Content-Security-Policy content="{POLICY}">{_tag("title", str(folder.config.name))}'
    )
    shutil.rmtree(folder.path / "figures", ignore_errors=True)
    for name, _, png in pictures:
        write_bytes(folder.path / "figures" / f"{name}.png", png)
    write_bytes(folder.path / "report.html", (head + _framed(parts)).encode(errors="replace"))
