"""What real processes cost: beside the simulator, when settled, and in a large network."""

import argparse
import json
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator

import psutil

from benchmarks.deployed import MIB, deployed
from benchmarks.targets import Verdict, conclude, require
from cellbeam import load, solve
from cellbeam.loading import load_scenario
from tests.helpers.commands import assert_optimum, cellbeam_json, column, command, sinr_db


def against_simulate(options: argparse.Namespace) -> Iterator[Verdict]:
    """`elapsed_s` of each. In `run`, early nodes begin their work before the last one is up."""
    problem, medians_s = load(options.network), {}
    for mode in ("simulate", "run"):
        times_s = []
        for _ in range(options.repeats if mode == "run" else 1):
            report = cellbeam_json(mode, options.network, "--delay-ms", 20)
            assert_optimum(problem, report, solve(problem).total_power_w)
            times_s.append(report["elapsed_s"])
        medians_s[mode] = statistics.median(times_s)
        print(f"  {mode}: {' '.join(f'{time_s:.3f}' for time_s in sorted(times_s))} s")
    ratio = medians_s["run"] / medians_s["simulate"]
    yield Verdict("`run` beside `simulate`, 20 ms", f"{ratio:.2f} × as long", "1.5 ×", ratio <= 1.5)


def settled(options: argparse.Namespace) -> Iterator[Verdict]:
    """Deployed nodes, with keys, health records and a monitor attached."""
    with deployed(load_scenario(options.network)) as network:
        nodes = {name: psutil.Process(network.start(name).pid) for name in network.names}
        network.wait_for_log("monitor", "optimal")
        time.sleep(3)  # the nodes refine their values a little beyond the certificate
        before_s = {name: _cpu_s(node) for name, node in nodes.items()}
        time.sleep(options.seconds)
        shares = {n: (_cpu_s(node) - before_s[n]) / options.seconds for n, node in nodes.items()}
        rss_mib = {name: node.memory_info().rss / MIB for name, node in nodes.items()}
    for kind in ("bs", "users", "monitor"):
        share, most_mib = (
            max(value for name, value in figures.items() if name.startswith(kind))
            for figures in (shares, rss_mib)
        )
        measured = f"at most {100 * share:.2f} % of a core and {most_mib:.1f} MiB"
        print(f"  {kind}: {measured}")
        if kind != "monitor":
            is_met = share < 0.01 and most_mib < 70
            yield Verdict(f"A settled `{kind}` node", measured, "1 %, 70 MiB", is_met)


def large(options: argparse.Namespace) -> Iterator[Verdict]:
    """`cellbeam run`, with each SINR worked out again from the printed beams and powers."""
    problem, started_s = load(options.large_network), time.monotonic()
    flags = "--json", "--keep-running", "--timeout", options.timeout_s
    run = command("cellbeam", "run", options.large_network, *flags)
    with subprocess.Popen(run, stdout=subprocess.PIPE, text=True) as launcher:
        try:
            line = launcher.stdout.readline()
            require(bool(line), "`run` gave no result")
            report, wall_s = json.loads(line), time.monotonic() - started_s
            nodes = psutil.Process(launcher.pid).children()
            cpu_s, rss_mib = sum(map(_cpu_s, nodes)), [n.memory_info().rss / MIB for n in nodes]
        finally:
            launcher.terminate()
    worst_db = min(sinr_db(problem, report) - problem.sinr_target_db[column(report, "admitted")])
    print(
        f"  {problem.bs_count} cells, {len(nodes)} processes: {report['status']} after "
        f"{wall_s:.1f} s, {report['elapsed_s']:.1f} s of them with all nodes up\n"
        f"  worst SINR {worst_db:+.5f} dB from its target; {cpu_s:.0f} CPU-seconds in the nodes; "
        f"at most {max(rss_mib):.1f} MiB each"
    )
    is_settled = report["status"] in ("optimal", "feasible") and column(report, "admitted").all()
    is_met = is_settled and 10 ** (worst_db / 10) >= 1 - report["settings"]["tol"]
    what, measured = f"`run {options.large_network}`", f"`{report['status']}` after {wall_s:.0f} s"
    yield Verdict(what, measured, f"every SINR target within {options.timeout_s:g} s", is_met)


def _cpu_s(process: psutil.Process) -> float:
    return sum(process.cpu_times()[:2])


def main() -> Iterator[Verdict]:
    rows = {row.__name__: row for row in (against_simulate, settled, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--row", action="append", choices=rows, help="by default, all")
    parser.add_argument("--network", default="hex7")
    parser.add_argument("--large-network", default="hex61")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=30, help="to watch the settled network")
    parser.add_argument("--timeout-s", type=float, default=300, help="for the large network")
    options = parser.parse_args()
    for name in options.row or rows:
        print(f"{name}:", flush=True)
        yield from rows[name](options)


if __name__ == "__main__":
    sys.exit(conclude(main()))
