"""Which reports a BS gathers, and what it makes of them."""

import numpy as np
import pytest

from bsnode.coordination.model import Model
from bsnode.coordination.view import gather
from cellbeam import load, solve
from protocol.wire.gain_report import CALM_HOPS, GainReport, user_keys
from protocol.wire.messages import DualUpdate


def empty_report(bs, *neighbours, trouble_hops=CALM_HOPS, **fields):
    nobody = {"user_count": 0, "columns": b"", "values": b"", "lone_w": 0.0}
    return GainReport(bs=bs, neighbours=neighbours, trouble_hops=trouble_hops, **nobody | fields)


def update_of(report, *relayed):
    return DualUpdate(users=(), duals=(), sheet=report, relayed=relayed)


def test_a_far_report_is_taken_along_one_shortest_path():
    fresh, stale = empty_report(3, 1, 2, 4, asks=1), empty_report(3, 1, 2, 4, asks=2)
    updates = {
        1: update_of(empty_report(1, 0, 3), stale),
        2: update_of(empty_report(2, 0, 3), fresh),
    }
    calm = gather(empty_report(0, 1, 2), updates)
    assert (len(calm.reports), calm.wanted, calm.hops, calm.is_whole) == (3, {}, 1, False)
    near = gather(empty_report(0, 1, 2, trouble_hops=0), updates)
    assert (near.reports[3], near.wanted, near.hops, near.is_whole) == (fresh, {2: (3,)}, 2, False)


def hops_beside(neighbour, on_air_w=0.0, **own):
    """Of bs0 in the row 0, 1, 2, when bs1 is in trouble."""
    near = empty_report(1, 0, 2, **{"trouble_hops": 0, "partial": True} | neighbour)
    updates = {1: update_of(near, empty_report(2, 1))}
    return gather(empty_report(0, 1, trouble_hops=1, **own), updates, on_air_w).hops


def test_beside_trouble_a_bs_looks_further_once_it_uses_half_its_cap():
    assert [hops_beside({}, on_air_w, cap_w=1.0) for on_air_w in (0.49, 0.51)] == [1, 2]
    assert hops_beside({}, 1e9) == 1


def test_beside_trouble_a_bs_looks_further_if_its_view_may_become_whole():
    assert hops_beside({"partial": None}) == 2


@pytest.mark.parametrize(("prices", "hops"), [((3.0, 2.0), 2), ((3.0, 1.0), 1)])
def test_a_bs_looks_further_if_one_hop_shows_only_one_of_two_priced_neighbours(prices, hops):
    curvature = np.eye(2).tobytes()
    priced = {"priced": (1, 2), "prices": prices, "curvature": curvature}
    assert hops_beside({"cap_w": 1.0, "price": 3.0} | priced) == hops


def test_a_wide_view_has_no_limit_of_128():
    row = [empty_report(bs, bs - 1, *[bs + 1] * (bs < 299)) for bs in range(1, 300)]
    view = gather(empty_report(0, 1, wide=True), {1: update_of(*row)})
    assert (len(view.reports), view.hops, view.is_whole) == (300, 299, True)


def test_a_view_stops_short_of_too_many_users():
    def full(bs, count):
        values = np.ones(3 * count + count**2).tobytes()
        columns = user_keys(bs, range(count)).tobytes()
        return empty_report(bs, 1 - bs, user_count=count, columns=columns, values=values)

    assert gather(full(0, 500), {1: update_of(full(1, 524))}).is_whole
    assert len(gather(full(0, 500), {1: update_of(full(1, 525))}).reports) == 1


@pytest.mark.parametrize("flag", ["blocked", "draft", "partial"])
def test_a_view_with_a_gap_is_not_whole(flag):
    assert gather(empty_report(0, 1), {1: update_of(empty_report(1, 0))}).is_whole
    assert not gather(
        empty_report(0, 1), {1: update_of(empty_report(1, 0, **{flag: True}))}
    ).is_whole


def test_a_report_in_another_name_is_not_taken():
    assert len(gather(empty_report(0, 1), {1: update_of(empty_report(2, 0))}).reports) == 1


@pytest.mark.parametrize("known", [range(7), (2, 5)])
def test_the_model_takes_the_rest_as_given_and_finds_the_central_optimum(known):
    problem = load("hex7")
    best, serving_bs = solve(problem), problem.serving_bs
    gains = np.einsum("vi,vuij,vj->uv", best.beams.conj(), problem.R[serving_bs], best.beams).real
    heard_w = gains * best.power_w @ np.eye(7)[serving_bs]

    def report(bs):
        users, own = np.argsort(serving_bs != bs, kind="stable"), serving_bs == bs
        keys = np.concatenate([user_keys(int(serving_bs[user]), [user]) for user in users])
        values = problem.sinr_target[own], problem.noise_w[own], best.duals[users]
        sources = [other for other in range(7) if other != bs]
        return empty_report(
            bs,
            user_count=int(own.sum()),
            columns=keys.tobytes(),
            values=np.concatenate([*values, gains[users][:, own].T.ravel()]).tobytes(),
            sources=tuple(sources),
            heard_w=heard_w[own][:, sources].tobytes(),
        )

    point = Model.of([report(bs) for bs in known]).at(np.ones(len(known))).on_target()
    np.testing.assert_allclose(point.duals, best.duals[np.isin(serving_bs, known)], 1e-6)
    np.testing.assert_allclose(point.power_w, best.power_w[np.isin(serving_bs, known)], 1e-6)
