"""How the solver says what it is doing, for work that takes long."""

from collections.abc import Callable

Progress = Callable[[str], None]


def silent(_: str) -> None:
    pass
