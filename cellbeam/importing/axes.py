"""What each axis of a channel array means."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from cellbeam.errors import InputError, printable
from cellbeam.files.validation import closest
from cellbeam.files.variables import Shape, fitted

# In the order that they are worked on.
ROLES = ("bs", "cell", "user", "sample", "path", "ant", "reim", "draw")
LINK_ROLES = ROLES[:3]

_OTHER_NAMES = {
    "bs": ("tx", "ap", "gnb", "site"),
    "user": ("rx", "ue"),
    "sample": ("batch", "time", "freq", "subcarrier", "snapshot", "realization", "rx_ant"),
    "path": ("tap",),
    "ant": ("antenna", "tx_ant"),
    "reim": ("complex", "iq", "part", "real"),
    "draw": ("drop", "setup"),
}

Role = str | int  # a number picks that index


def parse_roles(axes: str | Sequence[Role]) -> tuple[Role, ...]:
    words = re.findall(r"[^\s,\[\]()]+", axes) if isinstance(axes, str) else map(str, axes)
    roles = tuple(_role(word.strip().lower()) for word in words)
    for role in (*LINK_ROLES, "reim", "draw"):
        if roles.count(role) > 1:
            raise InputError(f"only one axis can be {role}")
    if roles.count("ant") not in (1, 2):
        raise InputError(
            "one axis must be ant, for channel samples, or two, for correlation matrices"
        )
    return roles


def _role(word: str) -> Role:
    if re.fullmatch(r"[0-9]{1,18}", word):
        return int(word)
    if word in ROLES:
        return word
    meant = [role for role, names in _OTHER_NAMES.items() if word in names]
    match = meant[0] if meant else closest(word, ROLES)
    advice = f"did you mean {match}?" if match else f"use {', '.join(ROLES)}, or an index from 0"
    raise InputError(f"{printable(word)} is not a kind of axis; {advice}")


@dataclass(frozen=True)
class Axes:
    """The roles of an array's axes, with their lengths."""

    roles: tuple[Role, ...]
    shape: Shape

    @classmethod
    def of(cls, roles: tuple[Role, ...], shape: Shape, is_matlab: bool) -> Self:
        lengths = fitted(shape, len(roles)) if is_matlab else shape
        if len(lengths) != len(roles):
            raise InputError(
                f"has {len(shape)} axes, {list(shape)}, but {len(roles)} are named: "
                f"{','.join(map(str, roles))}"
            )
        if 0 in lengths:
            raise InputError(f"is empty: its shape is {list(shape)}")
        for role, length in zip(roles, lengths, strict=True):
            if isinstance(role, int) and role >= length:
                raise InputError(
                    f"has no index {role} on an axis of length {length}; indices count from 0"
                )
        axes = cls(roles, lengths)
        if len(set(axes._lengths("ant"))) > 1:
            raise InputError(f"read as {axes}, has two ant axes of different lengths")
        if "reim" in roles and axes.count("reim") != 2:
            raise InputError(f"read as {axes}, has no pair of real and imaginary parts")
        return axes

    def __str__(self) -> str:
        return ", ".join(
            f"{role} {length}" if isinstance(role, str) else f"index {role} of {length}"
            for role, length in zip(self.roles, self.shape, strict=True)
        )

    def count(self, role: str) -> int:
        return math.prod(self._lengths(role))

    @property
    def term_count(self) -> int:
        """How many vectors, or matrices, add up to one link."""
        return self.count("sample") * self.count("path")

    @property
    def user_count(self) -> int:
        return self.count("cell") * self.count("user")

    @property
    def antenna_count(self) -> int:
        return self._lengths("ant")[0]

    @property
    def holds_matrices(self) -> bool:
        return self.roles.count("ant") == 2

    def gain_shape(self, given: Shape) -> Shape:
        """The shape in which gains of shape `given` broadcast against the channels."""
        links = [role in LINK_ROLES for role in self.roles]
        picked = [role in LINK_ROLES or isinstance(role, int) for role in self.roles]
        all_but_ant = [role not in ("ant", "reim") for role in self.roles]
        for kept in (links, picked, all_but_ant, [False] * len(links)):
            shape = tuple(n if keep else 1 for n, keep in zip(self.shape, kept, strict=True))
            if [n for n in shape if n != 1] == [n for n in given if n != 1]:
                return shape
        roles = [str(role) for role in self.roles if role in LINK_ROLES]
        lengths = [self.count(role) for role in roles]
        raise InputError(
            f"has shape {list(given)}; it must be {lengths}, one gain for each "
            f"[{', '.join(roles)}], in the order of the channels' axes"
        )

    def picking(self, role: str, index: int) -> Self:
        """The same axes, with one index picked from the axis that has this role."""
        roles = tuple(index if other == role else other for other in self.roles)
        return type(self)(roles, self.shape)

    def _lengths(self, role: str) -> list[int]:
        return [n for other, n in zip(self.roles, self.shape, strict=True) if other == role]
