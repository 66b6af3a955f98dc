"""XGROUP: making and removing groups and consumers."""

from collections.abc import Callable
from typing import Final

from node.commands.streams.group_edit import group_of, note_group_change
from node.commands.streams.ids import exact_id, id_or_extreme
from node.core.call import Call
from node.dispatch.table import Handler, command
from node.store.keyspace import NO_EVENT
from node.store.stream_groups import UNKNOWN_COUNT
from node.store.streams import StreamValue
from slotwise_kit.resp.replies import OK, CommandError, Reply
from slotwise_kit.server.arguments import integer, subcommand_syntax_error
from slotwise_kit.server.command import DENY_OOM, WRITE
from slotwise_kit.server.key_specs import DELETE, INSERT, RW, UPDATE, key_at

_OPTIONS_AT: Final = 5


def _xgroup(name: str, arity: int, use: int, usage: str = "") -> Callable[[Handler], Handler]:
    """`use` is what is done to the key, and `usage` names the words after the key and the group."""
    flags = WRITE | DENY_OOM if use == INSERT else WRITE
    keys, usage = key_at(2, RW | use), f"<key> <group> {usage}".rstrip()
    return command(f"XGROUP {name}", arity=arity, keys=keys, flags=flags, group="stream", usage=usage)


def _existing_stream(call: Call, key: bytes) -> StreamValue:
    stream = call.db.lookup_write_as(key, StreamValue)
    if stream is None:
        raise CommandError(
            "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use "
            "the MKSTREAM option to create an empty stream automatically."
        )
    return stream


def _read_options(args: list[bytes], allows_mkstream: bool) -> tuple[int, bool]:
    """ENTRIESREAD, and whether MKSTREAM was given."""
    entries_read, may_create = UNKNOWN_COUNT, False
    at = _OPTIONS_AT
    while at < len(args):
        option = args[at].upper()
        if option == b"MKSTREAM" and allows_mkstream:
            may_create = True
        elif option == b"ENTRIESREAD" and at + 1 < len(args):
            at += 1
            entries_read = integer(args[at])
            if entries_read < UNKNOWN_COUNT:
                raise CommandError("ERR value for ENTRIESREAD must be positive or -1")
        else:
            raise subcommand_syntax_error(args)
        at += 1
    return entries_read, may_create


@_xgroup("CREATE", -5, INSERT, "<id|$> [MKSTREAM] [ENTRIESREAD <count>]")
def xgroup_create(call: Call, args: list[bytes]) -> Reply:
    """Make a group that reads from after an ID."""
    key, name = args[2], args[3]
    entries_read, may_create = _read_options(args, allows_mkstream=True)
    stream = call.db.lookup_write_as(key, StreamValue) if may_create else _existing_stream(call, key)
    if len(args) > _OPTIONS_AT + 3:
        raise subcommand_syntax_error(args)
    last_id = exact_id(args[4]) if args[4] != b"$" else 0 if stream is None else stream.last_id
    if stream is None:
        stream = StreamValue()
        call.db.put(key, stream, NO_EVENT)
    elif name in stream.groups:
        raise CommandError("BUSYGROUP Consumer Group name already exists")
    stream.add_group(name, last_id, entries_read)
    note_group_change(call, key, stream, b"xgroup-create")
    return OK


@_xgroup("SETID", -5, UPDATE, "<id|$> [ENTRIESREAD <count>]")
def xgroup_setid(call: Call, args: list[bytes]) -> Reply:
    """Have a group read on from after another ID."""
    entries_read, _ = _read_options(args, allows_mkstream=False)
    stream = _existing_stream(call, args[2])
    group = group_of(stream, args[2], args[3])
    if len(args) > _OPTIONS_AT + 2:
        raise subcommand_syntax_error(args)
    group.last_id = stream.last_id if args[4] == b"$" else id_or_extreme(args[4])
    group.entries_read = entries_read
    note_group_change(call, args[2], stream, b"xgroup-setid")
    return OK


@_xgroup("DESTROY", 4, DELETE)
def xgroup_destroy(call: Call, args: list[bytes]) -> Reply:
    """Remove a group, with its consumers and pending entries."""
    stream = _existing_stream(call, args[2])
    if args[3] not in stream.groups:
        return 0
    stream.remove_group(args[3])
    note_group_change(call, args[2], stream, b"xgroup-destroy")
    call.db.wake(args[2])  # Its blocked consumers get an error.
    return 1


@_xgroup("CREATECONSUMER", 5, INSERT, "<consumer>")
def xgroup_createconsumer(call: Call, args: list[bytes]) -> Reply:
    """Add a consumer to a group."""
    stream = _existing_stream(call, args[2])
    group = group_of(stream, args[2], args[3])
    if args[4] in group.consumers:
        return 0
    group.add_consumer(args[4], call.now_ms)
    note_group_change(call, args[2], stream, b"xgroup-createconsumer")
    return 1


@_xgroup("DELCONSUMER", 5, DELETE, "<consumer>")
def xgroup_delconsumer(call: Call, args: list[bytes]) -> Reply:
    """Remove a consumer, and count the pending entries that go with it."""
    stream = _existing_stream(call, args[2])
    group = group_of(stream, args[2], args[3])
    consumer = group.consumers.get(args[4])
    if consumer is None:
        return 0
    group.remove_consumer(consumer)
    note_group_change(call, args[2], stream, b"xgroup-delconsumer")
    return len(consumer.pending_ids)
