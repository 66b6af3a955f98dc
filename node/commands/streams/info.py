"""XINFO."""

from functools import partial
from itertools import islice
from typing import Final

from node.commands.arguments import NO_SUCH_KEY
from node.commands.streams.group_edit import group_of
from node.commands.streams.ids import entry_replies
from node.core.call import Call
from node.dispatch.table import command
from node.store.stream_groups import NEVER_MS, UNKNOWN_COUNT, Consumer, ConsumerGroup
from node.store.stream_ids import format_id
from node.store.streams import StreamValue
from slotwise_kit.resp.replies import CommandError, Reply, fields
from slotwise_kit.server.arguments import integer, subcommand_syntax_error
from slotwise_kit.server.command import READ_ONLY
from slotwise_kit.server.declarations import VARIES
from slotwise_kit.server.key_specs import key_at

_DEFAULT_COUNT: Final = 10

_xinfo = partial(command, keys=key_at(2), flags=READ_ONLY, group="stream")


def _stream(call: Call, key: bytes) -> StreamValue:
    stream = call.db.lookup_read_as(key, StreamValue)
    if stream is None:
        raise CommandError(NO_SUCH_KEY)
    return stream


@_xinfo("XINFO STREAM", arity=-3, usage="<key> [FULL [COUNT <count>]]")
def xinfo_stream(call: Call, args: list[bytes]) -> Reply:
    """Describe a stream; with FULL, its entries and groups too."""
    stream = _stream(call, args[2])
    described: dict[str, Reply] = {
        "length": len(stream),
        # The index of blocks is a flat list, so it has as many nodes as keys.
        "radix-tree-keys": stream.block_count(),
        "radix-tree-nodes": stream.block_count(),
        "last-generated-id": format_id(stream.last_id),
        "max-deleted-entry-id": format_id(stream.max_deleted_id),
        "entries-added": stream.entries_added,
        "recorded-first-entry-id": format_id(stream.first_id()),
    }
    if len(args) == 3:
        described["groups"] = len(stream.groups)
        for name, reverse in (("first-entry", False), ("last-entry", True)):
            described[name] = (
                entry_replies(stream.between(count=1, reverse=reverse))[0] if len(stream) else None
            )
    else:
        count = _full_count(args)
        described["entries"] = entry_replies(stream.between(count=count))
        described["groups"] = [_group_in_full(stream, group, count) for group in stream.sorted_groups()]
    return fields(described)


def _full_count(args: list[bytes]) -> int:
    if (len(args), [word.upper() for word in args[3:5]]) not in ((4, [b"FULL"]), (6, [b"FULL", b"COUNT"])):
        raise subcommand_syntax_error(args)
    count = integer(args[5]) if len(args) == 6 else -1
    return _DEFAULT_COUNT if count < 0 else count


def _progress(stream: StreamValue, group: ConsumerGroup) -> dict[str, Reply]:
    return {
        "last-delivered-id": format_id(group.last_id),
        "entries-read": None if group.entries_read == UNKNOWN_COUNT else group.entries_read,
        "lag": stream.lag(group),
    }


def _group_in_full(stream: StreamValue, group: ConsumerGroup, count: int) -> Reply:
    pending: list[Reply] = []
    for entry_id in islice(group.pending_ids, count or None):
        delivery = group.pending[entry_id]
        pending.append([format_id(entry_id), delivery.consumer_name, delivery.time_ms, delivery.count])
    consumers = [_consumer_in_full(group, consumer, count) for consumer in group.sorted_consumers()]
    holdings: dict[str, Reply] = {"pel-count": len(group.pending), "pending": pending, "consumers": consumers}
    return fields({"name": group.name, **_progress(stream, group), **holdings})


def _consumer_in_full(group: ConsumerGroup, consumer: Consumer, count: int) -> Reply:
    pending: list[Reply] = []
    for entry_id in islice(consumer.pending_ids, count or None):
        delivery = group.pending[entry_id]
        pending.append([format_id(entry_id), delivery.time_ms, delivery.count])
    return fields(
        {
            "name": consumer.name,
            "seen-time": consumer.seen_ms,
            "active-time": consumer.active_ms,
            "pel-count": len(consumer.pending_ids),
            "pending": pending,
        }
    )


@_xinfo("XINFO GROUPS", arity=3, usage="<key>")
def xinfo_groups(call: Call, args: list[bytes]) -> Reply:
    """Describe a stream's consumer groups."""
    stream = _stream(call, args[2])
    return [
        fields(
            {
                "name": group.name,
                "consumers": len(group.consumers),
                "pending": len(group.pending),
                **_progress(stream, group),
            }
        )
        for group in stream.sorted_groups()
    ]


@_xinfo("XINFO CONSUMERS", arity=4, usage="<key> <group>", tips=VARIES)
def xinfo_consumers(call: Call, args: list[bytes]) -> Reply:
    """Describe a group's consumers."""
    return [
        fields(
            {
                "name": consumer.name,
                "pending": len(consumer.pending_ids),
                "idle": max(call.now_ms - consumer.seen_ms, 0),
                "inactive": NEVER_MS if consumer.active_ms == NEVER_MS else call.now_ms - consumer.active_ms,
            }
        )
        for consumer in group_of(_stream(call, args[2]), args[2], args[3]).sorted_consumers()
    ]
