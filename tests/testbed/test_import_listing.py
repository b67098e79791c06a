"""The layouts that people write by hand are listed, and each line gives what it says."""

import re
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cellbeam.files.draws import holds_draws, open_draws
from cellbeam.files.problems import read_problem
from cellbeam.importing.readings import readings
from cellbeam.importing.sources import from_memory
from tests.helpers.saved_arrays import save_v7, succeed

# [draw, bs, user, ant, sample]
H = 1e-5 * np.random.default_rng(2).normal(size=(7, 2, 3, 4, 5, 2)) @ [1, 1j]
ROLES = ["draw", "bs", "user", "ant", "sample"]
SAMPLES = ["user,ant", "ant,user", "user,sample,ant", "bs,user,ant", "user,bs,ant", "ant,user,bs"]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def offered(name):
    lines = re.findall(r"(?m)^  cellbeam (.* --axes (\S+) .*)", succeed("import", name))
    return {axes: shlex.split(line.replace("CONVENTION", "hHx")) for line, axes in lines}


def following(words):
    """`R` as `[draw, bs, user, ant, ant]`."""
    succeed(*words)
    if not holds_draws(path := Path("problem.npz")):
        return read_problem(path).R[None]
    with open_draws(path) as draws:
        return np.array([draws.problem(draw).R for draw in range(draws.count)])


def correlations(samples):
    return samples @ samples.conj().swapaxes(-1, -2) / samples.shape[-1]


@pytest.mark.parametrize("form", ["{}", "draw,{}", "{},draw"])
@pytest.mark.parametrize("layout", [*SAMPLES, "bs,user,ant,sample"])
def test_samples_of_one_bs_or_several_with_or_without_draws(layout, form):
    roles = form.format(layout).split(",")
    part = H[tuple(slice(None if role in roles else 1) for role in ROLES)]
    order = [ROLES.index(role) for role in roles]
    np.save("H.npy", np.moveaxis(part, order, range(len(order))).squeeze())
    assert_allclose(following(offered("H.npy")[",".join(roles)]), correlations(part))


@pytest.mark.parametrize(
    ("axes", "order", "bs_count"),
    [
        ("draw,bs,user,ant,ant", (0, 1, 2, 3, 4), 2),
        ("ant,ant,user,bs,draw", (3, 4, 2, 1, 0), 2),
        ("draw,user,ant,ant", (0, 1, 2, 3, 4), 1),
        ("ant,ant,user,draw", (3, 4, 2, 1, 0), 1),
    ],
)
def test_matrices_with_draws(axes, order, bs_count):
    R = correlations(H[:, :bs_count])
    save_v7(Path("R.mat"), {"R": R.transpose(order).squeeze()})
    assert_allclose(following(offered("R.mat")[axes]), R)


@pytest.mark.parametrize(
    ("cells", "axes", "part"),
    [
        (list(H[:, 0, :, :, 0]), "bs,draw,user,ant", H[:, :1, :, :, :1]),
        (list(H[0, 0]), "bs,user,ant,sample", H[:1, :1]),
        (list(H[..., 0].swapaxes(0, 1)), "draw,user,ant", H[..., :1]),
        ([H[0]], "bs,user,ant,sample", H[:1]),
        ([np.arange(3), *H[0, ..., 0]], "user,ant", H[:1, ..., :1]),
    ],
    ids=["a draw", "a user", "a BS", "everything", "indices beside them"],
)
def test_whatever_each_cell_holds(cells, axes, part):
    save_v7(Path("H.mat"), {"H": cells})
    assert_allclose(following(offered("H.mat")[axes]), correlations(part))


@pytest.mark.parametrize("shape", [(100, 4, 8), (4, 8, 100)])
def test_every_offered_line_runs(shape):
    np.save("H.npy", 1e-5 * np.random.default_rng(3).normal(size=shape))
    lines = offered("H.npy")
    assert lines.keys() >= {"draw,user,ant", "user,ant,draw", "bs,user,ant", "user,ant,sample"}
    for axes, words in lines.items():
        lengths = dict(zip(axes.split(","), shape, strict=True))
        if lengths["ant"] < 100:  # the others only take longer
            assert following(words).shape[:4] == tuple(lengths.get(role, 1) for role in ROLES[:4])


def test_the_arrays_are_read_once_for_all_their_readings():
    loads = []
    arrays = [
        replace(from_memory("H", own), load=lambda own=own: loads.append(1) or own)
        for own in H[0, :, :, None]
    ]
    assert len(readings(arrays, (), is_matlab=False)) > 1
    assert len(loads) == len(arrays)
