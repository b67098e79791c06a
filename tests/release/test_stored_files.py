"""Files that a release wrote still open, whole, and today's hold all that those did."""

import csv
import json
import os
import pickle
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy.io import loadmat

import testbed
from cellbeam import import_draws, load, solve
from protocol.runtime.config import read_node_file, read_timeline
from testbed.containers.snapshot import read_snapshot
from tests.helpers.commands import BIN, cellbeam, cellbeam_json
from tests.helpers.release import DATA, DATA_OF, FIRST, RELEASES, SECOND_DATA
from tests.release.holding import assert_holds

NODE_FILES = sorted(DATA.parent.glob("*/*/*/node.toml"))
# What a table says of the network's speed is no promise.
EFFORT = ("elapsed_s", "backhaul_messages", "backhaul_bytes")
SWEEPS = {
    "solved.csv": "pair --vary sinr_target_db=-5,30 --vary antennas=2,4",
    "simulated.csv": "draws.npz --using simulate --vary delay_ms=1,5",
}


def types(value):
    if isinstance(value, dict):
        return {key: types(item) for key, item in value.items()}
    return [types(item) for item in value] if isinstance(value, list) else type(value)


def test_a_problem():
    problem = load(DATA / "problem.npz")
    with np.load(DATA / "problem.npz") as stored:
        for key in stored.keys() - {"format_version"}:
            np.testing.assert_array_equal(getattr(problem, key), stored[key])


@pytest.mark.parametrize("name", ["links.npz", "deployed/monitor/channels.npz"])
def test_a_problem_of_links(name):
    problem = load(SECOND_DATA / name)
    with np.load(SECOND_DATA / name) as file:
        stored = dict(file)
    assert stored.pop("format_version") == 2
    links, pairs = (
        problem.to_links(),
        zip(stored.pop("link_bs"), stored.pop("link_user"), strict=True),
    )
    entries = np.concatenate([links.pop(pair).ravel() for pair in pairs])
    np.testing.assert_allclose(entries, stored.pop("link_R").ravel(), rtol=1e-12)
    assert not links
    for key, value in stored.items():
        np.testing.assert_array_equal(getattr(problem, key), value)


def test_a_pickled_problem():
    stored = pickle.loads((SECOND_DATA / "problem.pickle").read_bytes())
    fresh = load(SECOND_DATA / "scenario.toml")
    assert solve(stored).power_w == pytest.approx(solve(fresh).power_w, rel=1e-6)


def test_a_file_of_draws():
    axes = "draw,bs,user,ant,sample"
    fresh = import_draws(SECOND_DATA / "samples.npz", axes, convention="Hx", sinr_target_db=-3)
    table = testbed.sweep(SECOND_DATA / "draws.npz", workers=1)
    assert table["total_power_w"] == pytest.approx([solve(p).total_power_w for p in fresh], 1e-6)


def rows_of(path):
    return list(csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines()))


