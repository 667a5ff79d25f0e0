"""The one reader of users' tables: CSV, TSV, xlsx and Parquet, as people and spreadsheets save them."""

import csv
import io
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from orchestrator.config import limits
from orchestrator.config.files import decode, read_bytes
from orchestrator.errors import ExperimentError

Rows = list[tuple[int, list[Any]]]  # each with its number in the file
DELIMITERS = ",;\t|"
HEADER_WITHIN = 50
GROUPED = r"[1-9]\d{0,2}(?:%s\d{3})+"
EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|{GROUPED % re.escape(group)})(?:{re.escape(mark)}\d*)?|{re.escape(mark)}\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


@dataclass
class Table:
    path: Path
    columns: list[str]  # spelt as the caller knows them, where they match
    rows: Rows
    decimal: str | None = "."  # None where the file does not show its decimal mark
    usual_decimal: str = "."

    def __iter__(self) -> Iterator[tuple[int, dict[str, Any]]]:
        return ((number, dict(zip(self.columns, cells, strict=True))) for number, cells in self.rows)

    def error(self, row: int, column: str, problem: str) -> ExperimentError:
        return ExperimentError(f"{self.path.name}, row {row}, column '{column}': {problem}")

    def number(self, cell: Any, row: int, column: str, whole: bool = False) -> Any:
        """The cell as a number if it is one, and otherwise as it stands."""
        if not isinstance(cell, str):
            return cell
        text = _tidy_number(cell)
        text, percent = text.removesuffix("%"), text.endswith("%")
        marks = [mark for mark, spelling in SPELLINGS.items() if spelling.fullmatch(text)]
        if not marks:
            return cell
        mark = marks[0]
        if EITHER.fullmatch(text):
            mark = self.decimal or self.usual_decimal
            if self.decimal is None and whole and mark not in text:
                pass  # A whole number's only possible reading is with a thousands separator.
            elif self.decimal is None and (mark not in text or (whole and mark == ",")):
                raise self.error(
                    row,
                    column,
                    f"{cell} could be a decimal or have a thousands separator. "
                    "Remove the separator, or name the decimal mark, as in {table: FILE, decimal: ','}.",
                )
        text = text.replace("," if mark == "." else ".", "").replace(",", ".")
        if percent:
            return float(text + "e-2") if "e" not in text.lower() else float(text) / 100
        return int(text) if re.fullmatch(r"[-+]?\d{1,300}", text) else float(text)


def _tidy_number(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2013", "-")
    return re.sub(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))| (?=%$)", "", text)


def simplify(name: Any) -> str:
    """A column's name without its case, spacing and punctuation."""
    text = unicodedata.normalize("NFKC", str(name)).casefold().strip().removeprefix("params.")
    return re.sub(r"[\W_]+", "", text)


