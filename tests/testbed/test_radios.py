"""Real radios: in the caller's program, in a class that `node.toml` names, and behind a socket."""

import asyncio
import re
import subprocess
import sys
import tomllib
from contextlib import AsyncExitStack, contextmanager

import msgpack
import numpy as np
import pytest
import tomli_w
import zmq
from zmq.utils import z85

from bsnode.api import open_station
from cellbeam import InputError, load, solve
from protocol.runtime.config import read_node_file
from protocol.transport.sockets import public_key
from tests.helpers.commands import assert_optimum, cellbeam, strict_json, wait_until
from tests.helpers.deployed import Deployed, free_base_port
from tests.helpers.reference import ROOT
from usernode.api import open_users

PAIR = load("pair")
PAGE = (ROOT / "docs" / "radios.md").read_text(encoding="utf-8")


@pytest.fixture
def nodes(tmp_path):
    """A blind deployment in which no node has a channel file."""
    done = cellbeam(
        "deploy", "pair", "--blind", "--out", tmp_path, "--base-port", free_base_port(3)
    )
    assert done.returncode == 0, done.stderr
    with Deployed(tmp_path) as deployed:
        for bs in (0, 1):
            (tmp_path / f"users{bs}" / "channels.npz").unlink()
            asked = {"serving_bs": bs, "sinr_target_db": [-10, -10], "noise_w": 1e-12}
            edit(deployed, f"users{bs}", channels=None, **asked)
        yield deployed


def edit(nodes, name, **changes):
    values = tomllib.loads(nodes.path(name).read_text()) | changes
    kept = {key: value for key, value in values.items() if value is not None}
    nodes.path(name).write_text(tomli_w.dumps(kept))


def measurements(on_air):
    for bs, sent in enumerate(on_air):
        for user, beam, power_w in zip(sent.users, sent.beams, sent.power_w, strict=True):
            gain = np.vdot(beam, PAIR.R[bs, user] @ beam).real
            total_w = sum(
                np.einsum("k,ki,ij,kj", each.power_w, each.beams.conj(), link, each.beams).real
                for each, link in zip(on_air, PAIR.R[:, user], strict=True)
            )
            rest_w = total_w - power_w * gain + PAIR.noise_w[user]
            yield user, {"gain": gain, "interference_w": rest_w, "revision": sent.revision}


def in_thread(nodes, name, *flags):
    return asyncio.ensure_future(asyncio.to_thread(nodes.run, name, *flags))


