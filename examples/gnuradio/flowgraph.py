"""The air: QPSK through Beamformers, GNU Radio's fading and noise, and Meters.

`run.py` starts this in GNU Radio's Python, with a file that holds the true channels and the
nodes' sockets. When its input closes, it measures every SINR and saves them in a second file.
"""

import sys
import threading
from functools import partial

import numpy as np
from cellbeam_blocks import Beamformer, Meter, RadioSocket
from gnuradio import analog, blocks, channels, gr

SAMPLE_RATE_HZ, DOPPLER_HZ, SINUSOIDS = 40_000, 200, 8
PERIOD = 1024
SOUNDING_SAMPLES, FINAL_READINGS = 120_000, 400
PILOT_POWER_W = 1.0


class Air(gr.hier_block2):
    """From every antenna of every BS to each user: `hᴴ x` and noise, where `E[h hᴴ] = R`."""

    def __init__(self, matrices, noise_w, rng):
        bs_count, user_count, antennas, _ = matrices.shape
        ports = (bs_count * antennas, user_count)
        super().__init__("Air", *(gr.io_signature(n, n, gr.sizeof_gr_complex) for n in ports))
        values, vectors = np.linalg.eigh(matrices)
        roots = vectors * np.sqrt(values.clip(0))[..., None, :]
        # Faders with one Doppler shift share sinusoids, and can stay correlated for a whole run.
        dopplers = np.linspace(0.6, 1, bs_count * antennas) * DOPPLER_HZ / SAMPLE_RATE_HZ
        for user in range(user_count):
            total = blocks.add_cc()
            # Each eigenvector of R is a path that fades by itself.
            for bs in range(bs_count):
                paths = blocks.multiply_matrix_cc(roots[bs, user].conj().T.tolist(), gr.TPP_DONT)
                for n in range(antennas):
                    port = bs * antennas + n
                    fading = channels.fading_model(
                        SINUSOIDS, dopplers[port], False, 0, seed_from(rng)
                    )
                    self.connect((self, port), (paths, n))
                    self.connect((paths, n), fading, (total, port))
            noise = analog.noise_source_c(analog.GR_GAUSSIAN, noise_w[user] ** 0.5, seed_from(rng))
            self.connect(noise, (total, bs_count * antennas))
            self.connect(total, (self, user))


def seed_from(rng):
    return int(rng.integers(1, 2**31))


def sound(matrices, noise_w, rng):
    """Estimates R from pilots. Each BS has a turn, and then all are silent for a turn.

    In its turn each antenna sends once, and then again in reverse order. The mean of the two is
    every antenna's channel at one instant, or else the Doppler shift would blur the nulls.
    """
    bs_count, user_count, antennas, _ = matrices.shape
    turn = np.hstack([np.eye(antennas), np.eye(antennas)[::-1]])
    schedule = np.kron(np.eye(bs_count, bs_count + 1), turn)
    slots = schedule.shape[1]
    rounds = SOUNDING_SAMPLES // slots
    graph, air = gr.top_block(), Air(matrices, noise_w, rng)
    for port, pilots in enumerate(np.sqrt(PILOT_POWER_W) * schedule):
        graph.connect(blocks.vector_source_c(pilots.tolist(), True), (air, port))
    sinks = [blocks.vector_sink_c() for _ in range(user_count)]
    for user, sink in enumerate(sinks):
        graph.connect((air, user), blocks.head(gr.sizeof_gr_complex, rounds * slots), sink)
    graph.run()
    received = np.array([sink.data() for sink in sinks]).reshape(
        user_count, rounds, -1, 2 * antennas
    )
    heard = received.conj() @ turn.T / 2
    estimates = np.einsum("urmi,urmj->umij", heard[:, :, :-1], heard[:, :, :-1].conj()) / rounds
    floor_w = np.mean(np.abs(heard[:, :, -1]) ** 2, axis=(1, 2))
    values, vectors = np.linalg.eigh(estimates)
    values = (values - floor_w[:, None, None]).clip(0) / PILOT_POWER_W
    return vectors * values[..., None, :] @ vectors.conj().swapaxes(-1, -2)


class Downlink(gr.top_block):
    def __init__(self, setup, rng):
        super().__init__("Cellbeam downlink")
        air = Air(setup["R"], setup["noise_w"], rng)
        antennas = setup["R"].shape[-1]
        # GNU Radio holds no reference to a block that is written in Python.
        self.beamformers, self.meters = [], []
        self.readings = [[] for _ in setup["serving_bs"]]
        self._has_read = threading.Condition()
        for bs, address in enumerate(setup["bs_sockets"].tolist()):
            users = np.flatnonzero(setup["serving_bs"] == bs).tolist()
            self.beamformers.append(beamformer := Beamformer(address, users, antennas, PERIOD))
            for n in range(antennas):
                self.connect((beamformer, n), (air, bs * antennas + n))
            for place, user in enumerate(users):
                symbols = blocks.vector_source_c(
                    (1j ** rng.integers(4, size=65_521)).tolist(), True
                )
                # Before the Beamformer, so that old beams do not queue up behind it.
                throttle = blocks.throttle(gr.sizeof_gr_complex, SAMPLE_RATE_HZ)
                throttle.set_max_noutput_items(PERIOD)
                self.connect(symbols, throttle, (beamformer, place))
                address = str(setup["user_sockets"][user])
                log = partial(self._log, user, beamformer, place)
                self.meters.append(meter := Meter(address, user, PERIOD, on_reading=log))
                self.connect((air, user), (meter, 0))
                self.connect((beamformer, antennas + place), (meter, 1))

    def _log(self, user, beamformer, place, signal_w, rest_w):
        with self._has_read:
            self.readings[user].append((signal_w, rest_w, *beamformer.weights[:, place]))
            self._has_read.notify()

    def measure(self, count):
        """Each user's SINR over its next `count` readings, and its weights `[U, count, N]`."""
        with self._has_read:
            for readings in self.readings:
                readings.clear()
            if not self._has_read.wait_for(lambda: min(map(len, self.readings)) >= count, 120):
                raise TimeoutError("some user is not being served")
            kept = np.array([readings[:count] for readings in self.readings])
        signal_w, rest_w = kept[..., :2].real.sum(axis=1).T
        return 10 * np.log10(signal_w / rest_w), kept[..., 2:]


def main(setup_path, out_path):
    setup = dict(np.load(setup_path))
    rng = np.random.default_rng(int(setup["seed"]))
    for user, estimates in enumerate(sound(setup["sounded_R"], setup["noise_w"], rng)):
        node = RadioSocket(str(setup["user_sockets"][user]), timeout_s=60)
        if not node.ask(type="channels", user=user, matrices=estimates.astype("<c16").tobytes()):
            sys.exit(2)
    graph = Downlink(setup, rng)
    graph.start()
    try:
        sys.stdin.read()
        sinr_db, weights = graph.measure(FINAL_READINGS)
    finally:
        graph.stop()
        graph.wait()
    np.savez(out_path, sinr_db=sinr_db, weights=weights)


if __name__ == "__main__":
    main(*sys.argv[1:])
