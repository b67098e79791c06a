"""Two ends of a link, over a path that loses, repeats and reorders, and across restarts."""

import heapq
from itertools import count
from random import Random

import pytest

from cellbeam.scenarios.settings import Settings
from protocol.delivery import inbox, outbox
from protocol.delivery.link import PACKET_BYTES, Link
from protocol.wire.errors import PeerError
from protocol.wire.messages import CsiForward, DualUpdate

STEP_S = 0.02
SETTINGS = Settings()


def duals(value, users=(0,)):
    return DualUpdate(users=tuple(users), duals=(float(value),) * len(users))


def matrix(user, value=0, size=8):
    return CsiForward(user=user, matrix=value.to_bytes(size))


class Path:
    """Ends `a` and `b`. Each life of an end has a clock with an origin of its own."""

    def __init__(self, seed=0, loss=0.0, repeat=0.0, delay_s=0.0):
        self.rng, self.now_s = Random(seed), 0.0
        self.loss, self.repeat, self.delay_s = loss, repeat, delay_s
        self.ends, self.origins_s, self.sent = {}, {}, []
        self.news = {"a": [], "b": []}
        self._flying, self._order = [], count()
        self.restart("a")
        self.restart("b")

    a = property(lambda self: self.ends["a"])
    b = property(lambda self: self.ends["b"])

    def restart(self, name):
        self.ends[name] = Link(name, "b" if name == "a" else "a", SETTINGS, self.rng)
        self.origins_s[name], self.news[name] = self.rng.uniform(-1e6, 1e6), []

    def clock_s(self, name):
        return self.now_s + self.origins_s[name]

    def deliver(self, packet):
        self.news[packet.to] += self.ends[packet.to].receive(packet, self.clock_s(packet.to)) or ()

    def run(self, duration_s):
        for _ in range(round(duration_s / STEP_S)):
            self.now_s += STEP_S
            while self._flying and self._flying[0][0] <= self.now_s:
                self.deliver(heapq.heappop(self._flying)[2])
            for name, end in self.ends.items():
                if end.due_s <= self.clock_s(name):
                    for packet in end.flush(self.clock_s(name)):
                        self._send(packet)

    def _send(self, packet):
        self.sent.append(packet)
        for _ in range(1 + (self.rng.random() < self.repeat)):
            if self.rng.random() >= self.loss:
                arrival_s = self.now_s + self.rng.uniform(0, self.delay_s)
                heapq.heappush(self._flying, (arrival_s, next(self._order), packet))

    def assert_in_step(self):
        assert self.b.inbox.values == self.a.outbox.values
        assert self.a.inbox.values == self.b.outbox.values
        assert not self.a.outbox.unacked and not self.b.outbox.unacked


def values(news):
    return [message.duals[0] for message in news if message.type == "dual_update"]


def test_a_value_is_sent_once_and_then_only_keepalives():
    path = Path()
    path.a.put(duals(1))
    path.run(0.2)
    path.a.put(duals(1))
    path.sent.clear()
    path.run(5)
    assert path.news["b"] == [duals(1)]
    assert not any(packet.messages for packet in path.sent)
    assert 9 <= sum(packet.sender == "a" for packet in path.sent) <= 10


