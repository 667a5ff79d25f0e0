"""Tables and sentences, which standard output and the report both show.

A `Block` says what to show and not how, so one list of them serves both. This module prints them as text, with any
control characters escaped. Rich is slow to import, so it is loaded only to print a table.
"""

import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from orchestrator.common.progress import printable

if TYPE_CHECKING:
    from rich.console import Console


class TextTable(NamedTuple):
    """A table whose cells are already formatted."""

    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: int = 1  # the first columns, which hold text


Block = TextTable | str


def console() -> "Console":
    """A console on standard output that shows text as it is, without reading markup in it."""
    from rich.console import Console

    # When piped, nothing should be wrapped or cut to fit a guessed width.
    return Console(highlight=False, markup=False, emoji=False, width=None if sys.stdout.isatty() else 10_000)


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]], left: int | Sequence[int] = 1) -> None:
    """`left` is the number of leading columns to align left, or their positions. The others align right."""
    from rich import box
    from rich.table import Table as RichTable
    from rich.text import Text

    table = RichTable(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for place, header in enumerate(headers):
        is_text = place < left if isinstance(left, int) else place in left
        table.add_column(Text(printable(header)), justify="left" if is_text else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    console().print(table)
    print()


def print_blocks(blocks: Iterable[Block]) -> None:
    """Prints tables and paragraphs, with a blank line after each."""
    for block in blocks:
        if isinstance(block, TextTable):
            print_table(*block)
        else:
            print(printable(block), end="\n\n")
