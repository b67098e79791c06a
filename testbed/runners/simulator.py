"""Runs the real nodes, through the real codec, in virtual time from one seed."""

import heapq
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import count
from random import Random
from typing import Any

from bsnode.node import BaseStation
from cellbeam.constraints import own_constraints
from cellbeam.scenarios.scenario import Scenario
from cellbeam.scenarios.settings import Settings
from protocol.node import Effects, Node
from protocol.peers import MONITOR, bs_index
from protocol.transport.driver import Tap
from protocol.transport.impairment import backhaul_delay_s
from protocol.wire import codec
from protocol.wire.messages import Frame, Matrix, Packet, Transmission, slot_of
from testbed.deploy.plan import cap_w, directory, fitted_settings, own_limits, script_of
from testbed.judging.monitor import Monitor
from testbed.judging.outcome import Outcome
from usernode.node import UserNode

AIR_S = 0.0005
DEFAULT_TIMEOUT_S = 60.0  # after the last event
_BATCH_S_PER_100_NODES = 1e-4
_ARRIVAL, _TICK = 0, 1  # frames that arrive together are all taken before the node works


@dataclass(slots=True, eq=False)
class Host:
    """One node's machine, with a clock of its own."""

    settings: Settings
    node: Node | None = None  # None while it is down
    clock_offset_s: float = 0.0
    clock_rate: float = 1.0
    batch_s: float = 0.0  # for which it gathers frames before it works
    clock_s: float = -math.inf
    tick_s: float = math.inf
    tick_clock_s: float = -math.inf  # what its clock must show by then, despite rounding
    backlog: list[tuple[str, bytes | Frame]] | None = None  # a list while it is paused
    on_air: Transmission | None = None
    listeners: list[str] = field(default_factory=list)


