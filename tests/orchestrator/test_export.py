"""`orchestrate export`: the workbook holds what `Results` does."""

import errno
import math
import shutil
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.escape import unescape
from support import ROOT, quick, row

from orchestrator import load
from orchestrator.report import workbook
from orchestrator.report.workbook import Sheet, write_workbook

TEXTS = ["=1+1", "-3", "007", "#N/A", "TRUE", "1e3", "@x", " padded ", "名😀", "a\x00\x1b\r\nb\uffff", "_x0041_"]
TEXTS += ["_x0041\x01"]


def desk(rng, nurses: int = 1):
    return {"wait": rng.normal(10 / nurses), "cost": 100 * nurses}


def rows_of(sheet):
    return [[unescape(cell) if isinstance(cell, str) else cell for cell in cells] for cells in sheet.values]


def exported(cli, folder):
    reply = cli("export", folder, "results.xlsx")
    assert (reply.status, reply.out) == (0, "Workbook: results.xlsx\n"), reply.err
    return openpyxl.load_workbook("results.xlsx")


def assert_holds(title, frame):
    sheet = pd.read_excel("results.xlsx", title)
    assert sheet.columns.tolist() == frame.columns.tolist() and len(sheet) == len(frame)
    for name in frame.select_dtypes("number"):
        assert sheet[name].astype(float).tolist() == pytest.approx(frame[name].tolist(), rel=1e-15, nan_ok=True)


def test_the_workbook_has_every_table_of_the_answer(cli):
    results = quick(desk, grid={"nurses": [1, 2, 4]}, compare_to={"nurses": 1}, seed=7)
    book = exported(cli, results.folder)
    assert book.sheetnames == ["Answer", "Results", "Differences", "Summary", "Performance", "Config"]
    for name in ("differences", "summary", "performance"):
        assert_holds(name.capitalize(), getattr(results, name))
    header, _, second, _ = rows_of(book["Results"])
    assert header == ["nurses", "n", "wait", "wait low", "wait high", "cost", "cost low", "cost high", "cost note"]
    wait = row(results, "wait", nurses=2)
    assert second[:6] == pytest.approx([2, 100, wait["mean"], wait["ci_low"], wait["ci_high"], 200], rel=1e-15)
    assert (second[-1], book["Results"]["C2"].number_format) == ("never varied", "#,##0.00")
    assert ["Answer", "The mean of cost runs from 100 at nurses=1, to 400 at nurses=4."] in rows_of(book["Answer"])
    assert ["seed", 7] in rows_of(book["Config"])
    assert all(sheet.freeze_panes.endswith("2") for sheet in book)
    assert book["Answer"].column_dimensions["B"].width > 100


@pytest.mark.filterwarnings("ignore:.*(failed|changes nothing)")
def test_users_text_stays_text_in_cells_and_headers(cli):
    def echo(rng, word: str):
        if rng.random() < 0.2:
            raise ValueError("=cmd|\x07")
        return {name: rng.normal() for name in TEXTS}

    results = quick(echo, name="=2+2", grid={"word": TEXTS}, replications=20)
    book = exported(cli, results.folder)
    header, *rows = rows_of(book["Results"])
    assert [each[0] for each in rows] == TEXTS
    assert [name for name in header if name in TEXTS] == TEXTS
    assert book["Results"]["A2"].quotePrefix
    assert ["Experiment", "=2+2"] in rows_of(book["Answer"])
    header, *rows = rows_of(book["Failures"])
    assert [each[header.index("message")] for each in rows] == results.failures["message"].tolist() != []
    assert {cell.data_type for sheet in book for cells in sheet for cell in cells} <= {"n", "s", "b", "inlineStr"}


