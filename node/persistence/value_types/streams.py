"""The record of streams. Their RDB form has a module of its own."""

import heapq
from collections.abc import Iterator
from itertools import chain
from typing import Final

from node.persistence.rdb import format as rdb
from node.persistence.rdb.streams import read_stream, write_stream
from node.persistence.value_types.digesting import in_order
from node.persistence.value_types.record import ValueType, Words, in_batches
from node.store import events
from node.store.stream_groups import ConsumerGroup
from node.store.stream_ids import format_id, split_id
from node.store.streams import StreamValue


def _stream_commands(key: bytes, stream: StreamValue) -> Iterator[Words]:
    """Only an entry that exists can be claimed, so one that is pending but deleted gets a stand-in."""
    pending = {entry_id for group in stream.sorted_groups() for entry_id in group.pending}
    deleted = sorted(entry_id for entry_id in pending if stream.get(entry_id) is None)
    if not len(stream) and not deleted:
        yield ["XADD", key, "MAXLEN", 0, "0-1", "x", "y"]  # No command makes an empty stream directly.
    stand_ins = [(entry_id, [b"x", b"y"]) for entry_id in deleted]
    for entry_id, fields in heapq.merge(chain.from_iterable(stream.blocks()), stand_ins):
        yield ["XADD", key, format_id(entry_id), *fields]
    counters: Words = ["XSETID", key, format_id(stream.last_id), "ENTRIESADDED", stream.entries_added]
    counters += ["MAXDELETEDID", format_id(stream.max_deleted_id)]
    yield counters
    for group in stream.sorted_groups():
        yield from _group_commands(key, group)
    if deleted:
        # Trimming leaves `max_deleted_id` alone, and XDEL of an entry that XDEL once removed cannot raise it.
        first_id = stream.first_id() if len(stream) else None
        yield (
            ["XTRIM", key, "MAXLEN", 0] if first_id is None else ["XTRIM", key, "MINID", format_id(first_id)]
        )
        inner = (format_id(entry_id) for entry_id in deleted if first_id is not None and entry_id > first_id)
        yield from in_batches("XDEL", key, inner)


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
