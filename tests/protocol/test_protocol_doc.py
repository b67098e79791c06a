"""Holds docs/protocol.md to the code."""

import base64
import json
import re
from typing import get_args

import msgpack
import numpy as np
import pytest

from cellbeam import limits
from protocol.delivery import inbox
from protocol.runtime.trace import trace_line
from protocol.wire import codec, messages
from protocol.wire.errors import Reason
from protocol.wire.packing import pack_beams, pack_matrices, unpack_matrices
from tests.helpers.reference import ROOT
from tests.helpers.wire import recording

PAGE = (ROOT / "docs" / "protocol.md").read_text(encoding="utf-8")
SECTIONS = dict(re.findall(r"^#+ `?(.*?)`?\n(.*?)(?=^#|\Z)", PAGE, re.MULTILINE | re.DOTALL))
FRAMES, MESSAGES = get_args(messages.Frame), get_args(messages.Message)


SHARED_PARTS = {
    "GainReport": "sheet",
    "UserStatement": "A user's statement",
    "SharedLimit": "A shared limit",
    "Loads": "Loads",
}


def blocks(label):
    return re.findall(rf"```{label}\n(.*?)```", PAGE, re.DOTALL)


def first_column(section):
    cells = re.findall(r"^\| (.*?) \|", SECTIONS[section], re.MULTILINE)
    return set(re.findall(r"`(\w+)`", " ".join(cells)))


def parts(annotation):
    if isinstance(annotation, type) and issubclass(annotation, messages.Wire):
        return [annotation]
    return [part for inner in get_args(annotation) for part in parts(inner)]


def assert_described(model, section, common=()):
    """A part has a section of its own, or else stands in its owner's table."""
    fields = set(model.model_fields) - set(common)
    for name, field in model.model_fields.items():
        for part in set(parts(field.annotation)) - set(MESSAGES):
            if own := {name, SHARED_PARTS.get(part.__name__)} & SECTIONS.keys():
                assert_described(part, own.pop())
            else:
                fields |= set(part.model_fields)
    assert first_column(section) == fields


@pytest.mark.parametrize("frame", FRAMES)
def test_every_field_of_a_frame_is_described(frame):
    assert first_column("Frames") <= set(frame.model_fields)
    assert_described(frame, frame.model_fields["kind"].default, first_column("Frames"))


@pytest.mark.parametrize("message", MESSAGES)
def test_every_field_of_a_message_is_described(message):
    assert_described(message, message.model_fields["type"].default, ["type"])


def test_the_example_frames_are_what_the_code_writes_and_reads():
    examples = list(zip(blocks("json"), blocks("hex frame"), strict=True))
    assert len(examples) == 2
    for text, digits in examples:
        data = bytes.fromhex(digits)
        assert msgpack.unpackb(data) == json.loads(text)
        assert codec.encode(codec.decode(data)) == data


def test_the_example_matrix_and_beam_are_what_the_code_packs():
    matrix = np.array([[[2, 0.5 - 0.25j], [0.5 + 0.25j, 1]]])
    packed = [bytes.fromhex(digits) for digits in blocks("hex matrix")]
    assert pack_matrices(matrix) == packed
    assert (unpack_matrices(packed, 2) == matrix).all()
    assert pack_beams(np.array([[0.6, 0.8j]])) == bytes.fromhex(*blocks("hex beam"))


def test_the_version_the_reasons_and_the_limits_are_those_of_the_code():
    assert "version {}.{} of the wire protocol".format(*messages.VERSION) in PAGE
    assert first_column("Dropped frames") == set(get_args(Reason))
    for row, limit in {
        "Bytes in a frame": codec.MAX_FRAME_BYTES,
        "Users in a list": limits.MAX_USERS,
        "Base stations": limits.MAX_BASE_STATIONS,
        "Antennas": limits.MAX_ANTENNAS,
        "Matrices on a link": inbox.MAX_MATRICES,
    }.items():
        assert f"| {row} | {limit:,}" in SECTIONS["Limits"]


def test_a_trace_line_has_the_described_keys():
    frames = recording("fast").frames["users0"]
    sender, data = next(item for item in frames if b"transmission" in item[1])
    record = json.loads(trace_line(0.5, sender, None, data))
    assert set(record) == first_column("The trace")
    assert (record["to"], record["bytes"]) == ("air", len(data))
    assert base64.b64decode(record["frame"]["beams"]) == codec.decode(data).beams
