"""The decoder, and real nodes, under bytes that no honest peer would send."""

from collections import Counter
from contextlib import suppress

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocol.wire import codec
from protocol.wire.errors import PeerError
from protocol.wire.messages import Emission
from protocol.wire.packing import pack_beams, pack_matrices, unpack_beams, unpack_matrices
from tests.helpers.wire import feed_spoiled_frames, recording, spoil


def real_frames():
    return [data for frames in recording("fast").frames.values() for _, data in frames]


def chooser(data):
    return lambda count: data.draw(st.integers(0, count - 1))


def decode_or_refuse(data):
    with suppress(PeerError):
        if (frame := codec.decode(data)) is not None:
            assert codec.decode(codec.encode(frame)).model_dump() == frame.model_dump()


def test_real_frames_come_back_unchanged():
    for data in real_frames():
        assert msgpack.unpackb(codec.encode(codec.decode(data))) == msgpack.unpackb(data)


def test_every_truncation_and_any_trailing_byte_is_malformed():
    for data in real_frames()[:6]:
        for spoiled in (*(data[:length] for length in range(len(data))), data + b"\0"):
            with pytest.raises(PeerError) as refusal:
                codec.decode(spoiled)
            assert refusal.value.reason == "malformed"


@pytest.mark.parametrize(
    "data",
    [
        b"\x91" * 100_000,
        b"\xdd\xff\xff\xff\xff",
        b"\xc6\xff\xff\xff\xff",
        b"\x81\x90\x00",
        b"\x81\xa1\xff\x00",
        b"\xc7\x0c\xff" + b"\xff" * 12,
    ],
    ids=["deep", "long array", "long bin", "array as key", "not UTF-8", "bad timestamp"],
)
def test_hostile_msgpack_is_malformed(data):
    with pytest.raises(PeerError, match="not valid msgpack"):
        codec.decode(data)


@settings(max_examples=300)
@given(st.data(), st.binary(max_size=12))
def test_spliced_bytes_raise_only_peer_error(data, patch):
    choose, frames = chooser(data), real_frames()
    frame = frames[choose(len(frames))]
    start = choose(len(frame))
    decode_or_refuse(patch)
    decode_or_refuse(frame[:start] + patch + frame[start + len(patch) :])


@settings(max_examples=300)
@given(st.data())
def test_spoiled_fields_raise_only_peer_error(data):
    choose, frames = chooser(data), real_frames()
    fields = msgpack.unpackb(frames[choose(len(frames))])
    spoil(fields, choose)
    decode_or_refuse(msgpack.packb(fields))


def test_real_nodes_survive_spoiled_frames():
    reasons = Counter()

    @settings(max_examples=400)
    @given(st.data())
    def survives(data):
        reasons.update(feed_spoiled_frames(chooser(data)).dropped or ["all taken"])

    survives()
    # The cases must get past the decoder, or they would test nothing of the nodes.
    assert {"all taken", "malformed", "bad_matrix"} <= set(reasons)


@given(st.integers(1, 9), st.integers(1, 9), st.integers(0, 2**32))
def test_matrices_and_beams_survive_packing(antennas, rank, seed):
    rng = np.random.default_rng(seed)
    paths = rng.normal(size=(3, antennas, rank, 2)).view(complex)[..., 0]
    matrices = 1e-9 * paths @ paths.conj().swapaxes(1, 2)
    unpacked = unpack_matrices(pack_matrices(matrices), antennas)
    np.testing.assert_allclose(unpacked, matrices, rtol=0, atol=1e-14 * np.abs(matrices).max())
    beams = paths[:, :, 0] / np.linalg.norm(paths[:, :, 0], axis=1, keepdims=True)
    assert (unpack_beams(pack_beams(beams), 3, antennas) == beams).all()


def test_messages_are_compared_by_their_fields_whatever_they_have_worked_out():
    beams = pack_beams(np.array([[0.6, 0.8]]))
    one, same, other = (
        Emission(antennas=2, users=(0,), power_w=(power_w,), beams=beams)
        for power_w in (1.0, 1.0, 2.0)
    )
    assert all(emission.covariance.shape == (2, 2) for emission in (one, same, other))
    assert one == same != other
    assert hash(one) == hash(same)
