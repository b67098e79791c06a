"""Thin links stay thin from arrays, files, imports and the channel model."""

import pickle
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from benchmarks.networks import hexagonal_drop
from cellbeam import InputError, Problem, import_channels, load, solve
from cellbeam.files.problems import write_npz
from cellbeam.maths import links as holding
from cellbeam.maths.blocks import ToeplitzBlock
from cellbeam.scenarios import channel_model
from cellbeam.scenarios.antenna_errors import with_antenna_errors
from cellbeam.scenarios.settings import Settings
from testbed.deploy.plan import check_network
from tests.helpers.release import SECOND, released_modules
from tests.helpers.thin import channels, matrices, twins

FACTORS, SERVING_BS = channels(0, 2, 3, 32, 2)
SMALL = {"serving_bs": SERVING_BS, "sinr_target_db": 0.0, "noise_w": 1.0}


def assert_same(R, expected):
    assert_allclose(R, expected, rtol=0, atol=1e-14 * np.abs(expected).max())


def ragged():
    """Arrays of 32 and 24 antennas, a BS with no link, and ranks from 1 to 3."""
    rng = np.random.default_rng(1)
    shapes = {(0, 0): (32,), (2, 1): (24, 3), (0, 1): (32, 2), (2, 0): (24, 1), (0, 2): (32, 1)}
    return {link: rng.normal(size=(*shape, 2)) @ [1, 1j] for link, shape in shapes.items()}


@pytest.mark.parametrize(
    ("antennas", "rank", "is_thin"), [(32, 1, True), (32, 8, True), (32, 9, False), (8, 1, False)]
)
def test_the_matrices_are_there_for_those_who_ask(antennas, rank, is_thin):
    factors, _ = channels(0, 2, 3, antennas, rank)
    problem = Problem.from_channels(factors[..., 0] if rank == 1 else factors, **SMALL)
    assert problem.links.is_thin == is_thin
    assert_same(problem.R, matrices(factors))
    assert_array_equal(problem.R, problem.R.conj().swapaxes(2, 3))
    assert_array_equal(problem.to_links()[1, 2], problem.R[1, 2])
    copy = pickle.loads(pickle.dumps(problem))
    assert copy.links.is_thin == is_thin
    assert copy.links.held_bytes == 16 * 12 * antennas * (rank if is_thin else antennas)


def test_the_channels_are_copied_and_a_new_R_replaces_them():
    given = FACTORS.copy()
    problem = Problem.from_channels(given, **SMALL)
    given[:] = 0
    least_w = solve(problem).total_power_w
    problem.R = 2 * problem.R
    assert solve(problem).total_power_w == pytest.approx(least_w / 2, rel=1e-8)


def test_a_mapping_gives_each_link_its_own_size_and_rank():
    problem = Problem.from_channels(given := ragged(), [0, 2, 0], 0, 1.0)
    assert problem.links.is_thin
    assert problem.bs_antennas.tolist() == [32, 24, 24]
    assert problem.to_links().keys() == given.keys()
    for link, matrix in problem.to_links().items():
        assert_same(matrix, matrices(given[link].reshape(len(matrix), -1)))


def changed(place, value):
    factors = FACTORS.copy()
    factors[place] = value
    return factors


