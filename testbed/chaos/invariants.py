"""What must hold at every moment, checked from outside the nodes."""

import math
from collections import Counter
from itertools import count
from typing import Literal

import numpy as np

from cellbeam.arrays import Complexes, to_db
from cellbeam.constraints import Constraint
from cellbeam.problem import Problem
from cellbeam.result import Result
from cellbeam.scenarios.settings import Settings
from cellbeam.solver import answers, association
from cellbeam.solver.central import solve
from cellbeam.solver.newton import Conflict
from cellbeam.solver.progress import silent
from protocol.node import Effects, Node
from protocol.peers import bs_index
from protocol.wire.messages import BsTelemetry, Emission, Packet, Slot, Transmission, slot_of
from testbed.chaos.schedule import MIN_CLOCK_RATE
from testbed.deploy.plan import cap_w
from testbed.judging.assessment import Assessment
from testbed.judging.monitor import Monitor
from testbed.runners.simulator import Host

_NOTHING = (), (), b""  # the `_state` of a BS that serves nobody
_TOL = 1e-8


class Violation(Exception):
    """The protocol broke one of its promises."""


class Freshness:
    """An older value never replaces a newer one. Age is the true order of sending.

    Twins have no order between them, so each host's values are followed apart.
    """

    def __init__(self) -> None:
        self._order = count()
        self._sent: dict[bytes, tuple[Host, int]] = {}
        # By receiver, then by the sender's name.
        self._held: dict[Host, dict[str, dict[tuple[Host, Slot], int]]] = {}

    def note_start(self, host: Host) -> None:
        self._held[host] = {}

    def note_effects(self, host: Host, node: Node, effects: Effects) -> None:
        for _, data in effects.packets:
            self._sent[data] = host, next(self._order)
        if any(notice.event == "forgot" for notice in effects.notices):
            held = self._held[host]
            for sender in [sender for sender in held if not node.links[sender].inbox.values]:
                del held[sender]

    def check_arrival(self, host: Host, node: Node, packet: Packet, data: bytes) -> None:
        values = node.links[packet.sender].inbox.values
        held, (origin, order) = self._held[host].setdefault(packet.sender, {}), self._sent[data]
        for message in packet.messages:
            if values.get(slot := slot_of(message)) is message:
                if order < held.get((origin, slot), 0):
                    raise Violation(f"{node.name} took an older {slot[0]} from {packet.sender}")
                held[origin, slot] = order


