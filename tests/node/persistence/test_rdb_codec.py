import struct
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from node.persistence.digest import keyspace_digest, value_digest
from node.persistence.errors import BadFooterError, CorruptDataError, UnsupportedDataError
from node.persistence.payload import dump_functions, dump_value, restore_functions, restore_value
from node.persistence.rdb.format import crc64
from node.persistence.rdb.listpack import decode_listpack
from node.store.keyspace import NEVER, Keyspace
from tests.support import rdb_samples as samples
from tests.support.rdb_samples import VALUES, length, listpack, payload, rdb_file, record, string
from tests.support.stored_data import check_rdb, load_rdb, rdb_seeds, save_rdb


@pytest.fixture(scope="module")
def peer(module_servers):
    return module_servers.start("--enable-debug-command", "yes", kind="valkey").connect()


def digest_of(value):
    db = Keyspace(1).databases[0]
    db.load(b"k", value, NEVER)
    return value_digest(db, b"k")


def peer_digest(peer, dumped):
    assert peer("RESTORE", "k", 0, dumped, "REPLACE") == "OK"
    return peer("DEBUG DIGEST-VALUE k")[0]


def test_the_checksum_is_crc64_jones():
    assert crc64(b"6789", crc64(b"12345")) == 0xE9C6D914C4B8D9CA


@pytest.mark.parametrize("encoding", VALUES)
def test_every_encoding_means_what_it_means_to_valkey(peer, encoding):
    value = restore_value(payload(VALUES[encoding]))
    assert digest_of(value) == peer_digest(peer, payload(VALUES[encoding]))
    assert digest_of(value) == peer_digest(peer, dump_value(value))
    assert digest_of(value) == digest_of(restore_value(peer("DUMP k")))


@pytest.mark.parametrize("encoding", ["stream of Redis 5", "stream of Redis 7.0"])
def test_a_stream_keeps_its_groups_and_counters(peer, encoding):
    def description(dumped):
        peer_digest(peer, dumped)
        return peer("XINFO STREAM k FULL")

    original = payload(VALUES[encoding])
    assert description(dump_value(restore_value(original))) == description(original)


@pytest.mark.parametrize("size", [63, 64, 125, 126, 4095, 4096, 16377, 16379])
def test_listpack_entries_at_the_edges_of_their_size_classes_pass_both_ways(peer, size):
    peer("DEL k")
    peer("XADD", "k", "1-1", "f", b"v" * size, "g", "after")
    expected = peer("DEBUG DIGEST-VALUE k")[0]
    assert peer_digest(peer, dump_value(restore_value(peer("DUMP k")))) == expected


@pytest.mark.parametrize("size", [16378, 2097146])
def test_where_redis_and_valkey_pack_differently_both_are_read_and_redis_is_followed(peer, servers, size):
    redis = servers.start(
        "--enable-debug-command", "yes", "--sanitize-dump-payload", "yes", kind="redis"
    ).connect()
    for source in (peer, redis):
        source("DEL k")
        source("XADD", "k", "1-1", "f", b"v" * size, "g", "after")
        expected = source("DEBUG DIGEST-VALUE k")[0]
        assert peer_digest(redis, dump_value(restore_value(source("DUMP k")))) == expected


@pytest.mark.parametrize("score", [1e7, 1e8, -12e8, 123456789e7, 2.0**62, 1e22, 1.5e300, 1e-7, 0.1, 5e-324])
def test_scores_are_digested_as_valkey_spells_them(peer, score):
    dumped = payload(b"\5\1" + string(b"m") + struct.pack("<d", score))
    assert digest_of(restore_value(dumped)) == peer_digest(peer, dumped)


@given(st.lists(st.binary(max_size=200) | st.integers(-(2**63), 2**63 - 1)))
def test_a_listpack_gives_back_what_it_was_built_from(items):
    assert decode_listpack(listpack(items)) == [samples.text(item) for item in items]


@settings(max_examples=400)
@given(
    st.sampled_from(rdb_seeds()), st.lists(st.tuples(st.integers(0, 999), st.integers(0, 255)), max_size=3)
)
def test_changed_bytes_are_refused_or_give_a_sound_value(seed, changes):
    data = bytearray(seed)
    for position, byte in changes:
        data[position % len(data)] = byte
    check_rdb(bytes(data))


