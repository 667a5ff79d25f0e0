"""Writes tables to an Excel workbook, so that text stays text, numbers stay numbers, and nothing is cut.

What Excel cannot hold as it stands:

- A number that is infinite, or a whole number of over 15 digits, becomes text. NaN becomes an empty cell.
- A character that XML forbids is written as `_xHHHH_`, the file format's own escape for it.
- A text that is too long for a cell goes on a sheet of its own in parts, and its cell says where.
- A table with too many rows or columns goes on in further sheets.
"""

import json
import math
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter

from orchestrator.common.write_errors import why_read_only
from orchestrator.errors import ExperimentError

# Excel's limits. A sheet's first row is its header.
MAX_ROWS, MAX_COLUMNS, MAX_CHARACTERS, MAX_TITLE = 1_048_575, 16_384, 32_767, 31
MAX_WHOLE, MAX_NUMBER = 10**15, 1e308

LONG_TEXTS = "Long texts"
PART_LENGTH = 4000  # A part fits a cell even if each of its characters takes seven to escape.
MIN_WIDTH, MAX_WIDTH, NUMBER_WIDTH, PROSE_WIDTH, MEASURED_ROWS = 8, 50, 12, 120, 200
MAX_FROZEN_WIDTH = 70  # Frozen columns that fill the window would leave no room to scroll.
# XML would read a carriage return as a line feed. An underscore is escaped where it would begin an escape.
FORBIDDEN = r"\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff"
ESCAPED = re.compile(f"[{FORBIDDEN}]|_(?=x[0-9A-Fa-f]{{4}}[_{FORBIDDEN}])")


class Rounded(NamedTuple):
    """A number that is stored whole, and shown with so many decimals."""

    value: float
    decimals: int


class Sheet(NamedTuple):
    """A table. `columns` are lists or Arrow arrays, and the first `keys` of them tell the rows apart."""

    title: str
    headers: Sequence[str]
    columns: Sequence[Any]
    keys: int = 0
    is_prose: bool = False  # If so, its last column is wide and wraps, and it has no filter.

    @property
    def n_rows(self) -> int:
        return len(self.columns[0])


def _escaped(text: str) -> str:
    return ESCAPED.sub(lambda match: f"_x{ord(match[0]):04X}_", text)


def _values(column: Any, start: int, stop: int) -> list[Any]:
    part = column[start:stop]
    return part.to_pylist() if hasattr(part, "to_pylist") else list(part)


def _rows(sheet: Sheet, batch: int = 10_000) -> Iterator[tuple[Any, ...]]:
    """Converts a batch at a time, since Python's objects take far more memory than Arrow's."""
    for start in range(0, sheet.n_rows, batch):
        yield from zip(*(_values(column, start, start + batch) for column in sheet.columns), strict=True)


