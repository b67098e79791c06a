"""Symbols through fading channels, as the radio of a network of the stock commands.

    python examples/waveforms.py [SCENARIO]

This program is the air and the receivers. It speaks to the nodes only over their radio sockets,
and all that it tells them comes from received samples. The monitor is blind.
"""

import json
import subprocess
import sys
import tempfile
import tomllib
from contextlib import ExitStack
from pathlib import Path

import msgpack
import numpy as np
import zmq

import cellbeam

BIN = Path(sys.executable).parent
SYMBOLS = 16  # for which a fading channel stays the same
PILOT_BLOCKS, MEASURED_BLOCKS, FINAL_BLOCKS = 2000, 200, 20_000
PILOT_POWER_W = 0.01
MOST_ERROR_DB = 0.5


class Air:
    """Rayleigh fading, drawn anew for each block. Only this class knows the true channels."""

    def __init__(self, problem):
        values, vectors = np.linalg.eigh(problem.R)
        self._roots = vectors * np.sqrt(values.clip(0))[..., None, :]
        self._noise_w, self.rng = problem.noise_w, np.random.default_rng(0)

    def receive(self, user, signals):
        """From `[M, blocks, N, symbols]` on the antennas to `[blocks, symbols]` at this user."""
        channels = self._gaussian(signals.shape[:3]) @ self._roots[:, user].swapaxes(1, 2)
        received = (channels.conj()[:, :, None, :] @ signals).sum(axis=0)[:, 0]
        return received + np.sqrt(self._noise_w[user]) * self._gaussian(received.shape)

    def _gaussian(self, shape):
        return self.rng.normal(0, np.sqrt(0.5), (*shape, 2)).view(complex)[..., 0]


def estimate_matrices(air, user, bs_count, antennas):
    """Each antenna of each BS sends a pilot in turn, and then all are silent for a while."""
    slots = bs_count * antennas
    pilots = np.sqrt(PILOT_POWER_W) * np.eye(slots, slots + SYMBOLS).reshape(
        bs_count, 1, antennas, -1
    )
    received = air.receive(
        user, np.broadcast_to(pilots, (bs_count, PILOT_BLOCKS, *pilots.shape[2:]))
    )
    channels = received[:, :slots].conj().reshape(-1, bs_count, antennas)
    matrices = np.einsum("bmi,bmj->mij", channels, channels.conj()) / PILOT_BLOCKS
    noise_w = np.mean(np.abs(received[:, slots:]) ** 2)
    values, vectors = np.linalg.eigh((matrices - noise_w * np.eye(antennas)) / PILOT_POWER_W)
    return vectors * values.clip(0)[:, None, :] @ vectors.conj().swapaxes(1, 2)


def transmit(air, stations, blocks):
    """QPSK on every beam. Yields each user, its BS, and its signal and all the rest in watts."""
    signals, sent = [], []
    for station in stations:
        beams = np.frombuffer(station["beams"], "<c16").reshape(-1, station["antennas"])
        symbols = 1j ** air.rng.integers(4, size=(blocks, len(beams), SYMBOLS))
        signals.append(beams.T * np.sqrt(station["power_w"]) @ symbols)
        sent += [(user, station, symbols[:, k]) for k, user in enumerate(station["users"])]
    for user, station, symbols in sent:
        received = air.receive(user, np.array(signals))
        # The receiver knows its own symbols. What they do not explain is interference and noise.
        amplitudes = (received * symbols.conj()).mean(axis=1, keepdims=True)
        rest_w = np.mean(np.abs(received - amplitudes * symbols) ** 2) * SYMBOLS / (SYMBOLS - 1)
        yield user, station, np.mean(np.abs(amplitudes) ** 2) - rest_w / SYMBOLS, rest_w


def ask(socket, **request):
    socket.send(msgpack.packb(request))
    answer = msgpack.unpackb(socket.recv())
    if "error" in answer:
        sys.exit(answer["error"])
    return answer


def start(stack, *command, **options):
    process = stack.enter_context(subprocess.Popen([BIN / command[0], *command[1:]], **options))
    stack.callback(process.terminate)
    return process


def start_nodes(stack, folder):
    """Returns the socket of each BS, and of each user."""
    context, stations, users = zmq.Context(), {}, {}
    stack.callback(context.destroy, linger=0)
    for path in [*folder.glob("bs*/node.toml"), *folder.glob("users*/node.toml")]:
        node = tomllib.loads(text := path.read_text())
        path.write_text(text + '\n[radio]\nsocket = "ipc://radio.sock"\n')
        start(
            stack, "bsnode" if node["role"] == "bs" else "usernode", path, stderr=subprocess.DEVNULL
        )
        socket = context.socket(zmq.REQ)
        socket.rcvtimeo = 60_000
        socket.connect(f"ipc://{path.parent}/radio.sock")
        if node["role"] == "bs":
            stations[int(node["name"][2:])] = socket
        users |= dict.fromkeys(node.get("users", ()), socket)
    return [stations[bs] for bs in sorted(stations)], users


def main(scenario="pair", base_port="7400"):
    problem = cellbeam.load(scenario)
    air = Air(problem)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        deploy = ["deploy", scenario, "--blind", "--out", folder, "--base-port", base_port]
        subprocess.run([BIN / "cellbeam", *deploy], check=True, stdout=subprocess.DEVNULL)
        stations, users = start_nodes(stack, folder)
        for user, socket in users.items():
            matrices = estimate_matrices(air, user, problem.bs_count, problem.antenna_count)
            ask(socket, type="channels", user=user, matrices=matrices.astype("<c16").tobytes())
        watch = ["monitor", folder / "monitor/node.toml", "--until-optimal", "--no-dashboard"]
        result = folder / "result.json"
        flags = ["--timeout", "120", "--out", result]
        monitor = start(stack, "cellbeam", *watch, *flags, stdout=subprocess.DEVNULL)
        while monitor.poll() is None:
            on_air = [ask(socket, type="beams") for socket in stations]
            for user, station, signal_w, rest_w in transmit(air, on_air, MEASURED_BLOCKS):
                if signal_w > 0:
                    gain = signal_w / station["power_w"][station["users"].index(user)]
                    measured = {
                        "gain": gain,
                        "interference_w": rest_w,
                        "revision": station["revision"],
                    }
                    ask(users[user], type="measurement", user=user, **measured)
        verdict = json.loads(result.read_text())
        final = transmit(air, [ask(socket, type="beams") for socket in stations], FINAL_BLOCKS)
        sinr_db = {user: 10 * np.log10(signal_w / rest_w) for user, _, signal_w, rest_w in final}
    errors_db = [
        sinr_db.get(user, -np.inf) - problem.sinr_target_db[user] for user in sorted(users)
    ]
    extra_db = 10 * np.log10(verdict["total_power_w"] / cellbeam.solve(problem).total_power_w)
    print(f"{verdict['status']} on the {verdict['certified_on'].replace('_', ' ')}")
    print(f"power over the true optimum: {extra_db:+.2f} dB")
    print("SINR from samples, over its target (dB):", *(f"{db:+.2f}" for db in errors_db))
    return 0 if monitor.returncode == 0 and np.abs(errors_db).max() <= MOST_ERROR_DB else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