@pytest.mark.parametrize(
    ("given", "more", "message"),
    [
        (FACTORS[0, :, :, 0], {}, "channels has shape [6, 32]; it must be [M, U, N] or"),
        (FACTORS[..., :0], {}, "channels has shape [2, 6, 32, 0]"),
        (FACTORS[:, :5], {}, "serving_bs has shape [6]; it must be [5]"),
        ("text", {}, "channels must hold numbers"),
        (changed((1, 2, 3), np.nan), {}, "channels[1, 2] contains NaN"),
        (changed((1, 4, 3), 1e200), {}, "channels[1, 4] has a gain that is infinite or above"),
        (changed((1, 4), 0), {}, "user 4 has no link to its serving BS 1"),
        (0 * FACTORS, {}, "user 0 has no link to its serving BS 0"),
        (FACTORS, {"bs_antennas": [32, 30]}, "channels[1, 0] is not zero beyond the 30 antennas"),
        (FACTORS, {"bs_antennas": 33}, "bs_antennas[0] is 33, but its channels are for 32"),
        ({(0, 0): FACTORS[0]}, {}, "channels[(0, 0)] has shape [6, 32, 2]; it must be [N] or"),
        ({(0, 0): [1, 1], (0, 1): [1]}, {}, "has 1 antennas, but channels[(0, 0)] has 2"),
        ({}, {}, "serving_bs[3] is 1; it must lie between 0 and 0"),
    ],
)
def test_bad_channels_are_named(given, more, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Problem.from_channels(given, **SMALL, **more)


def test_changes_keep_links_thin():
    thin, whole = twins(FACTORS, SERVING_BS)
    errors = Settings(gain_error_db=1, phase_error_deg=10)
    for change in (
        lambda problem: problem.with_users([4, 0, 0]),
        lambda problem: problem.with_link_floor(10),
        lambda problem: with_antenna_errors(problem, errors),
    ):
        assert change(thin).links.is_thin
        assert_same(change(thin).R, change(whole).R)
    news, users = channels(1, 2, 1, 32, 3)[0], np.array([4, 1])
    expected = whole.R.copy()
    expected[:, users] = matrices(news)
    for theirs in twins(news, [0, 1]):
        links = thin.links.replacing(users, theirs.links)
        assert links.is_thin == theirs.links.is_thin
        assert_same(links.dense(), expected)


@pytest.mark.parametrize(("given", "serving_bs"), [(FACTORS, SERVING_BS), (ragged(), [0, 2, 0])])
def test_a_file_holds_the_factors_and_an_older_release_refuses_it(given, serving_bs, tmp_path):
    problem = Problem.from_channels(given, serving_bs, 0, 1.0, max_antenna_power_w=5.0)
    write_npz(problem, path := tmp_path / "thin.npz")
    arrays = given.values() if isinstance(given, dict) else [given]
    with np.load(path) as saved:
        assert saved["format_version"] == 4
        assert saved["link_H"].size == sum(array.size for array in arrays)
    loaded = load(path)
    assert loaded.links.is_thin
    assert_array_equal(loaded.R, problem.R)
    assert_array_equal(loaded.max_antenna_power_w, problem.max_antenna_power_w)
    (old,) = released_modules("cellbeam.files.problems", release=SECOND)
    with pytest.raises(ValueError, match="upgrade Cellbeam"):
        old.read_problem(path)


@pytest.mark.parametrize("rank", [1, 2])
@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_people_may_list_factors_in_any_order(suffix, rank, tmp_path):
    stations, users = np.divmod(np.random.default_rng(0).permutation(12), 6)
    first, factors = int(suffix == ".mat"), FACTORS[..., :rank].astype(np.complex64)
    arrays = SMALL | {"link_bs": stations + first, "link_user": users + first}
    arrays |= {"link_H": factors[stations, users].squeeze(), "serving_bs": SERVING_BS + first}
    path = tmp_path / f"listed{suffix}"
    savemat(path, arrays) if first else np.savez(path, **arrays)
    assert_same(load(path).R, matrices(factors.astype(complex)))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"link_rank": None}, "link_rank is missing"),
        ({"link_rank": [1, 2, 1, 1]}, "link_bs lists 5 links, and link_rank 4"),
        ({"link_rank": [1, 2, 1, 1, 2]}, "link_H has 224 entries; link_rank and bs_antennas call"),
        ({"link_rank": [0, 2, 1, 1, 2]}, "link_rank[0] is 0"),
        ({"link_user": [0, 1, 1, 0, 1]}, "the link from BS 0 to user 1 is listed twice"),
        ({"link_user": None}, "link_user is missing; links take link_H, link_bs, link_user"),
        ({"link_H": np.ones((4, 32, 1))}, "link_H has shape [4, 32, 1]; it must be [5, N, r]"),
        ({"link_H": np.full(224, np.nan)}, "H[0, 0] contains NaN"),
        ({"bs_antennas": None}, "link_H must be numbers [L, N, r], or flat with link_rank"),
    ],
)
def test_bad_files_of_factors_are_named(changes, message, tmp_path):
    write_npz(Problem.from_channels(ragged(), [0, 2, 0], 0, 1.0), path := tmp_path / "bad.npz")
    with np.load(path) as saved:
        arrays = {key: value for key, value in (dict(saved) | changes).items() if value is not None}
    np.savez(path, **arrays)
    with pytest.raises(InputError, match=re.escape(message)):
        load(path)


