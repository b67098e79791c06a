"""The base station: gives the paper's four threads their turns, and carries their messages."""

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar

from bsnode.admission import Admission
from bsnode.backhaul import Backhaul
from bsnode.beams import update_beams
from bsnode.change import relative_change
from bsnode.checks import check_backhaul, check_feedback
from bsnode.csi import CsiThread
from bsnode.duals import DualThread
from bsnode.lookahead import LookaheadSwitch
from bsnode.power import PowerThread
from bsnode.price import Price
from bsnode.restart import Comeback, KeptDuals
from bsnode.strain import StrainGauge
from bsnode.warm_up import WarmUp
from cellbeam.scenarios.settings import Settings
from protocol.delivery.link import Link
from protocol.node import Node
from protocol.pace import Pace
from protocol.peers import Peer, Role, bs_index
from protocol.wire import codec
from protocol.wire.messages import (
    Attach,
    BsTelemetry,
    CsiForward,
    CsiReport,
    DualUpdate,
    Listen,
    Message,
    PowerDemand,
    Transmission,
)
from protocol.wire.packing import pack_beams


class BaseStation(Node):
    """It starts with no channel data, and learns everything from messages."""

    role = "bs"
    accepts: ClassVar[Mapping[Role, tuple[type, ...]]] = {
        "users": (Listen, Attach, CsiReport, PowerDemand),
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
    ) -> None:
        super().__init__(name, settings, peers, seed)
        self.antennas, self._cap_w = antennas, max_power_w or math.inf
        coordinates = settings.algorithm != "single-cell"
        self.csi = CsiThread(bs_index(name), antennas, peers, coordinates)
        self.dual = DualThread(settings, self.csi.own)
        self.served = update_beams(settings.algorithm, self.csi.own, self.dual)
        self.power = PowerThread(settings, antennas, self._rng.randrange(2**52))

        self._backhaul = Backhaul(settings, self.link)
        self._warm_up, self._lookahead = WarmUp(), LookaheadSwitch()
        self._comeback, self._kept = Comeback(), KeptDuals(settings.forget_s)
        self._price = Price(self._cap_w, settings.quiet_change)
        self._admission, self._gauge = Admission(bs_index(name)), StrainGauge()

        self._dual_pace = Pace(settings.dual_period_s)
        self._beam_pace = Pace(settings.beam_period_s)
        self._power_pace = Pace(settings.power_period_s)
        self._air_due_s = -math.inf

        self._demands: dict[str, PowerDemand] = {}
        self._moved_s, self._last_change = -math.inf, 0.0
        self._settled, self._holds_beams = True, False

    def _check(self, peer: Peer, messages: Sequence[Message]) -> None:
        if peer.role == "users":
            check_feedback(peer, messages, self.antennas, self.csi.own, self.peers)
        else:
            check_backhaul(messages, self.antennas, self.csi.foreign.get(peer.name))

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
                continue
            if isinstance(message, DualUpdate):
                if self._kept.release(link.peer):
                    self._drop_values(link.peer)
                self._backhaul.heard[link.peer] = message
            elif isinstance(message, Attach):
                self._comeback.expect(self.csi.neighbours_in(message))
            self.csi.note_news(link.peer, message)
            self._dual_pace.wake()

    def _work(self, now_s: float) -> float:
        if now_s < (wait_until_s := self._comeback.wait_until_s(self.links, now_s)):
            return wait_until_s
        for peer in self._kept.take_expired(now_s):
            self._drop_values(peer)
        if self._dual_pace.take_turn(now_s):
            self._update_duals(now_s, self._update_csi())
        if self.settings.admit:
            self._review_admission(now_s)
        self._update_beams(now_s)
        if self._power_pace.take_turn(now_s):
            self._update_powers(now_s)
        if now_s >= self._air_due_s:
            self._transmit(now_s)
        paces = self._dual_pace, self._beam_pace, self._power_pace, self._admission, self._kept
        return min(self._air_due_s, self._judge_settled(now_s), *(pace.due_s for pace in paces))

    def _update_csi(self) -> bool:
        before = self.csi.own.attached
        if not self.csi.update(self.links, self._admission.left_out):
            return False
        if (attached := self.csi.own.attached).keys() != before.keys():
            self._inform("users", f"serving users {sorted(attached)}")
        self._admission.note_attached({user: target for user, (_, target) in attached.items()})
        self.csi.update(self.links, self._admission.left_out)  # that may have ended a trial
        self.dual.use_csi(self.csi.own, self.csi.foreign)
        self._lookahead.start_over()
        return True

    def _update_duals(self, now_s: float, csi_changed: bool) -> None:
        backhaul, own, settings = self._backhaul, self.csi.own, self.settings
        is_fast = settings.algorithm == "fast"
        looks_ahead = (
            is_fast and settings.lookahead and self._lookahead.is_on and self.dual.can_look_ahead
        )
        before, repriced = self.dual.duals, self.dual.price != self._price.value
        self.dual.price = self._price.value
        self.dual.update(backhaul.heard, looks_ahead)
        duals, quiet = self.dual.duals, settings.quiet_change
        # The paper's update takes many steps to solve even its own cell.
        if settings.algorithm == "paper" and relative_change(before, duals) > quiet / 100:
            self._dual_pace.wake()
        change, strain = relative_change(backhaul.sent_duals, duals), self._measure_strain()
        has_moved = csi_changed or repriced or change > quiet
        flags = looks_ahead, strain, self._admission.trying
        if has_moved or flags != (backhaul.sent_rows, backhaul.sent_strain, backhaul.sent_trying):
            backhaul.send_duals(own, self.dual, *flags)
        if csi_changed:
            backhaul.forward_matrices(own)
        if has_moved:
            self._moved_s, self._last_change = now_s, change
            self._lookahead.note_duals(duals, now_s, backhaul.known_round_s(now_s))
            may_overshoot = any(update.rows for update in backhaul.heard.values())
            self._warm_up.note_duals(duals, own.noise_w, may_overshoot, now_s)
            self._beam_pace.wake()

    def _measure_strain(self) -> float | None:
        if not self.settings.admit:
            return None
        users, strains = self.csi.own.ids, self.dual.strains()
        if self._price.is_exhausted and users == self.power.on_air.users != ():
            # Past its cap at any price, it sheds the user who wants the most power.
            wanted_w = self.power.wanted_w
            strains = wanted_w / wanted_w.max() * (1 + self._price.excess)
        self._gauge.measure(users, strains)
        return self._gauge.strain

    def _review_admission(self, now_s: float) -> None:
        admission, view = self._admission, self._gauge.view(self._backhaul, self._moved_s, now_s)
        barred, deciding, left_out = set(admission.barred), admission.deciding, admission.left_out
        if self._dual_pace.due_s < math.inf and left_out != self.csi.left_out:
            admission.due_s = math.inf  # its last choice has yet to take effect
        else:
            admission.review(view, now_s)
        if admission.left_out != left_out or admission.trying != self._backhaul.sent_trying:
            self._dual_pace.wake()
        if admission.barred != barred:
            self._inform("admission", f"leaving out users {sorted(admission.barred)}")
        if (admission.barred, admission.deciding) != (barred, deciding):
            self._report_change()
        held = self._holds_beams
        self._holds_beams = admission.trying or any(rival.trying for rival in view.rivals)
        if held and not self._holds_beams:
            self._beam_pace.wake()

    def _update_beams(self, now_s: float) -> None:
        own, is_turn = self.csi.own, self._beam_pace.take_turn(now_s)
        admitted = tuple(user for user in own.ids if user not in self._admission.barred)
        # Those who have just come cannot wait for the next turn: they have no beams at all.
        is_due = admitted != self.served.users.ids or (is_turn and not self._holds_beams)
        if is_due and admitted == own.ids:
            self.served = update_beams(self.settings.algorithm, own, self.dual)
            self._power_pace.wake()
            self._report_change()

    def _update_powers(self, now_s: float) -> None:
        budget_w, round_s = self._cap_w, self._backhaul.round_s()
        is_warm = self._comeback.has_caught_up or not self._warm_up.is_on
        if self.settings.algorithm == "fast" and not is_warm:
            until_s = self._warm_up.until_s(round_s, now_s)
            if now_s < until_s:
                budget_w = min(budget_w, self._warm_up.budget_w)
                self._power_pace.wake(until_s)
        # Refining powers far beyond the beams' next change would be wasted.
        least_change = self.settings.quiet_change
        if now_s < (still_s := self._moved_s + 1.5 * (round_s or 0.0)):
            least_change = max(least_change, min(self._last_change, 0.1) / 30)
            self._power_pace.wake(still_s)
        unmet_demand = self.power.unmet_demand
        if self.power.update(self.served, self._demands, budget_w, least_change):
            self._air_due_s = now_s
        if self._air_due_s <= now_s or unmet_demand != self.power.unmet_demand:
            self._report_change()
        if math.isfinite(self._cap_w):
            self._review_price(now_s)

    def _review_price(self, now_s: float) -> None:
        settings, price = self.settings, self._price
        response_s = 2.5 * self._backhaul.known_round_s(now_s) + 4 * settings.power_period_s
        was_exhausted, demand_w = price.is_exhausted, float(self.power.wanted_w.sum())
        has_changed = price.review(demand_w, now_s, response_s + settings.beam_period_s)
        if has_changed or was_exhausted or price.is_exhausted:
            self._dual_pace.wake()
        self._power_pace.wake(price.due_s)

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

    def _judge_settled(self, now_s: float) -> float:
        """Returns when to look again."""
        still_s = self._moved_s + 0.1
        is_still = now_s >= still_s and math.isinf(min(self._price.due_s, self._kept.due_s))
        if (settled := is_still and self._backhaul.is_delivered()) != self._settled:
            self._settled = settled
            self._report_change()
        return still_s if now_s < still_s else math.inf

    def _telemetry(self, now_s: float) -> BsTelemetry:
        on_air = self.power.on_air
        duals = dict(zip(self.served.users.ids, self.served.duals.tolist(), strict=True))
        return BsTelemetry(
            antennas=self.antennas,
            users=on_air.users,
            power_w=tuple(on_air.power_w.tolist()),
            beams=pack_beams(on_air.beams),
            duals=tuple(duals.get(user, 0.0) for user in on_air.users),
            unmet_demand=self.power.unmet_demand,
            settled=self._settled,
            barred=tuple(sorted(self._admission.barred)),
            deciding=self._admission.deciding,
            neighbour_silence_s={
                name: min(now_s - self.links[name].heard_s, 1e9)
                for name in {**self.csi.own.forwards, **self.csi.foreign}
            },
            twins=self.twins or None,
            counters=self._counters(),
        )
