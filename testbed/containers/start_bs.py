"""Starts a base station in a container, with the impairment that the environment asks for."""

import argparse
import json
import os
import socket
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from cellbeam.errors import InputError
from protocol.runtime.command import hold_hang_ups, use_one_blas_thread


def main() -> None:
    parser = argparse.ArgumentParser(allow_abbrev=False, epilog="Other flags go to bsnode.")
    parser.add_argument("node_file", type=Path)
    parser.add_argument("--shape", metavar="HOST", help="this node's name on the backhaul")
    options, bsnode_options = parser.parse_known_args()
    use_one_blas_thread()
    node_file = options.node_file
    hold_hang_ups()
    try:
        if any(value for name, value in os.environ.items() if name.startswith("BACKHAUL_")):
            bsnode_options += _impair(node_file, options.shape)
    except InputError as error:
        print(f"bsnode: {error}", file=sys.stderr)
        sys.exit(2)
    # Without new privileges, the node cannot use tc's file capability in its turn.
    command = ["setpriv", "--no-new-privs", sys.executable, "-m", "bsnode", str(node_file)]
    os.execvp(command[0], command + bsnode_options)


def _impair(node_file: Path, backhaul_host: str | None) -> list[str]:
    """Returns flags for bsnode. The imports are here so that an unimpaired start stays quick."""
    from cellbeam.files.validation import validate
    from cellbeam.scenarios.settings import Settings
    from protocol.node import Notice
    from protocol.runtime.config import read_node_file
    from protocol.runtime.logs import Log
    from testbed.containers.netem import Impairment, impairment_from

    impairment = impairment_from(os.environ)
    if impairment == Impairment():
        return []
    file = read_node_file(node_file, "bs")
    log = Log(file.name)
    try:
        interface = _shape(backhaul_host, impairment.tc_arguments)
    except _NoNetemError as error:
        text = f"{error}; using the protocol's own impairment on the backhaul: {impairment}"
        log(Notice("warning", "impaired", text))
    else:
        log(Notice("info", "impaired", f"tc-netem is on the backhaul ({interface}): {impairment}"))
        return []
    values = impairment.added_to(file.settings)
    validate(Settings, values, "BACKHAUL_* added to the scenario's own")
    return [f"--impair={json.dumps({'every_link': values})}"]


class _NoNetemError(Exception):
    pass


def _shape(host: str | None, tc_arguments: Callable[[str], list[str]]) -> str:
    """Finds the interface by its address, since Docker numbers interfaces in no fixed order."""
    if host is None:
        raise _NoNetemError("this deployment does not use tc-netem")
    try:
        interfaces = json.loads(_run("ip", "-json", "address", "show", "to", _address(host)))
        names: list[str] = [entry["ifname"] for entry in interfaces if "ifname" in entry]
        if not names:
            raise _NoNetemError(f"tc-netem cannot be used: no interface has the address of {host}")
        _run("tc", *tc_arguments(names[0]))
    except OSError as error:
        raise _NoNetemError(f"tc-netem cannot be used: {error}") from None
    except subprocess.CalledProcessError as error:
        cause = " ".join(error.stderr.split())
        if "qdisc kind is unknown" in cause or "qdisc not found" in cause:
            raise _NoNetemError("this kernel has no netem (sch_netem)") from None
        raise _NoNetemError(f"tc-netem cannot be used: {error.cmd[0]} says {cause}") from None
    return names[0]


def _address(host: str) -> str:
    try:
        return socket.gethostbyname(host)
    except OSError:
        raise OSError(f"the name {host} does not resolve") from None


def _run(*command: str) -> str:
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


if __name__ == "__main__":
    main()
