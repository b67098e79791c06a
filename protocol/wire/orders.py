"""What an operator asks of a node, and the answer. Both travel sealed from end to end."""

from typing import Any, Literal, TypeVar

import msgpack
from pydantic import Field

from cellbeam import limits
from protocol.wire.errors import PeerError
from protocol.wire.fields import Count, Name, UserId, Wire

Content = TypeVar("Content", bound=Wire)


class LinkImpairment(Wire):
    """Delay and loss for what a BS sends to a neighbour. What is not given stays as it is."""

    delay_ms: float | None = Field(default=None, ge=0, le=1e6)
    jitter_ms: float | None = Field(default=None, ge=0, le=1e6)
    loss: float | None = Field(default=None, ge=0, le=1)


class Impair(Wire):
    every_link: LinkImpairment = LinkImpairment()
    # In place of that, toward these neighbours. It replaces any earlier such list.
    links: dict[Name, LinkImpairment] | None = None


class Target(Wire):
    user: UserId
    sinr_target_db: float = Field(ge=-limits.MAX_TARGET_DB, le=limits.MAX_TARGET_DB)


class Order(Wire):
    """An operator's change to a node. With no change in it, it only asks for the status."""

    type: Literal["order"] = "order"
    id: Count
    token: Count | None = None  # the node's latest; without it nothing is changed
    impair: Impair | None = None
    target: Target | None = None


class Receipt(Wire):
    type: Literal["receipt"] = "receipt"
    id: Count
    token: Count
    outcome: Literal["done", "refused", "stale"]
    reason: str = ""
    status: dict[str, Any]


def seal(content: Order | Receipt, secret_key: bytes, peer_key: str) -> bytes:
    return bytes(_box(secret_key, peer_key).encrypt(msgpack.packb(content.model_dump())))


def unseal(kind: type[Content], box: bytes, secret_key: bytes, peer_key: str) -> Content:
    """Raises PeerError."""
    from nacl.exceptions import CryptoError

    try:
        data = _box(secret_key, peer_key).decrypt(box)
    except CryptoError:
        raise PeerError("impostor", "its order is not sealed with an operator's key") from None
    try:
        return kind.model_validate(msgpack.unpackb(data, use_list=False))
    except (ValueError, TypeError, msgpack.UnpackException):
        raise PeerError("malformed", f"its box holds no valid {kind.__name__.lower()}") from None


def _box(secret_key: bytes, peer_key: str) -> Any:
    from nacl.public import Box, PrivateKey, PublicKey  # most nodes never get an order

    return Box(PrivateKey(secret_key), PublicKey(bytes.fromhex(peer_key)))