@pytest.mark.parametrize("name", SWEEPS)
def test_a_sweep_goes_on_from_its_table_and_gives_such_rows_again(tmp_path, name):
    for file in (name, "draws.npz"):
        shutil.copy(SECOND_DATA / file, tmp_path)
    path, stored = tmp_path / name, rows_of(SECOND_DATA / name)
    path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[:-1]))
    flags = *SWEEPS[name].split(), "--drops", 3, "--extend", "--workers", 1, "--out", name
    done = cellbeam("sweep", *flags, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    rows = rows_of(path)
    assert len(rows) == len(stored) // 2 * 3
    for row in stored:
        del row["drops"]
    assert_holds(rows[: len(stored) - 1], stored[:-1])
    again, deleted = rows[len(stored) - 1], stored[-1]
    for key in deleted.keys() - {"reason", "cellbeam_version", "format_version", "sweep_id"}:
        if key in EFFORT:
            assert bool(again[key]) == bool(deleted[key])
        elif again[key] != deleted[key]:
            assert float(again[key]) == pytest.approx(float(deleted[key]), rel=2e-4), key


@pytest.mark.parametrize(
    ("name", "scenario", "result"),
    [
        *(
            (name, data / "scenario.toml", "result.json")
            for name in ("solve", "simulate")
            for data in DATA_OF.values()
        ),
        ("solve", SECOND_DATA / "sectors.toml", "sectors.json"),
    ],
)
def test_a_scenario_gives_the_same_answer(name, scenario, result):
    report, stored = (
        cellbeam_json(name, scenario),
        json.loads(scenario.with_name(result).read_text()),
    )
    assert report["status"] == "optimal"
    for new, old in zip(report["users"], stored["users"], strict=True):
        same = ("name", "serving_bs", "present", "admitted", "sinr_target_db")
        assert_holds(new, {key: old[key] for key in same if key in old})
        assert (new["power_w"], new["dual"]) == pytest.approx((old["power_w"], old["dual"]), 1e-3)


def test_max_min_gives_the_same_margin(tmp_path):
    shutil.copy(DATA / "problem.npz", tmp_path)
    (tmp_path / "capped.toml").write_text('problem = "problem.npz"\nmax_power_w = 0.01\n')
    report = cellbeam_json("solve", tmp_path / "capped.toml", "--objective", "max-min")
    stored = json.loads((SECOND_DATA / "max-min.json").read_text())
    assert_holds(types(report), types(stored))
    assert report["status"] == "optimal"
    assert report["target_margin_db"] == pytest.approx(stored["target_margin_db"], abs=0.01)


def layout(path):
    """The keys of a result file, with their types or shapes."""
    if path.suffix == ".json":
        return types(json.loads(path.read_text()))
    if path.suffix == ".csv":
        return types(rows_of(path))
    if path.suffix == ".mat":
        return types(loadmat(path, simplify_cells=True))
    with np.load(path) as arrays:
        return {key: (array.shape, array.dtype.kind) for key, array in arrays.items()}


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("suffix", ["json", "csv", "npz", "mat"])
def test_a_result_is_recognised_and_replaced_by_one_with_all_its_keys(tmp_path, suffix, release):
    path = tmp_path / f"result.{suffix}"
    shutil.copy(DATA_OF[release] / path.name, path)
    os.utime(path, (0, 0))
    cellbeam("simulate", DATA_OF[release] / "scenario.toml", "--out", path, check=True)
    assert path.stat().st_mtime > 0
    assert_holds(layout(path), layout(DATA_OF[release] / path.name))


@pytest.mark.parametrize("path", NODE_FILES, ids=lambda path: "-".join(path.parts[-4:-1]))
def test_a_node_folder(path):
    stored = tomllib.loads(path.read_text(encoding="utf-8"))
    file = read_node_file(path, stored["role"])
    assert_holds(file.model_dump(mode="json"), stored)
    if "channels" in stored:
        assert len(read_timeline(file, path).events) == len(stored.get("event", ()))


@pytest.mark.parametrize("release", RELEASES)
def test_a_compose_file_names_commands_that_still_take_its_arguments(tmp_path, release):
    folder = DATA_OF[release] / "compose"
    assert len(read_snapshot(folder / "cellbeam-network").events) == 4 * (release == FIRST)
    services = yaml.safe_load((folder / "docker-compose.yml").read_text())["services"]
    lines = [service.get("entrypoint", []) + service["command"] for service in services.values()]
    lines += [s["healthcheck"]["test"][1:] for s in services.values() if "healthcheck" in s]
    for program, *arguments in {tuple(line) for line in lines}:
        program = sys.executable if program == "python" else BIN / program
        environment = {"PATH": f"{BIN}:/usr/bin:/bin", "TMPDIR": str(tmp_path)}
        done = subprocess.run(
            [program, *arguments], capture_output=True, text=True, env=environment
        )
        # It got past its arguments, as far as the files that only a container has.
        assert "node.toml: no such file" in done.stderr or "unhealthy" in done.stdout, done.stderr


@pytest.mark.parametrize("release", RELEASES)
def test_a_trace_is_recognised_and_replaced_by_one_with_all_its_keys(tmp_path, release):
    path = Path(shutil.copy(DATA_OF[release] / "trace.jsonl", tmp_path))
    stored = json.loads(path.read_text().splitlines()[0])
    cellbeam("simulate", DATA / "problem.npz", "--trace", path, check=True)
    with path.open() as lines:
        assert json.loads(next(lines)).keys() >= stored.keys()