def test_every_cut_and_every_flipped_bit_of_a_file_is_noticed():
    data = rdb_file(record(b"s", VALUES["stream of Redis 7.2"]), record(b"z", VALUES["sorted set"]))
    assert load_rdb(data).key_count == 2
    for position in range(len(data)):
        for damaged in (
            data[:position],
            data[:position] + bytes([data[position] ^ 4]) + data[position + 1 :],
        ):
            with pytest.raises(CorruptDataError):
                load_rdb(damaged)


def test_a_file_of_many_chunks_loads_as_it_was_saved():
    keyspace = Keyspace(16)
    for number in range(3000):
        value = number.to_bytes(4) * (number % 50) + struct.pack(
            "<300d", *(number / n for n in range(1, 301))
        )
        keyspace.databases[number % 3].load(b"%d" % number, value[: number % 2600], number - 1)
    loaded = load_rdb(save_rdb(keyspace)).keyspace
    assert keyspace_digest(loaded) == keyspace_digest(keyspace)
    assert loaded.databases[1].deadline(b"2998") == 2997


@pytest.mark.parametrize("hint", [0, 2000, 2**63])
def test_a_wrong_count_of_keys_costs_no_key_and_little_memory(hint):
    keys = {b"key:%016d" % number for number in range(1000)}
    records = [record(key, VALUES["string"]) for key in keys]
    db = load_rdb(rdb_file((b"\xfb" + length(hint) * 2) * 100, *records)).keyspace.databases[0]
    assert sorted(db.scan(0, 2000)[1]) == sorted(keys)
    assert db.random_key() in keys
    assert len(db._keys.in_slot(0)._buckets) < 20


@pytest.mark.parametrize("header", [b"REDIS0006", b"REDIS0012", b"VALKEY080"])
def test_older_and_newer_files_load_if_their_types_are_known(header):
    seconds = b"\xfd" + struct.pack("<i", 2_000_000_000)
    loaded = load_rdb(rdb_file(b"\xf4\1\1\0", seconds, record(b"k", VALUES["string"]), header=header))
    assert loaded.keyspace.databases[0].deadline(b"k") == 2_000_000_000_000


@pytest.mark.parametrize(
    ("data", "name"),
    [
        (record(b"doc", b"\7\0"), 'a module\'s value.*in key "doc"'),
        (record(b"h", b"\x18\0"), "a hash with expiring fields"),
        (b"\xf7\0", "a module's own data"),
        (record(b"k", b"\x63\0"), "RDB type 99"),
        (b"\xfe\x10", "database 16"),
    ],
)
def test_what_cannot_be_loaded_is_refused_by_name(data, name):
    with pytest.raises(UnsupportedDataError, match=name):
        load_rdb(rdb_file(data))


@pytest.mark.parametrize(
    "value",
    [
        b"\0" + length(2**40),
        b"\0\xc3\2" + length(2**31 - 1) + b"\0a",
        b"\1" + length(2**63) + string(b"a"),
        b"\x0b" + string(struct.pack("<II", 8, 2**32 - 1)),
        b"\x13" + length(2**60),
        b"\1\0",
        b"\x12\1\1\0",
        b"\2\2" + string(b"1") + string(1),
        b"\x10" + string(listpack([b"f", b"v", b"f", b"w"])),
        b"\x10" + string(listpack([b"f"])),
        b"\5\1" + string(b"m") + struct.pack("<d", float("nan")),
        b"\x0b" + string(samples.intset([2, 1])),
    ],
)
def test_a_bad_payload_is_refused_in_little_memory(value):
    sealed = payload(value)
    tracemalloc.start()
    try:
        with pytest.raises(CorruptDataError):
            restore_value(sealed)
        assert tracemalloc.get_traced_memory()[1] < 100_000
    finally:
        tracemalloc.stop()


def test_long_shared_field_names_are_held_once():
    own_fields_first = [0, 0, 0, 1, b"other", b"v", 6]
    sharing = [item for sequence in range(1, 1000) for item in (2, 0, sequence, b"v", 4)]
    packed = listpack([1000, 0, 1, b"n" * 100_000, 0, *own_fields_first, *sharing])
    tail = length(1000) + b"\1" + length(999) + b"\0"
    stream = restore_value(payload(b"\x0f\1" + string(struct.pack(">QQ", 1, 0)) + string(packed) + tail))
    assert len(stream) == 1000
    assert stream.memory() < 3 * len(packed)


def test_function_payloads_round_trip_and_check_their_footer():
    dumped = dump_functions([b"one", b"two" * 50])
    assert restore_functions(dumped) == [b"one", b"two" * 50]
    with pytest.raises(BadFooterError):
        restore_functions(dumped[:-1] + bytes([dumped[-1] ^ 1]))
