"""Starts a base station in a container, with the impairment that the environment asks for."""

import argparse
import json
import os
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from cellbeam.errors import InputError
from protocol.runtime.command import use_one_blas_thread


def main() -> None:
    parser = argparse.ArgumentParser(allow_abbrev=False, epilog="Other flags go to bsnode.")
    parser.add_argument("node_file", type=Path)
    parser.add_argument("--shape", metavar="HOST", help="this node's name on the backhaul")
    options, bsnode_options = parser.parse_known_args()
    use_one_blas_thread()
    node_file = options.node_file
    try:
        if any(value for name, value in os.environ.items() if name.startswith("BACKHAUL_")):
            node_file = _impair(node_file, options.shape)
    except InputError as error:
        print(f"bsnode: {error}", file=sys.stderr)
        sys.exit(2)
    # Without new privileges, the node cannot use tc's file capability in its turn.
    command = ["setpriv", "--no-new-privs", sys.executable, "-m", "bsnode", str(node_file)]
    os.execvp(command[0], command + bsnode_options)


def _impair(node_file: Path, backhaul_host: str | None) -> Path:
    """Returns the file to run. The imports are here so that an unimpaired start stays quick."""
    import tomli_w

    from cellbeam.files.validation import validate
    from cellbeam.scenarios.settings import Settings
    from protocol.node import Notice
    from protocol.runtime.config import read_node_file
    from protocol.runtime.logs import Log
    from testbed.containers.netem import Impairment, impairment_from

    impairment = impairment_from(os.environ)
    if impairment == Impairment():
        return node_file
    file = read_node_file(node_file, "bs")
    log = Log(file.name)
    try:
        interface = _shape(backhaul_host, impairment.tc_arguments)
    except _NoNetemError as error:
        text = f"{error}; using the protocol's own impairment on the backhaul: {impairment}"
        log(Notice("warning", "impaired", text))
    else:
        log(Notice("info", "impaired", f"tc-netem is on the backhaul ({interface}): {impairment}"))
        return node_file
    values = file.model_dump(mode="json", exclude_none=True)
    values["settings"] = file.settings.for_file() | impairment.added_to(file.settings)
    validate(Settings, values["settings"], "BACKHAUL_* added to the scenario's own")
    if file.secret_key_file is not None:
        values["secret_key_file"] = str(node_file.absolute().parent / file.secret_key_file)
    copy = Path(tempfile.mkdtemp()) / node_file.name
    copy.write_text(tomli_w.dumps(values), encoding="utf-8")
    return copy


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
