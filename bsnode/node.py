"""The base station: gives the paper's four threads their turns, and carries their messages."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from bsnode.backhaul import Backhaul
from bsnode.beams import update_beams
from bsnode.checks import check_backhaul, check_feedback, check_matrices
from bsnode.coordination.states import Mode
from bsnode.csi import CsiThread
from bsnode.duals import DualThread
from bsnode.power import SLEW_STEP_S, PowerThread
from bsnode.restart import KeptDuals, RestartWait
from bsnode.rounds import Rounds
from bsnode.statement import Stater
from cellbeam.constraints import Constraint, implied_cap_w
from cellbeam.scenarios.settings import Settings
from protocol.delivery.link import Link
from protocol.node import Node
from protocol.pace import Pace
from protocol.peers import Peer, Role, bs_index
from protocol.wire import codec
from protocol.wire.constraints import Protect
from protocol.wire.messages import (
    Attach,
    BsTelemetry,
    CsiForward,
    CsiReport,
    DualUpdate,
    Handover,
    Listen,
    Message,
    PowerDemand,
    Transmission,
)
from protocol.wire.packing import pack_beams

_RADIO_SLEW_DB_PER_S = 20.0


class BaseStation(Node):
    """One BS's logic. It starts with no channel data, and learns everything from messages."""

    role = "bs"
    accepts: ClassVar[Mapping[Role, tuple[type, ...]]] = {
        "users": (Listen, Attach, CsiReport, PowerDemand, Protect),
        "bs": (CsiForward, DualUpdate),
        "monitor": (),
    }

    def __init__(
        self,
        name: str,
        settings: Settings,
        peers: Mapping[str, Peer],
        seed: int,
        antennas: int,
        max_power_w: float | None = None,
        *,
        constraints: Sequence[Constraint] = (),
        has_radio: bool = False,
    ) -> None:
        super().__init__(name, settings, peers, seed)
        self.antennas, index = antennas, bs_index(name)
        coordinates = settings.algorithm != "single-cell"
        first_revision = self._rng.randrange(2**52)
        self.csi = CsiThread(
            index, antennas, peers, coordinates, first_revision % 2**31, constraints
        )
        # Limits that bound its whole power let an overload be proven sooner. Max-min has nothing
        # to prove sooner, and its prices would wander between that bound and those limits.
        kept, self._cap_w = self.csi.own.kept, max_power_w
        implied_w = implied_cap_w(kept.forms.diagonals, kept.bounds_w)
        is_implied = implied_w < (max_power_w or math.inf)
        max_power_w = implied_w if is_implied else max_power_w
        modelled_w = None if is_implied and settings.objective == "max-min" else max_power_w
        self.dual = DualThread(index, settings, self.csi.own)
        self.rounds = Rounds(index, settings, modelled_w, is_implied)
        self.served = update_beams(settings.algorithm, self.dual, self.rounds.aim)
        cap_w, slew = max_power_w or math.inf, settings.max_slew_db_per_s
        slew = slew or (_RADIO_SLEW_DB_PER_S if has_radio else None)
        self.power = PowerThread(settings, antennas, first_revision, cap_w, slew)

        self._backhaul = Backhaul(settings, self.link)
        self._stater = Stater(settings, max_power_w)
        self._restart_wait, self._kept = RestartWait(), KeptDuals(settings.forget_s)

        self._dual_pace = Pace(settings.dual_period_s)
        self._beam_pace = Pace(settings.beam_period_s)
        self._power_pace = Pace(settings.power_period_s)
        self._air_due_s = -math.inf

        self._demands: dict[str, PowerDemand] = {}
        self._settled, self._holds_air, self._cause = True, False, "it has just started"
        self._still_s, self._due_s, self._most_w = -math.inf, math.inf, math.inf
        self._moved = -math.inf, 0.0  # until when the last change of the duals tells, and its size
        if has_radio and max_power_w is None:
            self._warn("uncapped", "it has a radio and no cap; give max_power_w in its node.toml")

    def use_peers(self, peers: Mapping[str, Peer]) -> None:
        super().use_peers(peers)
        self.csi.use_peers(self.peers)
        self._dual_pace.wake()

    def describe(self, now_s: float) -> dict[str, Any]:
        on_air = self.power.on_air
        return super().describe(now_s) | {
            "users": on_air.users,
            "barred": sorted(self.rounds.state.rejected),
            "state": self.rounds.state.mode.value,
            "cause": self._cause,
            "price": float(self.dual.prices.max()),
            "view": len(self.rounds.view.reports) if self.rounds.view else 1,
            "power_w": float(on_air.power_w.sum()),
            "round_trip_s": self._round_trips_s(now_s),
        }

    def _round_trips_s(self, now_s: float) -> dict[str, float]:
        oldest_s = now_s - self.settings.silence_s
        return {
            name: trip_s
            for name, link in self.links.items()
            if self.is_backhaul(name)
            and link.heard_s > oldest_s
            and (trip_s := link.round_trip_s) is not None
        }

    def _has_said_goodbye(self, link: Link) -> bool:
        return link.inbox.values.get(("attach",)) == Attach(users=())

    def _check(self, peer: Peer, messages: Sequence[Message]) -> None:
        if peer.role == "users":
            check_feedback(peer, messages, self.csi.own, self.peers)
        else:
            check_backhaul(messages, self.csi.foreign.get(peer.name))
        self.csi.repairs |= check_matrices(messages, self.name, self.antennas, self.peers)

    def _on_reset(self, link: Link) -> None:
        if link.peer in self._backhaul.heard:
            self._kept.keep(link)
        else:
            self._drop_values(link.peer)

    def _drop_values(self, peer: str) -> None:
        self._backhaul.heard.pop(peer, None)
        self._demands.pop(peer, None)
        if self.csi.note_reset(peer):
            self._dual_pace.wake()

    def _on_news(self, link: Link, news: Sequence[Message]) -> None:
        for message in news:
            if isinstance(message, PowerDemand):
                self._demands[link.peer] = message
                self._power_pace.wake()
                if self.rounds.wants_measurements:
                    taken_s = link.heard_s + self.settings.power_period_s
                    self._dual_pace.wake(max(self._backhaul.next_round_s, taken_s))
                if self.peers[link.peer].users is None:
                    self._report_change()
                continue
            if isinstance(message, DualUpdate):
                if self._kept.release(link.peer):
                    self._drop_values(link.peer)
                self._backhaul.take(link.peer, message, link.heard_s)
            elif isinstance(message, Attach):
                self._restart_wait.expect(self.csi.neighbours_in(message))
            self.csi.note_news(link.peer, message)
            waits = self.is_backhaul(link.peer) and self.rounds.shares_reports
            self._dual_pace.wake(self._backhaul.round_ends_s if waits else -math.inf)

    def _work(self, now_s: float) -> float:
        if now_s < (wait_until_s := self._restart_wait.wait_until_s(self.links, now_s)):
            return wait_until_s
        for peer in self._kept.take_expired(now_s):
            self._drop_values(peer)
        if self._backhaul.has_changed(now_s) or now_s >= self._due_s:
            self._dual_pace.wake()
        if self._dual_pace.take_turn(now_s):
            self._update_duals(now_s)
        self._update_beams(now_s)
        if self._power_pace.take_turn(now_s):
            self._update_powers(now_s)
        if now_s >= self._air_due_s:
            self._transmit(now_s)
        if (round_due_s := self._due_s) <= now_s:
            self._dual_pace.wake()
            round_due_s = math.inf
        self._judge_settled(now_s)
        paces = self._dual_pace, self._beam_pace, self._power_pace, self._kept
        times_s = self._air_due_s, self._backhaul.watch_s, round_due_s
        return min(*times_s, *(pace.due_s for pace in paces))

    def _update_csi(self) -> bool:
        state, before = self.rounds.state, self.csi.own.attached
        if not self.csi.update(self.links, state.rejected - {state.candidate}):
            return False
        if (attached := self.csi.own.attached).keys() != before.keys():
            self._inform("users", f"serving users {sorted(attached)}")
        self.dual.use_csi(self.csi.own, self.csi.foreign)
        return True

    def _update_duals(self, now_s: float) -> None:
        rounds, backhaul, new_csi = self.rounds, self._backhaul, self._update_csi()
        standing = rounds.state.rejected, rounds.state.mode, self.rounds.is_deciding
        around, is_new = backhaul.survey(self.dual, now_s), new_csi
        orders = rounds.state.moves.orders
        while True:  # a decision on whom to serve goes out in this same round
            mode, effects = (
                rounds.state.mode,
                rounds.turn(self.dual, self.power, around, now_s, is_new),
            )
            if effects.cause is not None:
                self._cause = effects.cause.value
                self._inform("state", f"{mode.value} to {rounds.state.mode.value}: {self._cause}")
            if not (is_new := self._update_csi()):
                break
            new_csi = True
        backhaul.send(self.dual, rounds.statement, new_duals=effects.change > 0)
        if new_csi:
            backhaul.forward_matrices(self.dual)
        if rounds.state.moves.orders != orders:
            self._hand_over(rounds.state.moves.orders)
        held, self._still_s, self._due_s = self._holds_air, effects.still_s, effects.due_s
        self._holds_air = rounds.state.holds_air or any(u.trying for u in around.live.values())
        self._most_w = effects.most_w
        if effects.change:
            self._moved = now_s + 1.5 * around.round_s, effects.change
            if self.settings.algorithm == "paper":  # it takes many steps to solve even its own cell
                self._dual_pace.wake()
        if rounds.state.rejected != standing[0]:
            self._inform("admission", f"leaving out users {sorted(rounds.state.rejected)}")
        if (rounds.state.rejected, rounds.state.mode, self.rounds.is_deciding) != standing:
            self._report_change()
        if effects.change or rounds.aim is not self.served.aim or held != self._holds_air:
            self._beam_pace.wake()
        self._power_pace.wake()

    def _hand_over(self, orders: Mapping[int, int]) -> None:
        hosts = {user: self.csi.own.attached[user][0] for user in orders}
        told = (name for name, link in self.links.items() if ("handover",) in link.outbox.values)
        for host in sorted({*hosts.values(), *told}):
            users = tuple(user for user in orders if hosts[user] == host)
            self.link(host).put(Handover(users=users, to=tuple(orders[user] for user in users)))

    def _update_beams(self, now_s: float) -> None:
        own, is_turn = self.dual.own, self._beam_pace.take_turn(now_s)
        rejected = self.rounds.state.rejected
        admitted = tuple(user for user in own.ids if user not in rejected)
        # Those who have just come cannot wait for the next turn: they have no beams at all.
        is_due = admitted != self.served.users.ids or (is_turn and not self._holds_air)
        if is_due and admitted == own.ids:
            self.served = update_beams(self.settings.algorithm, self.dual, self.rounds.aim)
            self._power_pace.wake()
            self._report_change()

    def _update_powers(self, now_s: float) -> None:
        settings, power, (until_s, change) = self.settings, self.power, self._moved
        least_change = settings.quiet_change if power.is_exact else settings.tol / 300
        least_change = least_change if self.rounds.aim.share == 1 else settings.tol / 10
        if now_s < until_s:  # refining powers far beyond the beams' next change would be wasted
            is_planned = power.follows_plan(self.served)
            least_change = max(
                least_change, change * change if is_planned else min(change, 0.1) / 30
            )
            self._power_pace.wake(until_s)
        unmet_demand, standing = power.unmet_demand, (power.is_short, power.is_held)
        if power.update(self.served, self._demands, self._most_w, least_change, now_s):
            self._air_due_s = now_s
        if power.is_slewing:
            self._power_pace.wake(now_s + SLEW_STEP_S)
        if self._air_due_s <= now_s or unmet_demand != power.unmet_demand:
            self._report_change()
        if standing != (power.is_short, power.is_held):
            self._dual_pace.wake(self._backhaul.next_round_s)

    def _transmit(self, now_s: float) -> None:
        on_air = self.power.on_air
        self._effects.transmission = codec.encode(
            Transmission(
                sender=self.name,
                revision=on_air.revision,
                antennas=self.antennas,
                users=on_air.users,
                power_w=tuple(on_air.power_w.tolist()),
                beams=pack_beams(on_air.beams),
            )
        )
        self._air_due_s = now_s + self.settings.keepalive_s

    def _judge_settled(self, now_s: float) -> None:
        is_still = now_s >= self._still_s and math.isinf(self._kept.due_s)
        is_still &= not self.power.is_slewing
        if (settled := is_still and self._backhaul.is_delivered()) != self._settled:
            self._settled = settled
            self._report_change()

    def _guest_demands(self, now_s: float) -> dict[str, PowerDemand | None]:
        """The guests' newest demands, with None for a node that has fallen silent."""
        oldest_s = now_s - self.settings.silence_s
        return {
            host: self._demands.get(host) if self.links[host].heard_s > oldest_s else None
            for host in self.served.users.hosts
            if self.peers[host].users is None
        }

    def _telemetry(self, now_s: float) -> BsTelemetry:
        on_air, served = self.power.on_air, self.served
        duals = dict(zip(served.users.ids, served.duals.tolist(), strict=True))
        statement = None
        if self._monitor_wants_statements:  # for a large array they cost as much as the beams
            statement = self._stater.statement(self.served, on_air, self._guest_demands(now_s))
        return BsTelemetry(
            antennas=self.antennas,
            users=on_air.users,
            power_w=tuple(on_air.power_w.tolist()),
            beams=pack_beams(on_air.beams),
            duals=tuple(duals.get(user, 0.0) for user in on_air.users),
            unmet_demand=self.power.unmet_demand,
            settled=self._settled,
            barred=tuple(sorted(self.rounds.state.rejected)),
            deciding=self.rounds.is_deciding,
            overloaded=self.rounds.state.mode is Mode.OVERLOADED or None,
            corrected=bool(self.rounds.view and self.rounds.view.precision) or None,
            neighbour_silence_s={
                name: min(now_s - self.links[name].heard_s, 1e9)
                for name in {**self.csi.own.forwards, **self.csi.foreign}
            },
            round_trip_s=self._round_trips_s(now_s) or None,
            twins=self.twins or None,
            revision=on_air.revision,
            statement=statement,
            cap_w=self._cap_w,
            price=float(served.prices[0]) if served.prices[0] > 1 else None,
            limits=served.users.kept.stated(on_air.beams, self._stater.prices(served)),
            counters=self._counters(),
        )