def _within_limits(sheet: Sheet) -> Iterator[Sheet]:
    """The sheet, or its parts if it is too large. Each part has the headers and the key columns."""
    keys = min(sheet.keys, MAX_COLUMNS // 2)
    step = MAX_COLUMNS - keys
    for first in range(keys, max(len(sheet.headers), keys + 1), step):
        places = [*range(keys), *range(first, min(first + step, len(sheet.headers)))]
        for start in range(0, max(sheet.n_rows, 1), MAX_ROWS):
            yield sheet._replace(
                headers=[sheet.headers[place] for place in places],
                columns=[sheet.columns[place][start : start + MAX_ROWS] for place in places],
            )


def _width(header: str, column: Any) -> int:
    """Enough for the header with its filter button, and for the first values."""
    values = [value for value in _values(column, 0, MEASURED_ROWS) if value is not None]
    lengths = [NUMBER_WIDTH if isinstance(value, float | Rounded) else len(str(value)) + 2 for value in values]
    return min(max(MIN_WIDTH, len(header) + 4, *lengths), MAX_WIDTH)


class _Writer:
    """Streams sheets into a workbook."""

    def __init__(self) -> None:
        self.book = Workbook(write_only=True)
        self.remarks: list[str] = []
        self._long_texts: dict[str, int] = {}  # each with its number

    def add(self, sheet: Sheet) -> None:
        titles = [self._write(part) for part in _within_limits(sheet)]
        if len(titles) > 1:
            self.remarks.append(f"{titles[0]} is too large for one sheet, and goes on in {', '.join(titles[1:])}.")

    def add_long_texts(self) -> None:
        """Adds the sheet that the cells of overlong texts point to, if there are any."""
        rows = [
            (number, part, text[start : start + PART_LENGTH])
            for text, number in self._long_texts.items()
            for part, start in enumerate(range(0, len(text), PART_LENGTH), 1)
        ]
        if rows:
            self.add(Sheet(LONG_TEXTS, ["text", "part", "content"], list(zip(*rows, strict=True)), keys=2))
            self.remarks.append(f"Texts that are too long for a cell are on the sheet '{LONG_TEXTS}', in parts.")

    def discard(self) -> None:
        """Closes the sheets' temporary files after a failure."""
        for worksheet in self.book.worksheets:
            with suppress(Exception):
                worksheet.close()

    def _title(self, wanted: str) -> str:
        """A title that Excel allows, and that no sheet has yet."""
        title = stem = re.sub(r"[\\/?*\[\]:']", " ", wanted)[: MAX_TITLE - 5]
        taken = {name.lower() for name in self.book.sheetnames}
        number = 1
        while title.lower() in taken:
            number += 1
            title = f"{stem} {number}"
        return title

    def _write(self, sheet: Sheet) -> str:
        """Writes a sheet that is within Excel's limits, and returns its title."""
        worksheet = self.book.create_sheet(self._title(sheet.title))
        widths = list(map(_width, sheet.headers, sheet.columns))
        if sheet.is_prose:
            widths[-1] = PROSE_WIDTH
        else:
            worksheet.auto_filter.ref = f"A1:{get_column_letter(len(widths))}{sheet.n_rows + 1}"
        for place, width in enumerate(widths, 1):
            worksheet.column_dimensions[get_column_letter(place)].width = width
        frozen = sheet.keys if sum(widths[: sheet.keys]) <= MAX_FROZEN_WIDTH else 1
        worksheet.freeze_panes = f"{get_column_letter(frozen + 1)}2"

        headers = [self._text(worksheet, header) for header in sheet.headers]
        for cell in headers:
            cell.font = Font(name="Calibri", size=11, bold=True)
            cell.fill = PatternFill("solid", fgColor="EEF1F5")
        worksheet.append(headers)
        for row in _rows(sheet):
            worksheet.append([self._cell(worksheet, value, sheet.is_prose) for value in row])
        return str(worksheet.title)

    def _cell(self, worksheet: Any, value: Any, wraps: bool = False) -> Any:
        """What openpyxl is to be given for a value."""
        if value is None or isinstance(value, bool):
            return value
        if isinstance(value, Rounded):
            cell = WriteOnlyCell(worksheet, value.value)
            cell.number_format = f"#,##0.{'0' * value.decimals}".rstrip(".")
            return cell
        if isinstance(value, float) and math.isnan(value):
            return None
        if isinstance(value, int | float) and abs(value) < (MAX_WHOLE if isinstance(value, int) else MAX_NUMBER):
            return value
        if isinstance(value, list | dict):
            value = json.dumps(value, ensure_ascii=False, default=str)
        cell = self._text(worksheet, str(value))
        if wraps:
            cell.alignment = Alignment(wrap_text=True, vertical="top")
        return cell

    def _text(self, worksheet: Any, text: str) -> Any:
        """A cell that holds this text, whatever it looks like."""
        stored = _escaped(text)
        if len(stored.encode("utf-16-le")) // 2 > MAX_CHARACTERS:  # Excel counts an emoji as two.
            number = self._long_texts.setdefault(text, len(self._long_texts) + 1)
            stored = _escaped(f"[Too long for a cell: see text {number} in '{LONG_TEXTS}'] {text[:200]}...")
        cell = WriteOnlyCell(worksheet, stored)
        cell.data_type = "s"  # openpyxl takes =1+1 for a formula, and #N/A for an error.
        if not text[:1].isalpha():
            cell.quotePrefix = True  # Excel then keeps it as text when the cell is edited, too.
        return cell


def check_destination(path: Path) -> None:
    """Raises an ExperimentError if a workbook plainly cannot be written to this path."""
    if os.path.isdir(path):
        raise ExperimentError(f"{path} is a folder. Name a file, such as {path / 'results.xlsx'}.")
    if path.suffix.lower() != ".xlsx":
        raise ExperimentError(
            f"`export` writes Excel workbooks, so the file's name must end in .xlsx, as {path.stem}.xlsx does. "
            "For CSV, take summary.csv from the results folder."
        )
    if cause := why_read_only(path) or why_read_only(path.parent):
        raise ExperimentError(f"Cannot write {path}: {cause}. Give another path.")
    # Excel and LibreOffice keep such a file beside a workbook that is open. Saving there would undo the export.
    for lock in (f"~${path.name}", f".~lock.{path.name}#"):
        if os.path.exists(path) and os.path.exists(path.with_name(lock)):
            raise ExperimentError(
                f"{path} is open in a spreadsheet program. Close it, or give another name. If it is not open, "
                f"delete {path.with_name(lock)}."
            )


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that appears whole or not at all. One that it replaces passes on its permissions."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".export-{os.getpid()}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            yield file
        with suppress(OSError):
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        cause = error.strerror or str(error)
        if isinstance(error, FileExistsError | NotADirectoryError):
            cause = "a part of its path is a file, and no folder"
        # Windows refuses to replace an open file.
        way_out = (
            "If it is open, close it; or give" if isinstance(error, PermissionError) else "Put that right, or give"
        )
        raise ExperimentError(f"Cannot write {path}: {cause}. {way_out} another path.") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def write_workbook(path: Path, sheets: Sequence[Sheet]) -> list[str]:
    """Writes the sheets, and returns a remark on each thing that had to be split."""
    writer = _Writer()
    with _replacing(path) as file:
        try:
            for sheet in sheets:
                writer.add(sheet)
            writer.add_long_texts()
            writer.book.save(file)
        except BaseException:
            writer.discard()
            raise
    return writer.remarks
