"""On generated inputs, whatever a release accepted still gives what it gave."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.helpers.release import FIRST, SECOND, released_environment

SEEDS = int(os.environ.get("CELLBEAM_SEEDS", 100))
KINDS = ("calls", "problem_files", "scenarios", "positions", "imports")


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    def run(environment):
        line = [sys.executable, Path(__file__).with_name("generated_program.py"), str(SEEDS)]
        folder = tmp_path_factory.mktemp("inputs")
        return pickle.loads(subprocess.check_output(line, cwd=folder, env=environment))

    return run(released_environment(FIRST)), run(released_environment(SECOND)), run(None)


def is_same(new, old, key):
    new, old = np.asarray(new), np.asarray(old)
    if new.shape != old.shape or old.dtype.kind not in "fc":
        return np.array_equal(new, old)
    # Each matrix is judged by its own size.
    rounding = 1e-6 * np.abs(old).max(axis=(2, 3), keepdims=True) if key == "R" else 0
    return np.allclose(new, old, rtol=1e-4 if key == "margin" else 1e-6, atol=rounding)


@pytest.mark.parametrize("kind", KINDS)
def test_today_gives_what_a_release_gave(outcomes, kind):
    """Where the releases differ, the second broke a program of the first, so the first counts."""
    faults, compared = [], 0
    for seed, (first, second, new) in enumerate(zip(*(o[kind] for o in outcomes), strict=True)):
        old = second if isinstance(first, str) else first
        if isinstance(old, str):
            continue
        compared += 1
        if isinstance(new, str):
            faults.append(f"seed {seed}: {new}")
        elif keys := [key for key in old if not is_same(new.get(key), old[key], key)]:
            faults.append(f"seed {seed}: other {', '.join(keys)}")
    assert not faults, "\n".join(faults)
    assert compared > SEEDS / 2
