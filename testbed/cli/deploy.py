"""`cellbeam deploy`."""

import shlex
from collections.abc import Mapping
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from cellbeam.errors import InputError, printable
from cellbeam.loading import builtin_names, load_scenario
from cellbeam.scenarios.scenario import Scenario
from protocol.peers import OPERATOR, Peer
from protocol.runtime.config import COMMANDS, read_node_file
from testbed.cli import options
from testbed.cli.flag_groups import with_flag_groups
from testbed.containers import compose, swarm
from testbed.deploy.deployment import write_deployment
from testbed.deploy.earlier import ports_of, read_earlier
from testbed.deploy.hosts_file import DEFAULT_BASE_PORT, place_nodes
from testbed.deploy.plan import directory
from testbed.deploy.radios import radio_address


class Target(StrEnum):
    HOSTS = "hosts"
    COMPOSE = "compose"
    SWARM = "swarm"


class Radio(StrEnum):
    EMULATED = "emulated"
    SOCKET = "socket"


@with_flag_groups
def deploy(
    file: options.File,
    out: Annotated[Path, Option(metavar="DIR", help="Gets the deployment's files.")],
    target: Annotated[
        Target, Option(help="A folder for each node, a Compose file, or a Swarm stack.")
    ] = Target.HOSTS,
    base_port: Annotated[
        int | None,
        Option(
            metavar="N",
            min=1,
            max=65535,
            help=f"BS m listens on N + m; then the monitor. By default, {DEFAULT_BASE_PORT}.",
        ),
    ] = None,
    hosts: Annotated[
        Path | None, Option(metavar="HOSTS.toml", help="Places the nodes. By default, loopback.")
    ] = None,
    new_keys: Annotated[
        bool, Option("--new-keys", help="Replace the keys already in DIR.")
    ] = False,
    new_key: Annotated[
        list[str] | None,
        Option(metavar="NODE", help="Replace this node's key. It may be repeated."),
    ] = None,
    no_operator: Annotated[
        bool, Option("--no-operator", help="Make no key for `cellbeam control`.")
    ] = False,
    radio: Annotated[
        Radio, Option(help="With socket, real radios call each node. It implies --blind.")
    ] = Radio.EMULATED,
    *,
    method: options.Method,
    sensing: options.Sensing,
    backhaul: options.Backhaul,
) -> None:
    """Write all that a network needs to run on separate hosts, or in containers."""
    has_radios = radio is Radio.SOCKET
    for flag, is_given in (
        ("--new-key", bool(new_key)),
        ("--no-operator", no_operator),
        ("--radio socket", has_radios),
    ):
        if is_given and target is not Target.HOSTS:
            raise InputError(f"{flag}: it goes with --target hosts, not with {target}")
    for flag, value in (("--hosts", hosts), ("--base-port", base_port)):
        if value is not None and target is not Target.HOSTS:
            raise InputError(
                f"{flag}: not allowed with --target {target}, where Docker places nodes"
            )
    if new_keys and target is Target.COMPOSE:
        raise InputError(
            "--new-keys: Compose makes its keys at first start; "
            "`docker compose down --volumes` discards them"
        )
    scenario = options.load_with_settings(file, **method, **sensing, **backhaul)
    scenario = options.with_settings(scenario, blind=has_radios)
    if target is Target.COMPOSE:
        _for_compose(scenario, file, out)
    elif target is Target.SWARM:
        _for_swarm(scenario, out, new_keys)
    else:
        nodes, ports = directory(scenario.problem), ports_of(read_earlier(out, strict=False))
        paths, kept = write_deployment(
            scenario,
            place_nodes(nodes, base_port, hosts, ports),
            out,
            new_keys=new_keys,
            new_key_for=new_key or (),
            operator=not no_operator,
            radio_sockets=has_radios,
        )
        _list_commands(nodes, paths, kept)
        if has_radios:
            _list_sockets(scenario, nodes, paths)


def _list_commands(nodes: Mapping[str, Peer], paths: Mapping[str, Path], kept: int) -> None:
    print(f"Wrote {len(nodes)} node folders{_keeping(kept)}. Run each on its host, in any order:")
    for name, node in nodes.items():
        print(printable(f"  {COMMANDS[node.role]} {shlex.quote(str(paths[name]))}"))
    if kept:
        print("A node that is running takes up its new folder with the same command and --reload.")
    if OPERATOR in paths:
        path = shlex.quote(str(paths[OPERATOR]))
        print(printable(f"Keep the operator's folder for yourself: cellbeam control {path} status"))


def _list_sockets(scenario: Scenario, nodes: Mapping[str, Peer], paths: Mapping[str, Path]) -> None:
    print("Each radio calls its node, on the same host:")
    for name, node in nodes.items():
        if address := radio_address(read_node_file(paths[name], node.role), paths[name].parent):
            print(printable(f"  {name}: {address}"))
    if any(event.action == "move" for event in scenario.timeline.events):
        print("The scenario's moves are left out, since the radios give the channels.")


def _for_compose(scenario: Scenario, file: str, out: Path) -> None:
    is_builtin = file in builtin_names() and not Path(file).is_file()
    is_as_shipped = is_builtin and scenario.settings == load_scenario(file).settings
    path = compose.write_compose(scenario, file if is_as_shipped else None, out)
    if (source := compose.source_checkout()) is not None:
        compose.record_source(source, out)
    print(printable(f"Wrote {path}. Start it with:"))
    print(printable(f"  cd {shlex.quote(str(out))} && docker compose up"))
    if source is None:
        print(f"To build the image, set {compose.SOURCE_VARIABLE} to a copy of Cellbeam's source.")


def _for_swarm(scenario: Scenario, out: Path, new_keys: bool) -> None:
    path, kept = swarm.write_stack(scenario, out, new_keys=new_keys)
    print(printable(f"Wrote {path}{_keeping(kept)}. With the image on every machine, run:"))
    print(printable(f"  docker stack deploy --compose-file {shlex.quote(str(path))} cellbeam"))


def _keeping(key_count: int) -> str:
    return f", keeping {key_count} existing keys" if key_count else ""
