"""`HOSTS.toml`: which host runs which node. docs/hosts.md describes it."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field, model_validator

from cellbeam.errors import InputError, printable
from cellbeam.files.text import read_toml
from cellbeam.files.validation import closest, naming, refuse_newer_format
from cellbeam.scenarios.settings import Table
from protocol.addresses import is_loopback, is_numeric, join_address, require_host, split_address
from protocol.peers import MONITOR, Peer, bs_index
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


class HostsFile(Table):
    format_version: int = Field(default=FORMAT_VERSION, ge=1, le=FORMAT_VERSION)
    default: Place | None = None
    hosts: dict[str, Place] = Field(default_factory=dict)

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
        return data


def place_nodes(nodes: Mapping[str, Peer], base_port: int, path: Path | None) -> Addresses:
    """BS m listens on `base_port + m`, and the monitor after the last, unless the file says."""
    file = HostsFile(default="127.0.0.1") if path is None else read_toml(path, HostsFile)
    listeners = [name for name, node in nodes.items() if node.role != "users"]
    if base_port + len(listeners) > 65536:
        raise InputError(f"--base-port: {base_port} leaves no room for {len(listeners)} ports")
    with naming(path or "--hosts"):
        for name in file.hosts.keys() - nodes.keys():
            match = closest(name, nodes)
            advice = f"did you mean {match}?" if match else f"the nodes are {', '.join(nodes)}"
            raise InputError(f"hosts.{printable(name)}: there is no such node; {advice}")
        places = {}
        for name in listeners:
            if (place := file.hosts.get(name, file.default)) is None:
                raise InputError(f"hosts.{name}: missing; give its host, or a default for all")
            host, port = _host_and_port(place)
            offset = len(listeners) - 1 if name == MONITOR else bs_index(name)
            places[name] = host, port or base_port + offset
        _require_reachable(places, file)
    dial = {name: join_address(*place) for name, place in places.items()}
    listen = {name: join_address(_interface(host), port) for name, (host, port) in places.items()}
    return Addresses(listen, lambda _, peer: dial[peer.name])


def _require_reachable(places: Mapping[str, tuple[str, int]], file: HostsFile) -> None:
    for place, count in Counter(places.values()).items():
        if count > 1:
            first, second, *_ = (name for name in places if places[name] == place)
            raise InputError(f"{first} and {second} both have the address {join_address(*place)}")
    hosts = {name: _host_and_port(place)[0] for name, place in file.hosts.items()}
    hosts |= {name: host for name, (host, _) in places.items()}
    local = [name for name in places if is_loopback(hosts[name])]
    remote = [name for name, host in hosts.items() if not is_loopback(host)]
    if local and remote:
        raise InputError(
            f"{local[0]} is on loopback, where {remote[0]} on {hosts[remote[0]]} cannot reach it; "
            "give its host's name or address"
        )


def _interface(host: str) -> str:
    """Beyond loopback a node listens everywhere, since NAT or /etc/hosts may hide its address."""
    if is_loopback(host):
        return host
    return "0.0.0.0" if is_numeric(host) and ":" not in host else "::"
