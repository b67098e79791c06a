"""Positions from a workbook, as spreadsheets and programs write them."""

import datetime
import io
import re
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pytest
from openpyxl.styles import PatternFill

from cellbeam import InputError, load, solve
from tests.helpers.networks import contents
from tests.helpers.reference import ROOT, shared_file

CLEAN = (ROOT / "examples" / "campus.csv").read_text(encoding="utf-8")


def workbook(change=lambda book: None):
    book = openpyxl.Workbook()
    book.active.append(["A survey"])
    for line in CLEAN.splitlines():
        cells = line.split(",")
        book.active.append([float(c) if re.match(r"-?\d", c) else c or None for c in cells])
    book.create_sheet("Remarks", 0).append(["nothing", "here"])
    change(book)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def numbered(sheet):
    sheet.insert_cols(1)
    for row in range(3, 11):
        sheet[f"A{row}"] = "=ROW()"


def setting(**cells):
    def change(book):
        for place, value in cells.items():
            book["Sheet"][place] = value

    return change


@pytest.mark.parametrize(
    "change",
    [
        setting(),
        setting(C4="1200", C6=" 250,5 ", E6="#N/A"),
        setting(Z900=""),
        lambda book: book["Sheet"].merge_cells("A3:A5"),
        setting(H2="Notes", H6="=C6/1000", H7="#REF!", H20="=SUM(C3:C10)"),
        lambda book: book["Sheet"].move_range("A1:G10", rows=500, cols=30),
        lambda book: numbered(book["Sheet"]),
    ],
    ids=[
        "plain",
        "numbers as text",
        "a far empty cell",
        "merged kinds",
        "formulas in notes",
        "far from the corner",
        "formulas in an index",
    ],
)
def test_a_workbook_reads_as_its_csv(positions, change):
    np.testing.assert_equal(contents(positions(workbook(change))), contents(positions(CLEAN)))


def copied(book):
    book.copy_worksheet(book["Sheet"])["C3"] = 7


