"""Table I, CSI thread: collect the users' matrices, and forward each to the BS it belongs to."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bsnode.constraints import Kept
from cellbeam import limits
from cellbeam.arrays import Floats, from_db
from cellbeam.constraints import Constraint
from cellbeam.maths.cell import Cell
from protocol.delivery.inbox import Inbox
from protocol.delivery.link import Link
from protocol.peers import Peer, bs_name
from protocol.wire.constraints import Protect
from protocol.wire.messages import Attach, AttachedUser, CsiForward, CsiReport, DualUpdate, Message
from protocol.wire.packing import repaired, unpack_links
from protocol.wire.statements import digest


@dataclass(frozen=True)
class OwnUsers:
    """The K users of this cell, in order of their numbers."""

    ids: tuple[int, ...]
    hosts: tuple[str, ...]  # the node that speaks for each
    cell: Cell
    noise_w: Floats
    forwards: dict[str, dict[int, CsiForward]]  # by neighbour, then by place in `ids`
    kept: Kept  # the limits on its beams
    # Everyone, with those left out: the node that speaks for each, and its target in dB.
    attached: dict[int, tuple[str, float]] = field(default_factory=dict)
    entries: dict[int, AttachedUser] = field(default_factory=dict)  # of those too
    links: tuple[dict[int, int], ...] = ()  # for each user: a digest of its matrix from each BS
    matrices: tuple[bytes, ...] = ()  # the cell's, packed
    targets_db: tuple[float, ...] = ()
    version: int = 0  # changes with anything that they report

    @cached_property
    def lone_duals(self) -> Floats:
        """Each dual if there were no other user."""
        return self.cell.targets / self.cell.best_gains

    @cached_property
    def lone_power_w(self) -> Floats:
        return self.lone_duals * self.noise_w


@dataclass(frozen=True)
class ForeignUsers:
    """One neighbour's users that this BS disturbs. A matrix still on its way counts as zero."""

    ids: tuple[int, ...]
    matrices: tuple[bytes, ...]  # packed
    link_gains: Floats
    digests: tuple[int, ...]
    targets_db: tuple[float | None, ...]  # of those whom it may offer to serve
    is_waiting: bool = False  # for a matrix

    @cached_property
    def max_duals(self) -> Floats:
        """Past this, a dual is absurd: no ceiling allows it, and sums would lose all meaning."""
        return 1e30 / np.maximum(self.link_gains, 1e-100)


def collect_own_users(
    index: int,
    antennas: int,
    inboxes: Mapping[str, Inbox],
    neighbours: Mapping[str, Peer],
    constraints: Sequence[Constraint],
    left_out: Collection[int] = (),
    version: int = 0,
) -> OwnUsers:
    """Everyone who is attached and has reported a usable link to this BS."""
    found: dict[int, tuple[str, AttachedUser, bytes]] = {}
    for host, inbox in inboxes.items():
        attach = inbox.values.get(("attach",))
        for entry in attach.users if isinstance(attach, Attach) else ():
            if isinstance(report := inbox.values.get(("csi_report", entry.user, index)), CsiReport):
                found[entry.user] = host, entry, report.matrix
    candidates = [found[user] for user in sorted(found) if user not in left_out]
    matrices = repaired([matrix for _, _, matrix in candidates], antennas)
    reached = unpack_links(matrices, antennas)
    usable = np.flatnonzero(reached.traces >= limits.MIN_LEVEL)
    users, reached = [candidates[place][:2] for place in usable], reached[usable]

    told = (inbox.values.get(("protect",)) for inbox in inboxes.values())
    shared = [each for said in told if isinstance(said, Protect) for each in said.limits]
    kept = Kept.of(antennas, constraints, shared)
    partners = (bs_name(bs) for bs in kept.partners if bs != index)
    forwards: dict[str, dict[int, CsiForward]] = {n: {} for n in partners if n in neighbours}
    links: list[dict[int, int]] = [{index: digest(found[entry.user][2])} for _, entry in users]
    for place, (host, entry) in enumerate(users):
        for bs in entry.links:
            report = inboxes[host].values.get(("csi_report", entry.user, bs))
            if bs != index and bs_name(bs) in neighbours and isinstance(report, CsiReport):
                target_db = entry.sinr_target_db if bs in (entry.allowed or ()) else None
                links[place][bs] = digest(report.matrix)
                forwards.setdefault(bs_name(bs), {})[place] = report.forwarded(target_db)
    targets = from_db(np.array([entry.sinr_target_db for _, entry in users]))
    return OwnUsers(
        ids=tuple(entry.user for _, entry in users),
        hosts=tuple(host for host, _ in users),
        cell=Cell(reached.matrices, targets, reached.factors),
        noise_w=np.array([entry.noise_w for _, entry in users]),
        forwards=forwards,
        kept=kept,
        attached={user: (host, entry.sinr_target_db) for user, (host, entry, _) in found.items()},
        entries={user: entry for user, (_, entry, _) in found.items()},
        links=tuple(links),
        matrices=tuple(matrices[place] for place in usable),
        targets_db=tuple(entry.sinr_target_db for _, entry in users),
        version=version,
    )


