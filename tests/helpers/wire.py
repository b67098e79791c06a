"""Real nodes caught in the middle of a run, and ways to spoil the frames that they are sent."""

import math
import pickle
from functools import cache

import msgpack
import numpy as np

from cellbeam import load
from protocol.wire import codec
from tests.helpers.networks import with_caps
from tests.helpers.simulations import simulation_of

ANTENNAS = 4
VARIANTS = ("fast", "paper", "admit", "max-min")
TARGETS = ("bs0", "users0", "monitor")

_NUMBERS = (0, 1, 2, 3, -1, 255, 1023, 2**31 - 1, 2**63 - 1, 2**64 - 1)
_REALS = (0.0, -0.0, 5e-324, 1e-300, 1e-40, 1e-12, 1.0, 100.0, -100.0, 1e12, 1e40, 1e80, 1e308)
_ODD = (None, True, "", "bs1", b"", [], {}, [[]], math.nan, math.inf, msgpack.ExtType(1, b"x"))
_SCALES = (0.0, -1.0, 1e-300, 1e-100, 1e-28, 1e-9, 1e9, 1e30, 1e48, 1e300, math.nan)


class Recording:
    """The `pair` network at its optimum: bs0 serves users 0 and 1, and bs1 users 2 and 3."""

    def __init__(self, variant):
        settings = {"admit": True} if variant == "admit" else {"algorithm": variant}
        source = "pair"
        if variant == "max-min":  # whose reports have prices and curvature
            source, settings = with_caps(load("pair"), [1e-3, 2e-3]), {"objective": variant}
        simulation, newest = simulation_of(source, **settings), {}

        def keep(sender, receiver, data):
            fields = msgpack.unpackb(data)
            types = frozenset(message["type"] for message in fields.get("messages", ()))
            newest[sender, receiver or "users0", fields["kind"], types] = data

        simulation.taps.append(keep)
        assert simulation.run(10).result.status == "optimal"
        self.now_s = simulation.now_s
        self._nodes = {name: pickle.dumps(simulation.hosts[name].node) for name in TARGETS}
        self.frames = {
            name: [(key[0], data) for key, data in newest.items() if key[1] == name]
            for name in TARGETS
        }
        self.frames["bs0"].append(("bs1", msgpack.packb(self._with_every_option())))

    def node(self, name):
        """A copy, so that each case starts from the same state."""
        return pickle.loads(self._nodes[name])

    def packet(self, sender, receiver, *messages):
        """A packet that continues the link's session, as plain fields."""
        sent = (msgpack.unpackb(data) for name, data in self.frames[receiver] if name == sender)
        last = max((frame for frame in sent if "seq" in frame), key=lambda frame: frame["seq"])
        return last | {"seq": last["seq"] + 1000, "messages": list(messages)}

    def _with_every_option(self):
        rows = {"columns": [0, 1, 2, 3], "values": np.full((2, 5), 0.1).tobytes()}
        update = {"type": "dual_update", "users": [2, 3], "duals": [1e7, 2e7]}
        return self.packet("bs1", "bs0", update | {"rows": rows, "strain": 2.0, "trying": True})


recording = cache(Recording)


def spoil(fields, choose):
    """Change one part of a frame in place. `choose(n)` gives a number below n."""
    places = list(_places(fields))
    # Most of the logic is behind the messages, so most changes go there.
    inner = list(_places(fields.get("messages")))
    numbers = [(parent, key) for parent, key in inner if isinstance(parent[key], float | bytes)]
    inner = numbers if numbers and choose(2) else inner
    places = inner if inner and choose(5) else places
    parent, key = places[choose(len(places))]
    value, way = parent[key], choose(12)
    if way == 11:
        del parent[key]
    elif way == 10:
        parent[key] = pickle.loads(pickle.dumps(_ODD[choose(len(_ODD))]))
    elif isinstance(value, bytes):
        parent[key] = _spoiled_doubles(value, choose)
    elif isinstance(value, list):
        parent[key] = [value[: choose(len(value) + 1)], value[::-1], value + value[:1]][choose(3)]
    elif isinstance(value, bool):
        parent[key] = not value
    elif isinstance(value, float):
        parent[key] = _REALS[choose(len(_REALS))]
    elif isinstance(value, int):
        parent[key] = _NUMBERS[choose(len(_NUMBERS))]


def _places(parent):
    if isinstance(parent, dict | list):
        for key in parent if isinstance(parent, dict) else range(len(parent)):
            yield parent, key
            yield from _places(parent[key])


def _spoiled_doubles(data, choose):
    way, doubles = choose(4), np.frombuffer(data[: len(data) // 8 * 8]).copy()
    if way == 3 or not doubles.size:
        return data[: choose(len(data) + 1)]
    if way == 2:
        doubles[choose(doubles.size)] = _REALS[choose(len(_REALS))]
        return doubles.tobytes()
    with np.errstate(all="ignore"):
        return (doubles * _SCALES[choose(len(_SCALES))]).tobytes()


def run_node(node, now_s, turns=4):
    """Tick at each deadline. All that it sends must decode, which no NaN or negative value does."""
    notices = []
    for _ in range(turns):
        effects = node.tick(now_s)
        for data in filter(None, [effects.transmission, *(data for _, data in effects.packets)]):
            assert codec.decode(data) is not None
        assert not math.isnan(effects.deadline_s)
        notices += effects.notices
        now_s = min(max(effects.deadline_s, now_s + 0.001), now_s + 0.3)
    return now_s, notices


def feed_spoiled_frames(choose):
    """One fuzz case: a real node takes a few spoiled frames, and works on. Returns the node."""
    source = recording(VARIANTS[choose(len(VARIANTS))])
    name = ("bs0", *TARGETS)[choose(len(TARGETS) + 1)]
    node, now_s, frames = source.node(name), source.now_s, source.frames[name]
    for turn in range(1 + choose(4)):
        sender, data = frames[choose(len(frames))]
        fields = msgpack.unpackb(data)
        fields["seq" if "seq" in fields else "revision"] += 10_000 * (turn + 1)
        for _ in range(1 + choose(2)):
            spoil(fields, choose)
        node.receive(msgpack.packb(fields), now_s, sender)
        now_s, _ = run_node(node, now_s, turns=3)
    return node
