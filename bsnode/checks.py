"""What a BS refuses from its peers, beyond what the codec does."""

import math
from collections.abc import Mapping, Sequence

from bsnode.csi import ForeignUsers, OwnUsers
from protocol.peers import Peer, bs_name
from protocol.wire.constraints import Protect
from protocol.wire.errors import PeerError
from protocol.wire.messages import Attach, CsiReport, DualUpdate, Matrix, Message, PowerDemand
from protocol.wire.packing import need_repair

_MAX_SIGNAL_OVER_NOISE = 1e30


def check_feedback(
    peer: Peer, messages: Sequence[Message], own: OwnUsers, peers: Mapping[str, Peer]
) -> None:
    named: set[int] = set()
    for message in messages:
        if isinstance(message, Attach):
            named.update(entry.user for entry in message.users)
        elif isinstance(message, CsiReport):
            named.add(message.user)
        elif isinstance(message, PowerDemand):
            named.update(message.users)
            _check_demand(message, own)
    if peer.users is not None:
        others = named.difference(peer.users)
    else:
        taken = {user for other in peers.values() for user in other.users or ()}
        taken.update(user for user, (host, _) in own.attached.items() if host != peer.name)
        others = named & taken
    if others:
        raise PeerError("foreign_user", f"user {min(others)} is not one of its users")


def check_backhaul(messages: Sequence[Message], known: ForeignUsers | None) -> None:
    for message in messages:
        if isinstance(message, DualUpdate) and known is not None and message.users == known.ids:
            for user, dual, most in zip(known.ids, message.duals, known.max_duals, strict=True):
                if dual > most:
                    raise PeerError("absurd_value", f"user {user} cannot have a dual of {dual:g}")


def _check_demand(demand: PowerDemand, own: OwnUsers) -> None:
    noise_w = dict(zip(own.ids, own.noise_w.tolist(), strict=True))
    for user, power_w, gain in zip(demand.users, demand.power_w, demand.gains, strict=True):
        if power_w * gain > _MAX_SIGNAL_OVER_NOISE * noise_w.get(user, math.inf):
            raise PeerError("absurd_value", f"user {user} cannot need {power_w:g} W")


def check_matrices(
    messages: Sequence[Message], name: str, antennas: int, peers: Mapping[str, Peer]
) -> bool:
    """Each at the size of the BS that it belongs to. Returns whether any needs rounding mended."""
    by_size: dict[int, list[bytes]] = {}
    for message in messages:
        if isinstance(message, Matrix):
            owner = bs_name(message.bs) if isinstance(message, CsiReport) else name
            other = None if owner == name else peers.get(owner)
            size = (other and other.antennas) or antennas
            if message.antennas is None:
                by_size.setdefault(size, []).append(message.matrix)
            elif message.antennas != size:
                raise PeerError("bad_matrix", f"a factor does not fit {size} antennas")
        elif isinstance(message, Protect) and message.limits:
            by_size.setdefault(antennas, []).extend(each.matrix or b"" for each in message.limits)
    return sum(need_repair(packed, size) for size, packed in by_size.items()) > 0
