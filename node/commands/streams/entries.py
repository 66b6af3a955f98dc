"""Adding, listing and removing a stream's entries."""

from node.commands.arguments import NO_SUCH_KEY
from node.commands.options import read_options
from node.commands.streams.ids import INVALID_ID, capped, entry_replies, exact_id, range_end, range_start
from node.commands.streams.trimming import Trim, exact_trim
from node.core.call import Call
from node.dispatch.table import command
from node.store.events import STREAM
from node.store.packing import total_length
from node.store.stream_ids import MAX_ID, PART_BITS, format_id
from node.store.streams import MAX_BLOCK_BYTES, StreamValue
from slotwise_kit.resp.replies import NULL_ARRAY, OK, CommandError, Reply
from slotwise_kit.server.arguments import SYNTAX_ERROR, integer, wrong_arity
from slotwise_kit.server.command import DENY_OOM, FAST, READ_ONLY, WRITE
from slotwise_kit.server.declarations import VARIES
from slotwise_kit.server.key_specs import DELETE, FIRST_KEY, RO, RW, UPDATE, key_at


@command(
    "XADD", arity=-5, keys=key_at(1, RW | UPDATE), flags=WRITE | DENY_OOM | FAST, group="stream", tips=VARIES
)
def xadd(call: Call, args: list[bytes]) -> Reply:
    """Append an entry, and perhaps trim the stream."""
    key, trim = args[1], Trim()
    id_at, may_create = _read_add_options(args, trim)
    id_text = args[id_at] if id_at < len(args) else b"*"
    lowest_id = _lowest_id(id_text)
    trim.check(call)
    fields = args[id_at + 1 :]
    if not fields or len(fields) % 2:
        raise wrong_arity(call.command)
    if lowest_id == 0 and not id_text.endswith(b"*"):
        raise CommandError("ERR The ID specified in XADD must be greater than 0-0")
    stream = call.db.lookup_write_as(key, StreamValue)
    if stream is None and not may_create:
        return None
    entry_id = _choose_id(id_text, lowest_id, 0 if stream is None else stream.last_id, call.now_ms)
    if total_length(fields) > MAX_BLOCK_BYTES:
        raise CommandError("ERR Elements are too large to be stored")
    if stream is None:
        stream = call.db.lookup_or_create(key, StreamValue)
    config = call.node.config
    stream.append(entry_id, fields, config.stream_node_max_entries, config.stream_node_max_bytes)
    stream.entries_added = capped(stream.entries_added)
    has_trimmed = trim.is_wanted and trim.apply(call, stream) > 0
    call.db.changed(key, stream, b"xadd")
    if has_trimmed:
        call.db.notify(STREAM, b"xtrim", key)
    reply = format_id(entry_id)
    if call.node.stream.active:
        call.replicate_as(args[0], key, *(exact_trim(stream) if has_trimmed else []), reply, *fields)
    return reply


def _read_add_options(args: list[bytes], trim: Trim) -> tuple[int, bool]:
    """The position of the ID, and whether a missing stream may be created."""
    at, may_create = 2, True
    while at < len(args) and args[at] != b"*":
        after = trim.take(args, at)
        if after == at:
            if args[at].upper() != b"NOMKSTREAM":
                break
            after, may_create = at + 1, False
        at = after
    return at, may_create


def _lowest_id(text: bytes) -> int:
    """The least that `*`, `ms-*` or a whole ID can stand for."""
    if text == b"*":
        return 0
    if text.endswith(b"-*") and text.count(b"-") > 1:
        raise CommandError(INVALID_ID)
    return exact_id(text.removesuffix(b"-*"))


def _choose_id(text: bytes, lowest_id: int, last_id: int, now_ms: int) -> int:
    if last_id == MAX_ID:
        raise CommandError("ERR The stream has exhausted the last possible ID, unable to add more items")
    if text == b"*":  # IDs keep rising when the clock steps back.
        return max(now_ms << PART_BITS, last_id + 1)
    if lowest_id > last_id:
        return lowest_id
    if text.endswith(b"*") and (last_id + 1) >> PART_BITS == lowest_id >> PART_BITS:
        return last_id + 1
    raise CommandError("ERR The ID specified in XADD is equal or smaller than the target stream top item")


