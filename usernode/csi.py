"""Table I, CSI thread, the user's half: report each non-zero matrix to the serving BS."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cellbeam.arrays import Indices
from cellbeam.maths.gains import cells
from cellbeam.maths.links import Links
from protocol.wire.messages import CsiReport
from protocol.wire.packing import pack_factor, pack_matrices


def csi_reports(
    users: Sequence[int],
    links: Links,
    serving_bs: Sequence[int],
    threshold_db: float | None,
    as_factors: bool = False,
) -> list[list[CsiReport]]:
    """The matrices that each of a node's users reports, in order of base stations."""
    least, table = np.zeros(len(users)), links.table
    if threshold_db is not None:
        least = links.own_gains(np.array(serving_bs)) * 10 ** (-threshold_db / 10)
    rows = np.flatnonzero(table.gain >= least[table.user])
    reports: list[list[CsiReport]] = [[] for _ in users]
    for bs, at in cells(table.bs[rows]) if len(rows) else ():
        places = table.user[rows[at]]
        for place, fields in zip(places, _packed(links, bs, places, as_factors), strict=True):
            reports[place].append(CsiReport(user=users[place], bs=bs, **fields))
    return reports


def _packed(links: Links, bs: int, places: Indices, as_factors: bool) -> list[dict[str, Any]]:
    factors = links.factors_at(bs, places) if as_factors else None
    if factors is not None and all(thin := [pack_factor(factor) for factor in factors]):
        return [{"type": "factor_report", "matrix": m, "antennas": factors.shape[1]} for m in thin]
    return [{"matrix": matrix} for matrix in pack_matrices(links.at(bs, places))]
