"""Which sheets a BS holds, and which it asks its neighbours to relay."""

import math
import zlib
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from protocol.wire.messages import DualUpdate
from protocol.wire.sheet import CALM_HOPS, MAX_SHEET_USERS, Sheet


@dataclass(frozen=True)
class View:
    own: Sheet
    near: tuple[Sheet, ...]  # its neighbours'
    sheets: tuple[Sheet, ...]  # all of them, in order of their BSs
    wanted: Mapping[int, tuple[int, ...]]  # by the neighbour who is to relay them
    hops: int  # to the farthest BS
    is_partial: bool  # it leaves out a BS that is linked to this one, however indirectly

    @cached_property
    def is_whole(self) -> bool:
        """Whether every BS models the whole network, so that all take the same step."""
        others = (sheet for sheet in self.sheets if sheet is not self.own)
        is_open = any(sheet.draft or sheet.blocked for sheet in self.sheets)
        return not (self.is_partial or is_open or any(sheet.partial for sheet in others))

    @cached_property
    def asks(self) -> int:
        """Changes when a user comes, goes or changes its target."""
        return checksum([(sheet.bs, sheet.asks) for sheet in self.sheets])

    @cached_property
    def channels(self) -> int:
        return checksum([(sheet.bs, sheet.channels) for sheet in self.sheets])

    @cached_property
    def error(self) -> float:
        """Of the noisiest measurement that the model rests on, relative."""
        return max(sheet.error or 0.0 for sheet in self.sheets)

    @cached_property
    def precision(self) -> float:
        """To which the model is worth refining. It is 0 while matrices and measurements agree."""
        return max(self.error / 10, *(sheet.precision or 0.0 for sheet in self.sheets))

    @cached_property
    def is_unsure(self) -> bool:
        return any(sheet.unsure or sheet.merit for sheet in self.sheets)

    @cached_property
    def is_short(self) -> bool:
        return any(sheet.short for sheet in self.sheets)

    @cached_property
    def has_older_nodes(self) -> bool:
        """Some BS does not correct its sheet as users measure, or has users who cannot help."""
        return any(sheet.trouble_hops is None or sheet.has_older_users for sheet in self.sheets)

    def roster(self, phase: int) -> int:
        """BSs with the same roster are working on the same problem."""
        users = [sheet.columns[: 8 * sheet.user_count] for sheet in self.sheets]
        return zlib.crc32(b"".join(users), checksum([self.asks, phase]))

    def trouble_hops(self, *, is_troubled: bool) -> int:
        """Counts up to `CALM_HOPS` once the trouble is over, which narrows the views again."""
        told = (sheet.trouble_hops for sheet in self.near if sheet.trouble_hops is not None)
        return 0 if is_troubled else min(min(told, default=CALM_HOPS) + 1, CALM_HOPS)

    def needs_all(self, *, is_troubled: bool) -> bool:
        """A BS of protocol 1.1 keeps caps only in a view of the whole network."""
        return any(s.trouble_hops is None and (is_troubled or s.wide) for s in self.sheets)


def checksum(values: object) -> int:
    """The same in every process, unlike `hash`."""
    return zlib.crc32(repr(values).encode())


def gather(own: Sheet, updates: Mapping[int, DualUpdate]) -> View:
    """A breadth-first search: to one hop, to two beside trouble, and to all if anyone says `wide`.

    A far BS's sheet is taken only along one shortest path, so a stale copy can neither replace a
    newer one nor go round in a loop.
    """
    level = [(bs, u.sheet) for bs, u in sorted(updates.items()) if u.sheet and u.sheet.bs == bs]
    near = tuple(sheet for _, sheet in level)
    reach = 2.0 if own.trouble_hops in (0, 1) else 1.0
    reach = math.inf if any(sheet.wide for sheet in (own, *near)) else reach
    relayed = {bs: {sheet.bs: sheet for sheet in updates[bs].relayed or ()} for bs, _ in level}
    sheets, seen, hops = [own], {own.bs, *updates}, 0
    wanted: dict[int, list[int]] = {}
    room = MAX_SHEET_USERS - own.user_count
    while level and (room := room - sum(sheet.user_count for _, sheet in level)) >= 0:
        hops, ways = hops + 1, defaultdict(list)
        for first_hop, sheet in level:
            sheets.append(sheet)
            for bs in {*sheet.neighbours} - seen:
                ways[bs].append(first_hop)
        seen, level = seen | ways.keys(), []
        for bs in sorted(ways) if hops < reach else ():
            # Neighbours take turns, or the one with the most links would relay for everyone.
            first_hop = ways[bs][(own.bs + bs) % len(ways[bs])]
            wanted.setdefault(first_hop, []).append(bs)
            if bs in relayed[first_hop]:
                level.append((first_hop, relayed[first_hop][bs]))
    return View(
        own=own,
        near=near,
        sheets=tuple(sorted(sheets, key=lambda sheet: sheet.bs)),
        wanted={bs: tuple(origins) for bs, origins in wanted.items()},
        hops=max(hops, 1),
        is_partial=len(sheets) < len(seen),
    )
