"""Seeded problems with every kind of limit, and checks that read only the problem's arrays."""

import numpy as np

from cellbeam import Problem, solve
from tests.helpers.networks import KINDS, correlations, network


def limit_forms(problem):
    """Each finite limit's Q at every BS, `[M, N, N]`, and its bound, by kind, BS and number."""
    eye, limits = np.eye(problem.antenna_count), {}

    def add(kind, bs, number, diagonal, bound_w):
        forms = np.zeros((problem.bs_count, *eye.shape))
        forms[bs] = eye * diagonal * (np.arange(len(eye)) < problem.bs_antennas[bs])
        limits[kind, bs, number] = forms, bound_w

    for bs, cap_w in enumerate(() if problem.max_power_w is None else problem.max_power_w):
        add("cap", bs, 0, 1.0, cap_w)
    if problem.max_antenna_power_w is not None:
        for (bs, antenna), cap_w in np.ndenumerate(problem.max_antenna_power_w):
            add("antenna", bs, antenna, eye[antenna], cap_w)
    if problem.antenna_group is not None:
        for (bs, group), cap_w in np.ndenumerate(problem.max_group_power_w):
            add("group", bs, group, problem.antenna_group[bs] == group, cap_w)
    if problem.R_protected is not None:
        for receiver, most_w in enumerate(problem.max_protected_w):
            limits["protected receiver", None, receiver] = problem.R_protected[:, receiver], most_w
    return {
        key: (q, bound_w) for key, (q, bound_w) in limits.items() if bound_w < np.inf and q.any()
    }


def uses_w(problem, result):
    sent = result.beams * np.sqrt(result.power_w)[:, None]
    return {
        key: np.einsum("ui,uij,uj->", sent.conj(), forms[problem.serving_bs], sent).real
        for key, (forms, _) in limit_forms(problem).items()
    }


def assert_within_limits(problem, result):
    """And that `result.limits` says so truly."""
    limits, used_w = limit_forms(problem), uses_w(problem, result)
    assert [(each.kind, each.bs, each.number) for each in result.limits] == [*limits]
    for each, (key, (_, bound_w)) in zip(result.limits, limits.items(), strict=True):
        assert max(used_w[key], each.use_w) <= each.bound_w == bound_w
        assert abs(each.use_w - used_w[key]) <= 1e-9 * bound_w
        assert 0 <= each.price < np.inf


def with_limits(problem, **limits):
    return Problem(problem.R, problem.serving_bs, problem.sinr_target_db, problem.noise_w, **limits)


def mixed(seed):
    """A small network with all four kinds, set about what its free optimum uses. Many bind."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    while True:
        size = rng.integers(1, 4), rng.integers(2, 7), rng.integers(2, 6)
        size = (*size[:2], 1) if kind == "one-antenna" else size
        free = network(kind, rng.integers(2**31), decades=2, odd_units=seed % 3 == 0, size=size)
        if (best := solve(free)).status == "optimal" and 1e-15 < best.total_power_w < 1e30:
            break
    cells, _, antennas = size
    heard = correlations(rng, (cells, 2), antennas, rng.integers(1, 3)) * 10 ** rng.uniform(-12, 0)
    groups = rng.integers(-1, 2, (cells, antennas))
    by_antenna_w = np.zeros((cells, antennas))
    np.add.at(by_antenna_w, free.serving_bs, np.abs(best.beams) ** 2 * best.power_w[:, None])
    by_group_w = np.column_stack([(by_antenna_w * (groups == g)).sum(axis=1) for g in (0, 1)])
    heard_w = uses_w(with_limits(free, R_protected=heard, max_protected_w=1.0), best).values()

    def about(used_w, low_db, high_db, share):
        is_set = (rng.random(used_w.shape) < share) & (used_w > 1e-9 * used_w.max())
        return np.where(
            is_set, used_w * 10 ** (rng.uniform(low_db, high_db, used_w.shape) / 10), np.inf
        )

    hottest_w = by_antenna_w.max(axis=1, keepdims=True).repeat(antennas, axis=1)
    return with_limits(
        free,
        max_power_w=about(by_antenna_w.sum(axis=1), -0.1, 3, 0.5),
        max_antenna_power_w=about(hottest_w, -1.5, 2, rng.choice([0.6, 1.0])),
        antenna_group=groups,
        max_group_power_w=about(by_group_w, -1, 3, 0.7),
        R_protected=heard,
        max_protected_w=about(np.array([*heard_w]), -3, 2, 0.9),
    )


def joint(seed, points, antennas, users):
    """Access points of 0.2 W over a square kilometre, as one transmitter, in Rayleigh fading."""
    rng = np.random.default_rng(seed)
    offsets_m = rng.uniform(0, 1000, (users, 1, 2)) - rng.uniform(0, 1000, (points, 2))
    loss_db = 30.5 + 36.7 * np.log10(np.hypot(np.linalg.norm(offsets_m, axis=2), 10))
    gains = 10 ** ((rng.normal(0, 4, loss_db.shape) - loss_db) / 10).repeat(antennas, axis=1)
    channels = np.sqrt(gains / 2) * (
        rng.normal(size=gains.shape) + 1j * rng.normal(size=gains.shape)
    )
    return Problem(
        (channels[:, :, None] * channels[:, None, :].conj())[None],
        np.zeros(users, int),
        sinr_target_db=0,
        noise_w=4e-13,
        antenna_group=np.arange(points).repeat(antennas)[None],
        max_group_power_w=0.2,
    )