@pytest.mark.asyncio
async def test_a_program_runs_every_node_and_is_their_radio(nodes):
    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        stations = [await enter(open_station(nodes.path(f"bs{bs}"))) for bs in (0, 1)]
        hosts = [await enter(open_users(str(nodes.path(f"users{bs}")))) for bs in (0, 1)]
        first = await stations[0].next_beams()
        assert first.users == ()
        for user in range(4):
            hosts[user // 2].set_channels(user, PAIR.R[:, user])
        async for beams in stations[0]:
            if beams.users == (0, 1):
                break
        flags = "--until-optimal", "--json", "--no-dashboard", "--timeout"
        monitor = in_thread(nodes, "monitor", *flags, 60)
        while not monitor.done():
            for user, measured in measurements([station.beams for station in stations]):
                hosts[user // 2].add_measurement(user, **measured)
            await asyncio.wait([monitor], timeout=0.01)
        assert_optimum(PAIR, strict_json(monitor.result().stdout), solve(PAIR).total_power_w)

        # The radio now falls silent.
        check = [sys.executable, "-m", "usernode", nodes.path("users0"), "--health"]
        await asyncio.to_thread(
            wait_until,
            lambda: b"no measurement" in subprocess.run(check, capture_output=True).stdout,
        )
        report = strict_json((await in_thread(nodes, "monitor", *flags, 2)).stdout)
        assert report["status"] == "not_converged"
        assert "no fresh measurement" in report["reason"]
    with pytest.raises(RuntimeError, match="bs0 has been stopped"):
        await stations[0].next_beams()


@pytest.mark.asyncio
async def test_bad_input_is_refused_with_its_cause(nodes):
    async with open_users(nodes.path("users0")) as users:
        users.set_channels(0, PAIR.R[:, 0])
        for user, matrices, cause in [
            (2, PAIR.R[:, 2], r"user 2 is not one of users0's: \[0, 1\]"),
            (1, PAIR.R[0, 1], r"shape \[4, 4\]; it must be \[2, 4, 4\]"),
            (1, PAIR.R[:, 1, :2, :2], r"it must be \[2, 4, 4\]"),
            (1, PAIR.R[:, 1] * [[[1]], [[-1]]], "from bs1 is not"),
            (1, PAIR.R[:, 1] * np.nan, "from bs0 contains NaN"),
            (1, 0 * PAIR.R[:, 1], "hears no BS"),
            (1, "text", "array of numbers"),
        ]:
            with pytest.raises(InputError, match=cause):
                users.set_channels(user, matrices)
        for gain in (-90.0, 0, np.nan, np.inf, "1", 1j, None):
            with pytest.raises(InputError, match=r"gain is .* not in decibels"):
                users.add_measurement(0, gain=gain, interference_w=1e-12)


def test_the_manuals_classes_run_under_the_stock_commands(nodes):
    code = re.search(r"```python\n(# lab\.py.*?)```", PAGE, re.DOTALL)[1]
    (nodes.folder / "bs0" / "lab.py").write_text(code)
    edit(
        nodes,
        "bs0",
        **tomllib.loads(re.search(r"```toml\n(\[radio\]\nclass.*?)```", PAGE, re.S)[1]),
    )
    process = subprocess.Popen(nodes._command("bs0"), stdout=subprocess.PIPE, text=True)
    with process:
        nodes.processes["bs0"] = process
        assert process.stdout.readline().startswith("rack 3: revision")
        process.terminate()
        assert process.wait() == 0


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("class Radio:\n async def run(self, node):\n  1 / 0", r"failed at .*lab.py, line 3: Zero"),
        (
            "class Radio:\n async def run(self, node):\n  node.set_channels(7, [])",
            r"failed at .*lab.py, line 3: InputError: user 7",
        ),
        ("import absent", r"could not be loaded at .*lab.py, line 1: ModuleNotFound"),
        ("def (", r"could not be loaded: SyntaxError: .*lab.py, line 1"),
        ("", "could not be loaded: AttributeError"),
        ("class Radio:\n def run(self, node): pass", "has no `async def run"),
    ],
)
def test_an_exception_in_a_class_gives_one_line(nodes, code, cause):
    (nodes.folder / "users0" / "lab.py").write_text(code)
    edit(nodes, "users0", radio={"class_name": "lab:Radio"})
    done = nodes.run("users0")
    assert done.returncode == 2 and "Traceback" not in done.stderr
    assert re.search(f"lab:Radio {cause}", done.stderr.splitlines()[-1])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"radio": {}}, "either class_name or socket"),
        ({"radio": {"socket": "tcp://0.0.0.0:7500"}}, "beyond loopback"),
        ({"radio": {"socket": "127.0.0.1:7500"}}, "ipc://PATH or tcp://"),
        ({"radio": {"class_name": "lab.Radio"}}, "module:Class"),
        ({"noise_w": None}, "channels: missing"),
        ({"channels": "channels.npz"}, "serving_bs: only for"),
    ],
)
def test_a_bad_table_is_refused(nodes, changes, cause):
    edit(nodes, "users0", **changes)
    with pytest.raises(InputError, match=cause):
        read_node_file(nodes.path("users0"), "users")


@contextmanager
def caller(address, kind=zmq.REQ, **options):
    with zmq.Context() as context, context.socket(kind) as socket:
        for key, value in ({"linger": 0, "rcvtimeo": 60_000} | options).items():
            setattr(socket, key, value)
        socket.connect(address)
        yield socket


