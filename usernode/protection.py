"""What a user node tells the BSs of the protected receivers that it hosts."""

from collections.abc import Mapping

import numpy as np

from cellbeam.arrays import Complexes
from cellbeam.constraints import Constraint
from cellbeam.problem import Problem
from protocol.wire.constraints import Protect, SharedLimit
from protocol.wire.messages import Transmission
from protocol.wire.packing import pack_matrices

# Shares of its bound. A receiver that hears more than its matrices say aims at the first, and
# asks for nothing new while it hears between the second and all of it.
_AIM, _CONTENT = 0.98, 0.9
_LEAST_SHARE = 1e-9  # of its bound, that it asks for


class Protection:
    def __init__(self, problem: Problem, truth: Problem) -> None:
        """`truth` has the channels that the receivers really hear through."""
        self._reported = _shared(problem)
        self._true = [] if truth is problem else _shared(truth)
        # Prices stay within a BS's range if the bound is about as large as the powers are.
        self._scales = [
            float(np.clip(each.bound_w / _lone_power_w(problem), 1e-4 * each.scale, each.scale))
            for each in self._reported
        ]
        self._asked_w = [each.bound_w for each in self._reported]
        self._write()

    def measure(self, air: Mapping[int, Transmission]) -> bool:
        """Lowers a bound by as much as the matrices understate. Returns whether any changed."""
        before_w = list(self._asked_w)
        for at, true in enumerate(self._true):
            expected_w, heard_w = _heard_w(self._reported[at], air), _heard_w(true, air)
            # Until the BSs have answered the last bound, the air says nothing of the next.
            is_over = heard_w > true.bound_w and expected_w <= before_w[at] * (2 - _AIM)
            has_room = 0 < heard_w < _CONTENT * true.bound_w and expected_w > _AIM * before_w[at]
            if is_over or has_room:
                share = min(max(_AIM * expected_w / heard_w, _LEAST_SHARE), 1.0)
                self._asked_w[at] = share * true.bound_w
        if has_changed := self._asked_w != before_w:
            self._write()
        return has_changed

    def _write(self) -> None:
        self.limits: tuple[SharedLimit, ...] = ()  # with no matrices
        by_bs: dict[int, list[SharedLimit]] = {}
        for each, scale, asked_w in zip(self._reported, self._scales, self._asked_w, strict=True):
            stations = tuple(each.terms)
            limit = SharedLimit(
                key=each.key, bound_w=asked_w / scale, scale=scale, stations=stations
            )
            self.limits += (limit,)
            for bs in stations:
                own = {"matrix": pack_matrices(_matrix(each, bs)[None] / scale)[0]}
                by_bs.setdefault(bs, []).append(limit.model_copy(update=own))
        self.messages = {bs: Protect(limits=tuple(own)) for bs, own in by_bs.items()}


def _shared(problem: Problem) -> list[Constraint]:
    return [each for each in problem.constraints.constraints if each.bs is None]


def _lone_power_w(problem: Problem) -> float:
    gains = problem.links.own_gains(problem.serving_bs)
    return float((problem.sinr_target * problem.noise_w / gains).sum())


def _matrix(limit: Constraint, bs: int) -> Complexes:
    term = limit.terms[bs]
    return np.asarray(np.diag(term) if term.ndim == 1 else term, np.complex128)


def _heard_w(limit: Constraint, air: Mapping[int, Transmission]) -> float:
    reaching = (bs for bs in limit.terms if bs in air)
    return sum(float(np.vdot(_matrix(limit, bs), air[bs].covariance).real) for bs in reaching)