@command("XTRIM", arity=-4, keys=key_at(1, RW | DELETE), flags=WRITE, group="stream", tips=VARIES)
def xtrim(call: Call, args: list[bytes]) -> Reply:
    """Remove a stream's oldest entries."""
    key, trim, at = args[1], Trim(), 2
    while at < len(args):
        after = trim.take(args, at)
        if after == at:
            raise CommandError(SYNTAX_ERROR)
        at = after
    trim.check(call, is_required=True)
    stream = call.db.lookup_write_as(key, StreamValue)
    if stream is None:
        return 0
    removed = trim.apply(call, stream)
    if removed:
        call.db.changed(key, stream, b"xtrim", removed)
        call.replicate_as(args[0], key, *exact_trim(stream))
    return removed


@command("XDEL", arity=-3, keys=key_at(1, RW | DELETE), flags=WRITE | FAST, group="stream")
def xdel(call: Call, args: list[bytes]) -> Reply:
    """Remove entries by ID."""
    stream = call.db.lookup_write_as(args[1], StreamValue)
    if stream is None:
        return 0
    entry_ids = [exact_id(text) for text in args[2:]]
    removed = len([entry_id for entry_id in entry_ids if stream.delete(entry_id)])
    if removed:
        call.db.changed(args[1], stream, b"xdel", removed)
    return removed


@command("XLEN", arity=2, keys=key_at(1, RO), flags=READ_ONLY | FAST, group="stream")
def xlen(call: Call, args: list[bytes]) -> Reply:
    """Count a stream's entries."""
    stream = call.db.lookup_read_as(args[1], StreamValue)
    return 0 if stream is None else len(stream)


@command("XRANGE", arity=-4, keys=FIRST_KEY, flags=READ_ONLY, group="stream")
def xrange(call: Call, args: list[bytes]) -> Reply:
    """List the entries between two IDs, oldest first."""
    return _range(call, args, range_start(args[2]), range_end(args[3]), reverse=False)


@command("XREVRANGE", arity=-4, keys=FIRST_KEY, flags=READ_ONLY, group="stream")
def xrevrange(call: Call, args: list[bytes]) -> Reply:
    """List the entries between two IDs, newest first."""
    return _range(call, args, range_start(args[3]), range_end(args[2]), reverse=True)


def _range(call: Call, args: list[bytes], low: int, high: int, reverse: bool) -> Reply:
    count = None
    for _, (text,) in read_options(args[4:], {b"COUNT": 1}):
        count = integer(text)
    stream = call.db.lookup_read_as(args[1], StreamValue)
    if stream is None:
        return []
    if count is not None and count <= 0:
        return NULL_ARRAY
    return entry_replies(stream.between(low, high, count or 0, reverse))


@command("XSETID", arity=-3, keys=key_at(1, RW | UPDATE), flags=WRITE | DENY_OOM | FAST, group="stream")
def xsetid(call: Call, args: list[bytes]) -> Reply:
    """Set a stream's last ID, and its counters."""
    last_id = exact_id(args[2])
    entries_added, max_deleted_id = _read_counters(args, last_id)
    stream = call.db.lookup_write_as(args[1], StreamValue)
    if stream is None:
        raise CommandError(NO_SUCH_KEY)
    if last_id < stream.max_deleted_id:
        raise CommandError("ERR The ID specified in XSETID is smaller than current max_deleted_entry_id")
    if last_id < stream.top_id():
        raise CommandError("ERR The ID specified in XSETID is smaller than the target stream top item")
    if 0 <= entries_added < len(stream):
        raise CommandError(
            "ERR The entries_added specified in XSETID is smaller than the target stream length"
        )
    stream.last_id = last_id
    stream.max_deleted_id = max_deleted_id or stream.max_deleted_id
    if entries_added >= 0:
        stream.entries_added = entries_added
    call.db.changed(args[1], stream, b"xsetid")
    return OK


def _read_counters(args: list[bytes], last_id: int) -> tuple[int, int]:
    """XSETID's ENTRIESADDED, or -1, and its MAXDELETEDID, or 0."""
    entries_added, max_deleted_id = -1, 0
    for option, (text,) in read_options(args[3:], {b"ENTRIESADDED": 1, b"MAXDELETEDID": 1}):
        if option == b"ENTRIESADDED":
            entries_added = integer(text)
            if entries_added < 0:
                raise CommandError("ERR entries_added must be positive")
        else:
            max_deleted_id = exact_id(text)
            if last_id < max_deleted_id:
                raise CommandError(
                    "ERR The ID specified in XSETID is smaller than the provided max_deleted_entry_id"
                )
    return entries_added, max_deleted_id
