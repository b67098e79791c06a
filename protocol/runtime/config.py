"""A node's `node.toml`. docs/hosts.md describes its keys."""

from pathlib import Path
from typing import Self

from pydantic import Field, model_validator

from cellbeam import limits
from cellbeam.errors import InputError
from cellbeam.files.problems import read_problem
from cellbeam.files.text import read_text, read_toml
from cellbeam.files.validation import naming, refuse_newer_format
from cellbeam.scenarios.channel_model import ChannelModel
from cellbeam.scenarios.settings import Settings, Table
from cellbeam.scenarios.timeline import Event, Timeline
from protocol.peers import Address, Peer, Role, dials, require_fitting_name, valid_key
from protocol.wire.fields import Name, UserId

FORMAT_VERSION = 1
COMMANDS = {"bs": "bsnode", "users": "usernode", "monitor": "cellbeam monitor"}

_REQUIRED_KEYS = {
    "bs": ("listen", "antennas"),
    "users": ("channels", "users"),
    "monitor": ("listen", "channels"),
}


class NodeFile(Table):
    """Files are named relative to the folder of `node.toml`."""

    format_version: int = Field(default=FORMAT_VERSION, ge=1, le=FORMAT_VERSION)
    name: Name
    role: Role
    listen: Address | None = None
    secret_key_file: str | None = None

    antennas: int | None = Field(default=None, ge=1, le=limits.MAX_ANTENNAS)
    max_power_w: float | None = Field(default=None, ge=limits.MIN_LEVEL, le=limits.MAX_LEVEL)

    channels: str | None = None  # a problem file
    users: tuple[UserId, ...] | None = None  # the network-wide number of each user in `channels`
    channel: ChannelModel | None = None
    event: list[Event] = Field(default_factory=list)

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

    def dials(self, peer: Peer) -> bool:
        return dials(self.role, peer.role)

    @property
    def peers(self) -> dict[str, Peer]:
        return {peer.name: peer for peer in self.peer}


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