def test_what_excel_cannot_hold_is_kept_as_text_or_in_parts():
    long_texts = ["=" + "x" * 40_000, "😀" * 20_000, "\x01" * 5000]
    values = [math.inf, -math.inf, math.nan, 2**63 - 1, 1.7976931348623157e308, [1, "é"], "y" * 32_767, *long_texts]
    (remark,) = write_workbook(Path("a.xlsx"), [Sheet("T", ["i", "v"], [range(len(values)), values])])
    book = openpyxl.load_workbook("a.xlsx")
    cells = [value for _, value in rows_of(book["T"])[1:]]
    assert cells[:7] == ["inf", "-inf", None, str(2**63 - 1), "1.7976931348623157e+308", '[1, "é"]', values[6]]
    parts = rows_of(book["Long texts"])[1:]
    for number, (cell, text) in enumerate(zip(cells[7:], long_texts, strict=True), 1):
        assert f"see text {number} in 'Long texts'" in cell and "Long texts" in remark
        assert "".join(content for owner, _, content in parts if owner == number) == text


def test_a_table_beyond_excels_limits_goes_on_in_further_sheets(monkeypatch):
    monkeypatch.setattr(workbook, "MAX_ROWS", 2)
    monkeypatch.setattr(workbook, "MAX_COLUMNS", 3)
    columns = [[1, 2, 3], [4, 5, 6], [7, 8, 9], [10, 11, 12]]
    remarks = write_workbook(Path("a.xlsx"), [Sheet("T", "kabc", columns, keys=1)])
    assert remarks == ["T is too large for one sheet, and goes on in T 2, T 3, T 4."]
    assert list(map(rows_of, openpyxl.load_workbook("a.xlsx"))) == [
        [["k", "a", "b"], [1, 4, 7], [2, 5, 8]],
        [["k", "a", "b"], [3, 6, 9]],
        [["k", "c"], [1, 10], [2, 11]],
        [["k", "c"], [3, 12]],
    ]


def test_bad_paths_are_refused_and_nothing_is_lost(cli, monkeypatch):
    pd.DataFrame({"nurses": [1, 2]}).to_excel("designs.xlsx", index=False)
    quick(desk, designs="designs.xlsx", replications=3, output="out")
    for name in ("open.xlsx", "~$open.xlsx", "old.xlsx"):
        Path(name).write_text("mine")
    before = {path: path.read_bytes() for path in Path().glob("*.xlsx")}
    for folder, file, words in [
        ("out", "results.csv", "must end in .xlsx"),
        ("out", "out", "is a folder"),
        ("nowhere", "results.xlsx", "does not exist"),
        ("out", "open.xlsx", "is open in a spreadsheet"),
        ("out", "designs.xlsx", "is an input of this experiment"),
        ("out", "old.xlsx/results.xlsx", "is a file, and no folder"),
    ]:
        reply = cli("export", folder, file)
        assert reply.status == 2 and words in reply.err, reply
    assert cli("export", "out", "new/folder/A.XLSX").status == 0 and Path("new/folder/A.XLSX").exists()

    def fill_the_disk(book, file):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(openpyxl.Workbook, "save", fill_the_disk)
    assert "No space left" in cli("export", "out", "old.xlsx").err
    assert {path: path.read_bytes() for path in Path().iterdir() if path.is_file()} == before


def test_an_unfinished_run_says_so(cli):
    results = quick(desk, grid={"nurses": [1, 2]}, compare_to={"nurses": 1})
    for name in ("journal.jsonl", "differences.parquet"):
        (results.folder / name).unlink()
    warnings = [text for kind, text in rows_of(exported(cli, results.folder)["Answer"]) if kind == "Warning"]
    assert "incomplete" in warnings[0] and "differences" in warnings[1]


@pytest.mark.parametrize(
    ("name", "tables"),
    [("function", []), ("pickled", []), ("tree", []), ("search", ["best"]), ("hierarchy", ["scenarios", "weighted"])],
)
def test_released_folders_are_exported(cli, name, tables):
    shutil.copytree(ROOT / "tests" / "formats" / "1" / name, "old")
    assert "Results" in exported(cli, "old").sheetnames
    for table in ("summary", *tables):
        assert_holds(table.capitalize(), getattr(load("old"), table))
