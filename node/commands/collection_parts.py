"""What the commands of lists, hashes, sets and sorted sets have in common."""

from typing import Final

from node.core.call import Call
from node.store.hashes import HashValue
from node.store.sets import SetValue
from node.store.sorted_sets import SortedSetValue
from node.store.value import Value
from slotwise_kit.resp.numbers import INT64_MAX
from slotwise_kit.resp.replies import CommandError
from slotwise_kit.server.arguments import SYNTAX_ERROR, either, integer_between
from slotwise_kit.server.key_specs import ACCESS, DELETE, INSERT, OW, RO, RW, UPDATE

# What Redis's key specifications say is done to a key.
TAKEN_FROM: Final = RW | ACCESS | DELETE
ADDED_TO: Final = RW | INSERT
REMOVED_FROM: Final = RW | DELETE
UPDATED: Final = RW | UPDATE
OVERWRITTEN: Final = OW | UPDATE
READ: Final = RO | ACCESS
MEASURED: Final = RO


def index_range(first: int, last: int, length: int) -> tuple[int, int]:
    """Turn inclusive indexes, which count from the end if negative, into a slice's bounds within range."""
    start = max(first + length, 0) if first < 0 else first
    stop = min(last + length + 1 if last < 0 else last + 1, length)
    return (start, stop) if start < stop else (0, 0)


def negatable(text: bytes) -> int:
    """An integer whose sign gives a direction, so that its opposite must be an integer too."""
    return integer_between(text, -INT64_MAX, INT64_MAX)


def key_count(text: bytes) -> int:
    return integer_between(text, 1, INT64_MAX, "ERR numkeys should be greater than 0")


def multi_pop_arguments(words: list[bytes], low_end: bytes, high_end: bytes) -> tuple[list[bytes], bool, int]:
    """Read `numkeys key... end [COUNT count]`: the keys, whether the low end was named, and the count."""
    end_at = key_count(words[0]) + 1
    if end_at >= len(words):
        raise CommandError(SYNTAX_ERROR)
    from_low_end = either(words[end_at], low_end, high_end)
    options = words[end_at + 1 :]
    count = 1
    if len(options) >= 2 and options[0].upper() == b"COUNT":
        count = integer_between(options[1], 1, INT64_MAX, "ERR count should be greater than 0")
        options = options[2:]
    if options:
        raise CommandError(SYNTAX_ERROR)
    return words[1:end_at], from_low_end, count


def store_result(call: Call, key: bytes, result: Value, event: bytes) -> None:
    """Replace a key with what a command worked out. An empty result deletes the key."""
    if result.is_empty():
        call.db.delete(key)
    else:
        call.db.put(key, result, event)


def remove_named(
    call: Call, args: list[bytes], kind: type[HashValue | SetValue | SortedSetValue], event: bytes
) -> int:
    """Carry out HDEL, SREM or ZREM."""
    value = call.db.lookup_write_as(args[1], kind)
    if value is None:
        return 0
    removed = sum(value.remove(name) for name in args[2:])
    if removed:
        call.db.changed(args[1], value, event, removed)
    return removed
