"""A simulation that follows a fault schedule, and checks the invariants as it goes."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from random import Random

import numpy as np

from cellbeam.certificate.usage import limit_uses, most_power_w
from cellbeam.constraints import KEYS
from cellbeam.problem import Problem, derived
from cellbeam.scenarios.scenario import Scenario
from cellbeam.scenarios.settings import Settings
from cellbeam.solver.central import solve
from protocol.node import Effects, Node
from protocol.peers import MONITOR
from protocol.wire.messages import Frame, Packet
from testbed.chaos import invariants
from testbed.chaos.blind import BlindHonesty
from testbed.chaos.boundedness import check_bounded
from testbed.chaos.invariants import Violation
from testbed.chaos.networks import draw_scenario
from testbed.chaos.schedule import (
    MIN_CLOCK_RATE,
    Outage,
    Partition,
    PathKind,
    Twin,
    draw_schedule,
    log_uniform,
)
from testbed.judging.assessment import Assessment
from testbed.judging.monitor import Monitor
from testbed.judging.outcome import Outcome
from testbed.runners.simulator import AIR_S, Host, Simulation

_BOUNDS_PERIOD_S = 1.0


def draw_length_s(seed: int) -> float:
    return log_uniform(Random(f"length {seed}"), 0.5, 5.0)


def chaos_scenario(seed: int) -> Scenario:
    return draw_scenario(Random(f"network {seed}"), draw_length_s(seed))


def _has_uncapped_user(problem: Problem) -> bool:
    return math.isinf(most_power_w(problem)[problem.serving_bs].max())


class ChaosSimulation(Simulation):
    def __init__(self, scenario: Scenario, seed: int = 0, air_s: float = AIR_S) -> None:
        super().__init__(scenario, seed, air_s)
        self.schedule = draw_schedule(self.rng, self.directory, self.settings, draw_length_s(seed))
        self._freshness = invariants.Freshness()
        self._honesty = invariants.Honesty(scenario.problem)
        # A BS serves the users of a node that is gone until it forgets them.
        wait_s = self.settings.forget_s if self.schedule.gone else self.settings.silence_s
        self._one_server = invariants.OneServer(self.schedule.end_s, wait_s / MIN_CLOCK_RATE)
        self.blind = BlindHonesty(self.directory, self.settings, scenario.timeline)
        self._cuts: Counter[tuple[str, str]] = Counter()
        self._down: Counter[str] = Counter(self.hosts.keys())
        for name, host in self.hosts.items():
            host.settings = self.schedule.settings[name]
            host.clock_rate = self.schedule.clock_rates[name]

    def run(self, timeout_s: float) -> Outcome:
        """Raises Violation unless the right verdict comes within `timeout_s` of the last fault."""
        for name, start_s in self.schedule.start_s.items():
            self.at(start_s, self._come_back, name)
        for outage in self.schedule.outages:
            self.at(outage.start_s, self._begin_outage, outage)
        for partition in self.schedule.partitions:
            self.at(partition.start_s, self._cut, partition)
        for twin in self.schedule.twins:
            self.at(max(twin.start_s, self.schedule.start_s[twin.node]), self._begin_twin, twin)
        self.at(0.0, self._check_bounded)
        healed_s = self.schedule.end_s
        self.run_until(healed_s)
        healed_clock_s = self._clock_s(self.hosts[MONITOR])
        if not self.run_until(healed_s + timeout_s, lambda: self._has_recovered(healed_clock_s)):
            assessment = self.monitor.assessment
            state = f"{assessment.result.status}: {assessment.reason}"
            if (assessment.remaining_status or assessment.result.status) == "optimal":
                state = f"unable to prove its own optimum: {self.blind.reason}"
            raise Violation(f"{timeout_s:g} s after the last fault, the network is still {state}")
        self._check_end()
        outcome = Outcome.of_monitor(self.monitor, self._clock_s(self.hosts[MONITOR]), self.seed)
        return replace(outcome, elapsed_s=self.now_s - healed_s)

    def delays_s(self, sender: Node, receiver: str) -> Sequence[float]:
        if self.now_s >= self.schedule.end_s:
            return super().delays_s(sender, receiver)
        if self._cuts[sender.name, receiver]:
            return ()
        kind: PathKind = "backhaul" if sender.is_backhaul(receiver) else "feedback"
        kind = "telemetry" if MONITOR in (sender.name, receiver) else kind
        return self.schedule.path_faults[kind].delays_s(self.rng)

    def _build(self, name: str, settings: Settings) -> Node:
        if isinstance(node := super()._build(name, settings), Monitor):
            node.wants_statements = True  # so that both kinds of verdict can be checked
        return node

    def _has_recovered(self, healed_clock_s: float) -> bool:
        monitor, gone = self.monitor, self.schedule.gone
        assessment = monitor.assessment
        status = assessment.remaining_status if gone else assessment.result.status
        heard_s = min(
            at_s - monitor.path_lag_s[name]
            for name, at_s in monitor.known_alive_s.items()
            if name not in gone
        )
        if heard_s < healed_clock_s or not (monitor.is_current and assessment.scenario_has_ended):
            return False
        if status == "optimal" and not self.blind.is_optimal and self._should_prove_itself():
            return False
        if status == "feasible":  # the right end only if no proof can be had
            settings = self.settings
            partial = not (settings.has_true_matrices and settings.has_true_readings)
            partial = partial or settings.report_threshold_db is not None
            served = assessment.truth.with_users(assessment.result.admitted)
            exact = not partial and settings.algorithm != "single-cell"
            if settings.objective == "max-min" and _has_uncapped_user(served):
                return True  # the best share may then take unbounded power
            if settings.association == "best" and self._keeps_a_gap(assessment):
                return True
            return not exact or solve(served, objective=settings.objective).status != "optimal"
        return status in ("optimal", "infeasible", "overloaded")

    def _keeps_a_gap(self, assessment: Assessment) -> bool:
        """The choice of BSs is exact only with no hysteresis, and no limit that binds."""
        if any(event.action == "move" for event in self.scenario.events):
            return True
        served = assessment.truth.with_users(assessment.result.admitted)
        if self.settings.objective == "max-min":
            return True
        free = solve(
            derived(served, **dict.fromkeys((*KEYS, "max_power_w"))),
            association="best",
            conflict=False,
        )
        chosen = derived(served, serving_bs=free.serving_bs)
        uses = limit_uses(chosen, free.beams, free.power_w, np.ones(chosen.bs_count), None)
        return any(use.use_w > use.bound_w * (1 - self.settings.tol) for use in uses)

    def _should_prove_itself(self) -> bool:
        """Whether a blind `optimal` is due. Under a threshold the nodes' own bound is too weak."""
        settings = self.settings
        is_exact = settings.report_threshold_db is None and settings.has_true_matrices
        is_bounded = settings.objective != "max-min" or not _has_uncapped_user(
            self.monitor.assessment.truth
        )
        return is_exact and is_bounded and settings.algorithm != "single-cell"

    def _check_end(self) -> None:
        assessment = self.monitor.assessment
        if assessment.remaining_status == "optimal":
            invariants.check_optimum(assessment, self.settings.tol)
        elif (assessment.remaining_status or assessment.result.status) == "overloaded":
            invariants.check_overload(assessment, self.settings)
        self._check_bounded()

    def _check_bounded(self) -> None:
        """Now and then, since a crash or the calm at the end would hide what had piled up."""
        for host in (*self.hosts.values(), *self.twins.values()):
            self._check_host(host)
        self._one_server.check(self.now_s)
        self.at(self.now_s + _BOUNDS_PERIOD_S, self._check_bounded)

    def _check_host(self, host: Host) -> None:
        if host.node is not None:
            check_bounded(host.node, self.scenario.problem)

    def _begin_twin(self, twin: Twin) -> None:
        self.start_twin(twin.node)
        self._freshness.note_start(self.twins[twin.node])
        self._honesty.note_start(self.twins[twin.node], twin.node)
        self.at(max(twin.end_s, self.now_s), self._end_twin, twin)

    def _end_twin(self, twin: Twin) -> None:
        stopped = (self.hosts if twin.stops_the_older else self.twins)[twin.node]
        self._check_host(stopped)
        self._honesty.note_air(stopped, twin.node, None, self.now_s)
        self.stop_twin(twin.node, the_older=twin.stops_the_older)

    def _begin_outage(self, outage: Outage) -> None:
        if outage.kind == "pause":
            self.pause(outage.node)
            self.at(outage.end_s, self.resume, outage.node)
            return
        self._down[outage.node] += 1
        self._check_host(self.hosts[outage.node])
        self.crash(outage.node)
        self._honesty.note_air(self.hosts[outage.node], outage.node, None, self.now_s)
        self._one_server.note_air(outage.node, (), self.now_s)
        self.at(outage.end_s, self._come_back, outage.node)

    def _come_back(self, name: str) -> None:
        self._down[name] -= 1
        if self._down[name]:
            return
        # As after a reboot, the clock may have jumped either way.
        host = self.hosts[name]
        host.clock_offset_s, host.clock_s = self.rng.uniform(0, 1e4), -math.inf
        self._freshness.note_start(host)
        self._honesty.note_start(host, name)
        self.start(name)
        self._reconnect_sometimes([(other, name) for other in self.hosts if other != name])

    def _cut(self, partition: Partition) -> None:
        self._cuts.update(partition.cut)
        self.at(partition.end_s, self._heal, partition)

    def _heal(self, partition: Partition) -> None:
        self._cuts.subtract(partition.cut)
        self._reconnect_sometimes(sorted(partition.cut))

    def _reconnect_sometimes(self, pairs: Sequence[tuple[str, str]]) -> None:
        """A transport's word that it has reconnected speeds recovery, but must not be needed."""
        if self.rng.random() < 0.5:
            for name, peer in pairs:
                self.reconnect(name, peer)

    def _receive(self, host: Host, sender: str, data: bytes) -> Frame | None:
        packet, node = super()._receive(host, sender, data), host.node
        assert node is not None
        if not isinstance(packet, Packet):
            raise Violation(f"{node.name} refused what {sender} sent: {dict(node.dropped)}")
        self._freshness.check_arrival(host, node, packet, data)
        return packet

    def _carry_out(self, node: Node, host: Host, effects: Effects) -> None:
        self._freshness.note_effects(host, node, effects)
        super()._carry_out(node, host, effects)
        if effects.transmission is not None:
            self._honesty.note_air(host, node.name, host.on_air, self.now_s)
            self._one_server.note_air(
                node.name, host.on_air.users if host.on_air else (), self.now_s
            )
        if isinstance(node, Monitor):
            self._honesty.check_verdict(node, self.now_s)
            self.blind.check(node.snapshot(host.clock_s))
