from itertools import accumulate

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from node.persistence.aof.manifest import Manifest, Part, parse_manifest
from node.persistence.errors import CorruptDataError
from tests.support.resp import pack
from tests.support.stored_data import aof_seeds, check_aof, scan_aof

UNITS = [
    pack("SET a 1"),
    b"#TS:17\r\n",
    pack("MULTI") + pack("INCR a") + pack("EXEC"),
    pack("SET", "b", b"\0\0"),
]
LOG = b"".join(UNITS)


@pytest.mark.parametrize("zeros", [0, 1, 300_000])
def test_a_log_cut_anywhere_keeps_its_whole_commands_and_transactions(zeros):
    ends = [0, *accumulate(map(len, UNITS))]
    for cut in range(len(LOG) + 1):
        _, sound_bytes, damaged = scan_aof(LOG[:cut] + bytes(zeros))
        assert (sound_bytes, damaged) == (max(end for end in ends if end <= cut), False)


@pytest.mark.parametrize(
    "damage",
    [
        b"garbage",
        bytes(4096),
        b"*1\r\n$99999\r\nx\r\n",
        b"*9\r\n$1\r\nx\r\n",
        b"*0\r\n",
        b"*-1\r\n",
        pack("EXEC"),
    ],
)
def test_a_fault_with_commands_after_it_is_damage(damage):
    assert scan_aof(LOG + damage + LOG)[1:] == (len(LOG), True)


def test_a_cut_value_that_holds_commands_is_still_a_cut():
    assert scan_aof(LOG + pack("SET", "k", LOG)[:-9])[1:] == (len(LOG), False)


def test_commands_larger_than_a_chunk_are_read_whole():
    commands = [[b"SET", b"k", b"v" * 700_000], [b"DEL", *(b"%d" % number for number in range(60_000))]]
    assert scan_aof(b"".join(pack(*command) for command in commands))[0] == commands


@settings(max_examples=300)
@given(st.sampled_from(aof_seeds()), st.integers(0, 120), st.integers(0, 4), st.binary(max_size=4))
def test_any_edit_leaves_a_sound_beginning(seed, position, removed, inserted):
    check_aof(seed[:position] + inserted + seed[position + removed :])


def test_a_manifest_is_written_as_redis_writes_it():
    manifest = Manifest(Part("a b.1.base.rdb", 1), (Part("a.3.incr.aof", 3),), (Part("a.2.incr.aof", 2),))
    text = b'file "a b.1.base.rdb" seq 1 type b\n'
    text += b"file a.2.incr.aof seq 2 type h\nfile a.3.incr.aof seq 3 type i\n"
    assert manifest.encode() == text
    assert parse_manifest(text) == manifest


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        (b"", "empty"),
        (b"file a seq 1 type b", "last line is cut"),
        (b"file a seq 1 type b\n\n", "format at line 2"),
        (b"file a seq 1 type b\nfile b seq 2 type b\n", "duplicate base"),
        (b"file a seq 2 type i\nfile b seq 2 type i\n", "non-monotonic"),
        (b"file a seq 1 type x\n", "Unknown AOF file type"),
        (b"file ../a seq 1 type h\n", "can't be a path"),
    ],
)
def test_a_bad_manifest_is_refused_with_the_reason(text, problem):
    with pytest.raises(CorruptDataError, match=problem):
        parse_manifest(text)
