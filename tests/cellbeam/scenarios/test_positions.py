"""Positions from a CSV file, saved in the ways that people save them."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cellbeam import InputError, load, solve
from tests.helpers.networks import contents
from tests.helpers.reference import ROOT, shared_file
from tests.helpers.saved_arrays import cellbeam_here

EXAMPLES = ROOT / "examples"
CLEAN = (EXAMPLES / "campus.csv").read_text(encoding="utf-8")
HEADER, _, ROWS = CLEAN.partition("\n")
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
PAIR = '[layout]\nshape = "pair"\n'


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
    "no heading over the kinds": CLEAN.replace("kind", ""),
    "R's gaps": re.sub(r"(?<=,)(?=[,\n])", "NA", CLEAN),
    "MATLAB's gaps": re.sub(r"(?<=,)(?=[,\n])", "NaN", CLEAN),
    "pandas' gaps": re.sub(r"(?<=,)(?=[,\n])", "<NA>", CLEAN),
    "id for name": CLEAN.replace("name", "ID"),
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
        (CLEAN.replace("noise_dbm", "colour"), "line 1: unknown column colour; the columns are"),
        (CLEAN.replace("noise_dbm", "X_M"), "there are two columns x_m"),
        (CLEAN.replace("noise_dbm", "noise_w"), "a level in dBm goes under noise_dbm"),
        (CLEAN.replace(".", ","), "line 5 has more cells than the header has names; with decimal"),
        ("x_m;y_m\n1.250;3", '"1.250" could be 1.25 or 1250'),
        ('x_m,y_m\n"1,250",3', '"1,250" could be 1.25 or 1250'),
        ("x_m;y_m\n1.5;2,5", 'has a decimal point, but line 2, y_m: "2,5" a decimal comma'),
        (CLEAN.replace("950", "950 m"), 'line 7, x_m: "950 m" is not a number'),
        (CLEAN.replace("950", "nan"), "line 7: x_m: required, but missing"),
        (CLEAN.replace("950", "inf"), "line 7: x_m: must be a finite number"),
        (CLEAN.replace("noise_dbm", "z_m"), "z_m; the channel model is flat"),
        (CLEAN.replace("noise_dbm", "Speed (km/h)"), "km/h over 3.6"),
        (CLEAN.replace("noise_dbm", "noise"), "did you mean noise_w or noise_dbm?"),
        (CLEAN.replace("target_db", "target_lin"), "from a plain ratio to dB as sinr_target_db"),
        (CLEAN.replace("noise_dbm", "min_power_w"), "min_power_w; the columns are"),
        (CLEAN.replace("noise_dbm", "x_km"), "there are two columns x_m"),
        ("x_ft,y_ft\n1,2", "convert the value from feet to metres as x_m"),
        ("lat,lon\n48.1,11.5", "must be projected to metres"),
        (b"\xd0\xcf\x11\xe0 and more", "is an .xls workbook"),
        (CLEAN.replace("950", ""), "line 7: x_m: required, but missing"),
        (CLEAN.replace("café", '"café'), "line 6: a quote is out of place"),
        (CLEAN.replace("café", "library"), '"library" is already on line 5'),
        (CLEAN.replace("user,café", ",café"), "line 6: kind: must be bs or user"),
        (CLEAN.replace("200,east", "200,eats"), "there is no BS eats; did you mean east?"),
        (CLEAN.replace("200,east", "200,3"), "there is no BS 3; they are numbered from 0 to 2"),
        (CLEAN.replace("west,0,0,,", "west,0,0,,3"), "sinr_target_db: must be empty for a BS"),
        ("x_m,y_m\n1,2", "no base stations"),
        pytest.param(
            "x_m,y_m\n" + "1,2\n" * (2**20 + 1),
            "more than 1048576 rows",
            id="long",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_faults_name_the_file_the_line_and_the_cause(positions, content, cause):
    with pytest.raises(InputError) as caught:
        positions(content)
    assert "sites.csv: " in str(caught.value)
    assert cause in str(caught.value)


def test_a_row_of_totals_is_no_user(positions, caplog):
    rows = "name,x_m,y_m\na,100,10\nb,200,20\nc,600,60\n"
    for last in ("Total,900,90", "Average:,300,30"):
        with pytest.raises(InputError, match=r"line 5: .* sums up the rows above it"):
            positions(rows + last, PAIR)
    assert positions(f"{rows}Total,5,5", PAIR).user_count == 4
    assert positions("x_m,y_m\n0,0\n0,90\n90,0\n90,90", PAIR).user_count == 4
    assert not caplog.text
    assert positions(f"{rows}Gesamt,900,90", PAIR).user_count == 4
    assert "line 5 stands at the sum" in caplog.text


def test_reference_tables(positions, caplog):
    def reference(name):
        return positions(shared_file(f"faults/{name}.csv").read_bytes())

    assert reference("unnamed-kind").bs_positions_m.tolist() == [[0, 0]]
    assert reference("from-r").sinr_target_db.tolist() == [3]
    assert reference("no-cap").max_power_w is None
    assert reference("milliwatts").max_power_w.tolist() == [0.2]
    assert reference("wide-spaces").user_names[:2] == ("山田\u3000太郎", "Room\xa012")
    with pytest.raises(InputError, match="z_m; the channel model is flat"):
        reference("heights")
    assert not caplog.text
    reference("degrees")
    assert "look like degrees" in caplog.text


def test_base_stations_come_from_one_place(positions):
    with pytest.raises(InputError, match="line 2 places a BS, and so does the scenario"):
        positions(CLEAN, PAIR)


def test_other_units_are_converted(positions):
    problem = positions(
        "kind,x (km),Y_km,Max power [mW],noise_dBW\nbs,0,0,200,\nuser,0.3,1.5,,-120"
    )
    assert_allclose(problem.user_positions_m, [[300, 1500]])
    assert_allclose([*problem.max_power_w, *problem.noise_w], [0.2, 1e-12])


def test_an_infinite_cap_is_none_even_where_the_scenario_has_one(positions):
    problem = positions("kind,x_m,y_m,max_power_w\nbs,0,0,Inf\nbs,9,9,\nuser,1,1,", "max_power_w=2")
    assert problem.max_power_w.tolist() == [np.inf, 2]


def test_serving_bs_refers_to_ids_where_there_are_any(positions):
    rows = "id,kind,name,x_m,y_m,serving_bs\n1,bs,a,0,0\n2,bs,b,900,0\n3,user,u,800,0,1"
    assert positions(rows).serving_bs.tolist() == [0]


def test_a_name_in_quotes_is_never_a_gap(positions):
    assert positions('name,x_m,y_m\n"NA",1,1\nNA,9,9\nNan,5,5', PAIR).user_names == (
        "NA",
        "user 1",
        "Nan",
    )


@pytest.mark.parametrize("word", ["NA", "NaN", "<missing>"])
@pytest.mark.parametrize(
    ("base_stations", "serving_bs"),
    [
        ("bs,{0},0,0,\nbs,EU,900,0,", 0),
        ('bs,"{0}",0,0,\nbs,EU,900,0,', 0),
        ("bs,US,0,0,\nbs,EU,900,0,", 1),
        ("bs,{0},0,0,\nbs,{0},900,0,", 1),
        ('"bs","{0}",0,0,{0}\n"bs","EU",900,0,{0}', 1),
        ("bs,{0},0,0,{0}\nbs,EU,900,0,{0}", 1),
    ],
    ids=["a name", "quoted once", "nobody's", "everybody's", "from R", "gaps throughout"],
)
def test_a_word_for_a_gap_may_be_a_base_stations_name(positions, word, base_stations, serving_bs):
    rows = f"kind,name,x_m,y_m,serving_bs\n{base_stations}\nuser,u,800,9,{{0}}".format(word)
    assert positions(rows).serving_bs.tolist() == [serving_bs]


@pytest.mark.parametrize(("target", "name"), [("", "NA"), ("NA", "user 0")])
def test_a_user_is_called_na_unless_gaps_are_written_so(positions, target, name):
    rows = f"name,x_m,y_m,sinr_target_db\nNA,1,1,3\nEU,9,9,{target}"
    assert positions(rows, PAIR).user_names == (name, "EU")


def test_names_are_shown_as_typed_but_for_controls(positions, tmp_path):
    names = ["山田\u3000太郎", "Room\xa012", "علی\u200cرضا", "a\x1b[2J\u202eb"]
    positions("name,x_m,y_m\n" + "".join(f"{n},{90 * i},99\n" for i, n in enumerate(names)), PAIR)
    done = cellbeam_here("solve", tmp_path / "scenario.toml", "--out", tmp_path / "result.csv")
    for text in (done.out, (tmp_path / "result.csv").read_text(encoding="utf-8")):
        assert all(name in text for name in (*names[:3], r"a\x1b[2J\u202eb"))


def test_degrees_are_pointed_out_and_a_small_bench_is_not(positions, caplog):
    positions("kind,x_m,y_m\nbs,0,0\nuser,1.5,0.5")
    assert not caplog.text
    positions("kind,x_m,y_m\nbs,11.575,48.137\nuser,11.577,48.139")
    assert "look like degrees" in caplog.text


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("max_power_mw = 200", "from mW to watts as max_power_w or to dBm as max_power_dbm"),
        ("[network]\ndelay_s = 0.02", "from seconds to ms as delay_ms"),
        ("[[event]]\nspeed_kmh = 50", "from km/h to m/s as speed_mps"),
        ("[network]\ndealy_ms = 20", "did you mean delay_ms?"),
        ("[channel]\nmax_distance_m = 20", "the keys here are"),
        ("[[user]]\nx_m = 1\ny_m = 1\nz_m = 2", "the keys here are"),
    ],
)
def test_advice_on_a_scenarios_key_keeps_its_unit_and_meaning(positions, line, advice):
    with pytest.raises(InputError, match=re.escape(advice)):
        positions(CLEAN, line)