def collect_foreign_users(
    inbox: Inbox, antennas: int, own_ids: tuple[int, ...], *, repair: bool
) -> ForeignUsers:
    update = inbox.values.get(("dual_update",))
    ids = update.users if isinstance(update, DualUpdate) else ()
    packed, targets_db = [], []
    for user in ids:
        # In a handover two BSs claim a user for a moment. What the user says itself counts.
        forward = None if user in own_ids else inbox.values.get(("csi_forward", user))
        packed.append(forward.matrix if isinstance(forward, CsiForward) else b"")
        targets_db.append(forward.sinr_target_db if isinstance(forward, CsiForward) else None)
    is_waiting = any(("csi_forward", user) not in inbox.values for user in ids)
    digests = tuple(digest(matrix) if matrix else 0 for matrix in packed)
    packed = repaired(packed, antennas) if repair else packed
    link_gains = unpack_links(packed, antennas).traces
    return ForeignUsers(ids, tuple(packed), link_gains, digests, tuple(targets_db), is_waiting)


class CsiThread:
    """Turns the matrices that have arrived into arrays, redoing only what has changed."""

    def __init__(
        self,
        index: int,
        antennas: int,
        peers: Mapping[str, Peer],
        coordinates: bool,
        version: int,
        constraints: Sequence[Constraint],
    ) -> None:
        self._index, self._antennas, self._peers = index, antennas, peers
        self._coordinates, self._version, self._constraints = coordinates, version, constraints
        self.own = collect_own_users(index, antennas, {}, {}, constraints)
        self.foreign: dict[str, ForeignUsers] = {}
        self.left_out: set[int] = set()
        self.repairs = False  # some peer's matrices are semidefinite only up to rounding
        self._own_changed = False
        self._changed_neighbours: dict[str, None] = {}  # a set whose order is the same every run

    def use_peers(self, peers: Mapping[str, Peer]) -> None:
        """Users may already report links to a BS that only now becomes a neighbour."""
        if peers.keys() - self._peers.keys():
            self._own_changed, self._version = True, self._version + 1
        self._peers = peers

    def neighbours_in(self, attach: Attach) -> set[str]:
        """The BSs that will be sent these users' matrices."""
        names = {bs_name(bs) for entry in attach.users for bs in entry.links if bs != self._index}
        return names & self._peers.keys() if self._coordinates else set()

    def note_news(self, peer: str, message: Message) -> None:
        if isinstance(message, Attach | CsiReport | Protect):
            self._own_changed, self._version = True, self._version + 1
        elif not (
            isinstance(message, DualUpdate)
            and peer in self.foreign
            and self.foreign[peer].ids == message.users
        ):
            self._changed_neighbours[peer] = None

    def note_reset(self, peer: str) -> bool:
        """The peer's values are gone. Returns whether any were in use."""
        if peer in self.foreign:
            self._changed_neighbours[peer] = None
        self._own_changed |= any(host == peer for host, _ in self.own.attached.values())
        self._own_changed |= bool(self.own.kept.partners)
        return self._own_changed or peer in self.foreign

    def update(self, links: Mapping[str, Link], left_out: set[int]) -> bool:
        """Returns whether anything was new."""
        self._own_changed |= left_out != self.left_out
        if not (self._own_changed or self._changed_neighbours):
            return False
        if self._own_changed:
            before, self.left_out = self.own, left_out
            inboxes = {n: link.inbox for n, link in links.items() if self._peers[n].role == "users"}
            neighbours = self._peers if self._coordinates else {}
            self.own = collect_own_users(
                self._index,
                self._antennas,
                inboxes,
                neighbours,
                self._constraints,
                left_out,
                self._version,
            )
            if self.own.cell.is_same(before.cell):  # it has its lone beams already
                self.own = replace(self.own, cell=before.cell)
            if self.own.ids != before.ids:
                self._changed_neighbours |= dict.fromkeys(self.foreign)
        for name in self._changed_neighbours:
            inbox = links[name].inbox
            if ("dual_update",) in inbox.values and self._coordinates:
                self.foreign[name] = collect_foreign_users(
                    inbox, self._antennas, self.own.ids, repair=self.repairs
                )
            else:
                self.foreign.pop(name, None)
        self._own_changed, self._changed_neighbours = False, {}
        return True
