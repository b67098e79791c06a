"""Frames to bytes and back."""

from typing import Any, get_args

import msgpack
from pydantic import ValidationError

from cellbeam.errors import printable
from protocol.wire.errors import PeerError
from protocol.wire.messages import VERSION, Frame, Message

MAX_FRAME_BYTES = 16 * 1024**2

_FRAMES: dict[str, type[Frame]] = {
    frame.model_fields["kind"].default: frame for frame in get_args(Frame)
}
_MESSAGE_TYPES = {
    name for each in get_args(Message) for name in get_args(each.model_fields["type"].annotation)
}


def encode(frame: Frame) -> bytes:
    data: bytes = msgpack.packb(frame.model_dump(exclude_none=True))
    return data


def decode(data: bytes) -> Frame | None:
    """The frame in `data`, or None for a kind that a later minor version added.

    Raises PeerError, and nothing else, whatever the bytes.
    """
    fields = _unpack(data)
    version, kind = fields.get("version"), fields.get("kind")
    if not (isinstance(version, tuple) and version and type(version[0]) is int):
        raise PeerError("malformed", "the frame has no version")
    if version[0] != VERSION[0]:
        raise PeerError(
            "version", f"it speaks protocol version {version[0]}, and this node {VERSION[0]}"
        )
    if not isinstance(kind, str):
        raise PeerError("malformed", "the frame has no kind")
    if kind not in _FRAMES:
        return None
    if isinstance(messages := fields.get("messages"), tuple):
        fields["messages"] = tuple(message for message in messages if not _is_newer(message))
    try:
        return _FRAMES[kind].model_validate(fields)
    except ValidationError as error:
        first = error.errors(include_input=False, include_url=False)[0]
        place = ".".join(str(part) for part in first["loc"])
        raise PeerError("malformed", printable(f"{place}: {first['msg']}")[:200]) from None


def _unpack(data: bytes) -> dict[str, Any]:
    if len(data) > MAX_FRAME_BYTES:
        raise PeerError("too_large", f"{len(data)} bytes is above the limit of {MAX_FRAME_BYTES}")
    longest = min(len(data), 2**16)  # an array is allocated as soon as its header is read
    try:
        fields = msgpack.unpackb(data, use_list=False, max_array_len=longest, max_map_len=2**12)
    except (ValueError, TypeError, msgpack.UnpackException):
        raise PeerError("malformed", "the frame is not valid msgpack") from None
    if not isinstance(fields, dict):
        raise PeerError("malformed", "the frame is not a map")
    return fields


def _is_newer(message: object) -> bool:
    name = message.get("type") if isinstance(message, dict) else None
    return isinstance(name, str) and name not in _MESSAGE_TYPES