@pytest.mark.parametrize("floor_db", [None, 10])
@pytest.mark.parametrize("copies", [1, 20])
def test_an_import_keeps_few_samples_and_finds_the_rank_of_many(copies, floor_db):
    blends = np.random.default_rng(0).normal(size=(2, 2 * copies))
    samples = np.pad(FACTORS @ blends, ((0, 0), (0, 1), (0, 0), (0, 0)))  # with a user out of reach
    problem = import_channels(
        samples,
        axes="bs,user,ant,sample",
        convention="Hx",
        serving_bs=[*SERVING_BS, 0],
        link_floor_db=floor_db,
        drop_unreachable=True,
    )
    expected = Problem(matrices(samples[:, :6].conj()) / (2 * copies), **SMALL)
    expected = expected.with_link_floor(floor_db) if floor_db else expected
    assert {factors.shape[2] for factors in problem.links.factors.values()} == {2}
    assert problem.links.is_thin
    assert problem.removed_links == expected.removed_links
    assert_same(problem.R, expected.R)


def test_an_import_drops_no_rank_that_is_more_than_rounding():
    rng = np.random.default_rng(0)
    samples = FACTORS @ rng.normal(size=(2, 40)) + 1e-6 * rng.normal(size=(2, 6, 32, 40))
    problem = import_channels(samples, axes="bs,user,ant,sample", convention="hHx")
    assert not problem.links.is_thin
    assert_same(problem.R, matrices(samples) / 40)


@pytest.mark.parametrize(
    "channel",
    [
        {"angular_spread_deg": 0},
        {"angular_spread_deg": 0, "link_floor_db": 10, "fading": "rayleigh"},
        {"fading": "rician", "rician_k_db": 3},
        {"model": "iid"},
    ],
)
def test_the_model_gives_rays_and_draws_as_factors(channel, monkeypatch):
    thin = hexagonal_drop(0, 3, 2, 48, 0, **channel).problem
    monkeypatch.setattr(holding, "_MIN_THIN_ANTENNAS", 49)
    whole = hexagonal_drop(0, 3, 2, 48, 0, **channel).problem
    assert (thin.links.is_thin, whole.links.is_thin) == (True, False)
    # The root of a singular matrix is known only to the root of its rounding.
    slack = 1e-6 if "link_floor_db" in channel else 1e-13
    assert_allclose(thin.R, whole.R, rtol=0, atol=slack * np.abs(whole.R).max())


@pytest.mark.parametrize("floor_db", [None, 20])
def test_a_large_model_holds_first_columns(floor_db, monkeypatch, tmp_path):
    whole = hexagonal_drop(0, 37, 2, 4, -3, link_floor_db=floor_db).problem
    monkeypatch.setattr(holding, "_MANY_BYTES", 0)
    monkeypatch.setattr(channel_model, "_MANY_STATIONS", 0)
    lean = hexagonal_drop(0, 37, 2, 4, -3, link_floor_db=floor_db).problem
    assert {*map(type, lean.links.blocks.values())} == {ToeplitzBlock}
    assert_array_equal(lean.R, whole.R)
    for options in ({}, {"association": "best"}):
        ours, theirs = solve(lean, **options), solve(whole, **options)
        assert ours.status == theirs.status == "optimal"
        assert ours.total_power_w == pytest.approx(theirs.total_power_w, rel=1e-8)
    write_npz(lean, tmp_path / "lean.npz")
    assert_array_equal(load(tmp_path / "lean.npz").R, whole.R)


def test_more_cells_than_a_network_of_nodes_holds_can_be_solved(tmp_path):
    scenario = hexagonal_drop(0, 1100, 8, 1, -25, link_floor_db=3)
    write_npz(scenario.problem, tmp_path / "many.npz")
    assert solve(load(tmp_path / "many.npz")).status == "optimal"
    with pytest.raises(InputError, match="at most 1,024 base stations and 8,192 users"):
        check_network(scenario)


def test_couplings_that_memory_could_not_hold_are_refused():
    with pytest.raises(InputError, match=r"81,000,000 pairs of a beam and a user .* 2\.4 GiB"):
        Problem.from_channels(np.ones((1, 9000, 1)), np.zeros(9000), 0, 1.0)
