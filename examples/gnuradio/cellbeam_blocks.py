"""GNU Radio blocks for Cellbeam's radio sockets. They need only numpy, pyzmq and msgpack."""

import sys

import msgpack
import numpy as np
import pmt
import zmq
from gnuradio import gr

REVISION = pmt.intern("cellbeam_revision")


class RadioSocket:
    """A node's radio socket. A node that is absent or refuses must not end a block's thread."""

    def __init__(self, address, timeout_s=1.0, antennas=None):
        self._address, self._antennas, self._complaint = address, antennas, None
        self._socket = zmq.Context.instance().socket(zmq.REQ)
        self._socket.rcvtimeo = self._socket.sndtimeo = round(1000 * timeout_s)
        self._socket.linger = 0
        self._socket.immediate = 1  # or a node that comes back would get stale measurements
        self._socket.req_relaxed = self._socket.req_correlate = 1
        self._socket.connect(address)

    def ask(self, **request):
        """Returns the answer, or says why there is none and returns None."""
        try:
            self._socket.send(msgpack.packb(request))
            answer = msgpack.unpackb(self._socket.recv())
        except zmq.Again:
            answer = {"error": "no answer"}
        if answer.get("users") and answer["antennas"] != self._antennas:
            answer = {"error": f"the BS has {answer['antennas']} antennas, not {self._antennas}"}
        complaint = answer.get("error")
        if complaint not in (None, self._complaint):
            print(f"{self._address}: {complaint}", file=sys.stderr)
        self._complaint = complaint
        return None if complaint else answer


class Beamformer(gr.sync_block):
    """Sends `Σ √p w s`, with the beams that a BS has published, read anew every `period` samples.

    Inputs: each user's symbols `s`, of unit modulus, in the order of `users`.
    Outputs: each antenna, and then each user's reference `√p s`, tagged with the revision.
    It is silent for a user who has no beam, and altogether while the BS does not answer.
    """

    def __init__(self, address, users, antennas, period=1024):
        ins, outs = [np.complex64] * len(users), [np.complex64] * (antennas + len(users))
        super().__init__("Cellbeam beamformer", ins, outs)
        self.set_output_multiple(period)
        self.set_tag_propagation_policy(gr.TPP_DONT)
        self._node = RadioSocket(address, antennas=antennas)
        self._users, self._antennas, self._period = list(users), antennas, period
        self.weights = np.zeros((antennas, len(users)), complex)  # `√p w`, as last applied

    def work(self, inputs, outputs):
        weights = np.zeros_like(self.weights)
        if sent := self._node.ask(type="beams"):
            beams = np.frombuffer(sent["beams"], "<c16").reshape(-1, sent["antennas"])
            revision = pmt.from_uint64(sent["revision"])
            for user, beam, power_w in zip(sent["users"], beams, sent["power_w"], strict=True):
                if user in self._users:
                    place = self._users.index(user)
                    weights[:, place] = np.sqrt(power_w) * beam
                    port = self._antennas + place
                    self.add_item_tag(port, self.nitems_written(port), REVISION, revision)
        self.weights = weights
        symbols = np.array([stream[: self._period] for stream in inputs])
        references = np.linalg.norm(weights, axis=0)[:, None] * symbols
        for output, samples in zip(outputs, [*weights @ symbols, *references], strict=True):
            output[: self._period] = samples
        return self._period


class Meter(gr.sync_block):
    """Gives a user's node one measurement for every `period` samples, which is the Beamformer's.

    Inputs: what the user receives, and its reference from the Beamformer, aligned in time.
    The channel must hold still for `span` samples, and `span` must divide `period`.
    `on_reading` is called with the watts of the signal and of all the rest.
    """

    def __init__(self, address, user, period=1024, span=8, on_reading=None):
        if span < 2 or period % span:
            raise ValueError(f"span must be at least 2 and divide period ({period}), not {span}")
        super().__init__("Cellbeam meter", [np.complex64] * 2, None)
        self.set_output_multiple(period)
        self._node = RadioSocket(address)
        self._user, self._period, self._span, self._on_reading = user, period, span, on_reading

    def work(self, inputs, _outputs):
        received, reference = (
            stream[: self._period].astype(complex).reshape(-1, self._span) for stream in inputs
        )
        power_w = np.mean(np.abs(reference) ** 2)
        tags = self.get_tags_in_window(1, 0, self._period, REVISION)
        if not tags or power_w == 0:
            return self._period
        signal_w, rest_w = split_power(received, reference / np.sqrt(power_w))
        if self._on_reading:
            self._on_reading(signal_w, rest_w)
        if signal_w > 0:  # a signal far under the noise can come out negative
            self._node.ask(
                type="measurement",
                user=self._user,
                gain=float(signal_w / power_w),
                interference_w=float(rest_w),
                revision=pmt.to_uint64(tags[0].value),
            )
        return self._period


def split_power(received, symbols):
    """The watts that known symbols explain, and the rest. Each row has a channel of its own."""
    span = received.shape[1]
    amplitudes = (received * symbols.conj()).mean(axis=1, keepdims=True)
    # Fitting an amplitude takes one part in `span` of the rest for signal.
    rest_w = np.mean(np.abs(received - amplitudes * symbols) ** 2) * span / (span - 1)
    return np.mean(np.abs(amplitudes) ** 2) - rest_w / span, rest_w
