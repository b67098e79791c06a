import numpy as np
import pytest
import scipy.linalg

from cellbeam import InputError, Problem
from cellbeam.baselines.beams import METHODS, baseline_beams


def gaussian(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def one_cell(H, noise_w=0.1, cap_w=2.0):
    R = np.einsum("iu,ju->uij", H, H.conj())[None]
    return Problem(R, np.zeros(H.shape[1], int), 0.0, noise_w, cap_w)


def assert_same_directions(beams, columns):
    expected = (columns / np.linalg.norm(columns, axis=0)).T
    turns = np.exp(1j * np.angle(np.vecdot(expected, beams)))
    assert np.abs(beams - expected * turns[:, None]).max() < 1e-9


@pytest.mark.parametrize(("antennas", "users"), [(1, 1), (4, 4), (8, 4), (64, 6)])
@pytest.mark.parametrize("cap_w", [0.01, 2.0, 100.0])
def test_one_cell_of_rank_one_has_the_textbook_beams(antennas, users, cap_w):
    H = gaussian(antennas, antennas, users) * np.logspace(0, -2, users)
    gram, loading = H.conj().T @ H, users * 0.1 / cap_w
    others = [np.delete(H, user, axis=1) for user in range(users)]
    leaks = [loading * np.eye(antennas) + rest @ rest.conj().T for rest in others]
    textbook = {
        "mrt": H,
        "zf": H @ np.linalg.inv(gram),
        "rzf": H @ np.linalg.inv(gram + loading * np.eye(users)),
        "slnr": np.array([np.linalg.solve(A, h) for A, h in zip(leaks, H.T, strict=True)]).T,
    }
    for method in METHODS:
        assert_same_directions(baseline_beams(one_cell(H, cap_w=cap_w), method), textbook[method])


def test_unequal_arrays_with_sparse_links_of_full_rank():
    sizes, serving_bs, noise_w = [3, 5, 2], [1, 0, 1, 0], np.array([0.1, 0.2, 0.3, 0.4])
    pairs = [(0, 0), (0, 1), (0, 3), (1, 0), (1, 2), (1, 3), (2, 1)]
    factors = {(m, u): gaussian(9 * m + u, sizes[m], sizes[m]) for m, u in pairs}
    links = {pair: F @ F.conj().T for pair, F in factors.items()}
    problem = Problem.from_links(links, serving_bs, 0.0, noise_w, 3.0)
    beams = {method: baseline_beams(problem, method) for method in METHODS}
    for user, bs in enumerate(serving_bs):
        size, mate = sizes[bs], (user + 2) % 4
        leaks = sum(R / noise_w[u] for (m, u), R in links.items() if m == bs and u != user)
        best = scipy.linalg.eigh(links[bs, user], np.eye(size) / 1.5 + leaks)[1][:, -1:]
        assert_same_directions(beams["slnr"][[user], :size], best)
        assert abs(np.vdot(beams["zf"][user], beams["mrt"][mate])) < 1e-12
        assert not any(each[user, size:].any() for each in beams.values())


def test_zero_forcing_says_why_it_cannot_exist():
    with pytest.raises(InputError, match="bs0 has 2 for 3 users"):
        baseline_beams(one_cell(gaussian(0, 2, 3)), "zf")
    H = gaussian(0, 4, 3)
    H[:, 2] = 0.1j * H[:, 0]
    with pytest.raises(InputError, match="users 0, 2 of bs0"):
        baseline_beams(one_cell(H), "zf")
    assert np.isfinite(baseline_beams(one_cell(H), "rzf")).all()


def test_an_unknown_method_is_refused():
    with pytest.raises(InputError, match="mrt, zf, rzf, slnr"):
        baseline_beams(one_cell(gaussian(0, 2, 2)), "mmse")
