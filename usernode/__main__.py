"""The `usernode` command."""

from typing import TYPE_CHECKING

from protocol.runtime.command import node_main

if TYPE_CHECKING:
    from protocol.runtime.process import Builder


def _builder() -> "Builder":
    from protocol.runtime.process import Builder
    from usernode.api import Users
    from usernode.from_file import build_fed_user_node, build_user_node

    return Builder("users", build_user_node, build_fed_user_node, Users)


def main() -> None:
    node_main("usernode", "Run one or more Cellbeam users until they are stopped.", _builder)


if __name__ == "__main__":
    main()