def read_table(
    path: Path,
    known: Collection[str],
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Table:
    """`known` holds the column names that the caller understands; they mark the header row."""
    if decimal not in (None, ".", ","):
        raise ExperimentError(f"decimal must be '.' or ',', not {decimal!r}.")
    data, names = read_bytes(path, limits.TABLE_BYTES), {simplify(name) for name in known}
    delimiter = ""
    if data.startswith(b"PAR1"):
        rows = _parquet(data, path)
    elif data.startswith(b"PK\3\4"):
        rows = _workbook(data, path, names, sheet)
    elif data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ExperimentError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    else:
        rows, delimiter = _delimited(decode(data, path, encoding), path, names)
    table = _shape(path, rows, known)
    texts = (_tidy_number(cell).removesuffix("%") for _, cells in table.rows for cell in cells if type(cell) is str)
    shown = {
        marks[0]
        for text in texts
        if ("." in text or "," in text)
        and len(marks := [mark for mark, spelling in SPELLINGS.items() if spelling.fullmatch(text)]) == 1
    }
    table.decimal = decimal or (shown.pop() if len(shown) == 1 else None)
    table.usual_decimal = "," if delimiter == ";" else "."
    return table


def _clean(cell: Any) -> Any:
    if isinstance(cell, str):
        return cell.replace("\u200b", "").replace("\xa0", " ").strip() or None
    return cell


def _filled(rows: Any) -> Rows:
    kept: Rows = []
    for number, cells in rows:
        cells = list(map(_clean, cells))
        if any(cell is not None for cell in cells):
            kept.append((number, cells))
            limits.check_points(len(kept) - HEADER_WITHIN, "The table")
    return kept


def _header(rows: Rows, names: set[str]) -> tuple[tuple[int, int], int]:
    """How good the best header is, and its place: the first row with the most known names, or the widest."""
    scores = [
        (
            len({simplify(cell) for cell in cells if cell is not None} & names),
            sum(cell is not None for cell in cells),
        )
        for _, cells in rows[:HEADER_WITHIN]
    ]
    best = max(scores, default=(0, 0))
    if best[0]:
        return best, scores.index(best)
    return best, next((place for place, score in enumerate(scores) if 2 * score[1] > best[1]), 0)


def _delimited(text: str, path: Path, names: set[str]) -> tuple[Rows, str]:
    declared = re.match(r'"?sep=(.)"?\n', text)

    def split(part: str, delimiter: str) -> Rows:
        reader = csv.reader(io.StringIO(part), delimiter=delimiter, skipinitialspace=True, strict=False)
        return _filled((reader.line_num, cells) for cells in reader if not (declared and reader.line_num == 1))

    try:
        start = "\n".join(text.split("\n", 1000)[:1000])
        scores = {each: _header(split(start, each), names)[0] for each in (declared[1] if declared else DELIMITERS)}
        delimiter = max(scores, key=scores.__getitem__)
        # With one column there is no delimiter, and a comma can only be part of a value.
        rows = split(
            text,
            delimiter if scores[delimiter][1] > 1 or re.search(rf"{re.escape(delimiter)}\s*$", start, re.M) else "\x1f",
        )
    except csv.Error as error:
        raise ExperimentError(f"{path} is not a table: {error}. Check its quotes.") from None
    header = _header(rows, names)[1]
    return [row for place, row in enumerate(rows) if place == header or not _is_comment(row[1])], delimiter


def _is_comment(cells: Sequence[Any]) -> bool:
    return str(cells[0]).startswith("# ") and all(cell is None for cell in cells[1:])


def _parquet(data: bytes, path: Path) -> Rows:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        limits.check_points(file.metadata.num_rows, str(path))
        table = file.read([name for name in file.schema_arrow.names if not name.startswith("__index_level_")])
    except (pa.ArrowException, OSError) as error:
        raise ExperimentError(f"{path} is a damaged Parquet file: {error}") from None
    columns = [column.to_pylist() for column in table.columns]
    return _filled(enumerate([table.column_names, *zip(*columns, strict=True)]))


def _workbook(data: bytes, path: Path, names: set[str], sheet: str | None) -> Rows:
    import zipfile

    import openpyxl

    try:
        if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()) > limits.TABLE_BYTES:
            raise ExperimentError(f"{path} unpacks to more than the limit of {limits.TABLE_BYTES // 10**6} MB.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            sheets = {}
            for each in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
                each.reset_dimensions()
                if each.title == sheet or (sheet is None and each.sheet_state == "visible"):
                    sheets[each.title] = _filled(enumerate(each.iter_rows(values_only=True), 1))
    except ExperimentError:
        raise
    except Exception as error:
        raise ExperimentError(f"{path} is no readable .xlsx workbook ({error}). Save it as .xlsx or CSV.") from None
    if not sheets:
        raise ExperimentError(f"{path} has no sheet called '{sheet}'.")
    scores = {title: (_header(rows, names)[0][0], bool(rows)) for title, rows in sheets.items()}
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and scores[best[0]][0]:
        raise ExperimentError(
            f"The sheets {', '.join(best)} of {path} all fit. Choose one: {{table: FILE, sheet: NAME}}."
        )
    return sheets[best[0]]


def _shape(path: Path, rows: Rows, known: Collection[str]) -> Table:
    spelling = {simplify(name): name for name in known}
    place = _header(rows, set(spelling))[1]
    header = rows[place][1] if rows else []
    body = [(number, cells) for number, cells in rows[place + 1 :] if cells != header]
    if len(body) > 1 and simplify(next(cell for cell in body[-1][1] if cell is not None)) in ("total", "totals", "sum"):
        body.pop()
    if not body:
        raise ExperimentError(f"{path} has no rows below a header. Put the column names in its first row.")
    width = max(len(header), *(len(cells) for _, cells in body))
    header = header + [None] * (width - len(header))
    body = [(number, cells + [None] * (width - len(cells))) for number, cells in body]
    columns: dict[str, int] = {}
    for position, title in enumerate(header):
        if title is None or str(title).startswith("Unnamed: "):
            strays = [(number, cells[position]) for number, cells in body if cells[position] is not None]
            is_index = position == 0 and all(str(cell).isdigit() for _, cell in strays)
            if strays and not is_index:
                raise ExperimentError(
                    f"{path.name}, row {strays[0][0]}: the value {strays[0][1]!r} has no column name above it. "
                    "Name its column, or put quotes around values that contain the delimiter."
                )
            continue
        name = title if title in known else spelling.get(simplify(title), str(title))
        if columns.setdefault(name, position) != position:
            raise ExperimentError(f"{path.name} has two columns called '{name}'. Remove one.")
    return Table(path, list(columns), [(number, [cells[at] for at in columns.values()]) for number, cells in body])
