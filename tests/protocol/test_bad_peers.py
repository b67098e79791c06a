"""Each kind of bad message is dropped, counted, and logged at a bounded rate."""

import math

import msgpack
import numpy as np
import pytest

from protocol.node import COMPLAINT_SPACING_S
from protocol.wire import codec
from protocol.wire.packing import unpack_beams
from tests.helpers.wire import ANTENNAS, recording, run_node


def packet(sender, *messages, to="bs0", **changes):
    return msgpack.packb(recording("fast").packet(sender, to, *messages) | changes)


def report(matrix, user=0):
    return packet("users0", {"type": "csi_report", "user": user, "bs": 0, "matrix": matrix})


def factor(*entries, **changes):
    matrix = np.array(entries, dtype="<c16").tobytes()
    fields = {"type": "factor_report", "user": 0, "bs": 0, "matrix": matrix, "antennas": 4}
    return packet("users0", fields | changes)


def diagonal(*entries):
    return np.diag(np.array(entries, dtype="<f8") * 1e-9).tobytes()


def duals(*values, users=(2, 3)):
    return {"type": "dual_update", "users": users, "duals": values}


def demand(power_w):
    fields = {"revision": 1, "users": [0], "power_w": [power_w], "gains": [1e-9]}
    return packet("users0", {"type": "power_demand", **fields})


def transmission(antennas, length=1.0):
    beam = np.eye(antennas, dtype="<c16")[0] * length
    header = {"version": [1, 0], "kind": "transmission", "sender": "bs1", "revision": 1}
    fields = {"antennas": antennas, "users": [2], "power_w": [1.0], "beams": beam.tobytes()}
    return msgpack.packb(header | fields)


GOOD = diagonal(1, 1, 1, 1)
CASES = {  # the receiver, the proven sender, the reason, and the frame
    "garbage": ("bs0", "bs1", "malformed", lambda: b"\xc1GET / HTTP/1.1"),
    "truncated": ("bs0", "users0", "malformed", lambda: report(GOOD)[:-9]),
    "uneven lists": ("bs0", "bs1", "malformed", lambda: packet("bs1", duals(1.0))),
    "wrong shape": ("bs0", "users0", "bad_matrix", lambda: report(GOOD[:-8])),
    "antenna count": ("bs0", "users0", "bad_matrix", lambda: report(diagonal(1, 1))),
    "NaN matrix": ("bs0", "users0", "bad_matrix", lambda: report(diagonal(1, 1, 1, math.nan))),
    "indefinite": ("bs0", "users0", "bad_matrix", lambda: report(diagonal(1, 1, 1, -1))),
    "huge matrix": ("bs0", "users0", "bad_matrix", lambda: report(diagonal(1, 1, 1, 1e300))),
    "part of a column": ("bs0", "users0", "malformed", lambda: factor(1, 1, 1)),
    "empty factor": ("bs0", "users0", "malformed", lambda: factor()),
    "factor as long as a matrix": ("bs0", "users0", "malformed", lambda: factor(*[1] * 8)),
    "NaN factor": ("bs0", "users0", "malformed", lambda: factor(1, 1, 1, math.nan)),
    "huge factor": ("bs0", "users0", "malformed", lambda: factor(1, 1, 1, 1e300)),
    "factor of no size": ("bs0", "users0", "malformed", lambda: factor(1, 1, 1, 1, antennas=None)),
    "factor of another size": ("bs0", "users0", "bad_matrix", lambda: factor(1, 1, 1, antennas=3)),
    "NaN dual": ("bs0", "bs1", "malformed", lambda: packet("bs1", duals(1.0, math.nan))),
    "negative dual": ("bs0", "bs1", "malformed", lambda: packet("bs1", duals(1.0, -1.0))),
    "absurd dual": ("bs0", "bs1", "absurd_value", lambda: packet("bs1", duals(1.0, 1e70))),
    "absurd demand": ("bs0", "users0", "absurd_value", lambda: demand(1e40)),
    "demand out of range": ("bs0", "users0", "malformed", lambda: demand(1e81)),
    "infinite demand": ("bs0", "users0", "malformed", lambda: demand(math.inf)),
    "another's user": ("bs0", "users0", "foreign_user", lambda: report(GOOD, user=2)),
    "another's name": ("bs0", "users1", "impostor", lambda: report(GOOD)),
    "user as a BS": ("bs0", "users0", "wrong_role", lambda: packet("users0", duals(1.0, 1.0))),
    "BS on a BS's air": ("bs0", "bs1", "wrong_role", lambda: transmission(ANTENNAS)),
    "unknown sender": ("bs0", None, "stranger", lambda: packet("bs1").replace(b"bs1", b"bs9")),
    "misaddressed": ("bs0", "bs1", "stranger", lambda: packet("bs1").replace(b"bs0", b"bs9")),
    "too large": ("bs0", "bs1", "too_large", lambda: bytes(codec.MAX_FRAME_BYTES + 1)),
    "next major": ("bs0", "bs1", "version", lambda: packet("bs1", version=[2, 0])),
    "beam size": ("users0", "bs1", "bad_matrix", lambda: transmission(2)),
    "beam length": ("users0", "bs1", "malformed", lambda: transmission(ANTENNAS, 1.5)),
}


