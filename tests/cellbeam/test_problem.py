import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cellbeam import load, solve
from cellbeam.channels import check_size
from cellbeam.errors import InputError
from cellbeam.problem import Problem


def channels():
    """Rank-one links from 2 base stations to 3 users, with 4 antennas."""
    h = 1e-5 * np.random.default_rng(0).normal(size=(2, 3, 4, 2)) @ [1, 1j]
    return h[..., :, None] * h[..., None, :].conj()


def problem(**changes):
    given = {"R": channels(), "serving_bs": [0, 1, 1], "sinr_target_db": -10, "noise_w": 1e-12}
    return Problem(**given | changes)


def with_link(bs, user, matrix):
    R = channels()
    R[bs, user] = matrix
    return R


def test_scalars_are_spread_over_users_and_base_stations():
    built = problem(max_power_w=2)
    assert (built.bs_count, built.user_count, built.antenna_count) == (2, 3, 4)
    assert_allclose(built.sinr_target, [0.1] * 3)
    assert built.noise_w.tolist() == [1e-12] * 3
    assert built.max_power_w.tolist() == [2, 2]


def test_vectors_may_be_rows_or_columns_and_indices_may_be_floats():
    built = problem(serving_bs=[[0.0], [1.0], [1.0]], sinr_target_db=[[1, 2, 3]], noise_w=[[4]])
    assert built.serving_bs.dtype == np.intp
    assert built.serving_bs.tolist() == [0, 1, 1]
    assert built.sinr_target_db.tolist() == [1, 2, 3]
    assert built.noise_w.tolist() == [4, 4, 4]


def test_an_infinite_cap_is_no_cap():
    assert problem(max_power_w=np.inf).max_power_w is None
    assert problem(max_power_w=[np.inf, 3]).max_power_w.tolist() == [np.inf, 3]


def test_missing_links_empty_cells_and_one_antenna_are_accepted():
    built = problem(R=np.array([[1, 2, 3], [0, 0, 1]]).reshape(2, 3, 1, 1), serving_bs=[0, 0, 0])
    assert_array_equal(built.R[:, :, 0, 0], [[1, 2, 3], [0, 0, 1]])


def test_arrays_are_copied_and_read_only():
    R = channels()
    built = problem(R=R)
    R[:] = 0
    assert_allclose(built.R, channels(), atol=1e-24)
    with pytest.raises(ValueError, match="read-only"):
        built.noise_w[0] = 1


def test_single_precision_rounding_is_repaired():
    rounded = channels().astype(np.complex64)
    assert np.linalg.eigvalsh(rounded.astype(complex)).min() < -1e-19
    R = problem(R=rounded).R
    assert_array_equal(R, R.conj().swapaxes(2, 3))
    assert np.linalg.eigvalsh(R).min() > -1e-23
    assert_allclose(R, channels(), atol=1e-15)


