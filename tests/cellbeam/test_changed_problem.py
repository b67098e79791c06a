"""A problem that its owner changes is answered as a new one with those values would be."""

import copy
import pickle

import numpy as np
import pytest

import testbed
from cellbeam import InputError, Problem, certify, load, solve

NUMBERS = ("R", "serving_bs", "sinr_target_db", "noise_w", "max_power_w")
VARIANTS = {
    "with_users": lambda problem: problem.with_users(range(4)),
    "deepcopy": copy.deepcopy,
    "pickle": lambda problem: pickle.loads(pickle.dumps(problem, protocol=4)),
}


def total_w(problem):
    return solve(problem).total_power_w


def assert_answered_as_new(problem):
    new = solve(Problem(*(getattr(problem, key) for key in NUMBERS)))
    result = solve(problem)
    assert result.status == new.status
    np.testing.assert_allclose(result.power_w, new.power_w, rtol=1e-9)
    assert certify(problem, new.beams, new.power_w, new.duals).status == new.status
    assert new.total_power_w != pytest.approx(total_w(load("pair")), rel=1e-3)


@pytest.fixture
def problem():
    """Solved once, so that whatever can be kept from that has been."""
    solve(pair := load("pair"))
    return pair


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("R", 2 * load("pair").R),
        ("R", load("pair").R[..., :2, :2].real.tolist()),
        ("serving_bs", [0, 1, 1, 1]),
        ("sinr_target_db", -5),
        ("noise_w", np.array([1, 2, 3, 4]) * 1e-12),
        ("max_power_w", 1e-9),
    ],
)
def test_an_assigned_value_is_used(problem, name, value):
    setattr(problem, name, value)
    assert_answered_as_new(problem)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("name", NUMBERS[:4])
def test_a_variant_may_be_changed_in_place_and_leaves_its_origin_alone(problem, variant, name):
    before_w, changed = total_w(problem), VARIANTS[variant](problem)
    array = getattr(changed, name)
    solve(changed)
    array[1] = 2 * array[1] + (name == "serving_bs")
    assert_answered_as_new(changed)
    assert total_w(problem) == before_w


def test_an_array_that_was_unlocked_or_assigned_is_followed(problem):
    before_w, sibling = total_w(problem), problem.with_targets(problem.sinr_target_db)
    problem.R.setflags(write=True)
    problem.R[:] *= 2
    problem.R.setflags(write=False)
    assert total_w(problem) == pytest.approx(before_w / 2)
    problem.R = mine = problem.R.copy()
    solve(problem)
    mine *= 2
    assert total_w(problem) == pytest.approx(before_w / 4)
    np.testing.assert_allclose(problem.to_links()[0, 0], mine[0, 0])
    assert total_w(sibling) == before_w


def test_its_size_may_change_over_several_assignments(problem):
    problem.R = problem.R[:, :3]
    with pytest.raises(InputError, match=r"serving_bs has shape \[4\]"):
        solve(problem)
    problem.serving_bs, problem.noise_w = problem.serving_bs[:3], problem.noise_w[:3]
    assert_answered_as_new(problem.with_targets(-8))


def test_a_bad_value_is_refused_by_name_and_can_be_put_right(problem):
    problem.R = -problem.R
    with pytest.raises(InputError, match=r"R\[0, 0\].*not positive semidefinite"):
        solve(problem)
    problem.R = 0 * problem.R
    with pytest.raises(InputError, match="user 0 has no link"):
        solve(problem)
    problem.R = 3 * load("pair").R
    assert_answered_as_new(problem)


def test_new_matrices_keep_each_size_and_lose_the_floor():
    links = {(0, 0): np.eye(3), (1, 1): np.eye(2), (1, 0): 1e-4 * np.eye(2)}
    whole = Problem.from_links(links, [0, 1], 0, 1.0)
    thin = whole.with_link_floor(20)
    thin.R = whole.R
    assert (thin.bs_antennas.tolist(), thin.link_count) == ([3, 2], 3)
    assert thin.with_link_floor(20).link_count == 2


def test_simulations_and_sweeps_see_the_change(problem):
    before_w = total_w(problem)
    problem.R, problem.noise_w = 2 * problem.R, 3 * float(problem.noise_w[0])
    assert testbed.simulate(problem).total_power_w == pytest.approx(1.5 * before_w, rel=1e-4)
    assert testbed.sweep([problem], workers=1)["total_power_w"] == pytest.approx([1.5 * before_w])


def test_variants_of_a_subclass_keep_its_class_and_its_attributes(problem):
    class Site(Problem):
        def __init__(self, label):
            super().__init__(problem.R, problem.serving_bs, 30, problem.noise_w)
            self.label = label

    site = Site("roof")
    for variant in (site.with_targets(0), site.with_users([1]), site.with_link_floor(3)):
        assert (type(variant), variant.label) == (Site, "roof")
    assert 0 < solve(site, admit=True).admitted.sum() < 4
