"""`cellbeam sweep` and `testbed.sweep`, on this machine's cores."""

import csv
import itertools
import os
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose

import testbed
from cellbeam import InputError, import_draws, load, solve
from cellbeam.scenarios import scenario
from testbed.runners.workers import LocalWorkers, WorkerDied, run_all
from testbed.studies.plan import planned
from testbed.studies.report import mean_with_band, report_figure
from testbed.studies.running import measure_all
from tests.helpers.commands import command, wait_until
from tests.helpers.reference import ROOT
from tests.helpers.saved_arrays import cellbeam_here, samples, succeed

pytestmark = pytest.mark.slow

SCENARIO = '[layout]\nshape = "square"\n[drop]\nusers_per_cell = 2\n'
SMALL = "sweep", "s.toml", "--vary", "sinr_target_db=-10,20", "--drops", 4, "--out", "t.csv"
LONG = "sweep", "hex7", "--vary", "sinr_target_db=-10,5", "--drops", 400


@pytest.fixture(autouse=True)
def _beside_a_scenario(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("s.toml").write_text(SCENARIO)


def rows(name="t.csv"):
    with Path(name).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_each_row_is_that_of_its_scenario_alone():
    summary = succeed(*SMALL, "--vary", "antennas=2,4", "--report", "r.svg")
    found = rows()
    assert len({(row["drop"], row["sinr_target_db"], row["antennas"]) for row in found}) == 16
    assert {row["status"] for row in found} == {"optimal", "infeasible"}
    for row in found:
        Path("one.toml").write_text(
            f"seed = {row['drop']}\nsinr_target_db = {row['sinr_target_db']}\n{SCENARIO}"
            f"[channel]\nantennas = {row['antennas']}"
        )
        result = solve(load("one.toml"))
        assert row["status"] == result.status
        assert float(row["total_power_w"] or 0) == pytest.approx(result.total_power_w, rel=1e-9)
        assert (row["total_power_w"] == "") == (result.status == "infeasible")
        assert (row["format_version"], row["source"]) == ("1", "s.toml")
    assert "4 of 4" in summary
    assert Path("r.svg").stat().st_size > 10_000


@pytest.mark.parametrize("keys", ["", "max_power_w = 0.02\n", "link_floor_db = 20\n"])
def test_points_that_share_a_drop_are_each_as_alone(keys):
    listed = "[[user]]\nx_m = 300\ny_m = 40\nsinr_target_db = -12\n"
    fading = '[channel]\nfading = "rayleigh"\n'
    top, last = ("", keys) if "floor" in keys else (keys, "")
    Path("s.toml").write_text(top + SCENARIO + listed + fading + last)
    vary = {"antennas": [3, 4], "rate_target_bps_hz": [0.1, 3], "admit": [False, True]}
    vary["tol"] = [1e-2, 1e-9]
    runs = list(planned("s.toml", vary, 2, "solve", {}, None, ExitStack()).runs(lambda *_: False))
    together = measure_all(runs)
    assert together == [measure_all([run])[0] for run in runs]
    assert {row["status"] for row in together} == {"optimal", "infeasible"}


def test_a_run_that_fails_costs_none_of_its_batch():
    vary = {"sinr_target_db": [-10, [0, 1], -5]}
    runs = list(planned("s.toml", vary, 2, "solve", {}, None, ExitStack()).runs(lambda *_: False))
    found = measure_all(runs)
    assert [row["status"] for row in found] == ["optimal", "failed", "optimal"] * 2
    assert found[1] == measure_all(runs[1:2])[0]


def test_simulated_rows_are_those_of_simulate_with_the_drops_seed():
    table = testbed.sweep("s.toml", {"delay_ms": [5, 20]}, drops=2, using="simulate", loss=0.1)
    Path("one.toml").write_text(f"seed = 1\n{SCENARIO}")
    alone = testbed.simulate("one.toml", seed=1, delay_ms=20, loss=0.1)
    assert table["delay_ms"].tolist() == [5, 20, 5, 20]
    assert (table["status"][3], table["elapsed_s"][3]) == ("optimal", alone.elapsed_s)
    assert table["backhaul_bytes"][3] == alone.backhaul["bytes"]


def test_the_file_does_not_depend_on_the_workers():
    for count in (1, 3):
        succeed(*SMALL[:-3], 30, "--out", f"{count}.csv", "--workers", count)
    assert Path("1.csv").read_bytes() == Path("3.csv").read_bytes()


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_sweep_goes_on_and_leaves_no_worker(stop):
    table = Path("t.csv")
    heeding = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a shell's & ignores it
    with subprocess.Popen(command("cellbeam", *LONG, "--out", table), preexec_fn=heeding) as first:
        wait_until(lambda: table.exists() and table.read_bytes().count(b"\n") > 20)
        first.send_signal(signal.SIGSTOP)
        workers = psutil.Process(first.pid).children(recursive=True)
        assert "another sweep" in cellbeam_here(*LONG, "--out", table).err
        first.send_signal(stop)
        first.send_signal(signal.SIGCONT)
    assert first.returncode == (130 if stop == signal.SIGINT else -stop)
    wait_until(lambda: not any(is_alive(worker) for worker in workers))
    kept = table.read_bytes().count(b"\n") - 1
    assert kept < 800
    assert f"of which {kept} were there" in succeed(*LONG, "--out", table)
    succeed(*LONG, "--out", "whole.csv")
    assert table.read_bytes() == Path("whole.csv").read_bytes()


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_table_cut_anywhere_is_completed_and_kept_rows_are_not_run_again():
    succeed(*SMALL)
    whole = Path("t.csv").read_bytes()
    for length in (0, 30, whole.index(b"\n") + 1, len(whole) // 2, len(whole) - 3, len(whole) - 1):
        Path("t.csv").write_bytes(whole[:length])
        succeed(*SMALL, "--workers", 1)
        assert Path("t.csv").read_bytes() == whole
    marked = whole.replace(b"optimal", b"feasible", 1)
    Path("t.csv").write_bytes(b"\xef\xbb\xbf" + marked[:-200].replace(b"\n", b"\r\n"))
    succeed(*SMALL)
    assert Path("t.csv").read_bytes() == marked


def test_another_sweep_never_takes_the_file_unasked():
    succeed(*SMALL)
    before = Path("t.csv").read_bytes()
    Path("notes.csv").write_text("mine")
    for arguments, cause in [
        ((*SMALL, "--admit"), "holds a different sweep"),
        ((*SMALL, "--vary", "antennas=4"), "holds a different sweep"),
        ((*SMALL, "--using", "simulate"), "holds a different sweep"),
        ((*SMALL, "--drops", 6), "with 4 drops; add --extend"),
        ((*SMALL, "--drops", 2, "--extend"), "with 4 drops; choose"),
        ((*SMALL, "--out", "notes.csv"), "is not a table as"),
        (("solve", "pair", "--out", "t.csv"), "holds a sweep's table"),
    ]:
        done = cellbeam_here(*arguments)
        assert (done.code, cause in done.err) == (2, True), done.err
    Path("s.toml").write_text(f"noise_dbm = -80\n{SCENARIO}")
    assert "holds a different sweep" in cellbeam_here(*SMALL).err
    assert (Path("t.csv").read_bytes(), Path("notes.csv").read_text()) == (before, "mine")

    succeed(*SMALL, "--overwrite")
    assert "of which 8" in succeed(*SMALL, "--drops", 6, "--extend")
    succeed(*SMALL, "--drops", 6, "--out", "six.csv")
    assert Path("t.csv").read_bytes() == Path("six.csv").read_bytes()


def test_positions_are_never_overwritten_and_reach_the_workers():
    for name in ("campus.csv", "campus.toml"):
        shutil.copy(ROOT / "examples" / name, name)
    done = cellbeam_here("sweep", "campus.toml", "--drops", 1, "--out", "campus.csv", "--overwrite")
    assert "holds positions" in done.err
    table = testbed.sweep("campus.toml", drops=1)
    assert_allclose(table["total_power_w"], solve(load("campus.toml")).total_power_w)


def test_a_failed_run_is_a_row_with_its_reason():
    summary = succeed(*SMALL[:2], "--vary", "users_per_cell=[1,1,1,1],[1,1]", *SMALL[4:])
    assert [row["status"] for row in rows()] == ["optimal", "failed"] * 4
    assert "a list of 4" in rows()[1]["reason"]
    assert "first failure" in summary


def test_caps_with_admission_and_max_min():
    options = {"drops": 2, "sinr_target_db": 10, "max_power_dbm": 5}
    admitted = testbed.sweep("s.toml", admit=True, **options)
    fair = testbed.sweep("s.toml", objective="max-min", **options)
    assert ((admitted["users_served"] > 0) & (admitted["users_served"] < 8)).all()
    assert (fair["target_margin_db"] < 0).all()
    assert fair["users_served"].tolist() == [0, 0]


def test_draws_of_an_imported_array():
    draws = np.stack([samples() * scale for scale in (1, 2, 4)])
    np.save("H.npy", draws)
    axes = "draw,bs,user,ant,sample"
    succeed("import", "H.npy", "--axes", axes, "--convention", "Hx", "--out", "d.npz")
    succeed("sweep", "d.npz", "--vary", "noise_dbm=-90,-80", "--out", "t.csv")
    power_w = np.array([float(row["total_power_w"]) for row in rows()])
    assert_allclose(power_w / power_w[0], [1, 10, 1 / 4, 10 / 4, 1 / 16, 10 / 16], rtol=1e-6)
    in_memory = testbed.sweep(import_draws(draws, axes, convention="Hx"))
    assert_allclose(in_memory["total_power_w"], power_w[::2])
    assert "cellbeam sweep runs" in cellbeam_here("solve", "d.npz").err
    with pytest.raises(InputError, match="only 3 draws"):
        testbed.sweep("d.npz", drops=4)


@pytest.mark.parametrize(
    ("vary", "cause"),
    [
        ("antenas=4", "did you mean antennas?"),
        ("max_power_mw=4", "convert the value from mW"),
        ("antennas=4,0", "antennas=0: channel.antennas: must be at least 1"),
        ("antennas=4,4", "the value 4 twice"),
        ("antennas=4,", "a value is empty"),
        ("antennas", "must look like KEY="),
        ("seed=1,2", "is set by the drop"),
        ("delay_ms=1,2", "add --using simulate"),
        ("user[3].x_m=1", "no such place"),
        ("channel.colour=1", "unknown key"),
    ],
)
def test_a_bad_grid_is_refused_before_any_run(vary, cause):
    done = cellbeam_here(*SMALL, "--vary", vary)
    assert (done.code, cause in done.err) == (2, True), done.err
    assert not Path("t.csv").exists()


def test_a_huge_grid_is_refused_before_its_values_are_read():
    with mock.patch("testbed.studies.grid._value", side_effect=AssertionError):
        done = cellbeam_here(*SMALL, "--vary", f"noise_w={','.join(map(str, range(60_000)))}")
    assert (done.code, "more than 10,000 points" in done.err) == (2, True)
    with pytest.raises(InputError, match="more than 10,000 points"):
        testbed.sweep("s.toml", {"noise_w": itertools.count(1)}, drops=1)


def test_each_file_of_positions_is_read_once():
    for name, x_m in (("a.csv", 100), ("b.csv", 200)):
        Path(name).write_text(f"kind,x_m,y_m\nbs,0,0\nuser,{x_m},0\n")
    Path("s.toml").write_text('positions = "a.csv"\n[[user]]\nx_m = 1\ny_m = 50\n')
    vary = {"positions": ["a.csv", "b.csv"], "user[0].x_m": [5, 6]}
    with mock.patch.object(scenario, "read_positions", wraps=scenario.read_positions) as reading:
        plan = planned("s.toml", vary, 1, "solve", {}, None, ExitStack())
    assert reading.call_count == 2
    places = [[user.x_m for user in point.file.user] for point in plan.points]
    assert places == [[5, 100], [6, 100], [5, 200], [6, 200]]


def test_its_end_is_quiet_with_neither_psutil_nor_pgrep():
    Path("psutil.py").write_text("raise ImportError")
    bare = os.environ | {"PATH": "", "PYTHONPATH": str(Path.cwd())}
    words = command("cellbeam", *SMALL)
    done = subprocess.run(words, capture_output=True, text=True, env=bare, timeout=60)
    assert done.returncode == 0
    assert [line for line in done.stderr.splitlines() if " of 8 runs" not in line] == []


def test_max_min_is_shown_by_its_margin():
    capped = *SMALL[:2], *SMALL[4:], "--vary", "max_power_dbm=5"
    with mock.patch("testbed.studies.report.write_report") as drawing:
        summary = succeed(*capped, "--objective", "max-min", "--report", "r.png")
        succeed(*capped, "--objective", "max-min", "--report", "r.png", "--plot", "total_power_w")
        same = {"drops": 4, "objective": "max-min", "out": "t.csv", "report": "r.png"}
        testbed.sweep("s.toml", {"max_power_dbm": [5]}, **same)
        testbed.sweep("s.toml", {"max_power_dbm": [5]}, plot="total_power_w", **same)
    drawn = [call.args[2] for call in drawing.mock_calls]
    assert drawn == ["target_margin_db", "total_power_w"] * 2
    margin_db = np.mean([float(row["target_margin_db"]) for row in rows()])
    assert "mean margin (dB)" in summary and "power (W)" not in summary
    assert f" {margin_db:.4g} " in summary
    both = succeed(*capped, "--vary", "objective=min-power,max-min", "--overwrite").splitlines()
    assert "mean power (W)  mean margin (dB)" in both[0]
    assert f" {margin_db:.4g} " in both[2]


def test_a_scenario_that_ends_with_no_user_is_named():
    Path("s.toml").write_text(
        "bs = [{x_m = 0, y_m = 0}]\nuser = [{x_m = 50, y_m = 0}]\n"
        'event = [{at_s = 1, user = 0, action = "leave"}]'
    )
    cause = "s.toml: no user is left after the last event"
    assert cellbeam_here("solve", "s.toml").err == f"cellbeam: {cause}\n"
    assert testbed.sweep("s.toml", drops=1, workers=1)["reason"].tolist() == [cause]


def test_a_script_needs_no_main_guard():
    Path("script.py").write_text("import testbed\nprint(testbed.sweep('pair', drops=2)['status'])")
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True)
    assert done.stdout == "['optimal' 'optimal']\n", done.stderr


def test_only_an_item_that_kills_its_worker_is_lost():
    def doubled(number):
        return os._exit(1) if number == 7 else 2 * number

    found = dict(run_all(doubled, range(40), LocalWorkers(2), max_batch=4))
    assert isinstance(found.pop(7), WorkerDied)
    assert found == {number: 2 * number for number in range(40) if number != 7}


def test_the_report_draws_the_tables_numbers():
    vary = {"sinr_target_db": [10, -10]}
    table = testbed.sweep("s.toml", vary, drops=12, out="t.csv")
    plan = planned("s.toml", vary, 12, "solve", {}, None, ExitStack())
    mean, share, cdf = report_figure(Path("t.csv"), plan, "total_power_w").axes
    power_w = table["total_power_w"].reshape(12, 2)[:, ::-1]
    counts = np.isfinite(power_w).sum(axis=0)
    assert 0 < counts[1] < 12
    assert_allclose(mean.lines[0].get_ydata(), np.nanmean(power_w, axis=0))
    assert [text.get_text() for text in mean.texts] == [f"n = {counts[1]}"]
    assert_allclose(share.lines[0].get_ydata(), 100 * counts / 12)
    assert cdf.lines[0].get_ydata()[-1] == counts[1] / 12


def test_the_band_is_the_usual_one_for_gaussian_values():
    values = np.random.default_rng(0).normal(5, 2, 400)
    mean, low, high = mean_with_band(np.append(values, np.nan))
    assert_allclose([mean - low, high - mean], 1.96 * values.std() / 20, rtol=0.1)