def behaviour(node, now_s):
    """All that it sends from now on, but for the counters in its telemetry."""
    sent = []
    for turn in range(4):
        effects = node.tick(now_s + 0.3 * turn)
        sent += [effects.transmission, *(item for item in effects.packets if item[0] != "monitor")]
    return sent


@pytest.mark.parametrize("case", CASES)
def test_a_bad_message_changes_nothing_and_is_counted(case):
    (name, sender, reason, make), source = CASES[case], recording("fast")
    node, data = source.node(name), make()
    assert node.receive(data, source.now_s, sender) is None
    assert node.dropped == {reason: 1}
    assert behaviour(node, source.now_s) == behaviour(source.node(name), source.now_s)


@pytest.mark.parametrize("case", CASES)
def test_a_stream_of_bad_messages_is_logged_at_a_bounded_rate(case):
    (name, sender, reason, make), source = CASES[case], recording("fast")
    node, data = source.node(name), make()
    for step in range(25):
        node.receive(data, source.now_s + step * COMPLAINT_SPACING_S / 9.5, sender)
    lines = [n.text for n in run_node(node, source.now_s + 13)[1] if n.event == "dropped"]
    assert [line[line.rindex("(") :] for line in lines] == [
        f"({reason}: {count} so far)" for count in (1, 11, 21)
    ]


def test_a_good_message_does_change_the_node():
    source = recording("fast")
    node = source.node("bs0")
    assert node.receive(report(GOOD), source.now_s, "users0")
    assert behaviour(node, source.now_s) != behaviour(source.node("bs0"), source.now_s)


def test_one_bad_message_drops_its_whole_packet():
    source = recording("fast")
    forward = {"type": "csi_forward", "user": 2, "matrix": b"short"}
    node = source.node("bs0")
    assert node.receive(packet("bs1", duals(1.0, 1.0), forward), source.now_s, "bs1") is None
    assert behaviour(node, source.now_s) == behaviour(source.node("bs0"), source.now_s)


def test_a_flood_is_cut_off_and_spares_other_peers():
    source = recording("fast")
    node, now_s = source.node("bs0"), source.now_s + 2
    listen = msgpack.packb({"version": [1, 0], "kind": "listen", "sender": "users0"})
    taken = sum(node.receive(listen, now_s, "users0") is not None for _ in range(5100))
    assert (taken, node.dropped) == (5000, {"too_fast": 100})
    assert sum(notice.event == "dropped" for notice in node.tick(now_s).notices) == 1
    assert node.receive(packet("bs1"), now_s, "bs1")
    assert node.receive(listen, now_s + 0.01, "users0")


def test_a_later_minor_version_acts_like_this_one():
    source = recording("fast")
    plain, later = source.node("bs0"), source.node("bs0")
    messages = {"type": "weather", "rain": b"\1"}, duals(1e6, 1e6) | {"mood": [1, {"a": None}]}
    assert plain.receive(packet("bs1", duals(1e6, 1e6)), source.now_s, "bs1")
    assert later.receive(packet("bs1", *messages, version=[1, 7], hops=3), source.now_s, "bs1")
    new_kind = msgpack.packb({"version": [1, 7], "kind": "gossip"})
    assert later.receive(new_kind, source.now_s, "bs1") is None
    assert not later.dropped
    assert behaviour(later, source.now_s) == behaviour(plain, source.now_s)


def test_another_major_version_is_refused_in_plain_words():
    source = recording("fast")
    node = source.node("bs0")
    node.receive(msgpack.packb({"version": [2, 3], "all": "else differs"}), source.now_s, "bs1")
    (notice,) = node.tick(source.now_s).notices
    assert notice.level == "warning"
    assert notice.text.startswith("refused bs1: it speaks protocol version 2, and this node 1")


def test_the_monitor_takes_the_same_telemetry_twice():
    source = recording("fast")
    node = source.node("monitor")
    sent = (msgpack.unpackb(data) for sender, data in source.frames["monitor"] if sender == "bs0")
    telemetry = next(frame["messages"][0] for frame in sent if frame["messages"])
    for seq in (10**6, 10**6 + 1):
        unpack_beams.cache_clear()  # as the beams of sixteen other cells would
        assert node.receive(packet("bs0", telemetry, to="monitor", seq=seq), source.now_s, "bs0")
