"""The data set as the commands that would rebuild it: an AOF's base under `aof-use-rdb-preamble no`."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Final

from node.store.hashes import HashValue
from node.store.keyspace import NEVER, Keyspace
from node.store.lists import ListValue
from node.store.sets import SetValue
from node.store.sorted_sets import SortedSetValue
from node.store.stream_groups import ConsumerGroup
from node.store.stream_ids import format_id
from node.store.streams import StreamValue
from node.store.strings import as_bytes
from node.store.value import Stored
from slotwise_kit.resp.numbers import format_double

Words = list[bytes | str | int]

ITEMS_PER_COMMAND: Final = 128  # Even, so that no pair is split.


def rebuilding_commands(
    keyspace: Keyspace, functions: list[bytes], on_keys: Callable[[int], None]
) -> Iterator[Words]:
    for source in functions:
        yield ["FUNCTION", "LOAD", source]
    for db in keyspace.databases:
        if db.key_count():
            yield ["SELECT", db.index]
        for key, value in db.items():
            yield from _value_commands(key, value)
            if db.deadline(key) != NEVER:
                yield ["PEXPIREAT", key, db.deadline(key)]
            on_keys(1)


def _value_commands(key: bytes, value: Stored) -> Iterable[Words]:
    if isinstance(value, ListValue):
        return _in_batches("RPUSH", key, iter(value))
    if isinstance(value, SetValue):
        return _in_batches("SADD", key, iter(value))
    if isinstance(value, HashValue):
        return _in_batches("HMSET", key, iter(value.flat()))
    if isinstance(value, SortedSetValue):
        items = (item for member, score in value.items() for item in (format_double(score), member))
        return _in_batches("ZADD", key, items)
    if isinstance(value, StreamValue):
        return _stream_commands(key, value)
    return [["SET", key, as_bytes(value)]]


def _in_batches(command: str, key: bytes, items: Iterator[bytes]) -> Iterator[Words]:
    while batch := list(islice(items, ITEMS_PER_COMMAND)):
        yield [command, key, *batch]


def _stream_commands(key: bytes, stream: StreamValue) -> Iterator[Words]:
    if not len(stream):
        yield ["XADD", key, "MAXLEN", 0, "0-1", "x", "y"]  # No command makes an empty stream directly.
    for entries in stream.blocks():
        for entry_id, fields in entries:
            yield ["XADD", key, format_id(entry_id), *fields]
    counters: Words = ["ENTRIESADDED", stream.entries_added, "MAXDELETEDID", format_id(stream.max_deleted_id)]
    yield ["XSETID", key, format_id(stream.last_id), *counters]
    for group in stream.sorted_groups():
        yield from _group_commands(key, group)


def _group_commands(key: bytes, group: ConsumerGroup) -> Iterator[Words]:
    yield ["XGROUP", "CREATE", key, group.name, format_id(group.last_id), "ENTRIESREAD", group.entries_read]
    for consumer in group.sorted_consumers():
        yield ["XGROUP", "CREATECONSUMER", key, group.name, consumer.name]
        for entry_id in consumer.pending_ids:
            delivery = group.pending[entry_id]
            options: Words = ["TIME", delivery.time_ms, "RETRYCOUNT", delivery.count, "JUSTID", "FORCE"]
            yield ["XCLAIM", key, group.name, consumer.name, 0, format_id(entry_id), *options]
