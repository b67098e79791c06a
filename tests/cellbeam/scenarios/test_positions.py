"""Positions from a CSV file, saved in the ways that people save them."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cellbeam import InputError, load, solve
from tests.helpers.networks import contents
from tests.helpers.reference import ROOT

EXAMPLES = ROOT / "examples"
CLEAN = (EXAMPLES / "campus.csv").read_text(encoding="utf-8")
HEADER, _, ROWS = CLEAN.partition("\n")
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
PAIR = '[layout]\nshape = "pair"\n'


@pytest.fixture
def positions(tmp_path):
    def from_csv(content, rest=""):
        data = content.encode() if isinstance(content, str) else content
        (tmp_path / "sites.csv").write_bytes(data)
        (tmp_path / "scenario.toml").write_text(f'positions = "sites.csv"\n{rest}')
        return load(tmp_path / "scenario.toml")

    return from_csv


def test_the_example():
    problem = load(EXAMPLES / "campus.toml")
    assert problem.bs_positions_m.tolist() == [[0, 0], [1200, 0], [600, 1000]]
    assert problem.user_positions_m[:2].tolist() == [[250.5, 120], [180, -300.25]]
    assert problem.user_names == ("library", "café", "station", "bridge", "stadium")
    assert problem.serving_bs.tolist() == [0, 0, 1, 1, 2]
    assert problem.sinr_target_db.tolist() == [0, 6, 0, 0, -1.5]
    assert_allclose(problem.noise_w[1:3], [1e-12, 10**-11.45])
    assert solve(problem).status == "optimal"


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "CR": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "sep line": f"sep=;\n{EUROPEAN}",
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "thousands": EUROPEAN.replace("1200", "1.200").replace("1150", "1\xa0150"),
    "capitals": f"{HEADER.upper()}\n{ROWS.replace('bs,', 'BS,')}",
    "units in brackets": CLEAN.replace("x_m,y_m", "X (m),Y [m]"),
    "title": f'"Campus; survey, 2024",,,\n\n{CLEAN}',
    "blank rows": CLEAN.replace("\n", "\n\n,,,,,,\n"),
    "spaces": CLEAN.replace(",", " , "),
    "short rows": re.sub(r",+\n", "\n", CLEAN),
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "notes": f"Notes,{HEADER}\n" + re.sub(r"(?m)^(?=.)", '"a, b\nc",', ROWS),
    "pandas": f",{HEADER}\n" + re.sub(r"(?m)^(?=.)", "7,", ROWS.replace("east,,\n", "1.0,,\n")),
    "minus signs": CLEAN.replace("-", "−"),
}


@pytest.mark.parametrize("way", SAVED)
def test_it_reads_the_same_however_it_was_saved(positions, way):
    np.testing.assert_equal(contents(positions(SAVED[way])), contents(positions(CLEAN)))


@pytest.mark.parametrize(
    ("rows", "x_m"),
    [
        ("x_m,y_m\n1.250,0", 1.25),
        ("x_m;y_m\n1,250;0", 1.25),
        ("x_m;y_m\n1,250;0.5", 1250),
        ("x_m;y_m\n1.250;0,5", 1250),
        ("x_m;y_m\n1.250;0.125", 1.25),
        ("x_m;y_m\n1,25E+03;0", 1250),
    ],
)
def test_the_other_numbers_tell_the_decimal_mark(positions, rows, x_m):
    assert positions(rows, PAIR).user_positions_m[0, 0] == x_m


def test_users_stand_between_the_listed_and_the_dropped(positions):
    rest = f"{PAIR}[[user]]\nx_m = 5\ny_m = 5\n[drop]\nusers_per_cell = 1"
    problem = positions("y_m,x_m,name\n1,1900,007", rest)
    assert problem.user_names == ("user 0", "007", "user 2", "user 3")
    assert problem.user_positions_m[1].tolist() == [1900, 1]


def test_base_stations_named_by_numbers_and_capped(positions):
    rows = "kind,name,x_m,y_m,serving_bs,max_power_dbm\nbs,1,0,0,,30\nbs,2,9,0\nuser,,8,1,1"
    assert positions(rows).serving_bs.tolist() == [0]
    assert positions(rows).max_power_w.tolist() == [1, np.inf]
    with pytest.raises(InputError, match="there is no BS 0; give one's name"):
        positions(f"{rows}\nuser,,8,2,0")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no line names the columns x_m and y_m"),
        ("x,y\n1,2", "found only x, y"),
        (HEADER, "has no rows under its header"),
        (CLEAN.encode("cp1252"), "line 6 is not valid UTF-8"),
        (CLEAN.replace("_target", "_traget"), "did you mean sinr_target_db?"),
        (CLEAN.replace("noise_dbm", "height"), "line 1: unknown column height; the columns are"),
        (CLEAN.replace("noise_dbm", "X_M"), "there are two columns x_m"),
        (CLEAN.replace("noise_dbm", "noise_w"), "a level in dBm goes under noise_dbm"),
        (CLEAN.replace(".", ","), "line 5 has more cells than the header has names; with decimal"),
        ("x_m;y_m\n1.250;3", '"1.250" could be 1.25 or 1250'),
        ('x_m,y_m\n"1,250",3', '"1,250" could be 1.25 or 1250'),
        ("x_m;y_m\n1.5;2,5", 'has a decimal point, but line 2, y_m: "2,5" a decimal comma'),
        (CLEAN.replace("950", "950 m"), 'line 7, x_m: "950 m" is not a number'),
        (CLEAN.replace("950", "nan"), "is not a number"),
        (CLEAN.replace("950", ""), "line 7: x_m: required, but missing"),
        (CLEAN.replace("café", '"café'), "line 6: a quote is out of place"),
        (CLEAN.replace("café", "library"), '"library" is already on line 5'),
        (CLEAN.replace("user,café", ",café"), "line 6: kind: must be bs or user"),
        (CLEAN.replace("200,east", "200,eats"), "there is no BS eats; did you mean east?"),
        (CLEAN.replace("200,east", "200,3"), "there is no BS 3; they are numbered from 0 to 2"),
        (CLEAN.replace("west,0,0,,", "west,0,0,,3"), "sinr_target_db: must be empty for a BS"),
        ("x_m,y_m\n1,2", "no base stations"),
        pytest.param("x_m,y_m\n" + "1,2\n" * 10**4, "has more than 9216 rows", id="long"),
    ],
)
def test_faults_name_the_file_the_line_and_the_cause(positions, content, cause):
    with pytest.raises(InputError) as caught:
        positions(content)
    assert "sites.csv: " in str(caught.value)
    assert cause in str(caught.value)


def test_base_stations_come_from_one_place(positions):
    with pytest.raises(InputError, match="line 2 places a BS, and so does the scenario"):
        positions(CLEAN, PAIR)
