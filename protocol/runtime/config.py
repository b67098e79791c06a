"""A node's `node.toml`. docs/hosts.md describes its keys."""

import re
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AllowInfNan, Field, model_validator

from cellbeam.constraints import Constraint, own_constraints
from cellbeam.errors import InputError
from cellbeam.files.problems import read_problem
from cellbeam.files.text import read_text, read_toml
from cellbeam.files.validation import naming, refuse_newer_format
from cellbeam.limits import MAX_ANTENNAS, MAX_LEVEL, MIN_LEVEL
from cellbeam.scenarios.channel_model import ChannelModel
from cellbeam.scenarios.settings import Settings, Table
from cellbeam.scenarios.timeline import Event, Timeline
from protocol.addresses import is_loopback, split_address
from protocol.peers import (
    Address,
    Key,
    Peer,
    Role,
    bs_index,
    dials,
    require_fitting_name,
    valid_key,
)
from protocol.wire.fields import Name, UserId

FORMAT_VERSION = 1
COMMANDS = {
    "bs": "bsnode",
    "users": "usernode",
    "monitor": "cellbeam monitor",
    "operator": "cellbeam control",
}

_REQUIRED_KEYS = {
    "bs": ("listen", "antennas"),
    "users": ("users",),
    "monitor": ("listen",),
    "operator": ("secret_key_file",),
}
_WITHOUT_CHANNELS = ("serving_bs", "sinr_target_db", "noise_w")
Limit = Annotated[float, AllowInfNan()]


class RadioTable(Table):
    """Where a node's real radio is: in a Python class, or behind a socket."""

    class_name: str | None = None
    options: dict[str, Any] | None = None  # the class's keyword arguments
    socket: str | None = None  # ipc://PATH or tcp://HOST:PORT
    public_key: Key | None = None  # of the program that may call the socket

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.class_name is None) == (self.socket is None):
            raise ValueError("give either class_name or socket")
        if self.socket is None:
            if not re.fullmatch(r"\w[\w.]*:\w+", self.class_name or ""):
                raise ValueError("class_name: must be module:Class, such as lab.radios:Usrp")
            if self.public_key is not None:
                raise ValueError("public_key: it goes with socket, not with class_name")
            return self
        if self.options is not None:
            raise ValueError("options: they go with class_name, not with socket")
        kind, _, place = self.socket.partition("://")
        if kind not in ("ipc", "tcp") or not place:
            raise ValueError("socket: must be ipc://PATH or tcp://HOST:PORT")
        if kind == "tcp" and not is_loopback(split_address(place)[0]) and self.public_key is None:
            raise ValueError(
                f"socket: {place} is beyond loopback, so anyone could act as the radio; "
                "give the radio's public_key"
            )
        return self


class NodeFile(Table):
    """Files are named relative to the folder of `node.toml`."""

    format_version: int = Field(default=FORMAT_VERSION, ge=1, le=FORMAT_VERSION)
    name: Name
    role: Role
    listen: Address | None = None
    secret_key_file: str | None = None

    antennas: int | None = Field(default=None, ge=1, le=MAX_ANTENNAS)
    max_power_w: float | None = Field(default=None, ge=MIN_LEVEL, le=MAX_LEVEL)
    limits: dict[str, Limit | tuple[Limit, ...]] | None = None  # its row of a problem's arrays

    channels: str | None = None  # a problem file
    users: tuple[UserId, ...] | None = None  # the network-wide number of each user in `channels`
    channel: ChannelModel | None = None
    event: list[Event] = Field(default_factory=list)

    # In place of `channels`, for users with a real radio: one value for all, or one for each.
    serving_bs: int | tuple[int, ...] | None = None
    sinr_target_db: float | tuple[float, ...] | None = None
    noise_w: float | tuple[float, ...] | None = None
    allowed_bs: tuple[tuple[int, ...], ...] | None = None  # a list for each user
    radio: RadioTable | None = None

    settings: Settings = Field(default_factory=Settings)
    peer: list[Peer] = Field(default_factory=list)

    @model_validator(mode="before")
    @classmethod
    def _refuse_newer_format(cls, data: object) -> object:
        return refuse_newer_format(data, FORMAT_VERSION)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        require_fitting_name(self.name, self.role)
        for key in _REQUIRED_KEYS[self.role]:
            if getattr(self, key) is None:
                raise ValueError(f'{key}: required for role = "{self.role}", but missing')
        for key in (*_WITHOUT_CHANNELS, "allowed_bs"):
            is_needed = self.role == "users" and self.channels is None
            if is_needed and getattr(self, key) is None and key in _WITHOUT_CHANNELS:
                raise ValueError(f"channels: missing; give that, or {', '.join(_WITHOUT_CHANNELS)}")
            if not is_needed and getattr(self, key) is not None:
                raise ValueError(f"{key}: only for a user node with no channels")
        if self.limits is not None and self.role != "bs":
            raise ValueError("limits: only a BS has them")
        try:
            _ = self.constraints
        except InputError as error:
            raise ValueError(f"limits: {error}") from None
        if self.radio is not None and self.role in ("monitor", "operator"):
            raise ValueError(f"radio: the {self.role} has none")
        if self.radio is not None and self.radio.public_key and self.secret_key_file is None:
            raise ValueError("radio.public_key: it needs this node's own secret_key_file")
        if len(set(self.users or ())) != len(self.users or ()):
            raise ValueError("users: a number is listed twice")
        seen = {self.name}
        for index, peer in enumerate(self.peer):
            for unique in filter(None, (peer.name, peer.public_key)):
                if unique in seen:
                    raise ValueError(f"peer[{index}]: {unique} already belongs to another node")
                seen.add(unique)
            if (peer.public_key is None) != (self.secret_key_file is None):
                raise ValueError(
                    f"peer[{index}].public_key: give secret_key_file and every peer's "
                    "public_key, or none of them"
                )
            if self.dials(peer) and peer.address is None:
                raise ValueError(f"peer[{index}].address: required, but missing")
        return self

    @property
    def constraints(self) -> list[Constraint]:
        if self.limits is None:
            return []
        return own_constraints(self.limits, bs_index(self.name), self.antennas or 1)

    def dials(self, peer: Peer) -> bool:
        return dials(self.role, peer.role)

    @property
    def peers(self) -> dict[str, Peer]:
        return {peer.name: peer for peer in self.peer if peer.role != "operator"}

    @property
    def operators(self) -> dict[str, Peer]:
        return {peer.name: peer for peer in self.peer if peer.role == "operator"}


def read_node_file(path: Path, role: Role) -> NodeFile:
    file = read_toml(path, NodeFile)
    if file.role != role:
        with naming(path):
            raise InputError(f'role is "{file.role}"; run it with {COMMANDS[file.role]}')
    return file


def read_secret_key(file: NodeFile, path: Path) -> bytes | None:
    name = file.secret_key_file
    return None if name is None else read_key_file(path.parent / name)


def read_key_file(key_path: Path) -> bytes:
    text = read_text(key_path).strip()
    with naming(key_path):
        try:
            return bytes.fromhex(valid_key(text))
        except ValueError as error:
            raise InputError(f"a secret key {error}") from None


def read_timeline(file: NodeFile, path: Path) -> Timeline:
    assert file.channels is not None
    problem = read_problem(path.parent / file.channels)
    with naming(path):
        if file.users is not None and len(file.users) != problem.user_count:
            raise InputError(
                f"users: lists {len(file.users)}, but {file.channels} holds {problem.user_count}"
            )
        return Timeline(problem, file.event, file.channel)
