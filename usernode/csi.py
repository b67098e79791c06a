"""Table I, CSI thread, the user's half: report each non-zero matrix to the serving BS."""

import numpy as np

from cellbeam.arrays import Complexes, traces
from protocol.wire.messages import CsiReport
from protocol.wire.packing import pack_matrices


def csi_reports(
    user: int, correlations: Complexes, serving_bs: int, threshold_db: float | None
) -> list[CsiReport]:
    """`correlations` is `[M, N, N]`, from every BS to this user."""
    gains = traces(correlations)
    least = 0.0 if threshold_db is None else gains[serving_bs] * 10 ** (-threshold_db / 10)
    links = np.flatnonzero((gains > 0) & (gains >= least))
    return [
        CsiReport(user=user, bs=bs, matrix=matrix)
        for bs, matrix in zip(links.tolist(), pack_matrices(correlations[links]), strict=True)
    ]
