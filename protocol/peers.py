"""Who a node may talk to."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from cellbeam import limits
from cellbeam.scenarios.settings import Table
from protocol.addresses import split_address
from protocol.wire.fields import Name, UserId

Role = Literal["bs", "users", "monitor", "operator"]
MONITOR = "monitor"
OPERATOR = "operator"
MAX_ROUND_TRIP_S = 8.0  # to any peer


def bs_name(index: int) -> str:
    return f"bs{index}"


def bs_index(name: str) -> int:
    return int(name.removeprefix("bs"))


def dials(role: Role, peer_role: Role) -> bool:
    """Whether a node connects to a peer. If not, it answers on the peer's connection."""
    return role != "monitor" and peer_role in ("bs", "monitor")


def require_fitting_name(name: str, role: Role) -> None:
    digits = name.removeprefix("bs")
    if role == "bs" and not (digits.isdigit() and name == bs_name(int(digits))):
        raise ValueError(f"a BS is named bs0, bs1, … after its index, not {name}")
    if (role == "monitor") != (name == MONITOR):
        raise ValueError(f"the monitor, and only the monitor, is named {MONITOR}")


def _valid_address(address: str) -> str:
    split_address(address)
    return address


def valid_key(key: str) -> str:
    if len(key) != 64 or not set(key.lower()) <= set("0123456789abcdef"):
        raise ValueError("must be 64 hexadecimal digits")
    return key.lower()


Address = Annotated[str, AfterValidator(_valid_address)]
Key = Annotated[str, AfterValidator(valid_key)]


class Peer(Table):
    name: Name
    role: Role
    address: Address | None = None  # user nodes have none: they dial, and are answered
    public_key: Key | None = None
    antennas: int | None = Field(default=None, ge=1, le=limits.MAX_ANTENNAS)  # if BSs differ
    # The users that a user node may speak for. None allows any that no other node holds.
    users: tuple[UserId, ...] | None = None

    @model_validator(mode="after")
    def _named_after_its_role(self) -> Self:
        require_fitting_name(self.name, self.role)
        return self
