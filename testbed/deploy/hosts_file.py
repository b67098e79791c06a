"""`HOSTS.toml`: which host runs which node. docs/hosts.md describes it."""

from collections.abc import Mapping
from itertools import count
from pathlib import Path
from statistics import mode
from typing import Annotated, Self

from pydantic import AfterValidator, Field, PlainValidator, model_validator

from cellbeam.errors import InputError, printable
from cellbeam.files.text import read_toml
from cellbeam.files.validation import closest, naming, refuse_newer_format, validate
from cellbeam.scenarios.settings import Table
from protocol.addresses import is_loopback, is_numeric, join_address, require_host, split_address
from protocol.peers import MONITOR, OPERATOR, Peer, bs_index
from testbed.deploy.plan import Addresses

FORMAT_VERSION = 1
DEFAULT_BASE_PORT = 7400


def _host_and_port(place: str) -> tuple[str, int | None]:
    place = place.strip().lower() if "%" not in place else place.strip()  # a zone keeps its case
    has_port = place.count(":") == 1 or "]:" in place
    return split_address(place) if has_port else (require_host(place), None)


def _valid_place(place: str) -> str:
    if _host_and_port(place)[0] in ("0.0.0.0", "::"):
        raise ValueError(f"give the address at which others reach the host, not {place}")
    return place


Place = Annotated[str, AfterValidator(_valid_place)]
Places = Mapping[str, tuple[str, int]]


class TwoPlaces(Table):
    backhaul: Place  # where other base stations reach it
    air: Place  # and everyone else

    @model_validator(mode="after")
    def _one_port(self) -> Self:
        if len({_host_and_port(place)[1] for place in (self.backhaul, self.air)} - {None}) > 1:
            raise ValueError("a BS listens on one port, so backhaul and air cannot differ in it")
        return self


def _one_or_two_places(value: object) -> str | TwoPlaces:
    if isinstance(value, dict):
        return validate(TwoPlaces, value, "in its table")
    if not isinstance(value, str):
        raise ValueError('must be text in quotes, or { backhaul = "…", air = "…" }')
    return _valid_place(value)


class HostsFile(Table):
    format_version: int = Field(default=FORMAT_VERSION, ge=1, le=FORMAT_VERSION)
    default: Place | None = None
    hosts: dict[str, Annotated[str | TwoPlaces, PlainValidator(_one_or_two_places)]] = Field(
        default_factory=dict
    )

    @model_validator(mode="before")
    @classmethod
    def _known_format(cls, data: object) -> object:
        refuse_newer_format(data, FORMAT_VERSION)
        for key in data if isinstance(data, dict) else ():
            if key.startswith(("bs", "users", MONITOR)):
                raise ValueError(f"{key}: it belongs below the line [hosts]")
        hosts = data.get("hosts") if isinstance(data, dict) else None
        if isinstance(hosts, dict) and "default" in hosts:
            raise ValueError("hosts.default: it belongs above the line [hosts]")
        for name, place in hosts.items() if isinstance(hosts, dict) else ():
            if isinstance(place, dict) and not name.startswith("bs"):
                raise ValueError(f"hosts.{name}: only a BS has two addresses; give text in quotes")
        return data


def place_nodes(
    nodes: Mapping[str, Peer],
    base_port: int | None,
    path: Path | None,
    earlier_ports: Mapping[str, int] | None = None,
) -> Addresses:
    """BS m listens on `base_port + m`, and the monitor after the last, unless the file says.

    Nodes keep their earlier ports, unless `base_port` is one that those did not come from.
    """
    file = HostsFile(default="127.0.0.1") if path is None else read_toml(path, HostsFile)
    listeners = [name for name, node in nodes.items() if node.role != "users"]
    kept = {name: port for name, port in (earlier_ports or {}).items() if name in listeners}
    bases = [port - bs_index(name) for name, port in kept.items() if name != MONITOR]
    if base_port is None:
        base_port = mode(bases) if bases else DEFAULT_BASE_PORT
    elif base_port not in bases:
        kept = {}
    if base_port + len(listeners) > 65536:
        raise InputError(f"--base-port: {base_port} leaves no room for {len(listeners)} ports")
    with naming(path or "--hosts"):
        for name in file.hosts.keys() - nodes.keys() - {OPERATOR}:
            match = closest(name, nodes)
            advice = f"did you mean {match}?" if match else f"the nodes are {', '.join(nodes)}"
            raise InputError(f"hosts.{printable(name)}: there is no such node; {advice}")
        backhaul, air, taken = {}, {}, {*kept.values()}
        for offset, name in enumerate(listeners):
            if (place := file.hosts.get(name, file.default)) is None:
                raise InputError(f"hosts.{name}: missing; give its host, or a default for all")
            (backhaul_host, port), (air_host, air_port) = map(_host_and_port, _both(place))
            if (port := port or air_port or kept.get(name)) is None:
                taken.add(port := next(p for p in count(base_port + offset) if p not in taken))
            backhaul[name], air[name] = (backhaul_host, port), (air_host, port)
        _require_reachable(backhaul, air, file)

    def dial(node: Peer, peer: Peer) -> str:
        return join_address(*(backhaul if node.role == "bs" else air)[peer.name])

    listen = {n: join_address(_interface(backhaul[n][0], air[n][0]), air[n][1]) for n in listeners}
    return Addresses(listen, dial)


def _both(place: str | TwoPlaces) -> tuple[str, str]:
    return (place, place) if isinstance(place, str) else (place.backhaul, place.air)


def _require_reachable(backhaul: Places, air: Places, file: HostsFile) -> None:
    owners: dict[tuple[str, int], str] = {}
    for name, place in (*backhaul.items(), *air.items()):
        if (owner := owners.setdefault(place, name)) != name:
            raise InputError(f"{owner} and {name} both have the address {join_address(*place)}")
    hosts = [(name, _host_and_port(_both(place)[0])[0]) for name, place in file.hosts.items()]
    hosts += [(name, host) for (host, _), name in owners.items()]
    local = [name for (host, _), name in owners.items() if is_loopback(host)]
    remote = [(name, host) for name, host in hosts if not is_loopback(host)]
    if local and remote:
        raise InputError(
            f"{local[0]} is on loopback, where {remote[0][0]} on {remote[0][1]} cannot reach it; "
            "give its host's name or address"
        )


def _interface(*hosts: str) -> str:
    """Beyond loopback a node listens everywhere, since NAT or /etc/hosts may hide its address."""
    if len({*hosts}) == 1 and is_loopback(hosts[0]):
        return hosts[0]
    return "0.0.0.0" if all(is_numeric(host) and ":" not in host for host in hosts) else "::"