def test_a_sheet_can_be_named(positions):
    assert positions(workbook(copied), 'positions_sheet = "Sheet Copy"').bs_positions_m[0, 0] == 7


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda: workbook(copied), "several sheets (Sheet, Sheet Copy); name one"),
        (lambda: workbook(setting(F6="=1+2")), "Sheet!F6 is a formula with no value"),
        (lambda: workbook(setting(F6="#DIV/0!")), 'line 6, sinr_target_db: "#DIV/0!" is not a'),
        (lambda: workbook(setting(C6=datetime.date(2025, 5, 1))), '"2025-05-01" is not a number'),
        (lambda: workbook(setting(K6=3)), "Sheet!K6 is in a column with no heading on line 2"),
        (lambda: workbook(setting(C2="east")), "no line names the columns"),
        (lambda: workbook()[:2000], "is damaged or cut short"),
    ],
)
def test_faults_in_a_workbook(positions, content, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        positions(content())


def filled_down(column, value, last_row):
    return {f"{column}{row}": value for row in range(3, last_row + 1)}


def with_results(calculation, **results):
    """Each of these cells is a formula with this result stored. `calculation` is for calcPr."""
    source = zipfile.ZipFile(io.BytesIO(workbook(setting(**{c: f"={c}" for c in results}))))
    with zipfile.ZipFile(saved := io.BytesIO(), "w") as archive:
        for name in source.namelist():
            xml = re.sub("<calcPr[^>]*>", f"<calcPr {calculation}/>", source.read(name).decode())
            for cell, result in results.items():
                kind = "str" if isinstance(result, str) else "n"
                stored = f'<c r="{cell}" t="{kind}"><f>{cell}</f><v>{result}</v></c>'
                xml = re.sub(f'<c r="{cell}"><f>.*?</c>', stored, xml)
            archive.writestr(name, xml)
    return saved.getvalue()


STALE = 'fullCalcOnLoad="1"'


@pytest.mark.parametrize("calculation", [STALE, 'calcMode="manual" calcOnSave="0"'])
@pytest.mark.parametrize(
    ("results", "cell"),
    [
        ({"C6": 0, "C7": 0}, "C6"),
        ({"C6": 250.5, "D6": 0}, "D6"),
        ({"B6": 0}, "B6"),
        ({"F7": ""}, "F7"),
    ],
)
def test_formulas_that_were_never_calculated_are_refused(positions, calculation, results, cell):
    with pytest.raises(InputError, match=f"Sheet!{cell} is a formula that was never .*recalculate"):
        positions(with_results(calculation, **results))


def test_calculated_formulas_read_even_as_zero_or_empty(positions, caplog):
    problem = positions(with_results('calcId="191029"', C3=0, D3=0, C6=250.5, F6=""))
    np.testing.assert_equal(contents(problem), contents(positions(CLEAN)))
    assert not caplog.text


def test_a_zero_among_results_that_the_writer_gave_is_read_and_named(positions, caplog):
    problem = positions(with_results(STALE, C3=0, C4=1200))
    np.testing.assert_equal(contents(problem), contents(positions(CLEAN)))
    assert "Sheet!C3: the formula's stored 0 is used" in caplog.text


def test_nothing_but_zeros_is_pointed_out_even_with_no_call_to_recalculate(positions, caplog):
    assert positions(with_results("", C6=0, C7=0)).user_positions_m[:2, 0].tolist() == [0, 0]
    assert "Sheet!C6, Sheet!C7: the formula's stored 0 is used" in caplog.text


def test_rows_far_down_count(positions):
    def spread(book):
        book["Sheet"].move_range("A10:G10", rows=999_990)
        setting(H2="notes", **filled_down("H", " ", 19_000))(book)

    np.testing.assert_equal(contents(positions(workbook(spread))), contents(positions(CLEAN)))


def test_too_many_rows_are_refused_and_notes_alone_are_none(positions, monkeypatch):
    monkeypatch.setattr("cellbeam.limits.MAX_POSITIONS", 8)
    assert positions(workbook(setting(H2="notes", **filled_down("H", "?", 40)))).user_count == 5
    with pytest.raises(InputError, match="has more than 8 rows"):
        positions(workbook(setting(A90000="user", C90000=1, D90000=1)))


def test_far_columns_cost_nothing(positions):
    def paint(book):
        setting(XFC2="notes", **filled_down("XFC", "far", 300))(book)
        for row in range(1, 300):
            book["Sheet"][f"XFD{row}"].fill = PatternFill("solid", fgColor="FFFF00")

    content, expected = workbook(paint), contents(positions(CLEAN))
    tracemalloc.start()
    problem = positions(content)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    np.testing.assert_equal(contents(problem), expected)
    assert peak_bytes < 16e6  # the scenario's buffer takes 8 MB; rows padded to XFD would take 39


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_named_and_can_be_chosen(positions, state):
    content = workbook(lambda book: setattr(book["Sheet"], "sheet_state", state))
    with pytest.raises(InputError, match=r"hidden sheet \(Sheet\)") as caught:
        positions(content)
    (choice,) = re.findall("positions_sheet = .*", str(caught.value))
    np.testing.assert_equal(contents(positions(content, choice)), contents(positions(CLEAN)))


def test_a_visible_sheet_wins_over_a_hidden_one(positions):
    def hide_the_first(book):
        copied(book)
        book["Sheet"].sheet_state = "hidden"

    assert positions(workbook(hide_the_first)).bs_positions_m[0, 0] == 7


def reference(name, folder, rest=""):
    (folder / "s.toml").write_text(f"positions = '{shared_file(f'faults/{name}')}'\n{rest}")
    return load(folder / "s.toml")


@pytest.mark.parametrize(
    ("name", "rest"),
    [
        ("plain.xlsx", ""),
        ("far-rows.xlsx", ""),
        ("last-column.xlsx", ""),
        ("formula-in-notes.xlsx", ""),
        ("hidden-sheet.xlsx", 'positions_sheet = "Sheet"'),
    ],
)
def test_reference_workbooks(name, rest, tmp_path):
    problem = reference(name, tmp_path, rest)
    assert problem.user_count == 3
    assert solve(problem).total_power_w == pytest.approx(3.4133e-6, rel=2e-5)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("uncalculated.xlsx", "Sheet1!C3 .* recalculate"), ("hidden-sheet.xlsx", "hidden .*_sheet")],
)
def test_reference_workbooks_that_are_refused(name, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        reference(name, tmp_path)