class Honesty:
    """Transmissions are sane, and `optimal` is said only of an optimum that was lately on air."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._on_air: dict[Host, tuple[str, object]] = {}
        self._ended_s: dict[tuple[str, object], float] = {}
        self._checked: Assessment | None = None
        self._claimed: dict[str, object] = {}
        self._refuted: object = None

    def note_start(self, host: Host, name: str) -> None:
        """A BS may report that it serves nobody before its first transmission says so."""
        self._on_air[host] = name, _NOTHING

    def note_air(
        self, host: Host, name: str, transmission: Transmission | None, now_s: float
    ) -> None:
        if host in self._on_air:
            self._ended_s[self._on_air.pop(host)] = now_s
        if transmission is None:
            return
        self._on_air[host] = name, _state(transmission)
        if not all(0 <= power_w < math.inf for power_w in transmission.power_w):
            raise Violation(f"{name} transmits {transmission.power_w} W")
        if sum(transmission.power_w) > (cap_w(self._problem, name) or math.inf):
            raise Violation(f"{name} transmits {sum(transmission.power_w)} W, above its cap")
        for each in self._problem.constraints.constraints:
            if (
                each.bs == bs_index(name)
                and _use_w(each, each.bs, transmission.covariance) > each.bound_w
            ):
                raise Violation(f"{name} exceeds the limit of its {each.kind} {each.number}")

    def check_verdict(self, monitor: Monitor, now_s: float) -> None:
        assessment, settings = monitor.assessment, monitor.settings
        if assessment.result.status == "infeasible" and assessment is not self._checked:
            self._checked = assessment
            if (question := _question(assessment)) != self._refuted:
                check_infeasible(assessment, admit=settings.admit)
                self._refuted = question
        if assessment.result.status != "optimal":
            return
        if monitor.is_current and (twins := monitor.known_twins()):
            raise Violation(f"the monitor says optimal while {twins[0]} is running twice")
        if assessment is not self._checked:
            self._checked = assessment
            reports = monitor.telemetry.items()
            self._claimed = {n: _state(t) for n, t in reports if isinstance(t, BsTelemetry)}
            check_optimum(assessment, settings.tol)
        for name, state in self._claimed.items():
            age_s = (settings.silence_s + monitor.path_lag_s[name] + 0.01) / MIN_CLOCK_RATE
            is_on_air = (name, state) in self._on_air.values()
            if not is_on_air and self._ended_s.get((name, state), -math.inf) < now_s - age_s:
                raise Violation(f"the monitor says optimal of a state that {name} has long left")


class OneServer:
    """Once the faults are over, two BSs serve one user for no longer than a handover takes."""

    def __init__(self, healed_s: float, longest_s: float) -> None:
        self._healed_s, self._longest_s = healed_s, longest_s
        self._served: dict[str, tuple[int, ...]] = {}
        self._twice_since_s: dict[int, float] = {}

    def note_air(self, name: str, users: tuple[int, ...], now_s: float) -> None:
        self.check(now_s)
        self._served[name] = users
        counts = Counter(user for served in self._served.values() for user in served)
        twice = (user for user, servers in counts.items() if servers > 1)
        self._twice_since_s = {user: self._twice_since_s.get(user, now_s) for user in twice}

    def check(self, now_s: float) -> None:
        for user, since_s in self._twice_since_s.items():
            if now_s - max(since_s, self._healed_s) > self._longest_s:
                raise Violation(f"user {user} has been served twice for over {self._longest_s:g} s")


def _use_w(limit: Constraint, bs: int, sent: Complexes) -> float:
    term = limit.terms[bs]
    return float(np.trace((np.diag(term) if term.ndim == 1 else term) @ sent).real)


def _state(emission: Emission) -> object:
    return emission.users, emission.power_w, emission.beams


def _question(assessment: Assessment) -> object:
    """All that can change in a run and bears on whether its targets can be met."""
    truth = assessment.truth
    arrays = assessment.result.admitted, truth.sinr_target_db, truth.serving_bs, truth.allowed_bs
    return truth.links, len(truth.constraints), [a if a is None else a.tolist() for a in arrays]


def _association(truth: Problem) -> Literal["given", "best"]:
    return "best" if truth.is_open else "given"


def check_infeasible(assessment: Assessment, *, admit: bool) -> None:
    """Checks an `infeasible` by trying to serve those users on the true channels."""
    truth = assessment.truth.with_users(assessment.result.admitted)
    found: Result | Conflict
    if admit:
        found = solve(truth, admit=True, conflict=False, association=_association(truth))
    elif truth.is_open:  # `solve` would go on to the margin, which takes far longer
        found = association.least_power(truth, _TOL, silent)[0]
    else:
        found = answers.optimum(truth, _TOL)
    if isinstance(found, Result) and found.status in ("optimal", "feasible"):
        raise Violation("the monitor says infeasible of targets that can be met")


def check_overload(assessment: Assessment, settings: Settings) -> None:
    """With true matrices the answer is known, unless limits make the choice of BSs a hard one."""
    is_hard = assessment.truth.is_open and bool(assessment.result.limits)
    if (
        settings.has_true_matrices
        and settings.has_true_readings
        and not (settings.report_threshold_db or is_hard)
    ):
        raise Violation("the monitor says overloaded, where it could say more")
    result = assessment.result
    if not (result.sinr_db < assessment.truth.sinr_target_db)[result.admitted].any():
        raise Violation("the monitor says overloaded, but every target is met")


def check_optimum(assessment: Assessment, tol: float) -> None:
    """Checks an `optimal` by fresh SINRs and the central solver, without the certificate."""
    result = assessment.result
    if not (users := np.flatnonzero(result.admitted)).size:
        return
    truth, beams = assessment.truth.with_users(users), result.beams[users]
    gains = np.einsum("vi,vuij,vj->uv", beams.conj(), truth.R[truth.serving_bs], beams).real
    received_w = gains * result.power_w[users]
    others_w = np.where(np.eye(len(users), dtype=bool), 0.0, received_w).sum(axis=1)
    sent = np.einsum("v,vi,vj->vij", result.power_w[users], beams, beams.conj())
    for each in truth.constraints.constraints:
        uses_w = (_use_w(each, bs, sent[truth.serving_bs == bs].sum(axis=0)) for bs in each.terms)
        if sum(uses_w) > each.bound_w * (1 + 1e-9):
            raise Violation(f"the monitor says optimal, but {each.kind} {each.number} is exceeded")
    if result.margin_bound_db is not None:
        shares = received_w.diagonal() / (truth.sinr_target * (others_w + truth.noise_w))
        best_db = solve(truth, margin=True, association=_association(truth)).target_margin_db
        worst_db = float(to_db(shares.min()))
        assert best_db is not None
        # The solver's own figure may be up to 0.0001 dB out.
        if not worst_db - 1e-4 <= best_db <= min(result.margin_bound_db, worst_db + 0.01) + 1e-4:
            raise Violation(f"the monitor says optimal of {worst_db} dB, not {best_db} dB")
        return
    if (
        received_w.diagonal() < (1 - 2 * tol) * truth.sinr_target * (others_w + truth.noise_w)
    ).any():
        raise Violation("the monitor says optimal, but a user misses its target")
    best = solve(truth, association=_association(truth))
    # Under limits, the central bound over all associations may be looser than the network's.
    least_w = best.total_power_w if truth.is_open else best.lower_bound_w
    if not math.isclose(result.total_power_w, least_w, rel_tol=2 * tol):
        raise Violation(f"the monitor says optimal of {result.total_power_w} W, not {least_w} W")