def ask(socket, request):
    socket.send(request if isinstance(request, bytes) else msgpack.packb(request))
    return msgpack.unpackb(socket.recv())


def test_the_sockets_answer_while_another_reader_never_reads(nodes):
    for name in ("bs0", "users0"):
        edit(nodes, name, radio={"socket": "ipc://radio.sock"})
        nodes.start(name)
    bs0, users0 = (f"ipc://{nodes.folder}/{name}/radio.sock" for name in ("bs0", "users0"))
    with caller(bs0) as station, caller(users0) as users, caller(bs0, zmq.DEALER, rcvhwm=1) as deaf:
        empty = ask(station, {"type": "beams"})
        for count in range(3000):
            deaf.send(msgpack.packb({"type": "beams", "after": empty["revision"] + count % 2}))
        matrices = PAIR.R[:, 0].astype("<c16").tobytes()
        for request, cause in [
            (b"\xc1", "one MessagePack map"),
            ({"type": "beams"}, 'must be "channels" or'),
            ({"type": "channels", "user": 0, "matrices": matrices[1:]}, "2 × N × N"),
            ({"type": "channels", "user": 0, "matrices": matrices, "version": 2}, "speaks 1"),
            ({"type": "measurement", "user": 0, "gain": 1.0}, "interference_w"),
        ]:
            assert cause in ask(users, request)["error"]
        assert ask(users, {"type": "channels", "user": 0, "matrices": matrices})["serving_bs"] == 0
        newer = wait_until(
            lambda: ask(station, {"type": "beams", "after": empty["revision"]}).get("beams")
        )
    best = np.linalg.eigh(PAIR.R[0, 0])[1][:, -1]
    assert abs(np.vdot(np.frombuffer(newer, "<c16"), best)) == pytest.approx(1)
    wait_until(
        lambda: "unhealthy: its radio has given no" in nodes.run("users0", "--health").stdout
    )
    assert nodes.run("users0", "--health").returncode == 1
    assert "already in use" in nodes.run("users0").stderr


def test_a_socket_with_keys_takes_only_its_radio(nodes):
    address, own, other = f"tcp://127.0.0.1:{free_base_port(1)}", bytes(range(32)), bytes([7] * 32)
    edit(nodes, "bs0", radio={"socket": address, "public_key": public_key(own).hex()})
    nodes.start("bs0")
    server = public_key(bytes.fromhex((nodes.folder / "bs0" / "secret.key").read_text()))

    def keys(secret):
        pairs = {"secretkey": secret, "publickey": public_key(secret), "serverkey": server}
        return {f"curve_{name}": z85.encode(key) for name, key in pairs.items()}

    with caller(address, **keys(own)) as radio:
        assert ask(radio, {"type": "beams"})["antennas"] == 4
    for options in (keys(other), {}):
        with caller(address, rcvtimeo=500, **options) as stranger, pytest.raises(zmq.Again):
            ask(stranger, {"type": "beams"})


def test_the_manuals_bytes_are_what_it_says():
    examples = re.findall(r"```json\n(.*?)```\s*```hex\n(.*?)```", PAGE, re.DOTALL)
    assert len(examples) == 3
    for text, data in examples:
        decoded = msgpack.unpackb(bytes.fromhex(data))
        for key in {"beams", "matrices"} & decoded.keys():
            decoded[key] = np.frombuffer(decoded[key], "<f8").tolist()
        assert decoded == strict_json(text)


def test_the_waveform_example():
    command = [sys.executable, ROOT / "examples" / "waveforms.py", "pair", str(free_base_port(3))]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stdout + done.stderr
    errors_db = [float(word) for word in done.stdout.rpartition(":")[2].split()]
    assert len(errors_db) == 4 and np.abs(errors_db).max() <= 0.5
