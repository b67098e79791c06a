"""The import path of `Transmission` that implementations of `usernode.radio.Radio` use."""

from protocol.wire.messages import Transmission

__all__ = ["Transmission"]
