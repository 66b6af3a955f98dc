"""Reading and changing a list's elements by index or by content."""

from itertools import islice
from typing import Final

from node.commands.arguments import NO_SUCH_KEY, non_negative
from node.commands.collection_parts import ADDED_TO, MEASURED, REMOVED_FROM, UPDATED, index_range, negatable
from node.commands.options import read_options
from node.core.call import Call
from node.dispatch.table import command
from node.store.lists import ListValue
from slotwise_kit.resp.replies import OK, CommandError, Reply
from slotwise_kit.server.arguments import either, integer
from slotwise_kit.server.command import DENY_OOM, FAST, READ_ONLY, WRITE
from slotwise_kit.server.key_specs import FIRST_KEY, key_at

_ZERO_RANK: Final = (
    "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... "
    "or use negative to start from the end of the list"
)


@command("LLEN", arity=2, keys=key_at(1, MEASURED), flags=READ_ONLY | FAST, group="list")
def llen(call: Call, args: list[bytes]) -> Reply:
    """Give a list's length."""
    value = call.db.lookup_read_as(args[1], ListValue)
    return 0 if value is None else len(value)


@command("LRANGE", arity=4, keys=FIRST_KEY, flags=READ_ONLY, group="list")
def lrange(call: Call, args: list[bytes]) -> Reply:
    """Give the elements between two indexes."""
    first, last = integer(args[2]), integer(args[3])
    value = call.db.lookup_read_as(args[1], ListValue)
    if value is None:
        return []
    start, stop = index_range(first, last, len(value))
    return value.slice(start, stop)


@command("LTRIM", arity=4, keys=key_at(1, REMOVED_FROM), flags=WRITE, group="list")
def ltrim(call: Call, args: list[bytes]) -> Reply:
    """Keep only the elements between two indexes."""
    first, last = integer(args[2]), integer(args[3])
    value = call.db.lookup_write_as(args[1], ListValue)
    if value is not None:
        length = len(value)
        start, stop = index_range(first, last, length)
        value.trim(start, stop)
        call.db.changed(args[1], value, b"ltrim", length - len(value))
    return OK


@command("LINDEX", arity=3, keys=FIRST_KEY, flags=READ_ONLY, group="list")
def lindex(call: Call, args: list[bytes]) -> Reply:
    """Give the element at an index."""
    value = call.db.lookup_read_as(args[1], ListValue)
    index = None if value is None else _index_in(value, args[2])
    return None if value is None or index is None else value.get(index)


@command("LSET", arity=4, keys=key_at(1, UPDATED), flags=WRITE | DENY_OOM, group="list")
def lset(call: Call, args: list[bytes]) -> Reply:
    """Replace the element at an index."""
    value = call.db.lookup_write_as(args[1], ListValue)
    if value is None:
        raise CommandError(NO_SUCH_KEY)
    index = _index_in(value, args[2])
    if index is None:
        raise CommandError("ERR index out of range")
    value.replace(index, args[3])
    call.db.changed(args[1], value, b"lset")
    return OK


@command("LINSERT", arity=5, keys=key_at(1, ADDED_TO), flags=WRITE | DENY_OOM, group="list")
def linsert(call: Call, args: list[bytes]) -> Reply:
    """Add an element before or after another."""
    _, key, side, pivot, element = args
    after = either(side, b"after", b"before")
    value = call.db.lookup_write_as(key, ListValue)
    if value is None:
        return 0
    index = next(value.indexes_of(pivot, False, len(value)), None)
    if index is None:
        return -1
    value.insert(index + after, element)
    call.db.changed(key, value, b"linsert")
    return len(value)


@command("LREM", arity=4, keys=key_at(1, REMOVED_FROM), flags=WRITE, group="list")
def lrem(call: Call, args: list[bytes]) -> Reply:
    """Remove elements that equal the given one."""
    count = negatable(args[2])
    value = call.db.lookup_write_as(args[1], ListValue)
    if value is None:
        return 0
    removed = value.remove(args[3], abs(count) or len(value), count < 0)
    if removed:
        call.db.changed(args[1], value, b"lrem", removed)
    return removed


@command("LPOS", arity=-3, keys=FIRST_KEY, flags=READ_ONLY, group="list")
def lpos(call: Call, args: list[bytes]) -> Reply:
    """Give the indexes of elements that equal the given one."""
    rank, count, max_compared = _lpos_options(args)
    value = call.db.lookup_read_as(args[1], ListValue) or ListValue()
    indexes = islice(value.indexes_of(args[2], rank < 0, max_compared or len(value)), abs(rank) - 1, None)
    return next(indexes, None) if count is None else list(islice(indexes, count or None))


def _lpos_options(args: list[bytes]) -> tuple[int, int | None, int]:
    rank, count, max_compared = 1, None, 0
    for option, (text,) in read_options(args[3:], {b"RANK": 1, b"COUNT": 1, b"MAXLEN": 1}):
        if option == b"COUNT":
            count = non_negative(text, "ERR COUNT can't be negative")
        elif option == b"MAXLEN":
            max_compared = non_negative(text, "ERR MAXLEN can't be negative")
        elif (rank := negatable(text)) == 0:
            raise CommandError(_ZERO_RANK)
    return rank, count, max_compared


def _index_in(value: ListValue, text: bytes) -> int | None:
    index = integer(text)
    return index % len(value) if -len(value) <= index < len(value) else None
