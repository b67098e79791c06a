"""Which reports a BS holds, and which it asks its neighbours to relay."""

import math
import zlib
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from bsnode.coordination import tuning
from protocol.wire.gain_report import CALM_HOPS, MAX_REPORT_USERS, GainReport
from protocol.wire.messages import DualUpdate


@dataclass(frozen=True)
class View:
    own: GainReport
    near: tuple[GainReport, ...]  # its neighbours'
    reports: tuple[GainReport, ...]  # all of them, in order of their BSs
    wanted: Mapping[int, tuple[int, ...]]  # by the neighbour who is to relay them
    hops: int  # to the farthest BS
    is_partial: bool  # it leaves out a BS that is linked to this one, however indirectly

    @cached_property
    def is_whole(self) -> bool:
        """Whether every BS models the whole network, so that all take the same step."""
        others = (report for report in self.reports if report is not self.own)
        is_open = any(report.draft or report.blocked for report in self.reports)
        return not (self.is_partial or is_open or any(report.partial for report in others))

    @cached_property
    def asks(self) -> int:
        """Changes when a user comes, goes or changes its target."""
        return checksum([(report.bs, report.asks) for report in self.reports])

    @cached_property
    def channels(self) -> int:
        return checksum([(report.bs, report.channels) for report in self.reports])

    @cached_property
    def error(self) -> float:
        """Of the noisiest measurement that the model rests on, relative."""
        return max(report.error or 0.0 for report in self.reports)

    @cached_property
    def precision(self) -> float:
        """To which the model is worth refining. It is 0 while matrices and measurements agree."""
        return max(self.error / 10, *(report.precision or 0.0 for report in self.reports))

    @cached_property
    def is_limited(self) -> bool:
        return any(report.cap_w or report.limits for report in self.reports)

    @cached_property
    def is_unsure(self) -> bool:
        return any(report.unsure or report.merit for report in self.reports)

    @cached_property
    def is_short(self) -> bool:
        return any(report.short for report in self.reports)

    @cached_property
    def has_older_nodes(self) -> bool:
        """Some BS does not correct its report as users measure, or has users who cannot help."""
        return any(report.trouble_hops is None or report.has_older_users for report in self.reports)

    def membership(self, phase: int) -> int:
        """BSs with the same membership are working on the same problem."""
        users = [report.columns[: 8 * report.user_count] for report in self.reports]
        return zlib.crc32(b"".join(users), checksum([self.asks, phase]))

    def trouble_hops(self, *, is_troubled: bool) -> int:
        """Counts up to `CALM_HOPS` once the trouble is over, which narrows the views again."""
        told = (report.trouble_hops for report in self.near if report.trouble_hops is not None)
        return 0 if is_troubled else min(min(told, default=CALM_HOPS) + 1, CALM_HOPS)

    def needs_all(self, *, is_troubled: bool) -> bool:
        """A BS of protocol 1.1 keeps caps only in a view of the whole network."""
        return any(s.trouble_hops is None and (is_troubled or s.wide) for s in self.reports)


def checksum(values: object) -> int:
    """The same in every process, unlike `hash`."""
    return zlib.crc32(repr(values).encode())


def gather(own: GainReport, updates: Mapping[int, DualUpdate], on_air_w: float = 0.0) -> View:
    """A breadth-first search, as far as it needs to see.

    A far BS's report is taken only along one shortest path, so a stale copy can neither replace a
    newer one nor go round in a loop.
    """
    level = [(bs, u.sheet) for bs, u in sorted(updates.items()) if u.sheet and u.sheet.bs == bs]
    near = tuple(report for _, report in level)
    reach = _reach(own, near, on_air_w)
    relayed = {bs: {report.bs: report for report in updates[bs].relayed or ()} for bs, _ in level}
    reports, seen, hops = [own], {own.bs, *updates}, 0
    wanted: dict[int, list[int]] = {}
    room = MAX_REPORT_USERS - own.user_count
    while level and (room := room - sum(report.user_count for _, report in level)) >= 0:
        hops, ways = hops + 1, defaultdict(list)
        for first_hop, report in level:
            reports.append(report)
            for bs in {*report.neighbours} - seen:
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
        reports=tuple(sorted(reports, key=lambda report: report.bs)),
        wanted={bs: tuple(origins) for bs, origins in wanted.items()},
        hops=max(hops, 1),
        is_partial=len(reports) < len(seen),
    )


def _reach(own: GainReport, near: tuple[GainReport, ...], on_air_w: float) -> float:
    """In hops. Relays are most of the traffic, so beside trouble it needs a reason to ask."""
    if any(report.wide for report in (own, *near)):
        return math.inf
    may_be_priced = own.limits or tuning.HEADROOM * on_air_w > (own.cap_w or math.inf)
    may_be_whole = any(report.trouble_hops == 0 and not report.partial for report in near)
    is_drawn_in = own.trouble_hops == 1 and (may_be_priced or may_be_whole or _is_split(own, near))
    return 2 if own.trouble_hops == 0 or is_drawn_in else 1


def _is_split(own: GainReport, near: tuple[GainReport, ...]) -> bool:
    """Whether one hop shows only one of two priced neighbours, whose prices move together."""
    return any(
        price > 1 and bs in report.neighbours and bs != own.bs and bs not in own.neighbours
        for report in near
        if report.price > 1
        for bs, price in zip(report.priced or (), report.prices or (), strict=True)
    )
