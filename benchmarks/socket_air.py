"""The air of real node processes, by way of their radio sockets, with fading that lingers."""

import math
import time
from contextlib import contextmanager
from dataclasses import replace

import msgpack
import numpy as np
import zmq

from benchmarks.deployed import deployed
from benchmarks.networks import DELAY_MS
from benchmarks.targets import require
from cellbeam.scenarios.settings import Settings
from protocol.runtime.config import read_node_file
from testbed.deploy.radios import radio_address

PERIOD_S = 0.02
_STATUSES = {"optimal", "feasible", "infeasible", "not_converged"}


@contextmanager
def socket_air(scenario, noise_db, coherence_s):
    """Starts every node. The air's clock starts when all are up and have their matrices."""
    scenario = replace(scenario, settings=Settings(delay_ms=DELAY_MS, blind=True))
    with deployed(scenario, radio_sockets=True) as network, zmq.Context() as context:
        context.linger, context.rcvtimeo = 0, 120_000
        for name in network.names:
            network.start(name, *["--no-dashboard"] * (name == "monitor"))
        network.wait_for_log("monitor", "not_converged")
        try:
            yield Air(network, context, scenario.problem, noise_db, coherence_s)
        finally:
            context.destroy()


class Air:
    def __init__(self, network, context, problem, noise_db, coherence_s):
        def connect(name, role):
            path, socket = network.path(name), context.socket(zmq.REQ)
            socket.connect(radio_address(read_node_file(path, role), path.parent))
            return socket

        self._network, self._problem, self.links = network, problem, problem.R.copy()
        self._noise_db, self._coherence_s = noise_db, coherence_s
        self._stations = [connect(f"bs{bs}", "bs") for bs in range(problem.bs_count)]
        self._users = [connect(f"users{bs}", "users") for bs in problem.serving_bs]
        self._rng = np.random.default_rng(0)
        self._fades = self._rng.standard_normal((problem.user_count, 2))
        self._beams = np.zeros((problem.user_count, problem.antenna_count), dtype=complex)
        self._power_w, self._revisions = np.zeros(problem.user_count), {}
        self.now_s, self.readings, self.peak_w = 0.0, 0, 0.0
        for bs, socket in enumerate(self._stations):
            _ask(socket, type="beams")
            self._take_beams(bs)
        for user, socket in enumerate(self._users):
            matrices = self.links[:, user].astype("<c16").tobytes()
            _ask(socket, type="channels", user=user, matrices=matrices)
            _answer(socket)
        self._began_s = time.monotonic()

    @property
    def status(self):
        events = (entry["event"] for entry in reversed(self._network.log("monitor")))
        return next(event for event in events if event in _STATUSES)

    def read(self):
        """Gives every user its next reading. Returns the true SINRs over their targets, in dB."""
        time.sleep(max(self._began_s + self.now_s + PERIOD_S - time.monotonic(), 0))
        before_s, self.now_s = self.now_s, time.monotonic() - self._began_s
        for bs, socket in enumerate(self._stations):
            if socket.poll(0):
                self._take_beams(bs)
        kept = math.exp((before_s - self.now_s) / self._coherence_s)
        fresh = self._rng.standard_normal(self._fades.shape)
        self._fades = kept * self._fades + math.sqrt(1 - kept**2) * fresh
        gain, rest_w = self._heard()
        faded = np.column_stack([gain, rest_w]) * 10 ** (self._noise_db * self._fades / 10)
        on_air = np.flatnonzero(self._power_w).tolist()
        for user in on_air:
            reading = dict(zip(("gain", "interference_w"), faded[user].tolist(), strict=True))
            revision = self._revisions[self._problem.serving_bs[user]]
            _ask(self._users[user], type="measurement", user=user, revision=revision, **reading)
        for user in on_air:
            _answer(self._users[user])
        self.readings, self.peak_w = self.readings + 1, max(self.peak_w, self._power_w.sum())
        with np.errstate(divide="ignore"):
            return 10 * np.log10(gain * self._power_w / rest_w) - self._problem.sinr_target_db

    def _heard(self):
        links, beams = self.links[self._problem.serving_bs], self._beams
        gains = np.einsum("vi,vuij,vj->uv", beams.conj(), links, beams).real
        own = gains.diagonal()
        return own, (gains - np.diag(own)) @ self._power_w + self._problem.noise_w

    def _take_beams(self, bs):
        sent = _answer(self._stations[bs])
        users, antennas = sent["users"], sent["antennas"]
        self._power_w[self._problem.serving_bs == bs] = 0
        self._beams[users, :antennas] = np.frombuffer(sent["beams"], "<c16").reshape(-1, antennas)
        self._power_w[users], self._revisions[bs] = sent["power_w"], sent["revision"]
        _ask(self._stations[bs], type="beams", after=sent["revision"])


def _ask(socket, **request):
    socket.send(msgpack.packb(request))


def _answer(socket):
    answer = msgpack.unpackb(socket.recv())
    require("error" not in answer, f"a node refused: {answer.get('error')}")
    return answer