class Simulation:
    def __init__(self, scenario: Scenario, seed: int = 0, air_s: float = AIR_S) -> None:
        self.scenario, self.seed, self.air_s = scenario, seed, air_s
        self.settings = fitted_settings(scenario, seed)
        self.directory = directory(scenario.problem)
        self.hosts = {name: Host(self.settings) for name in self.directory}
        # A tick of the monitor looks at every node, so one for each frame would cost their square.
        self.hosts[MONITOR].batch_s = len(self.hosts) // 100 * _BATCH_S_PER_100_NODES
        self.twins: dict[str, Host] = {}  # a second life of that name, which gets every frame too
        self.now_s = 0.0
        self.rng = Random(seed)
        self.taps: list[Tap] = []  # each sees every frame as it is sent
        self.after_assessment: list[Callable[[Monitor], None]] = []
        self._events: list[tuple[float, int, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order = count()
        self._assessed_s = -math.inf

    @property
    def monitor(self) -> Monitor:
        monitor = self.hosts[MONITOR].node
        assert isinstance(monitor, Monitor)
        return monitor

    def run(self, timeout_s: float) -> Outcome:
        """Start every node, and run to the first verdict after the scenario's last event."""
        for name in self.hosts:
            self.start(name)
        self.monitor.up_s = 0.0
        if not self.run_until(timeout_s, self.monitor.is_finished):
            self.monitor.assess(self.now_s)
        outcome = Outcome.of_monitor(self.monitor, self.now_s, self.seed)
        return outcome if self.monitor.assessment.scenario_has_ended else outcome.cut_short()

    def run_until(self, end_s: float, is_done: Callable[[], bool] = lambda: False) -> bool:
        """Returns whether `is_done` became true. It is asked after each tick of the monitor."""
        while self._events and self._events[0][0] <= end_s:
            self.now_s, _, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)
            if arguments and arguments[0] is self.hosts[MONITOR] and is_done():
                return True
        self.now_s = end_s
        return False

    def at(self, time_s: float, action: Callable[..., None], *arguments: Any) -> None:
        heapq.heappush(self._events, (time_s, _ARRIVAL, next(self._order), action, arguments))

    def start(self, name: str) -> None:
        """Start a node with no memory."""
        self._start(name, self.hosts[name])

    def start_twin(self, name: str) -> None:
        """Start a node again, while it is running."""
        first = self.hosts[name]
        self.twins[name] = Host(first.settings, listeners=first.listeners)
        self._start(name, self.twins[name])

    def stop_twin(self, name: str, *, the_older: bool = False) -> None:
        stopped = self.twins.pop(name)
        if the_older:
            self.hosts[name], stopped = stopped, self.hosts[name]
        stopped.node = None

    def _start(self, name: str, host: Host) -> None:
        host.node = node = self._build(name, host.settings)
        node.start_scenario(host.clock_offset_s)
        for bs in node.audible:
            station = self.hosts[bs]
            if name not in station.listeners:
                station.listeners.append(name)
            if station.on_air is not None:
                self.at(self.now_s + self.air_s, self._spread, bs, station.on_air, [name])
        self._wake(host, self.now_s)

    def crash(self, name: str) -> None:
        host = self.hosts[name]
        host.node = host.backlog = host.on_air = None
        host.tick_s = math.inf

    def pause(self, name: str) -> None:
        host = self.hosts[name]
        if host.node is not None and host.backlog is None:
            host.backlog = []

    def resume(self, name: str) -> None:
        host = self.hosts[name]
        backlog, host.backlog = host.backlog, None
        for sender, frame in backlog or ():
            self._arrive_at(host, sender, frame)
        self._wake(host, self.now_s)

    def reconnect(self, name: str, peer: str) -> None:
        """Tell a node that its transport has a new connection to a peer."""
        host = self.hosts[name]
        if host.node is not None and host.backlog is None:
            host.node.connected(peer)
            self._wake(host, self.now_s)

    def delays_s(self, sender: Node, receiver: str) -> Sequence[float]:
        """One delay for each copy of a packet that arrives."""
        if MONITOR in (sender.name, receiver):
            return (0.0,)
        if not sender.is_backhaul(receiver):
            return (self.air_s,)
        delay_s = backhaul_delay_s(self.settings, self.rng)
        return () if delay_s is None else (delay_s,)

    def arrive(self, name: str, sender: str, frame: bytes | Frame) -> None:
        self._arrive_at(self.hosts[name], sender, frame)
        if name in self.twins:
            self._arrive_at(self.twins[name], sender, frame)

    def _arrive_at(self, host: Host, sender: str, frame: bytes | Frame) -> None:
        if host.node is None:
            return
        if host.backlog is not None:
            host.backlog.append((sender, frame))
            return
        if isinstance(frame, bytes):
            self._receive(host, sender, frame)
        else:
            host.node.deliver(frame, self._clock_s(host))
        self._wake(host, self.now_s + host.batch_s)

    def _receive(self, host: Host, sender: str, data: bytes) -> Frame | None:
        assert host.node is not None
        frame = host.node.receive(data, self._clock_s(host), sender)
        if isinstance(frame, Packet) and (origin := self.hosts[sender].node) is not None:
            _share_memory(frame, origin, host.node)
        return frame

    def _build(self, name: str, settings: Settings) -> Node:
        peer, seed, timeline = (
            self.directory[name],
            self.rng.getrandbits(64),
            self.scenario.timeline,
        )
        if peer.role == "bs":
            antennas = int(timeline.problem.bs_antennas[bs_index(name)])
            given = name, settings, self.directory, seed, antennas, cap_w(timeline.problem, name)
            own = own_constraints(own_limits(timeline.problem, name), bs_index(name), antennas)
            return BaseStation(*given, constraints=own)
        if peer.users:
            script = script_of(timeline, peer.users)
            return UserNode(name, settings, self.directory, seed, peer.users, script)
        truth, names = None if settings.blind else timeline, timeline.problem.user_names
        return Monitor(settings, self.directory, seed, truth, cost_share=0.02, user_names=names)

    def _clock_s(self, host: Host) -> float:
        host.clock_s = max(host.clock_s, host.clock_offset_s + host.clock_rate * self.now_s)
        return host.clock_s

    def _wake(self, host: Host, time_s: float, clock_s: float = -math.inf) -> None:
        if time_s < host.tick_s:
            host.tick_s, host.tick_clock_s = time_s, clock_s
            heapq.heappush(self._events, (time_s, _TICK, next(self._order), self._tick, (host,)))

    def _tick(self, host: Host) -> None:
        if host.tick_s != self.now_s:
            return  # superseded by an earlier tick
        host.tick_s = math.inf
        if (node := host.node) is None or host.backlog is not None:
            return
        host.clock_s = max(host.clock_s, host.tick_clock_s)
        effects = node.tick(self._clock_s(host))
        self._carry_out(node, host, effects)

    def _carry_out(self, node: Node, host: Host, effects: Effects) -> None:
        if effects.transmission is not None:
            self._transmit(node.name, host, effects.transmission)
        for receiver, data in effects.packets:
            for tap in self.taps:
                tap(node.name, receiver, data)
            for delay_s in self.delays_s(node, receiver):
                self.at(self.now_s + delay_s, self.arrive, receiver, node.name, data)
        deadline_s = (effects.deadline_s - host.clock_offset_s) / host.clock_rate
        self._wake(host, max(deadline_s, self.now_s), effects.deadline_s)
        if isinstance(node, Monitor) and node.assessed_s != self._assessed_s:
            self._assessed_s = node.assessed_s
            for observer in self.after_assessment:
                observer(node)

    def _transmit(self, name: str, host: Host, data: bytes) -> None:
        for tap in self.taps:
            tap(name, None, data)
        frame = codec.decode(data)  # once, for all who hear it
        assert isinstance(frame, Transmission)
        host.on_air = frame
        self.at(self.now_s + self.air_s, self._spread, name, host.on_air, host.listeners)

    def _spread(self, name: str, frame: Frame, listeners: Sequence[str]) -> None:
        for listener in listeners:
            self.arrive(listener, name, frame)


def _share_memory(packet: Packet, sender: Node, receiver: Node) -> None:
    """Equal matrices at the two ends of a link become one object. All nodes share this memory."""
    for message in packet.messages:
        if isinstance(message, Matrix) and receiver.name in sender.links:
            slot, held = slot_of(message), receiver.links[sender.name].inbox.values
            sent = sender.links[receiver.name].outbox.values.get(slot)
            if held.get(slot) is message and sent is not None and sent == message:
                held[slot] = sent
