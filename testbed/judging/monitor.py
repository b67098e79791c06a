"""The monitor: it listens to telemetry, and says what the network's state proves."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from cellbeam.scenarios.settings import Settings
from cellbeam.scenarios.timeline import Timeline
from protocol.delivery.link import Link
from protocol.node import Node
from protocol.pace import Pace
from protocol.peers import MAX_ROUND_TRIP_S, MONITOR, Peer, Role, bs_index
from protocol.wire.errors import PeerError
from protocol.wire.messages import BsTelemetry, Message, Telemetry, UserTelemetry
from testbed.judging.assessment import Assessment, Snapshot
from testbed.judging.judge import Judge

if TYPE_CHECKING:
    from testbed.judging.blind import BlindJudge

_PROGRESS_S = 0.05  # between assessments of a state that is plainly unfinished
_SETTLED_S = 0.2  # for which every BS must be still, before `feasible`
_DOUBT_S = 0.2  # without a certificate, before infeasibility is looked for
_IDLE_FIELDS = {"counters", "neighbour_silence_s", "round_trip_s", "scenario_time_s"}


class Monitor(Node):
    """Judges the network from telemetry. With no `timeline` it is blind, and adds up statements.

    `cost_share` scales the pause between assessments: 1 in real time, less in virtual time.
    """

    role = "monitor"
    accepts: ClassVar[Mapping[Role, tuple[type, ...]]] = {
        "bs": (BsTelemetry,),
        "users": (UserTelemetry,),
    }

    def __init__(
        self,
        settings: Settings,
        peers: Mapping[str, Peer],
        seed: int,
        timeline: Timeline | None,
        cost_share: float = 1.0,
        user_names: Sequence[str] | None = None,
    ) -> None:
        super().__init__(MONITOR, settings, peers, seed)
        self.timeline, self.wants_statements = timeline, timeline is None
        self.telemetry: dict[str, Telemetry] = {}
        self.known_alive_s = {name: -math.inf for name in peers if name != MONITOR}
        self.path_lag_s = dict.fromkeys(self.known_alive_s, 0.0)  # of its age, what is not counted
        self.up_s: float | None = None  # when every node had first been heard
        self.assessed_s = self.verdict_s = -math.inf  # the last, and the first with its status
        self._judge: Judge | BlindJudge
        if timeline is None:
            from testbed.judging import blind  # which loads scipy

            self._judge = blind.BlindJudge(peers, settings, user_names)
        else:
            self._judge = Judge(timeline, peers, settings)
        self.assessment: Assessment = self._judge.assess(
            Snapshot({}, tuple(self.known_alive_s), ()), settled=False, seek_proof=False
        )
        cost_s = _blind_cost_s(peers) if timeline is None else _assessment_cost_s(timeline)
        self._pace = Pace(max(4 * cost_share * cost_s, 0.001))
        self._progress_s = max(_PROGRESS_S, 16 * cost_s * min(1.0, 10 * cost_share))
        self._started_s = self._settled_s = self._proof_s = math.inf
        self._silent = tuple(self.known_alive_s)
        self._twins = self.twins
        self._has_news = False
        self.is_current = False  # the assessment has taken in all the news

    @property
    def backhaul(self) -> dict[str, int]:
        counters = [report.counters for report in self.telemetry.values()]
        return {
            "messages": sum(counts.backhaul_messages for counts in counters),
            "bytes": sum(counts.backhaul_bytes for counts in counters),
        }

    @property
    def has_verdict(self) -> bool:
        return self.assessment.result.status != "not_converged"

    def is_finished(self) -> bool:
        return self.has_verdict and self.assessment.scenario_has_ended

    def link(self, peer: str) -> Link:
        link = super().link(peer)
        link.is_blind = self.wants_statements
        return link

    def silent(self, now_s: float) -> tuple[str, ...]:
        oldest_s = now_s - self.settings.silence_s
        known_alive_s = self.known_alive_s.items()
        return tuple(
            name for name, at_s in known_alive_s if at_s <= oldest_s or self._has_left(name)
        )

    def has_heard_since(self, time_s: float, names: Sequence[str]) -> bool:
        """Whether the assessment rests on what each of these nodes has said after that time."""
        return self.is_current and all(
            self.known_alive_s[name] - self.path_lag_s[name] >= time_s for name in names
        )

    def ask_all(self) -> None:
        for link in self.links.values():
            link.ask()

    def describe(self, now_s: float) -> dict[str, Any]:
        result = self.assessment.result
        return super().describe(now_s) | {
            "status": result.status,
            "reason": self.assessment.reason,
            "total_power_w": result.total_power_w,
            "lower_bound_w": result.lower_bound_w if math.isfinite(result.lower_bound_w) else None,
        }

    def _has_left(self, name: str) -> bool:
        report = self.telemetry.get(name)
        return isinstance(report, UserTelemetry) and bool(report.leaving)

    def _has_said_goodbye(self, link: Link) -> bool:
        return self._has_left(link.peer)

    def known_twins(self) -> tuple[str, ...]:
        """Who is running twice, as this node has seen or another has said."""
        said = (name for report in self.telemetry.values() for name in report.twins or ())
        return tuple(sorted({*self.twins, *said}))

    def snapshot(self, now_s: float) -> Snapshot:
        forgotten_s = now_s - self.settings.forget_s
        silent = self.silent(now_s)
        gone = [
            name
            for name in silent
            if max(self.known_alive_s[name], self._started_s) <= forgotten_s or self._has_left(name)
        ]
        telemetry = {name: report for name, report in self.telemetry.items() if name not in gone}
        return Snapshot(telemetry, silent, tuple(gone), self.known_twins())

    def assess(self, now_s: float) -> None:
        snapshot = self.snapshot(now_s)
        before, seek_proof = self.assessment.result.status, now_s >= self._proof_s
        self.assessment = self._judge.assess(
            snapshot,
            settled=now_s >= self._settled_s + _SETTLED_S,
            seek_proof=seek_proof,
        )
        self.assessed_s, self.is_current = now_s, True
        status = self.assessment.result.status
        if status != before:
            self.verdict_s = now_s
        status = self.assessment.remaining_status or status
        if status in ("optimal", "feasible") or len(snapshot.silent) > len(snapshot.gone):
            self._proof_s = math.inf
        elif status == "not_converged" and (seek_proof or math.isinf(self._proof_s)):
            self._proof_s = now_s + _DOUBT_S

    def _check(self, peer: Peer, messages: Sequence[Message]) -> None:
        if self.timeline is None or peer.role != "bs":
            return
        known = self.timeline.problem.bs_antennas
        antennas = known[min(bs_index(peer.name), len(known) - 1)]
        for message in messages:
            if isinstance(message, BsTelemetry) and message.antennas != antennas:
                raise PeerError("bad_matrix", f"it has {message.antennas} antennas, not {antennas}")

    def _on_reset(self, link: Link) -> None:
        if self.telemetry.pop(link.peer, None) is not None:
            # Its old word no longer counts, but it has been silent only since then.
            oldest_s = link.heard_s - self.settings.silence_s
            self.known_alive_s[link.peer] = min(self.known_alive_s[link.peer], oldest_s)

    def _on_news(self, link: Link, news: Sequence[Message]) -> None:
        if isinstance(report := news[-1], Telemetry):
            before = self.telemetry.get(link.peer)
            # Over a long path even the newest word is a round trip old by the time it proves.
            lag_s = min(link.least_round_trip_s, MAX_ROUND_TRIP_S) - self.settings.keepalive_s
            self.path_lag_s[link.peer] = lag_s = max(lag_s, 0.0)
            self.telemetry[link.peer], self.known_alive_s[link.peer] = (
                report,
                link.known_alive_s + lag_s,
            )
            self._has_news |= before is None or self._state(before) != self._state(report)

    def _state(self, report: Telemetry) -> object:
        """All that bears on the verdict."""
        if self.timeline is None:
            return [value for key, value in report if key not in _IDLE_FIELDS]
        if isinstance(report, UserTelemetry):
            next_change_s = self.timeline.next_change_s(report.scenario_time_s)
            # Exact measurements follow from the rest.
            noisy = [said for said in report.statements or () if said.error_db or said.averaging]
            ordered = [(s.user, s.sinr_target_db) for s in report.statements or () if s.ordered]
            return report.users, report.serving_bs, next_change_s, report.twins, noisy, ordered
        flags = report.settled, report.barred, report.deciding, report.twins, report.limits
        return report.users, report.power_w, report.beams, report.duals, flags

    def _is_cut_off(self, station: BsTelemetry, silent: Sequence[str]) -> bool:
        """Whether a BS cannot hear a live neighbour. It then rests only for lack of news."""
        return any(
            silence_s >= self.settings.silence_s
            and name in self.known_alive_s
            and name not in silent
            for name, silence_s in station.neighbour_silence_s.items()
        )

    def _work(self, now_s: float) -> float:
        self._started_s = min(self._started_s, now_s)
        silent = self.silent(now_s)
        if self.up_s is None and not silent:
            self.up_s = now_s
        stations = [t for t in self.telemetry.values() if isinstance(t, BsTelemetry)]
        all_settled = all(t.settled and not self._is_cut_off(t, silent) for t in stations)
        self._settled_s = min(self._settled_s, now_s) if all_settled else math.inf
        if self._has_news or (silent, self.twins) != (self._silent, self._twins):
            self.is_current = False
            promising = not silent and all(t.unmet_demand <= self.settings.tol for t in stations)
            if promising or self.has_verdict:
                self._pace.wake(now_s)
            elif not silent:  # otherwise there can be no verdict, and the slow round will do
                self._pace.wake(self.assessed_s + self._progress_s)
        self._has_news, self._silent, self._twins = False, silent, self.twins
        if self._pace.take_turn(now_s):
            self.assess(now_s)
        if not self.has_verdict:
            self._pace.wake(self.assessed_s + max(_SETTLED_S, self._progress_s))
        fresh_s = [
            at_s for at_s in self.known_alive_s.values() if at_s > now_s - self.settings.silence_s
        ]
        stale_s = min(fresh_s, default=math.inf) + self.settings.silence_s + 1e-6
        return min(self._pace.due_s, stale_s)


def _assessment_cost_s(timeline: Timeline) -> float:
    """A rough model, since a node may not read a clock to find out."""
    problem = timeline.problem
    cubes = float((problem.bs_antennas[problem.serving_bs] ** 3.0).sum())
    couplings = problem.link_count * problem.user_count / problem.bs_count
    return 2e-3 + 2e-10 * problem.links.held_bytes + 3e-7 * couplings + 1e-9 * cubes


def _blind_cost_s(peers: Mapping[str, Peer]) -> float:
    """Estimates a blind verdict's time, as if up to 30 BSs reached each user."""
    stations = sum(peer.role == "bs" for peer in peers.values())
    users = sum(len(peer.users or ()) for peer in peers.values())
    return 3e-3 + 2e-4 * stations + 2e-6 * users * min(stations, 30)
