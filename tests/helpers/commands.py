"""Runs the installed commands, and checks what they print with no help from the product."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

BIN = Path(sys.executable).parent


def command(program, *arguments):
    return [str(BIN / program), *map(str, arguments)]


def cellbeam(*arguments, **options):
    return subprocess.run(
        command("cellbeam", *arguments), capture_output=True, text=True, timeout=300, **options
    )


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def cellbeam_json(*arguments, exit_code=0):
    done = cellbeam(*arguments, "--json")
    assert done.returncode == exit_code, done.stderr + done.stdout[:400]
    return strict_json(done.stdout)


def wait_until(condition, timeout_s=60):
    deadline_s = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline_s, "the condition never came true"
        time.sleep(0.02)
    return value


def column(report, key):
    return np.array([user[key] for user in report["users"]])


def sinr_db(problem, report):
    """From the printed beams and powers, one link at a time."""
    beams = column(report, "beam_re") + 1j * column(report, "beam_im")
    power_w, serving_bs = column(report, "power_w"), column(report, "serving_bs")
    np.testing.assert_allclose(np.linalg.norm(beams, axis=1), 1, rtol=1e-9)
    levels_db = []
    for user in np.flatnonzero(column(report, "admitted")):
        received_w = [
            power * (beam.conj() @ problem.R[bs, user] @ beam).real
            for power, beam, bs in zip(power_w, beams, serving_bs, strict=True)
        ]
        signal_w = received_w.pop(user)
        levels_db.append(10 * np.log10(signal_w / (sum(received_w) + problem.noise_w[user])))
    return np.array(levels_db)


def assert_meets_targets(problem, report):
    targets_db = problem.sinr_target_db[column(report, "admitted")]
    assert (sinr_db(problem, report) >= targets_db + 10 * np.log10(1 - 1e-4) - 1e-9).all()
    assert column(report, "power_w").sum() == pytest.approx(report["total_power_w"], rel=1e-12)


def assert_optimum(problem, report, optimum_w):
    assert report["status"] == "optimal", report.get("reason")
    assert report["total_power_w"] == pytest.approx(optimum_w, rel=1e-4)
    assert optimum_w * (1 - 2e-4) <= report["lower_bound_w"] <= optimum_w * (1 + 1e-5)
    assert_meets_targets(problem, report)
