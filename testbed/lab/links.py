"""How each link of a `Network`'s backhaul is meant to be."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import permutations

from pydantic import Field

from cellbeam.errors import InputError, listed, printable
from cellbeam.files.validation import validate
from cellbeam.scenarios.settings import Milliseconds, Settings, Table
from protocol.wire.orders import Impair, LinkImpairment
from testbed.containers.netem import Impairment

Link = tuple[str, str]  # from, to


class _Change(Table):
    delay_ms: Milliseconds | None
    jitter_ms: Milliseconds | None
    loss: float | None = Field(ge=0, le=1)
    reorder: float | None = Field(ge=0, le=1)


class LinkPlan:
    """`ends` name no BS for every link, one for all of its links, or two for the one between."""

    def __init__(self, stations: Sequence[str], settings: Settings) -> None:
        self._stations, self._cut = stations, set[Link]()
        self._first = Impairment(settings.delay_ms, settings.jitter_ms, settings.loss)
        self._impairments: dict[Link, Impairment] = {}

    def impair(self, ends: Sequence[str], given: Mapping[str, float | None]) -> None:
        change = validate(_Change, given, "impair").model_dump(exclude_none=True)
        new = {link: replace(self._uncut(link), **change) for link in self._links(ends)}
        if any(impairment.reorder and not impairment.delay_ms for impairment in new.values()):
            raise InputError("impair: reorder: packets can skip a delay only if there is one")
        self._impairments |= new

    def cut(self, ends: Sequence[str]) -> None:
        self._cut.update(self._links(ends))

    def heal(self, ends: Sequence[str]) -> None:
        self._cut.difference_update(self._links(ends))

    def impairments(self) -> dict[Link, Impairment]:
        return {link: self._present(link) for link in self._links(())}

    def order_for(self, station: str) -> Impair:
        """The order that sets those of a BS's links that differ from its settings."""
        links = {other: self._present((station, other)) for other in self._stations}
        return Impair(
            links={
                other: LinkImpairment(delay_ms=now.delay_ms, jitter_ms=now.jitter_ms, loss=now.loss)
                for other, now in links.items()
                if now != self._first
            }
        )

    def _uncut(self, link: Link) -> Impairment:
        return self._impairments.get(link, self._first)

    def _present(self, link: Link) -> Impairment:
        return replace(self._uncut(link), loss=1.0) if link in self._cut else self._uncut(link)

    def _links(self, ends: Sequence[str]) -> list[Link]:
        for end in ends:
            if end not in self._stations:
                cause = f"the backhaul joins {listed(self._stations)}, and not {end!r}"
                raise InputError(printable(cause))
        if len(ends) > 2 or len({*ends}) < len(ends):
            raise InputError("give no BS for every link, one for its links, or two different ones")
        return [(a, b) for a, b in permutations(self._stations, 2) if {*ends} <= {a, b}]
