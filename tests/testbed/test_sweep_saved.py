"""A sweep's table that a spreadsheet has opened and saved."""

import csv
import io
import re
from contextlib import ExitStack
from pathlib import Path

import pytest

import cellbeam
from cellbeam import InputError
from cellbeam.scenarios.settings import Settings
from testbed.studies.identity import sweep_ids
from testbed.studies.plan import planned
from testbed.studies.table import Table
from tests.helpers.saved_arrays import cellbeam_here, succeed

VARY = {"sinr_target_db": [-10, 2.5]}
SWEEP = "sweep", "pair", "--vary", "sinr_target_db=-10,2.5", "--workers", 1, "--out"
TABLE = Path("t.csv")


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    succeed(*SWEEP, path := tmp_path_factory.mktemp("sweep") / "t.csv", "--drops", 3)
    return path.read_text()


@pytest.fixture
def rows(written, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return list(csv.DictReader(io.StringIO(written)))


def save(rows, delimiter=",", encoding="utf-8", end="\r\n", above=""):
    writer = csv.DictWriter(text := io.StringIO(), rows[0], delimiter=delimiter, lineterminator=end)
    writer.writeheader()
    writer.writerows(rows)
    TABLE.write_bytes((above + text.getvalue()).encode(encoding))


def reformatted(rows, form, mark="."):
    def cell(text):
        is_real = re.fullmatch(r"-?\d+\.\d+(e.*)?", text)
        return format(float(text), form).replace(".", mark) if is_real else text

    return [{column: cell(text) for column, text in row.items()} for row in rows]


def plan(drops=3):
    return planned("pair", VARY, drops, "solve", {}, None, ExitStack())


def take_over():
    table = Table(TABLE, plan(), "extend")
    assert table.row_count == 6
    table.finish()


def test_it_is_extended_with_every_row_and_note_kept(rows, caplog):
    notes = ["für Zoë; see\nbelow", "1,5", "", 'a "b"', "x", "y"]
    cut = reformatted(rows, ".2E", ",")
    noted = [{"Note": note} | row for note, row in zip(notes, cut, strict=True)]
    save(noted[::-1], ";", "utf-8-sig")
    assert "holds a sweep's table" in cellbeam_here("solve", "pair", "--out", TABLE).err
    done = cellbeam_here(*SWEEP, TABLE, "--drops", 4, "--extend")
    assert "8 rows, of which 6 were there" in done.out
    assert "cut to 3 digits" in caplog.text
    with TABLE.open(encoding="utf-8-sig", newline="") as file:
        found = list(csv.DictReader(file))
    assert [row["Note"] for row in found] == [*notes, "", ""]
    for row, was in zip(found, rows, strict=False):
        for column in ("total_power_w", "lower_bound_w", "target_margin_db"):
            was[column] = was[column] and repr(float(f"{float(was[column]):.2e}"))
        assert row == was | {"drops": "4", "Note": row["Note"]}
    extended = TABLE.read_bytes()
    assert "of which 8" in succeed(*SWEEP, TABLE, "--drops", 4)
    assert TABLE.read_bytes() == extended


@pytest.mark.parametrize(
    "saving",
    [
        lambda rows: save(reformatted(rows, ".17g", ","), ";", "utf-8-sig"),
        lambda rows: save(reformatted(rows, ".17g", ","), ","),
        lambda rows: save(rows, "\t", "utf-16"),
        lambda rows: save(rows, end="\r"),
        lambda rows: save(rows, ";", above="sep=;\n"),
        lambda rows: save([dict(reversed(row.items())) for row in rows]),
        lambda rows: save([{key.upper(): text for key, text in row.items()} for row in rows]),
        lambda rows: save([*(row | {"": ""} for row in rows), {}, {}]),
        lambda rows: save([row | {"drop": f"{row['drop']}.0", "users": "4.00"} for row in rows]),
        lambda rows: save([row | {"cellbeam_version": "00.02.2000"} for row in rows]),
        lambda rows: save(rows + rows[:2]),
    ],
)
def test_a_change_of_form_loses_nothing(rows, written, saving, caplog):
    saving(rows)
    take_over()
    assert (TABLE.read_text(), caplog.text) == (written, "")


def test_a_note_in_an_old_code_page_keeps_its_bytes(rows):
    save([row | {"note": "für"} for row in rows], ";", "cp1252")
    take_over()
    assert TABLE.read_bytes().count(b",f\xfcr\n") == 6
    assert "of which 6" in succeed(*SWEEP, TABLE, "--drops", 3)


def second(**cells):
    return lambda rows: save([rows[0], rows[1] | cells, *rows[2:]])


def without(column):
    return lambda rows: save([{k: v for k, v in row.items() if k != column} for row in rows])


@pytest.mark.parametrize(
    ("saving", "cause"),
    [
        (second(sinr_target_db="02. Mai"), 'line 3: sinr_target_db: "02. Mai" is not 2.5'),
        (second(point="0"), 'line 3: sinr_target_db: "2.5" is not -10'),
        (second(total_power_w="#VALUE!"), 'line 3: total_power_w: "#VALUE!" is not a plain'),
        (second(total_power_w=""), 'line 3: total_power_w: "" is not a plain'),
        (second(total_power_w="7.886.045"), "is not a plain number"),
        (second(total_power_w="0.7886"), "is not optimal with a bound of 0.000788"),
        (second(total_power_w="7,89E-04"), "has a decimal comma, but the earlier"),
        (second(status="good"), 'line 3: status: "good" is none of'),
        (second(users="3.5"), "is not a whole number"),
        (second(drop="7"), "no drop 7 at point 1"),
        (second(drop="1"), "line 5: drop 1 at point 1 has another row"),
        (second(sweep_id="s0123456789abcde"), "line 3: it is no run of this sweep"),
        (second(drops="9"), "with 9 drops; choose another name"),
        (lambda rows: save(reformatted(rows, ".2f")), "has it been rounded away?"),
        (
            lambda rows: save([rows[0] | dict.fromkeys(list(rows[0])[3:5], "4,37E+11")], ";"),
            "was its decimal point lost",
        ),
        (lambda rows: save([*rows, {"drop": "mean"}]), "line 8: it is no run"),
        (lambda rows: save(rows, above="My results\n"), "line 1: it is no run"),
        (lambda rows: TABLE.write_text(",".join(rows[0].values())), "has lost its header"),
        (without("sweep_id"), "its column sweep_id is missing"),
        (without("reason"), "its column reason is missing"),
        (lambda rows: save([row | {"Status": ""} for row in rows]), "status is there twice"),
    ],
)
def test_any_other_change_is_named_and_nothing_is_written(rows, saving, cause):
    saving(rows)
    before = TABLE.read_bytes()
    with pytest.raises(InputError, match=re.escape(cause)) as refusal:
        Table(TABLE, plan(4), "extend")
    assert "overwrite" not in str(refusal.value)
    assert (TABLE.read_bytes(), list(Path().iterdir())) == (before, [TABLE])


def test_a_table_that_is_saved_while_its_sweep_runs_is_left_alone(rows):
    save(rows)
    table = Table(TABLE, plan(), "refuse")
    with pytest.raises(InputError, match="another sweep is writing"):
        Table(TABLE, plan(), "refuse")
    save(rows[::-1], ";")
    saved = TABLE.read_bytes()
    with pytest.raises(InputError, match="another program has changed it"):
        table.finish()
    table.close()
    assert TABLE.read_bytes() == saved


def test_a_later_version_goes_on_from_a_table(rows, written, monkeypatch, caplog):
    save(rows)
    monkeypatch.setattr(cellbeam, "__version__", "9.0.0")
    take_over()
    assert TABLE.read_text() == written
    assert "it has rows from Cellbeam" in caplog.text


def test_a_new_setting_changes_the_id_only_when_it_is_used():
    later = type("Settings", (Settings,), {"__annotations__": {"new": int}, "new": 0})
    ids = []
    for settings in (Settings(), later(), later(new=1)):
        each = plan()
        for point in each.points:
            point.file.__dict__["network"] = settings
        ids.append(sweep_ids(each)["0.2.0"])
    assert ids[0] == ids[1] == "s3309b1c42853e09" != ids[2]
