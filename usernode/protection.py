"""What a user node tells the BSs of the protected receivers that it hosts."""

import numpy as np

from cellbeam.problem import Problem
from protocol.wire.constraints import Protect, SharedLimit
from protocol.wire.packing import pack_matrices


class Protection:
    def __init__(self, problem: Problem) -> None:
        self.limits: tuple[SharedLimit, ...] = ()  # with no matrices
        by_bs: dict[int, list[SharedLimit]] = {}
        for each in (c for c in problem.constraints.constraints if c.bs is None):
            # Prices stay within a BS's range if the bound is about as large as the powers are.
            lone_w = (
                problem.sinr_target * problem.noise_w / problem.links.own_gains(problem.serving_bs)
            )
            scale = float(np.clip(each.bound_w / lone_w.sum(), 1e-4 * each.scale, each.scale))
            stations = tuple(each.terms)
            limit = SharedLimit(
                key=each.key, bound_w=each.bound_w / scale, scale=scale, stations=stations
            )
            self.limits += (limit,)
            for bs, term in each.terms.items():
                matrix = np.asarray(np.diag(term) if term.ndim == 1 else term, np.complex128)
                own = {"matrix": pack_matrices(matrix[None] / scale)[0]}
                by_bs.setdefault(bs, []).append(limit.model_copy(update=own))
        self.messages = {bs: Protect(limits=tuple(own)) for bs, own in by_bs.items()}
