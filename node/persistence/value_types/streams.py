"""The record of streams. Their RDB form has a module of its own."""

from collections.abc import Iterator
from typing import Final

from node.persistence.rdb import format as rdb
from node.persistence.rdb.streams import read_stream, write_stream
from node.persistence.value_types.digesting import in_order
from node.persistence.value_types.record import ValueType, Words
from node.store import events
from node.store.stream_groups import ConsumerGroup
from node.store.stream_ids import format_id, split_id
from node.store.streams import StreamValue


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


def _digest(digest: int, stream: StreamValue) -> int:
    for entries in stream.blocks():
        for entry_id, fields in entries:
            digest = in_order(digest, [b"%d.%d" % split_id(entry_id), *fields])
    return digest


STREAM: Final = ValueType[StreamValue](
    name="stream",
    classes=(StreamValue,),
    event_class=events.STREAM,
    rdb_codes=(rdb.STREAM_V2, rdb.STREAM_V1, rdb.STREAM_V3),
    write=write_stream,
    read=read_stream,
    as_commands=_stream_commands,
    digest_code=6,
    digest=_digest,
)
