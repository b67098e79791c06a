"""The `bsnode` command."""

from typing import TYPE_CHECKING

from protocol.runtime.command import node_main

if TYPE_CHECKING:
    from protocol.runtime.process import Builder


def _builder() -> "Builder":
    from bsnode.api import Station
    from bsnode.from_file import build_radio_station, build_station
    from protocol.runtime.process import Builder

    return Builder("bs", build_station, build_radio_station, Station)


def main() -> None:
    node_main("bsnode", "Run one Cellbeam base station until it is stopped.", _builder)


if __name__ == "__main__":
    main()
