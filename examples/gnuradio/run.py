"""A network of the stock commands, whose radios and air are a GNU Radio flowgraph.

This file runs in Cellbeam's Python, and `flowgraph.py` in GNU Radio's. The monitor is blind.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import tomllib
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import ExitStack
from pathlib import Path

import numpy as np

import cellbeam

BIN, HERE = Path(sys.executable).parent, Path(__file__).parent
LOSS_DB = 3.0  # comes after the sounding, so only the Meters can tell the nodes of it
MOST_ERROR_DB = 0.5


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario", nargs="?", default=str(HERE / "network.toml"))
    parser.add_argument("--python", default="/usr/bin/python3", help="the one that has GNU Radio")
    parser.add_argument("--seed", type=int, default=0, help="of the symbols, fading and noise")
    parser.add_argument("--base-port", default="7400")
    arguments = parser.parse_args()
    if arguments.seed < 0:
        parser.error("--seed: must not be negative")
    try:
        imports = [arguments.python, "-c", "import gnuradio.channels, msgpack, zmq"]
        subprocess.run(imports, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        parser.error(f"--python: {arguments.python} cannot import gnuradio, msgpack and zmq")
    try:
        arguments.problem = cellbeam.load(arguments.scenario)
    except cellbeam.InputError as error:
        parser.error(str(error))
    if len(set(arguments.problem.serving_bs)) < arguments.problem.bs_count:
        parser.error(f"{arguments.scenario}: the flowgraph needs a user at every BS")
    if len(set(arguments.problem.bs_antennas)) > 1:
        parser.error(f"{arguments.scenario}: the flowgraph needs as many antennas at every BS")
    if cellbeam.solve(arguments.problem).status != "optimal":
        parser.error(f"{arguments.scenario}: its targets cannot be met")
    return arguments


def start(stack, *command, **options):
    process = stack.enter_context(subprocess.Popen(command, **options))
    stack.callback(process.terminate)
    return process


def start_nodes(stack, folder):
    """Returns the address of each BS's radio socket, and of each user's."""
    stations, users = {}, {}
    for path in [*folder.glob("bs*/node.toml"), *folder.glob("users*/node.toml")]:
        node = tomllib.loads(path.read_text())
        address = "ipc://" + str(path.parent / node["radio"]["socket"].removeprefix("ipc://"))
        command = "bsnode" if node["role"] == "bs" else "usernode"
        start(stack, BIN / command, path, stderr=subprocess.DEVNULL)
        if node["role"] == "bs":
            stations[int(node["name"][2:])] = address
        users |= dict.fromkeys(node.get("users", ()), address)
    return [[found[number] for number in sorted(found)] for found in (stations, users)]


def run_network(arguments, air, folder):
    """Returns the monitor's verdict, and what the flowgraph measured after it."""
    deploy = ["deploy", arguments.scenario, "--radio", "socket", "--out", folder]
    deploy += ["--base-port", arguments.base_port]
    subprocess.run([BIN / "cellbeam", *deploy], check=True, stdout=subprocess.DEVNULL)
    setup, verdict, final = (folder / name for name in ("air.npz", "verdict.json", "final.npz"))
    with ThreadPoolExecutor(2) as waiters, ExitStack() as stack:
        bs_sockets, user_sockets = start_nodes(stack, folder)
        np.savez(setup, bs_sockets=bs_sockets, user_sockets=user_sockets, **air)
        flowgraph = start(
            stack, arguments.python, HERE / "flowgraph.py", setup, final, stdin=subprocess.PIPE
        )
        watch = ["monitor", folder / "monitor/node.toml", "--until-optimal", "--no-dashboard"]
        watch += ["--timeout", "120", "--out", verdict]
        monitor = start(stack, BIN / "cellbeam", *watch, stdout=subprocess.DEVNULL)
        wait([waiters.submit(each.wait) for each in (flowgraph, monitor)], None, FIRST_COMPLETED)
        if monitor.poll():
            sys.exit(f"the monitor ended with exit {monitor.returncode}")
        flowgraph.stdin.close()
        if flowgraph.wait():
            sys.exit(f"the flowgraph ended with exit {flowgraph.returncode}")
    return json.loads(verdict.read_text()), dict(np.load(final))


def true_sinr_db(problem, weights):
    """From the weights `[U, readings, N]` that were on air."""
    sent = np.einsum("kti,ktj->kij", weights.conj(), weights) / weights.shape[1]
    heard_w = np.einsum("kij,kuij->ku", sent, problem.R[problem.serving_bs])
    signal_w = heard_w.real.diagonal()
    return 10 * np.log10(signal_w / (heard_w.real.sum(axis=0) - signal_w + problem.noise_w))


def main():
    arguments = parse_arguments()
    sounded = arguments.problem
    problem = cellbeam.Problem(
        sounded.R * 10 ** (-LOSS_DB / 10),
        serving_bs=sounded.serving_bs,
        sinr_target_db=sounded.sinr_target_db,
        noise_w=sounded.noise_w,
        max_power_w=sounded.max_power_w,
    )
    air = {"R": problem.R, "sounded_R": sounded.R, "noise_w": problem.noise_w}
    air |= {"serving_bs": problem.serving_bs, "seed": arguments.seed}
    with tempfile.TemporaryDirectory() as folder:
        verdict, final = run_network(arguments, air, Path(folder))
    power_w = np.sum(np.abs(final["weights"]) ** 2, axis=(0, 2)).mean()
    extra_db = 10 * np.log10(power_w / cellbeam.solve(problem).total_power_w)
    true_db = true_sinr_db(problem, final["weights"]) - problem.sinr_target_db
    errors_db = final["sinr_db"] - problem.sinr_target_db
    print(f"verdict: {verdict['status']}")
    print(f"power over the true optimum (dB): {extra_db:+.2f}")
    print("SINR on the true matrices, over its target (dB):", *(f"{db:+.2f}" for db in true_db))
    print("SINR from samples, over its target (dB):", *(f"{db:+.2f}" for db in errors_db))
    return 0 if np.abs(errors_db).max() <= MOST_ERROR_DB else 1


if __name__ == "__main__":
    sys.exit(main())
