"""Sionna RT as the air: three rooftops by the Arc de Triomphe, six users, and one of them walks.

    pip install '.[sionna]'
    python examples/sionna_walk.py

Every node runs inside this program. Matrices and measurements are means over the subcarriers of
the ray-traced frequency response. Each step is traced beforehand, so the walk keeps real time.
"""

import asyncio
import json
import subprocess
import sys
import tempfile
import time
from contextlib import AsyncExitStack
from pathlib import Path

import numpy as np
from sionna import rt

import cellbeam
from bsnode.api import open_station
from usernode.api import open_users

CELLBEAM = Path(sys.executable).parent / "cellbeam"
STATIONS_M = [(-160, 130, 35), (-20, 20, 35), (-150, -70, 35)]
USERS_M = [(-130, 90), (-170, 70), (-75, 45), (-80, 0), (-125, -15), (-165, 5)]
SPEED_MPS, STEP_S, STEPS = 1.4, 0.25, 80  # user 0 walks east
SUBCARRIERS, SPACING_HZ = 128, 150e3
TARGET_DB, NOISE_W, CAP_W = 5.0, 1e-12, 20.0
MEASUREMENT_PERIOD_S, MEASUREMENT_NOISE_DB = 0.01, 0.5


def traced_matrices():
    """Yields `[M, U, N, N]` for each step."""
    scene = rt.load_scene(rt.scene.etoile)
    scene.frequency = 3.5e9
    scene.tx_array = rt.PlanarArray(num_rows=2, num_cols=4, pattern="iso", polarization="V")
    scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    for bs, position_m in enumerate(STATIONS_M):
        scene.add(rt.Transmitter(f"bs{bs}", position=position_m))
    for user, (x_m, y_m) in enumerate(USERS_M):
        scene.add(rt.Receiver(f"user{user}", position=(x_m, y_m, 1.5)))
    solver, frequencies_hz = rt.PathSolver(), rt.subcarrier_frequencies(SUBCARRIERS, SPACING_HZ)
    for step in range(STEPS):
        x_m, y_m = USERS_M[0]
        scene.get("user0").position = (x_m + SPEED_MPS * STEP_S * step, y_m, 1.5)
        paths = solver(scene, max_depth=3, samples_per_src=100_000)
        # [user, 1, BS, antenna, 1, subcarrier]. Sionna's users receive hᵀx, and Cellbeam's hᴴx.
        response = paths.cfr(frequencies_hz, normalize=False, out_type="numpy")
        channels = response[:, 0, :, :, 0].astype(complex).conj()
        yield np.einsum("umif,umjf->muij", channels, channels.conj()) / SUBCARRIERS


def received(matrices, stations):
    """By user: its BS's revision, the watts on its own beam, that beam's gain, and all the rest."""
    on_air = [station.beams for station in stations]
    gains = [
        np.einsum("ki,uij,kj->uk", sent.beams.conj(), links, sent.beams).real
        for sent, links in zip(on_air, matrices, strict=True)
    ]
    total_w = NOISE_W + sum(gain @ sent.power_w for gain, sent in zip(gains, on_air, strict=True))
    return {
        user: (sent.revision, power_w, gain[user, k], total_w[user] - power_w * gain[user, k])
        for gain, sent in zip(gains, on_air, strict=True)
        for k, (user, power_w) in enumerate(zip(sent.users, sent.power_w, strict=True))
    }


async def measure(matrices, stations, nodes, rng):
    """One period of every receiver. Returns each user's true SINR, over its target."""
    errors_db = np.full(len(USERS_M), -np.inf)
    for user, (revision, power_w, gain, rest_w) in received(matrices, stations).items():
        first, second = 10 ** (rng.normal(0, MEASUREMENT_NOISE_DB, 2) / 10)
        nodes[user].add_measurement(
            user, gain=gain * first, interference_w=rest_w * second, revision=revision
        )
        errors_db[user] = 10 * np.log10(power_w * gain / rest_w) - TARGET_DB
    await asyncio.sleep(MEASUREMENT_PERIOD_S)
    return errors_db


async def verdict(folder, *state):
    """Goes on measuring until the blind monitor has one."""
    flags = ["--until-optimal", "--timeout", "60", "--no-dashboard", "--out", folder / "end.json"]
    command = [CELLBEAM, "monitor", folder / "monitor/node.toml", *flags]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as monitor:
        while monitor.poll() is None:
            await measure(*state)
    return json.loads((folder / "end.json").read_text())


async def walk(folder, steps):
    rng, errors_db = np.random.default_rng(0), []
    async with AsyncExitStack() as stack:
        stations, nodes = [], {}
        for path in sorted(folder.glob("bs*/node.toml")):
            stations.append(await stack.enter_async_context(open_station(path)))
        for path in folder.glob("users*/node.toml"):
            node = await stack.enter_async_context(open_users(path))
            nodes |= dict.fromkeys(node.users, node)
        for user, node in nodes.items():
            node.set_channels(user, steps[0][:, user])
        await verdict(folder, steps[0], stations, nodes, rng)
        for matrices in steps:
            nodes[0].set_channels(0, matrices[:, 0])
            ends_s = time.monotonic() + STEP_S
            while time.monotonic() < ends_s:
                errors_db.append(await measure(matrices, stations, nodes, rng))
        return np.array(errors_db), await verdict(folder, steps[-1], stations, nodes, rng)


def main():
    steps = np.array(list(traced_matrices()))
    steps[:, :, 1:] = steps[:1, :, 1:]  # the others stand still
    serving_bs = np.trace(steps[0], axis1=2, axis2=3).real.argmax(axis=0)
    asked = {"sinr_target_db": TARGET_DB, "noise_w": NOISE_W, "max_power_w": CAP_W}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savez(folder / "start.npz", R=steps[0], serving_bs=serving_bs, **asked)
        deploy = [CELLBEAM, "deploy", folder / "start.npz", "--blind", "--out", folder]
        subprocess.run(deploy, check=True, stdout=subprocess.DEVNULL)
        errors_db, end = asyncio.run(walk(folder, steps))
    ends_at = [user["serving_bs"] for user in end["users"]]
    best = cellbeam.solve(cellbeam.Problem(steps[-1], ends_at, **asked))
    print(f"user 0 walked {SPEED_MPS * STEP_S * STEPS:.0f} m: bs{serving_bs[0]} to bs{ends_at[0]}")
    shares = (np.abs(errors_db) <= 0.5).mean(axis=0)
    print("share of the time within 0.5 dB of target:", *(f"{share:.1%}" for share in shares))
    extra_db = 10 * np.log10(end["total_power_w"] / best.total_power_w)
    print(f"at the end: {end['status']}, {extra_db:+.2f} dB over the optimum's power")
    return 0 if end["status"] in ("optimal", "feasible") else 1


if __name__ == "__main__":
    sys.exit(main())
