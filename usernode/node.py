"""The user node: one user or several, who report their channels and demand power."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from cellbeam.arrays import Complexes
from cellbeam.errors import InputError
from cellbeam.maths.links import Links
from cellbeam.scenarios.antenna_errors import with_antenna_errors
from cellbeam.scenarios.settings import Settings
from cellbeam.scenarios.timeline import Timeline
from protocol.delivery.link import Link
from protocol.node import Node
from protocol.pace import Pace
from protocol.peers import Peer, Role, bs_index, bs_name
from protocol.wire.constraints import Protect
from protocol.wire.fields import MAX_VALUE
from protocol.wire.messages import (
    FACTORS_VERSION,
    Attach,
    AttachedUser,
    CsiReport,
    Handover,
    Message,
    PowerDemand,
    Transmission,
    UserTelemetry,
)
from protocol.wire.statements import UserStatement, digest, pack_pairs
from usernode.csi import csi_reports
from usernode.emulated_radio import EmulatedRadio
from usernode.expectation import Expectation
from usernode.fed_radio import FedRadio
from usernode.handovers import Handovers
from usernode.noisy_radio import NoisyRadio
from usernode.power import demand_w
from usernode.protection import Protection
from usernode.radio import Measurement, Radio

# A restarted BS counts on from a random number, and cannot use what measured its earlier life.
_REVISIONS_IN_A_LIFE = 2**32


class UserNode(Node):
    """The logic of a user node, with no clock or socket of its own.

    Of its arguments only `radio` is public: pass the others on as the `usernode` command gives
    them. `usernode.api.open_users` runs a whole node, and needs none of this.

    Args:
        name, settings, peers: as in its `node.toml`.
        seed: of the emulated radio's noise.
        users: `[K]`, the network-wide numbers of the users in `script`.
        script: their targets, noise, first BS and events.
        radio: a `usernode.radio.Radio`, the only way in which the node sees their channels. None
            emulates one from `script`.

    >>> from cellbeam.loading import load_scenario
    >>> from usernode.node import UserNode
    >>> pair = load_scenario("pair")
    >>> UserNode("users0", pair.settings, {}, 0, range(4), pair.timeline, radio=None).users
    (0, 1, 2, 3)
    """

    role = "users"
    accepts: ClassVar[Mapping[Role, tuple[type, ...]]] = {
        "bs": (Transmission, Handover),
        "monitor": (),
    }

    def __init__(
        self,
        name: str,
        settings: Settings,
        peers: Mapping[str, Peer],
        seed: int,
        users: Sequence[int],
        script: Timeline,
        radio: Radio | None = None,
    ) -> None:
        super().__init__(name, settings, peers, seed)
        self.users = tuple(users)
        self._handovers = Handovers(script.problem, settings)
        self.serving_bs: list[int] = self._handovers.serving_bs
        self._attached_as = self._attachments()  # when they were last reported
        self._allowed: dict[int, tuple[int, ...] | None] = {}  # by place, likewise
        self._script = script
        emulated = EmulatedRadio if settings.has_true_readings else NoisyRadio
        self._radio = radio or emulated(users, script, settings, seed)
        self.fed = self._radio if isinstance(self._radio, FedRadio) else None
        self._expectation = Expectation(self._radio, self.users, script.problem, settings)
        self._protection = Protection(script.problem, with_antenna_errors(script.problem, settings))
        self._air: dict[int, Transmission] = {}  # the last from each BS
        # Links expand factors for these, but a blind monitor needs the very bytes that they hold.
        self._older: set[int] = set()
        self._measurements: Sequence[Measurement | None] = ()  # none while they are out of date
        self._links: dict[int, bytes] = {}  # by place: the digests of what was reported
        self._origin_s = math.inf
        self._scenario_time_s = 0.0
        self._states = script.states(0.0)
        self._change_s = script.next_change_s(0.0)
        self._ordered_db: dict[int, float] = {}  # by place: the targets that an operator has set
        self._is_leaving = False
        self._reported: Links | None = None
        self._wrapped: tuple[Complexes, Links] | None = None
        self._cells: dict[int, list[int]] = {}  # the places in `users` of those attached to each BS
        self._demands: dict[int, PowerDemand] = {}
        self._csi_pace = Pace(settings.csi_period_s)
        self._power_pace = Pace(settings.power_period_s)

    def start_scenario(self, origin_s: float) -> None:
        self._origin_s = origin_s

    def set_target(self, user: int, sinr_target_db: float) -> None:
        """Changes a user's target, until the scenario next changes it."""
        if user not in self.users:
            raise InputError(f"user {user} is not one of its users")
        self._ordered_db[self.users.index(user)] = sinr_target_db
        self._reported = None  # so that the BS is told at once

    def take_over(self, earlier: Node) -> None:
        assert isinstance(earlier, UserNode)
        self._origin_s = earlier._origin_s
        for place, target_db in earlier._ordered_db.items():
            if earlier.users[place] in self.users:
                self.set_target(earlier.users[place], target_db)

    def say_goodbye(self) -> Sequence[str]:
        if self.name in self.twins:
            return ()  # its users stay with the other life
        self._is_leaving, self._reported = True, None
        return [bs_name(bs) for bs in self._cells]

    def describe(self, now_s: float) -> dict[str, Any]:
        names = self._script.problem.user_names
        users = [
            {
                "user": self.users[place],
                "name": names[place] if names else None,
                "serving_bs": self.serving_bs[place],
                "present": state.present,
                "sinr_target_db": self._target_db(place),
            }
            for place, state in enumerate(self._states)
        ]
        return super().describe(now_s) | {"users": users}

    def _target_db(self, place: int) -> float:
        return self._ordered_db.get(place, self._states[place].sinr_target_db)

    @property
    def audible(self) -> Sequence[str]:
        heard = sorted({*self._radio.audible, *self._protection.messages})
        return [name for bs in heard if (name := bs_name(bs)) in self.peers]

    @property
    def illness(self) -> str | None:
        lack = self.fed.lacking(self._present) if self.fed else None
        return lack and f"its radio has given {lack}"

    @property
    def _present(self) -> list[int]:
        states = () if self._is_leaving else self._states
        return [place for place, state in enumerate(states) if state.present]

    def _estimates(self) -> Links:
        """The same object for as long as nothing has changed."""
        if type(self._radio) is EmulatedRadio or isinstance(self._radio, FedRadio):
            return self._radio.links()
        array = self._radio.correlations()  # a caller's own radio gives an array
        if self._wrapped is None or self._wrapped[0] is not array:
            antennas = self._script.problem.bs_antennas
            self._wrapped = array, Links.of_padded(np.array(array, dtype=complex), antennas)
        return self._wrapped[1]

    def _hear(self, transmission: Transmission, now_s: float) -> None:
        self._radio.hear(bs := bs_index(transmission.sender), transmission, now_s)
        self._expectation.hear(bs, transmission, now_s)
        self._air[bs] = transmission
        if (bs in self._older) != (transmission.version < FACTORS_VERSION):
            self._older ^= {bs}
            self._reported = None
        if self._protection.limits:
            air = {bs: sent for bs, sent in self._air.items() if self._radio.hears(bs)}
            if self._protection.measure(air):
                self._reported = None

    def _on_news(self, link: Link, news: Sequence[Message]) -> None:
        for order in (message for message in news if isinstance(message, Handover)):
            for user, to in zip(order.users, order.to, strict=True):
                place = self.users.index(user) if user in self.users else -1
                if to in (self._allowed.get(place) or ()) and self._radio.hears(to):
                    self._handovers.obey(place, bs_index(link.peer), to, link.heard_s)

    def _work(self, now_s: float) -> float:
        urgent = self._follow_script(now_s) or self._reported is None
        changed, poll_s = self._radio.poll(now_s, self._scenario_time_s)
        if changed:
            self._measurements = ()
            self._power_pace.wake()
            if self._estimates() is not self._reported:
                self._csi_pace.wake()
            self._follow_strengths()
        self._handovers.complete(self.users, self._air, now_s)
        if self.settings.admit:
            self._handovers.return_rejected(self.users, self._air, self._radio.hears)
        if self._has_handed_over() or urgent:
            self._csi_pace.due_s = now_s
        if self._csi_pace.take_turn(now_s):
            self._report_csi()
            self._power_pace.wake()
        if self._power_pace.take_turn(now_s):
            self._demand_power(now_s)
        paces = self._csi_pace.due_s, self._power_pace.due_s, self._handovers.due_s
        return min(poll_s, self._origin_s + self._change_s, *paces)

    def _follow_script(self, now_s: float) -> bool:
        """Returns whether someone has come, gone or changed target."""
        self._scenario_time_s = max(now_s - self._origin_s, 0.0)
        if now_s < self._origin_s + self._change_s:
            return False
        self._scenario_time_s = max(self._scenario_time_s, self._change_s)  # despite rounding
        before, self._states = self._states, self._script.states(self._scenario_time_s)
        self._change_s = self._script.next_change_s(self._scenario_time_s)
        self._report_change()
        self._ordered_db = {
            place: target_db
            for place, target_db in self._ordered_db.items()
            if before[place].sinr_target_db == self._states[place].sinr_target_db
        }
        return [state[:2] for state in before] != [state[:2] for state in self._states]

    def _has_moved(self, place: int) -> bool:
        return self._states[place].moved_to_m is not None or bool(
            self.fed and place in self.fed.moved
        )

    def _follow_strengths(self) -> None:
        """Until a user moves, strength takes it from no BS."""
        for place in filter(self._has_moved, range(len(self.users))):
            strengths = self._estimates().gains_to(place)
            on_air = [self._radio.hears(bs) for bs in range(len(strengths))]
            self._handovers.follow_strength(place, strengths, on_air)

    def _attachments(self) -> tuple[list[int], list[int]]:
        return list(self.serving_bs), list(self._handovers.left)

    def _has_handed_over(self) -> bool:
        before, self._attached_as = self._attached_as, self._attachments()
        if before == self._attached_as:
            return False
        for user, bs, earlier in zip(self.users, self.serving_bs, before[0], strict=True):
            if bs != earlier:
                self._inform("handover", f"user {user} moves to {bs_name(bs)}")
        self._measurements = ()
        self._report_change()
        return True

    def _report_csi(self) -> None:
        self._reported, threshold_db = self._estimates(), self.settings.report_threshold_db
        by_place = csi_reports(
            self.users, self._reported, self.serving_bs, threshold_db, not self._older
        )
        self._cells = {bs: [] for bs in self._cells}  # a BS that was left must be told
        for bs, protect in self._protection.messages.items():
            if bs_name(bs) in self.peers:
                self.link(bs_name(bs)).put(Protect(limits=()) if self._is_leaving else protect)
        for place in self._present:
            for bs in (self.serving_bs[place], *self._handovers.left.get(place, ())[:1]):
                self._cells.setdefault(int(bs), []).append(place)
            known = (report.bs for report in by_place[place] if bs_name(report.bs) in self.peers)
            self._allowed[place] = self._handovers.allowed(place, known)
        for bs, places in self._cells.items():
            reports = [by_place[place] for place in places]
            link = self.link(bs_name(bs))
            link.put(Attach(users=tuple(map(self._attached, places, reports))))
            for place, user_reports in zip(places, reports, strict=True):
                self._expectation.note_reported(place, [report.bs for report in user_reports])
                self._links[place] = pack_pairs([(r.bs, digest(r.matrix)) for r in user_reports])
                for report in user_reports:
                    link.put(report)

    def _attached(self, place: int, reports: list[CsiReport]) -> AttachedUser:
        return AttachedUser(
            user=self.users[place],
            sinr_target_db=self._target_db(place),
            noise_w=float(self._script.problem.noise_w[place]),
            links=tuple(report.bs for report in reports),
            allowed=(allowed := self._allowed[place]),
            hysteresis_db=self.settings.handover_db if allowed and self._has_moved(place) else None,
        )

    def _demand_power(self, now_s: float) -> None:
        self._measurements = measurements = self._radio.measure(self.serving_bs)
        self._expectation.update(self._estimates(), self.serving_bs, measurements, now_s)
        self._report_change()
        for bs, places in self._cells.items():
            places = [place for place in places if self.serving_bs[place] == bs]
            served = {place: found for place in places if (found := measurements[place])}
            if served:
                self._demand_from(bs, served)
            elif self.fed and (last := self._demands.pop(bs, None)):
                withdrawn = PowerDemand(revision=last.revision, users=(), power_w=(), gains=())
                self.link(bs_name(bs)).put(withdrawn)

    def _demand_from(self, bs: int, served: dict[int, Measurement]) -> None:
        revision, last = next(iter(served.values())).revision, self._demands.get(bs)
        users = tuple(self.users[place] for place in served)
        power_w = tuple(
            demand_w(self.settings.algorithm, self._target_db(place), measured)
            for place, measured in served.items()
        )
        tracks = [self.fed.tracks[place] for place in served] if self.fed else []
        averaging = not all(track.has_enough for track in tracks) or None
        # Silent once the BS both knows the demand and grants it.
        if (
            last is not None
            and 0 <= revision - last.revision < _REVISIONS_IN_A_LIFE
            and (last.users, last.averaging) == (users, averaging)
            and self._close(power_w, last.power_w)
            and self._close(power_w, [measured.power_w for measured in served.values()])
        ):
            return
        sources, expected_w = self._expectation.from_others_w(bs, list(served))
        self._demands[bs] = PowerDemand(
            revision=revision,
            users=users,
            power_w=power_w,
            gains=tuple(measured.gain for measured in served.values()),
            sources=sources,
            expected_w=expected_w,
            error=max((track.error_at_verdict for track in tracks), default=None),
            averaging=averaging,
        )
        self.link(bs_name(bs)).put(self._demands[bs])

    def _close(self, first_w: Sequence[float], second_w: Sequence[float]) -> bool:
        least = max(self.settings.quiet_change, self.fed.resolution if self.fed else 0.0)
        return len(first_w) == len(second_w) and all(
            math.isclose(one, other, rel_tol=least)
            for one, other in zip(first_w, second_w, strict=True)
        )

    def _telemetry(self, now_s: float) -> UserTelemetry:
        present, radio = self._present, self._radio
        revisions = {bs: transmission.revision for bs, transmission in self._air.items()}
        heard = [(bs, revisions.get(bs, 0) * radio.hears(bs)) for bs in radio.audible]
        return UserTelemetry(
            users=tuple(self.users[place] for place in present),
            serving_bs=tuple(self.serving_bs[place] for place in present),
            scenario_time_s=self._scenario_time_s,
            twins=self.twins or None,
            statements=tuple(map(self._statement, present)),
            heard=pack_pairs(heard),
            has_events_left=math.isfinite(self._change_s) or None,
            protects=self._protection.limits or None,
            leaving=self._is_leaving or None,
            counters=self._counters(),
        )

    def _statement(self, place: int) -> UserStatement:
        measured = self._measurements[place] if self._measurements else None
        track = self.fed.tracks[place] if self.fed else None
        if measured and track:
            measured = track.best(measured)
        is_reported = self._estimates() is self._reported
        seen = self._expectation.expected[place] if self._expectation.expected else None
        return UserStatement(
            user=self.users[place],
            sinr_target_db=self._target_db(place),
            ordered=place in self._ordered_db or None,
            noise_w=float(self._script.problem.noise_w[place]),
            links=self._links.get(place) if is_reported else None,
            revision=measured.revision if measured else None,
            gain=min(max(float(measured.gain), 0.0), MAX_VALUE) if measured else 0.0,
            interference_w=min(float(measured.interference_w), MAX_VALUE) if measured else 0.0,
            error_db=track.error_db if track else 0.0,
            averaging=(track and not track.has_enough) or None,
            allowed=(allowed := self._allowed.get(place)),
            given_bs=None if allowed is None else self._handovers.given_bs[place],
            estimated=self._expectation.is_estimate or None,
            predicted_sinr=seen and min(seen.power_w * seen.gain / seen.interference_w, MAX_VALUE),
        )
