"""Files that the release wrote still open, whole, and today's hold all that those did."""

import base64
import csv
import json
import shutil
import subprocess
import sys
import tomllib

import msgpack
import numpy as np
import pytest
import yaml
from scipy.io import loadmat

from cellbeam import load
from protocol.runtime.config import read_node_file, read_timeline
from protocol.wire import codec
from testbed.containers.snapshot import read_snapshot
from tests.helpers.commands import BIN, cellbeam, cellbeam_json
from tests.helpers.release import DATA

RESULT = json.loads((DATA / "result.json").read_text())
TRACE = [json.loads(line) for line in (DATA / "trace.jsonl").read_text().splitlines()]


def assert_holds(new, old, place=""):
    """`new` has every key and value of `old`, and perhaps more keys."""
    if isinstance(old, dict):
        for key in old:
            assert key in new, f"{place}.{key} is gone"
            assert_holds(new[key], old[key], f"{place}.{key}")
    elif isinstance(old, list):
        assert len(new) == len(old), place
        for new_item, old_item in zip(new, old, strict=True):
            assert_holds(new_item, old_item, place)
    else:
        assert new == old, place


def types(value):
    if isinstance(value, dict):
        return {key: types(item) for key, item in value.items()}
    return [types(item) for item in value] if isinstance(value, list) else type(value)


def test_a_problem():
    problem = load(DATA / "problem.npz")
    with np.load(DATA / "problem.npz") as stored:
        for key in stored.keys() - {"format_version"}:
            np.testing.assert_array_equal(getattr(problem, key), stored[key])


@pytest.mark.parametrize("name", ["solve", "simulate"])
def test_a_scenario_with_events_gives_the_same_answer(name):
    report = cellbeam_json(name, DATA / "scenario.toml")
    assert report["status"] == "optimal"
    for new, old in zip(report["users"], RESULT["users"], strict=True):
        same = ("name", "serving_bs", "present", "admitted", "sinr_target_db")
        assert_holds(new, {key: old[key] for key in same})
        assert (new["power_w"], new["dual"]) == pytest.approx((old["power_w"], old["dual"]), 1e-3)


def layout(path):
    """The keys of a result file, with their types or shapes."""
    if path.suffix == ".json":
        return types(json.loads(path.read_text()))
    if path.suffix == ".csv":
        rows = csv.DictReader(path.read_text(encoding="utf-8-sig").splitlines())
        return types(list(rows))
    if path.suffix == ".mat":
        return types(loadmat(path, simplify_cells=True))
    with np.load(path) as arrays:
        return {key: (array.shape, array.dtype.kind) for key, array in arrays.items()}


@pytest.mark.parametrize("suffix", ["json", "csv", "npz", "mat"])
def test_a_result_is_recognised_and_replaced_by_one_with_all_its_keys(tmp_path, suffix):
    path = tmp_path / f"result.{suffix}"
    shutil.copy(DATA / path.name, path)
    cellbeam("simulate", DATA / "scenario.toml", "--out", path, check=True)
    assert path.read_bytes() != (DATA / path.name).read_bytes()
    assert_holds(layout(path), layout(DATA / path.name))


@pytest.mark.parametrize("path", sorted(DATA.glob("*/*/node.toml")), ids=lambda p: p.parent.name)
def test_a_node_folder(path):
    stored = tomllib.loads(path.read_text(encoding="utf-8"))
    file = read_node_file(path, stored["role"])
    assert_holds(file.model_dump(mode="json"), stored)
    if "channels" in stored:
        assert len(read_timeline(file, path).events) == len(stored["event"])


def test_a_compose_file_names_commands_that_still_take_its_arguments(tmp_path):
    assert len(read_snapshot(DATA / "compose" / "cellbeam-network").events) == 4
    services = yaml.safe_load((DATA / "compose" / "docker-compose.yml").read_text())["services"]
    lines = [service["command"] for service in services.values()]
    lines += [s["healthcheck"]["test"][1:] for s in services.values() if "healthcheck" in s]
    for program, *arguments in {tuple(line) for line in lines}:
        program = sys.executable if program == "python" else BIN / program
        environment = {"PATH": f"{BIN}:/usr/bin:/bin", "TMPDIR": str(tmp_path)}
        done = subprocess.run(
            [program, *arguments], capture_output=True, text=True, env=environment
        )
        # It got past its arguments, as far as the files that only a container has.
        assert "node.toml: no such file" in done.stderr or "unhealthy" in done.stdout, done.stderr


def test_a_trace_is_recognised_and_replaced_by_one_with_all_its_keys(tmp_path):
    path = shutil.copy(DATA / "trace.jsonl", tmp_path)
    cellbeam("simulate", DATA / "problem.npz", "--trace", path, check=True)
    with open(path) as lines:  # noqa: PTH123
        assert json.loads(next(lines)).keys() >= TRACE[0].keys()


def with_bytes(value, key=None):
    if isinstance(value, dict):
        return {key: with_bytes(item, key) for key, item in value.items()}
    if isinstance(value, list):
        return [with_bytes(item) for item in value]
    return base64.b64decode(value) if key in ("matrix", "beams", "values") else value


@pytest.mark.parametrize("line", TRACE, ids=lambda line: f"{line['from']}-{line['to']}")
def test_every_field_of_a_released_frame_is_understood(line):
    """The trace holds one frame of each shape that the release sends."""
    fields = with_bytes(line["frame"])
    assert_holds(msgpack.unpackb(codec.encode(codec.decode(msgpack.packb(fields)))), fields)
