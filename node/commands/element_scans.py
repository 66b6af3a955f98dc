"""HSCAN, SSCAN and ZSCAN."""

from typing import TypeVar

from node.commands.arguments import ScanOptions, scan_cursor
from node.core.call import Call
from node.dispatch.table import command
from node.store.hashes import HashValue
from node.store.sets import SetValue
from node.store.sorted_sets import SortedSetValue
from slotwise_kit.resp.numbers import format_double, format_int
from slotwise_kit.resp.replies import Reply
from slotwise_kit.server.command import READ_ONLY
from slotwise_kit.server.declarations import VARIES
from slotwise_kit.server.key_specs import FIRST_KEY

Scannable = TypeVar("Scannable", bound=HashValue | SetValue | SortedSetValue)


@command("SSCAN", arity=-3, keys=FIRST_KEY, flags=READ_ONLY, group="set", tips=VARIES)
def sscan(call: Call, args: list[bytes]) -> Reply:
    """List some members of a set, and give the cursor to go on from."""
    _, cursor, members = _scan(call, args, SetValue)
    return [cursor, members]


@command("HSCAN", arity=-3, keys=FIRST_KEY, flags=READ_ONLY, group="hash", tips=VARIES)
def hscan(call: Call, args: list[bytes]) -> Reply:
    """List some fields of a hash with their values, and give the cursor to go on from."""
    value, cursor, fields = _scan(call, args, HashValue)
    return [cursor, value.with_values(fields)]


@command("ZSCAN", arity=-3, keys=FIRST_KEY, flags=READ_ONLY, group="sorted-set", tips=VARIES)
def zscan(call: Call, args: list[bytes]) -> Reply:
    """List some members of a sorted set with their scores, and give the cursor to go on from."""
    value, cursor, members = _scan(call, args, SortedSetValue)
    flat: list[bytes] = []
    for member in members:
        score = value.score(member)
        assert score is not None
        flat += (member, format_double(score))  # Text in RESP3 too.
    return [cursor, flat]


def _scan(call: Call, args: list[bytes], kind: type[Scannable]) -> tuple[Scannable, bytes, list[bytes]]:
    cursor = scan_cursor(args[2])
    value = call.db.lookup_read_as(args[1], kind)
    if value is None:
        return kind(), b"0", []
    options = ScanOptions(args, 3)
    cursor, names = value.scan(cursor, options.count)
    return value, format_int(cursor), [name for name in names if options.matches(name)]
