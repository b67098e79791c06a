"""Which sheets a BS holds, and which it asks its neighbours to relay."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from protocol.wire.messages import DualUpdate
from protocol.wire.sheet import MAX_SHEET_USERS, MAX_SHEETS, Sheet, stations_of


@dataclass(frozen=True)
class View:
    sheets: tuple[Sheet, ...]  # in order of their BSs, with its own
    wanted: Mapping[int, tuple[int, ...]]  # by the neighbour who is to relay them
    hops: int  # to the farthest BS
    is_whole: bool  # it holds every BS that is linked to this one, however indirectly
    is_blocked: bool  # it cannot become whole

    @cached_property
    def asks(self) -> int:
        """Changes when a user comes, goes or changes its target."""
        return checksum([(sheet.bs, sheet.asks) for sheet in self.sheets])

    @cached_property
    def channels(self) -> int:
        return checksum([(sheet.bs, sheet.channels) for sheet in self.sheets])

    @cached_property
    def phase(self) -> int:
        return max(sheet.phase or 0 for sheet in self.sheets)

    def roster(self, phase: int) -> int:
        """BSs with the same roster are working on the same problem."""
        users = [sheet.columns[: 8 * sheet.user_count] for sheet in self.sheets]
        return zlib.crc32(b"".join(users), checksum([self.asks, phase]))


def checksum(values: object) -> int:
    """The same in every process, unlike `hash`."""
    return zlib.crc32(repr(values).encode())


def gather(own: Sheet, updates: Mapping[int, DualUpdate], *, wide: bool) -> View:
    """A breadth-first search. A far BS's sheet is taken only along one shortest path, so a stale
    copy can neither replace a newer one nor go round in a loop.
    """
    level = [
        (bs, update.sheet)
        for bs, update in sorted(updates.items())
        if update.sheet is not None and update.sheet.bs == bs
    ]
    relayed = {bs: {sheet.bs: sheet for sheet in updates[bs].relayed or ()} for bs, _ in level}
    sheets, seen = [own], {own.bs, *updates}
    wanted: dict[int, list[int]] = {}
    hops = 0
    while level:
        hops, nearer, level = hops + 1, level, []
        for first_hop, sheet in nearer:
            sheets.append(sheet)
            for bs in sorted({*sheet.neighbours} - seen):
                seen.add(bs)
                if wide and len(seen) <= MAX_SHEETS:
                    wanted.setdefault(first_hop, []).append(bs)
                    if bs in relayed[first_hop]:
                        level.append((first_hop, relayed[first_hop][bs]))
    if is_too_large := sum(sheet.user_count for sheet in sheets) > MAX_SHEET_USERS:
        columns = {*stations_of(own.numbers.keys).tolist(), own.bs}
        sheets = [sheet for sheet in sheets if sheet.bs in columns]
        if sum(sheet.user_count for sheet in sheets) > MAX_SHEET_USERS:
            sheets = [own]
    is_blocked = is_too_large or len(seen) > MAX_SHEETS or any(sheet.blocked for sheet in sheets)
    is_whole = len(sheets) == len(seen) and not (is_blocked or any(s.draft for s in sheets))
    return View(
        sheets=tuple(sorted(sheets, key=lambda sheet: sheet.bs)),
        wanted={bs: tuple(origins) for bs, origins in wanted.items()},
        hops=max(hops, 1),
        is_whole=is_whole,
        is_blocked=is_blocked,
    )
