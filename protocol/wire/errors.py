"""The one error that a peer's bytes can raise."""

from typing import Literal

Reason = Literal[
    "malformed",
    "too_large",
    "too_fast",
    "version",
    "impostor",
    "stranger",
    "wrong_role",
    "foreign_user",
    "bad_matrix",
    "absurd_value",
    "refused_key",
    "no_key",
]


class PeerError(Exception):
    """A frame to drop. `reason` names the counter that it goes to."""

    def __init__(self, reason: Reason, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason
