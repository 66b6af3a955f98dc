"""XREAD and XREADGROUP."""

from itertools import islice
from typing import Final

from node.commands.arguments import timeout_from_ms
from node.commands.streams.group_edit import GroupEdit, find_group
from node.commands.streams.ids import capped, entry_replies, exact_id
from node.core.block import Block
from node.core.call import Call
from node.dispatch.table import command
from node.store.stream_ids import MAX_ID, format_id
from node.store.streams import StreamValue
from slotwise_kit.resp.replies import NULL_ARRAY, CommandError, Map, Reply
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.arguments import SYNTAX_ERROR, integer
from slotwise_kit.server.command import BLOCKING, READ_ONLY, WRITE
from slotwise_kit.server.key_specs import ACCESS, RO, keys_after

_NEW_ENTRIES: Final = MAX_ID  # What `>` stands for.
_STREAMS: Final = keys_after(b"STREAMS", 1, last=-1, share=2)
_GROUP_STREAMS: Final = keys_after(b"STREAMS", 4, RO | ACCESS, last=-1, share=2)


class _Request:
    def __init__(self, call: Call, args: list[bytes], for_group: bool) -> None:
        self.count = 0
        self.timeout_ms = -1
        self.no_ack = False
        self.group_and_consumer: list[bytes] = []
        at = 1
        while at < len(args) and not (args[at].upper() == b"STREAMS" and at + 1 < len(args)):
            at = self._take_option(call, args, at, for_group)
        names = args[at + 1 :]
        if not names:
            raise CommandError(SYNTAX_ERROR)
        if len(names) % 2:
            raise CommandError(
                f"ERR Unbalanced '{call.command.name}' list of streams: for each stream key an ID or "
                f"'{'>' if for_group else '$'}' must be specified."
            )
        self.keys, self.ids = names[: len(names) // 2], names[len(names) // 2 :]

    def _take_option(self, call: Call, args: list[bytes], at: int, for_group: bool) -> int:
        option, remaining = args[at].upper(), len(args) - at - 1
        if option == b"COUNT" and remaining:
            self.count = max(integer(args[at + 1]), 0)
            return at + 2
        if option == b"BLOCK" and remaining:
            if call.client.is_script:
                raise CommandError(
                    f"ERR {to_text(args[0])} command is not allowed with BLOCK option from scripts"
                )
            self.timeout_ms = timeout_from_ms(call, args[at + 1])
            return at + 2
        if option != b"NOACK" and not (option == b"GROUP" and remaining >= 2):
            raise CommandError(SYNTAX_ERROR)
        if not for_group:
            raise CommandError(
                f"ERR The {option.decode()} option is only supported by XREADGROUP. You called XREAD instead."
            )
        if option == b"NOACK":
            self.no_ack = True
            return at + 1
        self.group_and_consumer = args[at + 1 : at + 3]
        return at + 3


def _by_stream(call: Call, found: list[list[Reply]]) -> Reply:
    return Map([item for pair in found for item in pair]) if call.client.out.resp3 else found


@command("XREAD", arity=-4, keys=_STREAMS, flags=READ_ONLY | BLOCKING, group="stream")
def xread(call: Call, args: list[bytes]) -> Reply:
    """List the entries after an ID in each of some streams, or wait for one."""
    request = _Request(call, args, for_group=False)
    found: list[list[Reply]] = []
    seen_ids = []
    for key, text in zip(request.keys, request.ids, strict=True):
        stream = call.db.lookup_read_as(key, StreamValue)
        seen_id = _last_seen(text, stream)
        seen_ids.append(seen_id)
        if stream is not None and stream.top_id() > seen_id:
            found.append([key, entry_replies(stream.between(seen_id + 1, MAX_ID, request.count))])
    if found:
        return _by_stream(call, found)
    if request.timeout_ms < 0:
        return NULL_ARRAY
    # `$` must go on meaning the last ID as of now.
    retry_args = args[: -len(seen_ids)] + [format_id(seen_id) for seen_id in seen_ids]
    return Block(request.keys, StreamValue, request.timeout_ms, retry_args=retry_args)


def _last_seen(text: bytes, stream: StreamValue | None) -> int:
    if text == b"$":
        return 0 if stream is None else stream.last_id
    if text == b">":
        raise CommandError(
            "ERR The > ID can be specified only when calling XREADGROUP using the GROUP "
            "<group> <consumer> option."
        )
    return exact_id(text)


@command("XREADGROUP", arity=-7, keys=_GROUP_STREAMS, flags=WRITE | BLOCKING, group="stream")
def xreadgroup(call: Call, args: list[bytes]) -> Reply:
    """Deliver a group's new entries to a consumer, or list those that it has yet to acknowledge."""
    request = _Request(call, args, for_group=True)
    if not request.group_and_consumer:
        raise CommandError("ERR Missing GROUP option for XREADGROUP")
    group_name, consumer_name = request.group_and_consumer
    sources = [
        (key, find_group(call, key, group_name, " in XREADGROUP with GROUP option"), _group_position(text))
        for key, text in zip(request.keys, request.ids, strict=True)
    ]
    found: list[list[Reply]] = []
    for key, (stream, group), position in sources:
        edit = GroupEdit(call, key, stream, group, consumer_name)
        if position != _NEW_ENTRIES:
            found.append([key, _deliver_again(edit, position, request.count, call.now_ms)])
        elif stream.top_id() > group.last_id:
            found.append([key, _deliver_new(edit, request, call.now_ms)])
        edit.finish(is_activity=position == _NEW_ENTRIES)
    if found:
        return _by_stream(call, found)
    if request.timeout_ms < 0:
        return NULL_ARRAY
    return Block(request.keys, StreamValue, request.timeout_ms, wakes_when_gone=True)


def _group_position(text: bytes) -> int:
    if text == b"$":
        raise CommandError(
            "ERR The $ ID is meaningless in the context of XREADGROUP: you want to read the history of this "
            "consumer by specifying a proper ID, or use the > ID to get new messages. The $ ID would just "
            "return an empty result set."
        )
    return _NEW_ENTRIES if text == b">" else exact_id(text)


def _deliver_new(edit: GroupEdit, request: _Request, now_ms: int) -> Reply:
    entries = edit.stream.between(edit.group.last_id + 1, MAX_ID, request.count)
    for entry_id, _ in entries:
        edit.stream.advance(edit.group, entry_id)
        if not request.no_ack:
            edit.assign(entry_id, now_ms, 1)
    edit.group.entries_read = capped(edit.group.entries_read)
    return entry_replies(entries)


def _deliver_again(edit: GroupEdit, after_id: int, count: int, now_ms: int) -> Reply:
    replies: list[Reply] = []
    for entry_id in list(islice(edit.consumer.pending_ids.irange(after_id + 1), count or None)):
        fields = edit.stream.get(entry_id)
        if fields is not None:
            edit.assign(entry_id, now_ms, capped(edit.group.pending[entry_id].count + 1))
        replies.append([format_id(entry_id), NULL_ARRAY if fields is None else fields])
    return replies
