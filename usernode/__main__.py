"""The `usernode` command."""

from typing import TYPE_CHECKING

from protocol.runtime.command import node_main

if TYPE_CHECKING:
    from protocol.runtime.process import Builder


def _builder() -> "Builder":
    from protocol.runtime.process import Builder
    from usernode.from_file import build_user_node

    return Builder("users", build_user_node)


def main() -> None:
    node_main("usernode", "Run one or more Cellbeam users until they are stopped.", _builder)


if __name__ == "__main__":
    main()
