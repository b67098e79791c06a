"""What must hold at every moment, checked from outside the nodes."""

import math
from collections import deque
from itertools import count

import numpy as np

from cellbeam.problem import Problem
from cellbeam.solver.central import solve
from protocol.node import Effects, Node
from protocol.wire.messages import BsTelemetry, Emission, Packet, Slot, Transmission, slot_of
from testbed.chaos.schedule import MIN_CLOCK_RATE
from testbed.deploy.plan import cap_w
from testbed.judging.judge import Assessment
from testbed.judging.monitor import Monitor

_MAX_RING_LENGTH = 256  # of the fixed-size histories that nodes keep
_NOTHING = (), (), b""  # the `_state` of a BS that serves nobody
_NODE_PACKAGES = ("bsnode", "usernode", "protocol", "testbed")


class Violation(Exception):
    """The protocol broke one of its promises."""


class Freshness:
    """An older value never replaces a newer one. Age is the true order of sending."""

    def __init__(self) -> None:
        self._order = count()
        self._sent: dict[bytes, int] = {}
        self._held: dict[str, dict[str, dict[Slot, int]]] = {}  # by receiver, then by sender

    def note_start(self, name: str) -> None:
        self._held[name] = {}

    def note_effects(self, node: Node, effects: Effects) -> None:
        for _, data in effects.packets:
            self._sent[data] = next(self._order)
        if any(notice.event == "forgot" for notice in effects.notices):
            held = self._held[node.name]
            for sender in [sender for sender in held if not node.links[sender].inbox.values]:
                del held[sender]

    def check_arrival(self, node: Node, packet: Packet, data: bytes) -> None:
        values = node.links[packet.sender].inbox.values
        held, order = self._held[node.name].setdefault(packet.sender, {}), self._sent[data]
        for message in packet.messages:
            if values.get(slot := slot_of(message)) is message:
                if order < held.get(slot, 0):
                    raise Violation(f"{node.name} took an older {slot[0]} from {packet.sender}")
                held[slot] = order


class Honesty:
    """Transmissions are sane, and `optimal` is said only of an optimum that was lately on air."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._on_air: dict[str, object] = {}
        self._ended_s: dict[tuple[str, object], float] = {}
        self._checked: Assessment | None = None
        self._claimed: dict[str, object] = {}

    def note_start(self, name: str) -> None:
        """A BS may report that it serves nobody before its first transmission says so."""
        self._on_air[name] = _NOTHING
        self._ended_s[name, _NOTHING] = math.inf

    def note_air(self, name: str, transmission: Transmission | None, now_s: float) -> None:
        if name in self._on_air:
            self._ended_s[name, self._on_air.pop(name)] = now_s
        if transmission is None:
            return
        self._on_air[name] = _state(transmission)
        self._ended_s[name, self._on_air[name]] = math.inf
        if not all(0 <= power_w < math.inf for power_w in transmission.power_w):
            raise Violation(f"{name} transmits {transmission.power_w} W")
        if sum(transmission.power_w) > (cap_w(self._problem, name) or math.inf):
            raise Violation(f"{name} transmits {sum(transmission.power_w)} W, above its cap")

    def check_verdict(self, monitor: Monitor, now_s: float) -> None:
        assessment, settings = monitor.assessment, monitor.settings
        if assessment.result.status != "optimal":
            return
        if assessment is not self._checked:
            self._checked = assessment
            reports = monitor.telemetry.items()
            self._claimed = {n: _state(t) for n, t in reports if isinstance(t, BsTelemetry)}
            check_optimum(assessment, settings.tol)
        oldest_s = now_s - (settings.silence_s + 0.01) / MIN_CLOCK_RATE
        for name, state in self._claimed.items():
            if self._ended_s.get((name, state), -math.inf) < oldest_s:
                raise Violation(f"the monitor says optimal of a state that {name} has long left")


def _state(emission: Emission) -> object:
    return emission.users, emission.power_w, emission.beams


def check_optimum(assessment: Assessment, tol: float) -> None:
    """By SINRs worked out here and by the central solver, with no use of the certificate."""
    result = assessment.result
    if not (users := np.flatnonzero(result.admitted)).size:
        return
    truth, beams = assessment.truth.with_users(users), result.beams[users]
    gains = np.einsum("vi,vuij,vj->uv", beams.conj(), truth.R[truth.serving_bs], beams).real
    received_w = gains * result.power_w[users]
    others_w = np.where(np.eye(len(users), dtype=bool), 0.0, received_w).sum(axis=1)
    if (
        received_w.diagonal() < (1 - 2 * tol) * truth.sinr_target * (others_w + truth.noise_w)
    ).any():
        raise Violation("the monitor says optimal, but a user misses its target")
    least_w = solve(truth).lower_bound_w
    if not math.isclose(result.total_power_w, least_w, rel_tol=2 * tol):
        raise Violation(f"the monitor says optimal of {result.total_power_w} W, not {least_w} W")


def check_bounded(node: Node, problem: Problem) -> None:
    """No collection that the node holds has outgrown the network."""
    limit = _MAX_RING_LENGTH + (problem.user_count + 2) * (problem.bs_count + 2)
    seen: set[int] = set()
    pending: list[tuple[str, object]] = [(node.name, node)]
    while pending:
        place, item = pending.pop()
        if id(item) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, dict | list | set | deque):
            if len(item) > limit:
                raise Violation(f"{place} has grown to {len(item)} entries")
            pending += [
                (place, inner) for inner in (item.values() if isinstance(item, dict) else item)
            ]
        elif type(item).__module__.startswith(_NODE_PACKAGES) and hasattr(item, "__dict__"):
            pending += [(f"{place}.{key}", inner) for key, inner in vars(item).items()]
