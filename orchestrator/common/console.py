"""Tables and sentences, which standard output and the report both show.

A `Block` says what to show and not how, so one list of them serves both. This module prints them as text, with any
control characters escaped. Rich is slow to import, so it is loaded only to print a table.
"""

import shutil
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from orchestrator.common.progress import printable

if TYPE_CHECKING:
    from rich.console import Console

PIPED_WIDTH = 120  # at which a table with `keys` is wrapped, where there is no terminal to measure
GAP = 2  # between columns


class TextTable(NamedTuple):
    """A table whose cells are already formatted."""

    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: int = 1  # the first columns, which hold text
    keys: int = 0  # If above 0, a table that is too wide goes on in further ones, which repeat so many first columns.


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


def wrapped(table: TextTable, width: int) -> Iterator[TextTable]:
    """A table with `keys` as several that each fit in `width` characters, as far as single columns do."""
    from rich.cells import cell_len

    columns = list(zip(table.headers, *table.rows, strict=True))
    widths = [max(cell_len(printable(cell)) for cell in column) + GAP for column in columns]
    room = width + GAP  # The last column needs no gap.
    if not table.keys or sum(widths) <= room:
        yield table
        return

    keys, left = table.keys, table.left
    if sum(widths[:keys]) + max(widths[keys:], default=0) > room:  # Too wide to repeat, so a number stands for them.
        columns.insert(0, ("row", *(str(place + 1) for place in range(len(table.rows)))))
        widths.insert(0, max(map(len, columns[0])) + GAP)
        keys, left = 1, left + 1

    groups = [list(range(keys))]
    for place in range(keys, len(columns)):
        if len(groups[-1]) > keys and sum(widths[each] for each in groups[-1]) + widths[place] > room:
            groups.append(list(range(keys)))
        groups[-1].append(place)
    for group in groups:
        headers, *rows = zip(*(columns[place] for place in group), strict=True)
        yield TextTable(headers, rows, sum(place < left for place in group))


def print_blocks(blocks: Iterable[Block]) -> None:
    """Prints tables and paragraphs, with a blank line after each."""
    for block in blocks:
        if isinstance(block, TextTable):
            for part in wrapped(block, shutil.get_terminal_size((PIPED_WIDTH, 0)).columns):
                print_table(part.headers, part.rows, part.left)
        else:
            print(printable(block), end="\n\n")
