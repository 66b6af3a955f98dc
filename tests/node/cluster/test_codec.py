import struct
from contextlib import suppress
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from node.cluster.protocol import codec, slot_sets
from node.cluster.protocol.messages import FROM_SLOTWISE, Address, Claim, Details, GossipEntry, Kind, Message

A, B = "a" * 40, "b" * 40
HEADER = Message(Kind.VOTE, A, Address("", 7001, 17001), 2, B, 9, 4, 3, 0b1010, 77, FROM_SLOTWISE, True)
PING = replace(
    HEADER,
    kind=Kind.PING,
    gossip=[GossipEntry(B, Address("::1", 7002, 17002, 7102), 1, 0, 1_700_000_000)],
    hostname="node-1",
    details=Details(B, "first", "127.0.0.1:7001", ((B, 60),)),
)
MESSAGES = [
    HEADER,
    PING,
    replace(HEADER, kind=Kind.FAIL, failed_id=B),
    replace(HEADER, kind=Kind.UPDATE, claim=Claim(B, 8, slot_sets.ALL_SLOTS, 3)),
    replace(HEADER, kind=Kind.PUBLISH_SHARD, channel=b"news", payload=b"\0\xff"),
]


@pytest.mark.parametrize("message", MESSAGES, ids=lambda message: message.kind.name)
def test_a_message_survives_the_wire(message):
    frame = codec.encode(message)
    assert codec.frame_length(frame) == len(frame)
    assert codec.decode(frame) == message


def test_fields_lie_where_redis_looks_for_them():
    frame = codec.encode(HEADER)
    assert len(frame) == 2256
    assert struct.unpack_from(">4sIHHHHQQQ", frame) == (b"RCmb", 2256, 1, 7001, 6, 0, 9, 4, 77)
    assert (frame[40:80], frame[80], frame[2128:2168]) == (A.encode(), 0b1010, B.encode())
    assert struct.unpack_from(">HH", frame, 2248) == (17001, 2)


def test_a_redis_7_0_peer_gets_the_hostname_alone():
    assert codec.decode(codec.encode(PING, with_details=False)) == replace(PING, details=None)


def test_a_name_that_would_corrupt_nodes_conf_is_ignored():
    forged = replace(PING, hostname="x\nvars currentEpoch 9", details=Details(B, "a b", "x y:1"))
    decoded = codec.decode(codec.encode(forged))
    assert (decoded.hostname, decoded.details) == ("", Details(B))


def test_an_epoch_that_could_not_be_counted_on_from_is_refused():
    with pytest.raises(codec.BadMessageError, match="epoch"):
        codec.decode(codec.encode(replace(HEADER, current_epoch=2**64 - 1)))


@pytest.mark.parametrize("prefix", [b"GET / HTTP/1.1", b"RCmb\0\0\0\x10" + bytes(6), b"RCmb\xff" + bytes(9)])
def test_a_frame_that_cannot_be_a_message_is_refused_from_its_first_bytes(prefix):
    with pytest.raises(codec.BadMessageError):
        codec.frame_length(prefix)


@given(
    st.sampled_from(MESSAGES),
    st.lists(st.tuples(st.integers(-300, 90), st.integers(0, 255))),
    st.integers(0, 40),
)
def test_a_damaged_frame_is_read_or_refused_but_raises_nothing_else(message, damage, cut):
    frame = bytearray(codec.encode(message))
    for position, byte in damage:
        frame[position] = byte
    with suppress(codec.BadMessageError):
        if decoded := codec.decode(bytes(frame[: len(frame) - cut])):
            assert len(decoded.sender) == 40


@given(st.sets(st.integers(0, 16383)))
def test_slot_sets_agree_with_python_sets(slots):
    bitmap = slot_sets.from_slots(slots)
    assert list(slot_sets.each(bitmap)) == sorted(slots)
    assert {slot for slot, member in enumerate(slot_sets.lookup_table(bitmap)) if member} == slots
