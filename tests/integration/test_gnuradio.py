"""The GNU Radio example, under Debian's GNU Radio."""

import json
import os
import subprocess
import sys

import msgpack
import numpy as np
import pytest
import zmq

from tests.helpers.deployed import free_base_port
from tests.helpers.reference import ROOT
from tests.integration.tools import LackingError, run, succeeds

EXAMPLE, PYTHON = ROOT / "examples" / "gnuradio", "/usr/bin/python3"
BEAMS = {
    "revision": 3 * 10**15 + 1,
    "antennas": 2,
    "users": [5, 3],
    "power_w": [0.25, 4.0],
    "beams": np.array([[1, 0], [0.6, 0.8j]], "<c16").tobytes(),
}


@pytest.fixture
def gnuradio():
    if not succeeds(PYTHON, "-c", "import gnuradio.channels, msgpack, zmq"):
        raise LackingError("needs GNU Radio; run scripts/install-testbed-tools")


@pytest.mark.testbed
def test_every_sinr_from_samples_ends_at_its_target(gnuradio):
    printed = run(sys.executable, EXAMPLE / "run.py", "--base-port", free_base_port(3))
    verdict, _, true_db, sampled_db = (line.split(":")[1].split() for line in printed.splitlines())
    assert verdict == ["feasible"]
    errors_db = np.array([true_db, sampled_db], float)
    assert errors_db.shape == (2, 4) and np.abs(errors_db).max() <= 0.5


@pytest.mark.testbed
def test_the_blocks_are_silent_without_good_beams_and_then_go_on(gnuradio):
    with (
        zmq.Context() as context,
        context.socket(zmq.ROUTER) as bs,
        context.socket(zmq.REP) as user,
    ):
        bs.rcvtimeo = user.rcvtimeo = 60_000
        addresses = [
            f"tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"
            for socket in (bs, user)
        ]
        with subprocess.Popen(
            [PYTHON, ROOT / "tests/integration/gnuradio_blocks.py", *addresses],
            env=os.environ | {"PYTHONPATH": str(EXAMPLE)},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        ) as graph:
            for answer in (None, {"error": "busy"}, BEAMS | {"antennas": 4}, BEAMS):
                *envelope, _ = bs.recv_multipart()
                if answer:
                    bs.send_multipart([*envelope, msgpack.packb(answer)])
            measured = msgpack.unpackb(user.recv())
            user.send(msgpack.packb({"serving_bs": 0}))
            printed, complaints = graph.communicate(timeout=60)
    assert json.loads(printed) == pytest.approx([0, 0, 0, 4.25])
    assert all(words in complaints for words in ("no answer", "busy", "4 antennas, not 2"))
    # h = [1, 2j]. The Meter expects random symbols, of which one part in 8 passes for signal.
    signal_w, rest_w = 4.0 * abs(0.6 + 1.6) ** 2, 0.25 * 8 / 7
    assert measured == {
        "type": "measurement",
        "user": 3,
        "revision": BEAMS["revision"],
        "gain": pytest.approx((signal_w - rest_w / 8) / 4.0, rel=1e-5),
        "interference_w": pytest.approx(rest_w, rel=1e-5),
    }


def test_a_python_without_gnuradio_is_named(tmp_path):
    command = [sys.executable, EXAMPLE / "run.py", "--python", tmp_path / "python"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 2
    assert f"{tmp_path / 'python'} cannot import gnuradio" in done.stderr
