"""What a command reports: the result, and how it came about."""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from cellbeam.arrays import Floats, Mask, from_db
from cellbeam.files.designs import RESULT_FORMAT_VERSION
from cellbeam.problem import Problem
from cellbeam.result import LimitUse, Result, Status
from testbed.judging.monitor import Monitor

_NO_COST = 1e-6  # a slack limit's price only falls toward zero
EXIT_CODES: dict[Status, int] = {
    "optimal": 0,
    "feasible": 0,
    "infeasible": 3,
    "not_converged": 4,
    "overloaded": 5,
}


@dataclass(frozen=True)
class Outcome:
    result: Result
    problem: Problem  # as it stood at the end
    elapsed_s: float
    settings: dict[str, Any]
    seed: int | None = None
    reason: str = ""  # why it is not `optimal`
    present: Mask | None = None  # None: everyone
    backhaul: dict[str, int] = field(default_factory=lambda: {"messages": 0, "bytes": 0})
    remaining_status: Status | None = None
    extra_power_db: float | None = None
    duals_by: str | None = None  # None for `solve`
    certified_on: str = "true_channels"
    sinr_accuracy_db: float | None = None

    @classmethod
    def of_monitor(cls, monitor: Monitor, now_s: float, seed: int | None = None) -> "Outcome":
        assessment = monitor.assessment
        end_s = monitor.verdict_s if monitor.has_verdict else now_s
        return cls(
            result=assessment.result,
            problem=assessment.truth,
            elapsed_s=0.0 if monitor.up_s is None else max(end_s - monitor.up_s, 0.0),
            settings=monitor.settings.model_dump(),
            seed=seed,
            reason=assessment.reason,
            present=assessment.present,
            backhaul=monitor.backhaul,
            remaining_status=assessment.remaining_status,
            extra_power_db=assessment.extra_power_db,
            duals_by=assessment.duals_by,
            certified_on=assessment.certified_on,
            sinr_accuracy_db=assessment.sinr_accuracy_db,
        )

    def cut_short(self) -> "Outcome":
        """The outcome as `not_converged`, for a run whose time ran out before its last event."""
        if self.result.status == "not_converged":
            return self
        reason = f"time ran out before the last event; until then it was {self.result.status}"
        return replace(self, result=replace(self.result, status="not_converged"), reason=reason)

    @property
    def exit_code(self) -> int:
        return EXIT_CODES[self.result.status]

    @property
    def left_out(self) -> list[int]:
        """Users who are present, but not served."""
        present = True if self.present is None else self.present
        users: list[int] = np.flatnonzero(present & ~self.result.admitted).tolist()
        return users

    @property
    def rates_bps_hz(self) -> Floats:
        return np.asarray(np.log1p(from_db(self.result.sinr_db)) / math.log(2))

    @property
    def rate_weights(self) -> Floats:
        weights = self.problem.rate_weights
        return np.ones(self.problem.user_count) if weights is None else weights

    @property
    def dearest_limits(self) -> list[tuple[LimitUse, float]]:
        """Each limit with its share of the cost, dearest first, and then fullest first.

        The cost is price × bound. Prices alone do not compare, since a watt heard is worth a
        path loss more than a watt sent.
        """
        costed = [(each, _finite(each.price * each.bound_w) or 0.0) for each in self.result.limits]
        is_relative = self.settings.get("objective") in ("max-min", "sum-rate")
        is_relative |= self.result.status == "infeasible"
        scale = sum(cost for _, cost in costed) + (0 if is_relative else self.result.total_power_w)
        costed = [(each, cost if cost > _NO_COST * scale else 0.0) for each, cost in costed]
        costed.sort(key=lambda pair: (-pair[1], -(_finite(pair[0].use_w / pair[0].bound_w) or 0)))
        total = sum(cost for _, cost in costed) or 1.0
        return [(each, cost / total) for each, cost in costed]

    def as_json(self) -> dict[str, Any]:
        """Strict JSON: a number that is not finite becomes null."""
        result = self.result
        optional = {
            "reason": self.reason or None,
            "remaining_status": self.remaining_status,
            "conflict_users": list(result.conflict_users) or None,
            "moved_users": None if result.given_bs is None else list(result.moved_users),
            "extra_power_db": self.extra_power_db,
            "duals_by": self.duals_by,
            "certified_on": self.certified_on,
            "sinr_accuracy_db": self.sinr_accuracy_db,
            "limits": [_limit(each) for each, _ in self.dearest_limits] or None,
            "link_floor_db": (floor_db := self.problem.link_floor_db),
            "removed_links": None if floor_db is None else self.problem.removed_links,
        }
        unbounded = {
            "given_power_w": result.given_power_w,
            "given_margin_db": result.given_margin_db,
            "target_margin_db": result.target_margin_db,
            "margin_bound_db": result.margin_bound_db,
            "sum_rate_bps_hz": result.sum_rate_bps_hz,
            "sum_rate_bound_bps_hz": result.sum_rate_bound_bps_hz,
        }
        return {
            "format_version": RESULT_FORMAT_VERSION,
            "status": result.status,
            "total_power_w": result.total_power_w,
            "lower_bound_w": _finite(result.lower_bound_w),
            "elapsed_s": self.elapsed_s,
            "backhaul": self.backhaul,
            **{key: value for key, value in optional.items() if value is not None},
            **{key: _finite(value) for key, value in unbounded.items() if value is not None},
            "settings": self.settings,
            "seed": self.seed,
            "users": [self._user(user) for user in range(len(result.power_w))],
        }

    def _rate(self, user: int) -> dict[str, float]:
        return {
            "rate_bps_hz": float(self.rates_bps_hz[user]),
            "rate_weight": float(self.rate_weights[user]),
        }

    def _user(self, user: int) -> dict[str, Any]:
        result, names = self.result, self.problem.user_names
        return {
            **({"name": names[user]} if names else {}),
            "serving_bs": int(result.serving_bs[user]),
            **({} if result.given_bs is None else {"given_bs": int(result.given_bs[user])}),
            "admitted": bool(result.admitted[user]),
            "present": self.present is None or bool(self.present[user]),
            "power_w": float(result.power_w[user]),
            "sinr_db": _finite(result.sinr_db[user]),
            "sinr_target_db": float(self.problem.sinr_target_db[user]),
            **({} if result.sum_rate_bps_hz is None else self._rate(user)),
            "dual": float(result.duals[user]),
            "beam_re": result.beams[user].real.tolist(),
            "beam_im": result.beams[user].imag.tolist(),
        }


def _limit(limit: LimitUse) -> dict[str, Any]:
    return asdict(limit) | {"use_w": _finite(limit.use_w), "price": _finite(limit.price)}


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
