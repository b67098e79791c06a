"""The `bsnode` command."""

from typing import TYPE_CHECKING

from protocol.runtime.command import node_main

if TYPE_CHECKING:
    from protocol.runtime.process import Builder


def _builder() -> "Builder":
    from bsnode.node import BaseStation
    from protocol.runtime.process import Builder

    return Builder(
        "bs",
        lambda file, _, seed: BaseStation(
            file.name, file.settings, file.peers, seed, file.antennas or 1, file.max_power_w
        ),
    )


def main() -> None:
    node_main("bsnode", "Run one Cellbeam base station until it is stopped.", _builder)


if __name__ == "__main__":
    main()
