"""The share of time that users are near their targets while two of them move.

It reads what was on air from the trace of `cellbeam simulate` and of `cellbeam run`, and works
out the SINRs on the true channels.
"""

import base64
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.targets import Verdict, conclude
from cellbeam.loading import load_scenario

SCENARIO = "mobility"
NEAR_DB, GOAL = 0.5, 0.99
SAMPLE_S = 0.001


def transmissions(trace):
    """Each as its scenario time and its frame, in order."""
    records = [json.loads(line) for line in trace.read_text().splitlines()]
    origin_s = np.median(
        [
            record["time_s"] - message["scenario_time_s"]
            for record in records
            for message in record["frame"].get("messages", ())
            if message.get("scenario_time_s", 0) > 0
        ]
    )
    sent = [(r["time_s"] - origin_s, r["frame"]) for r in records if r["to"] == "air"]
    return sorted(sent, key=lambda entry: entry[0])


def sinr_db(problem, on_air):
    signal_w, received_w = np.zeros(problem.user_count), problem.noise_w.copy()
    for bs, frame in on_air.items():
        beams = np.frombuffer(base64.b64decode(frame["beams"]), "<c16")
        beams = beams.reshape(-1, problem.antenna_count)
        each_w = np.einsum("ki,uij,kj->uk", beams.conj(), problem.R[bs], beams).real
        each_w *= frame["power_w"]
        received_w += each_w.sum(axis=1)
        np.maximum.at(signal_w, frame["users"], each_w[frame["users"], range(len(beams))])
    return 10 * np.log10(np.maximum(signal_w, 1e-300) / (received_w - signal_w))


def shares_near_target(timeline, sent):
    """For each user, from the first event to the last."""
    on_air, near, taken = {}, [], 0
    for time_s in np.arange(timeline.events[0].at_s, timeline.end_s, SAMPLE_S):
        while taken < len(sent) and sent[taken][0] <= time_s:
            frame, taken = sent[taken][1], taken + 1
            on_air[int(frame["sender"].removeprefix("bs"))] = frame
        problem = timeline.problem_at(timeline.states(time_s))
        near.append(np.abs(sinr_db(problem, on_air) - problem.sinr_target_db) <= NEAR_DB)
    return np.mean(near, axis=0)


def main():
    timeline = load_scenario(SCENARIO).timeline
    names = timeline.problem.user_names
    print(f"| Within {NEAR_DB} dB | {' | '.join(names)} | Handovers |")
    print("|---" * (len(names) + 2) + "|")
    for command in sys.argv[1:] or ("simulate", "run"):
        with tempfile.TemporaryDirectory() as folder:
            trace = Path(folder, "trace.jsonl")
            arguments = [command, SCENARIO, "--json", "--trace", str(trace)]
            done = subprocess.run(
                [sys.executable, "-m", "testbed", *arguments], capture_output=True, check=True
            )
            shares = shares_near_target(timeline, transmissions(trace))
        last_bs = [user["serving_bs"] for user in json.loads(done.stdout)["users"]]
        handovers = np.sum(last_bs != timeline.problem.serving_bs)
        print(f"| `{command}` | {' | '.join(f'{s:.2%}' for s in shares)} | {handovers} |")
        what, worst = f"`{command}`, the worst user within {NEAR_DB} dB", shares.min()
        yield Verdict(what, f"{worst:.2%}", f"{GOAL:.0%}", worst >= GOAL)


if __name__ == "__main__":
    sys.exit(conclude(main()))