@pytest.mark.parametrize("seed", range(20))
def test_the_newest_values_arrive_while_the_path_stays_bad(seed):
    path = Path(seed, loss=0.6, repeat=0.3, delay_s=0.5)
    for value in range(60):
        users = path.rng.sample(range(5), path.rng.randint(1, 4))
        path.a.put(duals(value, users))
        for user in users:
            path.a.put(matrix(user, value // 7))
        path.run(STEP_S)
    path.run(30)
    path.assert_in_step()
    assert values(path.news["b"]) == sorted(set(values(path.news["b"])))


@pytest.mark.parametrize("seed", range(40))
def test_no_older_value_replaces_a_newer_one_across_restarts(seed):
    path = Path(seed, loss=0.3, repeat=0.3, delay_s=1.5)
    for value in range(150):
        for name in "ab":
            if path.rng.random() < 0.04:
                path.restart(name)
            path.ends[name].put(duals(value))
        path.run(2 * STEP_S)
        for news in path.news.values():
            assert values(news) == sorted(values(news))
    path.run(20)
    path.assert_in_step()
    assert path.b.inbox.values["dual_update",] == duals(149)


def test_a_restarted_receiver_is_sent_everything_again():
    path = Path()
    path.a.put(duals(1))
    path.a.put(matrix(0))
    path.run(1)
    path.restart("b")
    path.run(SETTINGS.keepalive_s + 5 * STEP_S)
    assert path.news["b"] == [duals(1), matrix(0)]


def test_a_new_connection_spares_the_wait_for_a_keepalive():
    path = Path()
    path.a.put(duals(1))
    path.run(0.1)
    path.restart("b")
    path.a.reconnected()
    path.run(5 * STEP_S)
    assert path.news["b"] == [duals(1)]


def test_replayed_packets_of_an_earlier_life_change_nothing():
    path = Path()
    for value in range(5):
        path.a.put(duals(value))
        path.run(0.1)
    earlier = [packet for packet in path.sent if packet.sender == "a"]
    path.restart("a")
    path.a.put(duals(9))
    path.run(1)
    for packet in earlier:
        path.deliver(packet)
        path.run(0.1)
    assert values(path.news["b"]) == [0, 1, 2, 3, 4, 9]


def test_a_matrix_may_overtake_its_listing_but_not_outlive_it():
    path = Path(loss=1.0)
    for message in (duals(1, [0]), matrix(0), duals(2, [0, 1]), matrix(1), duals(3, [1])):
        path.a.put(message)
        path.a.outbox.acknowledge(range(99))  # so that each packet holds one message
        path.run(STEP_S)
    first_listing, old_matrix, _, new_matrix, last_listing = path.sent
    for packet in (new_matrix, first_listing, old_matrix):
        path.deliver(packet)
    assert set(path.b.inbox.values.values()) == {duals(1), matrix(0), matrix(1)}
    for packet in (last_listing, old_matrix):
        path.deliver(packet)
    assert set(path.b.inbox.values.values()) == {duals(3, [1]), matrix(1)}


def test_a_forgotten_peer_that_returns_sends_its_values_again():
    path = Path()
    path.a.put(duals(1))
    path.run(0.2)
    path.loss = 1.0
    path.run(SETTINGS.forget_s - 1)
    assert not path.b.has_expired(path.clock_s("b"))
    path.run(1)
    assert path.b.has_expired(path.clock_s("b"))
    path.b.forget()
    assert not path.b.inbox.values
    path.loss = 0.0
    path.run(1)
    path.assert_in_step()


def test_a_silent_peer_is_probed_slowly_and_without_matrices():
    path = Path(loss=1.0)
    path.a.put(duals(1))
    path.a.put(matrix(0))
    path.run(5)
    path.sent.clear()
    path.run(5)
    assert {packet.messages for packet in path.sent} == {(duals(1),)}
    assert len(path.sent) <= 10


def test_large_matrices_are_split_into_packets_and_held_to_a_window():
    path, size = Path(), 100_000
    path.a.put(duals(1, range(100)))
    for user in range(100):
        path.a.put(matrix(user, size=size))
    path.run(STEP_S)
    loads = [size * sum(m.type == "csi_forward" for m in p.messages) for p in path.sent]
    assert max(loads) <= PACKET_BYTES + size
    assert sum(loads) <= outbox.WINDOW_BYTES + size
    path.run(1)
    path.assert_in_step()


def test_an_inbox_is_bounded(monkeypatch):
    monkeypatch.setattr(inbox, "MAX_MATRICES", 3)
    path = Path()
    for user in range(4):
        path.a.put(matrix(user))
    with pytest.raises(PeerError, match="more than one link may hold"):
        path.run(1)
    assert not path.b.inbox.values


def test_the_round_trip_needs_no_common_clock():
    path = Path()
    path.a.put(duals(1))
    path.run(3)
    assert path.a.round_trip_s == pytest.approx(2 * STEP_S, abs=1e-6)
