"""What the users say that they measure, and whether that is of the air as it now is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cellbeam.arrays import Floats, Mask, to_db
from cellbeam.result import LimitUse, Status
from protocol.peers import bs_index
from protocol.wire.messages import UserTelemetry
from protocol.wire.statements import UserStatement, unpack_pairs
from testbed.judging.assessment import Places, Snapshot, is_overloaded
from testbed.judging.constraints import are_kept

NOISY = "the measurements are noisy, so the targets are met only as closely as they can tell"
# A node acts on a gain or an interference that is six standard errors out, and there are two.
_MOST_STANDARD_ERRORS = 9.0
_QUOTED_STANDARD_ERRORS = 2.0
# A BS at its cap lets a shortfall stand that its users could not tell at their first verdict.
_GRANTED_STANDARD_ERRORS = 3.0


@dataclass(frozen=True)
class Claim:
    statement: UserStatement
    serving_bs: int
    is_current: bool  # it was measured under what every BS in range now transmits


def claims(snapshot: Snapshot) -> dict[int, Claim]:
    """What each user says that it gets. A BS speaks for its guests, unless their own node does."""
    found, revisions = {}, {}
    for name, station in snapshot.stations.items():
        # -1 matches nothing.
        revisions[bs_index(name)] = -1 if station.revision is None else station.revision
        for guest in (station.statement and station.statement.guests) or ():
            found[guest.user] = Claim(guest, bs_index(name), guest.revision is not None)
    for report in snapshot.telemetry.values():
        if isinstance(report, UserTelemetry) and report.statements is not None:
            heard = unpack_pairs(report.heard or b"").tolist()
            has_heard_all = all(revisions.get(bs, 0) == revision for bs, revision in heard)
            for statement, bs in zip(report.statements, report.serving_bs, strict=True):
                is_current = has_heard_all and statement.revision == revisions.get(bs, -1)
                found[statement.user] = Claim(statement, bs, is_current)
    return found


@dataclass(frozen=True)
class Readings:
    """All `[U]`. A user with no measurement has a gain of 0."""

    gain: Floats
    interference_w: Floats
    error_db: Floats
    is_current: Mask
    is_averaging: Mask

    @classmethod
    def of(cls, found: dict[int, Claim], places: Places) -> "Readings":
        table = np.tile([0.0, 1.0, 0.0, 0.0, 0.0], (len(places), 1))
        for user, claim in found.items():
            if user in places:
                said = claim.statement
                measured = said.gain, max(said.interference_w, 1e-100), said.error_db
                table[places[user]] = *measured, claim.is_current, bool(said.averaging)
        gain, interference_w, error_db, is_current, is_averaging = table.T
        return cls(gain, interference_w, error_db, is_current > 0, is_averaging > 0)

    def sinr(self, power_w: Floats) -> Floats:
        return power_w * self.gain / self.interference_w

    def are_noisy(self, users: Mask, tol: float) -> bool:
        is_vague = self.error_db > 10 * math.log10(1 + tol / 10)
        return bool((is_vague | self.is_averaging)[users].any())

    def differ(self, power_w: Floats, sinr: Floats, tol: float) -> Mask:
        """The users whose measured SINR is not this one, by more than their noise explains."""
        slack_db = _MOST_STANDARD_ERRORS * self.error_db + 10 * math.log10(1 + 2 * tol)
        apart_db = to_db(np.maximum(self.sinr(power_w), 1e-100) / np.maximum(sinr, 1e-100))
        return np.asarray(self.is_current & ~self.is_averaging & (np.abs(apart_db) > slack_db))

    def accuracy_db(self, users: Mask, power_w: Floats, aims: Floats) -> float:
        """How far the worst user may be from its aim, by its own account."""
        apart_db = np.abs(to_db(self.sinr(power_w)[users] / aims[users]))
        return float((apart_db + _QUOTED_STANDARD_ERRORS * self.error_db[users]).max())

    def noisy_status(
        self,
        snapshot: Snapshot,
        users: Mask,
        limits: Sequence[LimitUse],
        tol: float,
        *,
        settled: bool,
    ) -> tuple[Status, str]:
        """`feasible` once every user has averaged enough, and gets the power that it asks for."""
        if self.is_averaging[users].any():
            return "not_converged", "the users are still averaging their measurements"
        slack_db = min(_GRANTED_STANDARD_ERRORS * self.error_db[users].max(), 100.0)
        slack = max(tol, 10 ** (slack_db / 10) - 1)
        is_granted = all(station.unmet_demand <= slack for station in snapshot.stations.values())
        is_granted &= are_kept(limits)
        if settled and is_granted and self.is_current[users].all() and not is_overloaded(snapshot):
            return "feasible", NOISY
        return "not_converged", "the powers have not settled on the targets"
