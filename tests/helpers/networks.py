"""Seeded networks of many awkward kinds, and checks that share no code with the solver."""

import numpy as np

from cellbeam import Problem, solve

KINDS = ("general", "one-antenna", "rank-one", "ties", "sparse", "one-way", "twins", "dead-antenna")


def correlations(rng, shape, antennas, rank):
    size = (*shape, antennas, rank)
    factors = rng.normal(size=size) + 1j * rng.normal(size=size)
    return factors @ factors.conj().swapaxes(-1, -2) / (2 * rank)


def network(kind, seed, *, decades=0, targets_db=(-15, 5), odd_units=False, size=None):
    """Cells differ in size and may be empty. Users' and BSs' gains spread over `decades`.

    `size` gives the cells, users and antennas, which are otherwise few.
    """
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    cells, users = rng.integers(1, 6), rng.integers(2, 9)
    antennas = 1 if kind == "one-antenna" else rng.integers(2, 7)
    cells, users, antennas = size or (cells, users, antennas)
    rank = 1 if kind == "rank-one" else rng.integers(1, antennas + 2)
    serving = rng.integers(cells, size=users)
    R = correlations(rng, (cells, users), antennas, rank)
    if kind == "ties":
        R = np.broadcast_to(np.eye(antennas), R.shape)
    if kind == "dead-antenna":
        R[..., 0, :] = R[..., :, 0] = 0
    gains = 10 ** rng.uniform(-3 - decades / 2, 0.5, size=(cells, users))
    if kind == "sparse":
        gains *= rng.random(gains.shape) < 0.4
    if kind == "one-way":
        gains *= np.arange(cells)[:, None] < serving
    gains[serving, np.arange(users)] = 1
    gains *= 10 ** rng.uniform(-decades, 0, size=users)
    gains *= 10 ** rng.uniform(-decades / 4, 0, size=(cells, 1))
    R = R * gains[:, :, None, None]
    noise_w = 10 ** rng.uniform(-1, 1, size=users)
    if kind == "twins":
        R[:, 1], serving[1] = R[:, 0], serving[0]
    if odd_units:
        R, noise_w = R * 10 ** rng.uniform(-15, 30), noise_w * 10 ** rng.uniform(-30, 30)
    return Problem(R, serving, rng.uniform(*targets_db, size=users), noise_w)


def sinr(problem, beams, power_w):
    """In extended precision, where the platform has it."""
    beams = beams.astype(np.clongdouble)
    gains = np.einsum("vi,vuij,vj->uv", beams.conj(), problem.R[problem.serving_bs], beams).real
    received_w = np.maximum(gains, 0) * power_w
    others = ~np.eye(len(beams), dtype=bool)
    return received_w.diagonal() / ((received_w * others).sum(axis=1) + problem.noise_w)


def surpluses(problem, duals):
    """Each user's `λ_max((1 + 1/γ) λ_u B_u − Σ λ_v R[b(u), v])`, and the size of its terms."""
    tops, sizes = [], []
    for user, bs in enumerate(problem.serving_bs):
        weights = -duals.astype(np.longdouble)
        weights[user] = -weights[user] / problem.sinr_target[user]
        terms = weights[:, None, None] * problem.R[bs]
        matrix = terms.sum(axis=0)
        # A Rayleigh quotient squares the error of the eigenvector.
        vector = np.linalg.eigh(matrix.astype(complex))[1][:, -1].astype(np.clongdouble)
        tops.append(float((vector.conj() @ matrix @ vector / (vector.conj() @ vector)).real))
        sizes.append(np.abs(np.trace(terms, axis1=1, axis2=2)).sum())
    return np.array(tops), np.array(sizes)


def assert_optimal(problem, result, tol=1e-8):
    assert result.status == "optimal"
    np.testing.assert_allclose(np.linalg.norm(result.beams, axis=1), 1, rtol=1e-14)
    targets = 10 ** (problem.sinr_target_db / 10)
    assert (sinr(problem, result.beams, result.power_w) >= targets * (1 - 1e-12)).all()
    assert (result.duals >= 0).all()
    bound_w = dual_bound_w(problem, result.duals)
    assert result.lower_bound_w <= bound_w * (1 + 1e-15)
    assert result.lower_bound_w <= result.total_power_w <= bound_w * (1 + tol)
    if problem.max_power_w is not None:
        assert (bs_power_w(problem, result.power_w) <= problem.max_power_w).all()


def dual_bound_w(problem, duals):
    """By weak duality. Under caps, each surplus is tried as the price of an uncapped watt."""
    tops, value = surpluses(problem, duals)[0], duals @ problem.noise_w
    if problem.max_power_w is None:
        return value / tops.max()
    by_bs = np.array(
        [tops[problem.serving_bs == bs].max(initial=0) for bs in range(problem.bs_count)]
    )
    return max(
        (value - (by_bs - price)[by_bs > price] @ problem.max_power_w[by_bs > price]) / price
        for price in by_bs[by_bs > 0]
    )


def assert_infeasible(problem, result, *, strictly=False):
    """Singular matrices have a top eigenvalue of zero, which rounding turns either way."""
    assert result.status == "infeasible"
    assert (result.duals >= 0).all() and result.duals.any()
    tops, sizes = surpluses(problem, result.duals)
    caps_w = (
        np.full(problem.bs_count, np.inf) if problem.max_power_w is None else problem.max_power_w
    )
    unlimited = np.isinf(caps_w[problem.serving_bs])
    assert (tops <= (0 if strictly else 1e-14 * sizes))[unlimited].all()
    # Even at full power, the capped BSs cannot make up the weighted sum of the noise.
    most = sum(
        caps_w[bs] * tops[problem.serving_bs == bs].max(initial=0)
        for bs in np.flatnonzero(np.isfinite(caps_w))
    )
    assert most < result.duals @ problem.noise_w


def with_caps(problem, caps_w):
    return Problem(problem.R, problem.serving_bs, problem.sinr_target_db, problem.noise_w, caps_w)


def bs_power_w(problem, power_w):
    return np.array([power_w[problem.serving_bs == bs].sum() for bs in range(problem.bs_count)])


def tightly_capped(problem, seed):
    """Caps that the plain optimum breaks, and that the optimum at random prices just keeps to."""
    prices = 10 ** np.random.default_rng(seed).uniform(0, 2, problem.bs_count)
    priced = with_links(problem, problem.R / prices[:, None, None, None])
    enough_w = bs_power_w(problem, solve(priced).power_w) / prices
    wanted_w = bs_power_w(problem, solve(problem).power_w)
    relieved = wanted_w > enough_w
    spare_w = np.where(np.arange(problem.bs_count) % 2, np.inf, enough_w + 1e-30)
    return with_caps(
        problem,
        enough_w + np.where(relieved, (wanted_w - enough_w) / 10 + 1e-9 * enough_w, spare_w),
    )


def with_links(problem, links):
    return Problem(links, problem.serving_bs, problem.sinr_target_db, problem.noise_w)


def raised(problem, by_db):
    return problem.with_targets(problem.sinr_target_db + by_db)


def contents(problem):
    """All that it holds, in a form that `assert_equal` compares."""
    held = {key: value for key, value in vars(problem).items() if key not in ("links", "R")}
    return held | {"links": problem.to_links(), "bs_antennas": problem.bs_antennas}
