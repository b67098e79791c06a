"""How a BS in a container takes up `BACKHAUL_*`, with stand-ins for `ip`, `tc` and `setpriv`."""

import os
import subprocess
import sys

import pytest

from cellbeam.errors import InputError
from protocol.wire.orders import Impair
from testbed.containers.netem import Impairment, impairment_from
from tests.integration.test_container_files import deploy

ASKED = {"BACKHAUL_DELAY_MS": "20", "BACKHAUL_LOSS": "0.5"}


@pytest.fixture(scope="module")
def node_file(tmp_path_factory):
    folder = tmp_path_factory.mktemp("nodes")
    deploy("pair", "hosts", folder, "--loss", "0.5")
    return folder / "bs0" / "node.toml"


def start_bs(node_file, folder, tc_script, variables):
    """Returns the arguments that bsnode would get, and the log."""
    scripts = {
        "ip": """[ "$5" = 127.0.0.1 ] && echo '[{}, {"ifname": "eth2"}]'""",
        "tc": tc_script,
        "setpriv": 'shift 4; printf "%s\\n" "$@"',
    }
    for name, script in scripts.items():
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o755)
    done = subprocess.run(
        [sys.executable, "-m", "testbed.containers.start_bs", node_file, "--shape", "127.0.0.1"],
        env=os.environ | variables | {"PATH": str(folder), "TMPDIR": str(folder)},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines(), done.stderr


def test_netem_goes_on_the_interface_with_the_backhaul_address(node_file, tmp_path):
    arguments, log = start_bs(node_file, tmp_path, f'echo "$@" >"{tmp_path}/told"', ASKED)
    told = "qdisc replace dev eth2 root netem limit 100000 delay 20ms 0ms loss 50%\n"
    assert (tmp_path / "told").read_text() == told
    assert "tc-netem is on the backhaul (eth2)" in log
    assert arguments == [str(node_file)]


@pytest.mark.parametrize(
    ("complaint", "said"),
    [
        ("Error: Specified qdisc kind is unknown.", "this kernel has no netem"),
        ("RTNETLINK answers: Operation not permitted", "tc says RTNETLINK answers: Operation not"),
    ],
)
def test_without_netem_the_protocol_impairs_and_says_so(node_file, tmp_path, complaint, said):
    (path, flag), log = start_bs(node_file, tmp_path, f"echo '{complaint}' >&2; exit 2", ASKED)
    assert said in log
    assert "using the protocol's own impairment" in log
    order = Impair.model_validate_json(flag.removeprefix("--impair="))
    assert (path, order.every_link.delay_ms, order.every_link.loss) == (str(node_file), 20, 0.75)


def test_empty_variables_ask_for_nothing(node_file, tmp_path):
    assert start_bs(node_file, tmp_path, "exit 2", dict.fromkeys(ASKED, "")) == (
        [str(node_file)],
        "",
    )


@pytest.mark.parametrize(
    ("variable", "text", "cause"),
    [
        ("BACKHAUL_LOSS", "1%", "must be a plain number, such as 0.01 for 1 %"),
        ("BACKHAUL_LOSS", "5", "must be at most 1"),
        ("BACKHAUL_DELAY_MS", "20ms", "must be a plain number"),
        ("BACKHAUL_DELAY_MS", "0,5", "must be a plain number"),
        ("BACKHAUL_DELAY_MS", "nan", "must be a finite number"),
        ("BACKHAUL_JITTER_MS", "-1", "must be at least 0"),
    ],
)
def test_a_bad_value_is_named(variable, text, cause):
    with pytest.raises(InputError, match=f"^{variable}: {cause}"):
        impairment_from({variable: text})


def test_netem_is_told_plain_decimals():
    impairment = impairment_from({"BACKHAUL_JITTER_MS": " 1e-1\r", "BACKHAUL_LOSS": "1e-7"})
    assert impairment.netem_arguments()[3:] == ["delay", "0ms", "0.1ms", "loss", "0.00001%"]
    assert Impairment(loss=1).netem_arguments()[3:] == ["loss", "100%"]
