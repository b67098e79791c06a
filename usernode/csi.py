"""Table I, CSI thread, the user's half: report each non-zero matrix to the serving BS."""

from collections.abc import Sequence

import numpy as np

from cellbeam.arrays import traces
from cellbeam.maths.links import Links
from protocol.wire.messages import CsiReport
from protocol.wire.packing import pack_matrices


def csi_reports(
    users: Sequence[int], links: Links, serving_bs: Sequence[int], threshold_db: float | None
) -> list[list[CsiReport]]:
    """The matrices that each of a node's users reports, in order of base stations."""
    least = np.zeros(len(users))
    if threshold_db is not None:
        least = links.own_gains(np.array(serving_bs)) * 10 ** (-threshold_db / 10)
    reports: list[list[CsiReport]] = [[] for _ in users]
    for bs, (places, matrices) in links.blocks.items():
        gains = traces(matrices)
        is_reported = ((gains > 0) & (gains >= least[places])).tolist()
        for place, matrix, yes in zip(
            places.tolist(), pack_matrices(matrices), is_reported, strict=True
        ):
            if yes:
                reports[place].append(CsiReport(user=users[place], bs=bs, matrix=matrix))
    return reports