def test_derived_problems_leave_the_original_alone():
    built = problem(noise_w=[1, 2, 3], user_names="abc", user_positions_m=np.eye(3, 2))
    smaller = built.with_targets([4, 5, 6]).with_users(np.array([2, 0]))
    assert_array_equal(smaller.R, built.R[:, [2, 0]])
    assert smaller.serving_bs.tolist() == [1, 0]
    assert smaller.sinr_target_db.tolist() == [6, 4]
    assert smaller.noise_w.tolist() == [3, 1]
    assert smaller.user_names == ("c", "a")
    assert smaller.user_positions_m.tolist() == [[0, 0], [1, 0]]
    assert built.sinr_target_db.tolist() == [-10] * 3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"R": channels()[0]}, "R has shape [3, 4, 4]; it must be [M, U, N, N]"),
        ({"R": channels()[..., :2]}, "R has shape [2, 3, 4, 2]"),
        ({"R": channels()[:, :0]}, "the network has 0 users"),
        ({"R": [[1, 2], [3]]}, "R is not a rectangular array"),
        ({"R": with_link(1, 2, np.nan)}, "R[1, 2] (BS 1 to user 2) contains NaN"),
        ({"R": with_link(0, 1, np.inf)}, "R[0, 1] (BS 0 to user 1) has an entry that is infinite"),
        ({"R": with_link(1, 0, np.tri(4))}, "R[1, 0] (BS 1 to user 0) is not Hermitian"),
        ({"R": with_link(1, 0, np.diag([1, 1, 1, -0.01]))}, "is not positive semidefinite"),
        ({"R": with_link(1, 2, 0)}, "user 2 has no link to its serving BS 1"),
        ({"serving_bs": 0}, "serving_bs has shape []"),
        ({"serving_bs": [1, 2, 2]}, "serving_bs[1] is 2; it must lie between 0 and 1"),
        ({"serving_bs": [0, -1, 1]}, "serving_bs[1] is -1"),
        ({"serving_bs": [0, 0.5, 1]}, "serving_bs[1] is 0.5; it must be a whole number"),
        ({"sinr_target_db": [0, 0]}, "sinr_target_db has shape [2]; it must be a scalar or [3]"),
        ({"sinr_target_db": [0, np.nan, 0]}, "sinr_target_db[1] is NaN"),
        ({"sinr_target_db": 1j}, "sinr_target_db must be real"),
        ({"sinr_target_db": True}, "sinr_target_db must hold numbers"),
        ({"noise_w": "1e-12"}, "noise_w must hold numbers"),
        ({"noise_w": 0}, "noise_w[0] is 0"),
        ({"max_power_w": [1, -1]}, "max_power_w[1] is -1"),
        ({"max_power_w": [1, 1, 1]}, "max_power_w has shape [3]"),
        ({"user_names": ["a"]}, "user_names has 1 names for 3 users"),
        ({"bs_positions_m": np.zeros((2, 3))}, "bs_positions_m must be [2, 2]"),
    ],
)
def test_bad_input_names_the_place_and_the_cause(changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        problem(**changes)


@pytest.mark.parametrize(
    ("size", "message"),
    [
        ((2**20 + 1, 1, 1), "1048577 base stations"),
        ((1, 2**20 + 1, 1), "1048577 users"),
        ((1, 1, 1025), "1025 antennas"),
        ((64, 1024, 64), "R would take 4.0 GiB"),
    ],
)
def test_sizes_past_the_limits_are_refused(size, message):
    with pytest.raises(InputError, match=message):
        check_size(*size)


def test_a_mask_chooses_users():
    pair = load("pair")
    overloaded = pair.with_targets(solve(pair, margin=True).target_margin_db - 8)
    for problem in (pair, overloaded):
        result = solve(problem, admit=True)
        again = solve(problem.with_users(result.admitted))
        assert again.total_power_w == pytest.approx(result.total_power_w, rel=1e-7)
    assert not result.admitted.all()


@pytest.mark.parametrize(
    ("users", "meant"),
    [
        ([False, True, False, True], [1, 3]),
        ((3, 0), [3, 0]),
        (range(2), [0, 1]),
        ([-1, 0], [3, 0]),
        ([2, 2], [2, 2]),
        (np.array([3, 1], dtype=np.uint8), [3, 1]),
    ],
)
def test_every_array_follows_the_chosen_users(users, meant):
    pair, names = load("pair"), ["a", "b", "c", "d"]
    levels, places_m = np.arange(1, 5), pair.user_positions_m
    whole = Problem(
        pair.R, pair.serving_bs, levels, levels, user_names=names, user_positions_m=places_m
    )
    part = whole.with_users(users)
    np.testing.assert_array_equal(part.R, whole.R[:, meant])
    for key in ("serving_bs", "sinr_target_db", "noise_w", "user_names", "user_positions_m"):
        np.testing.assert_array_equal(getattr(part, key), np.array(getattr(whole, key))[meant])


@pytest.mark.parametrize(
    ("users", "cause"),
    [
        ([True, False], "a mask of 2, but there are 4"),
        ([False] * 4, "nobody"),
        ([], "nobody"),
        ([1.0, 0.0, 1.0, 1.0], "integers or booleans"),
        (["a"], "integers or booleans"),
        ([0, 4], r"users\[1\] is 4"),
        ([-5], r"users\[0\] is -5"),
        (1, "shape"),
        (np.argwhere([1, 0, 1, 0]), "shape"),
        ([[0], [1, 2]], "rectangular"),
    ],
)
def test_a_choice_of_users_that_makes_no_sense_is_refused(users, cause):
    with pytest.raises(InputError, match=cause):
        load("pair").with_users(users)


def test_a_label_is_that_of_a_real_user():
    pair = load("pair")
    assert pair.user_label(-1) == pair.user_label(np.int64(3)) == "3"
    for user in (4, -5, 1.0, True, np.True_):
        with pytest.raises(InputError, match="whole number from 0 to 3"):
            pair.user_label(user)
