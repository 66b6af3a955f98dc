"""Pushing, popping and reading ranges."""

from typing import Final

from node.commands.arguments import integer, non_negative, wrong_arity
from node.commands.collection_parts import ADDED_TO, MEASURED, REMOVED_FROM, TAKEN_FROM, index_range
from node.commands.table import command
from node.core.call import Call
from node.core.command import DENY_OOM, FAST, READ_ONLY, WRITE
from node.core.key_specs import FIRST_KEY, key_at
from node.store.lists import ListValue
from slotwise_kit.resp.replies import NULL_ARRAY, OK, Reply

_PUSH: Final = WRITE | DENY_OOM | FAST


@command("LPUSH", arity=-3, keys=key_at(1, ADDED_TO), flags=_PUSH, group="list")
def lpush(call: Call, args: list[bytes]) -> Reply:
    """Add elements at the head of a list."""
    return _push(call, args, call.db.lookup_or_create(args[1], ListValue), True)


@command("RPUSH", arity=-3, keys=key_at(1, ADDED_TO), flags=_PUSH, group="list")
def rpush(call: Call, args: list[bytes]) -> Reply:
    """Add elements at the tail of a list."""
    return _push(call, args, call.db.lookup_or_create(args[1], ListValue), False)


@command("LPUSHX", arity=-3, keys=key_at(1, ADDED_TO), flags=_PUSH, group="list")
def lpushx(call: Call, args: list[bytes]) -> Reply:
    """Add elements at the head of a list, if the list exists."""
    value = call.db.lookup_write_as(args[1], ListValue)
    return 0 if value is None else _push(call, args, value, True)


@command("RPUSHX", arity=-3, keys=key_at(1, ADDED_TO), flags=_PUSH, group="list")
def rpushx(call: Call, args: list[bytes]) -> Reply:
    """Add elements at the tail of a list, if the list exists."""
    value = call.db.lookup_write_as(args[1], ListValue)
    return 0 if value is None else _push(call, args, value, False)


@command("LPOP", arity=-2, keys=key_at(1, TAKEN_FROM), flags=WRITE | FAST, group="list")
def lpop(call: Call, args: list[bytes]) -> Reply:
    """Take elements from the head of a list."""
    return _pop(call, args, True)


@command("RPOP", arity=-2, keys=key_at(1, TAKEN_FROM), flags=WRITE | FAST, group="list")
def rpop(call: Call, args: list[bytes]) -> Reply:
    """Take elements from the tail of a list."""
    return _pop(call, args, False)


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


def push_event(left: bool) -> bytes:
    return b"lpush" if left else b"rpush"


def pop_event(left: bool) -> bytes:
    return b"lpop" if left else b"rpop"


def pop_one(call: Call, key: bytes, value: ListValue, left: bool) -> bytes:
    element = value.pop(left)
    call.db.changed(key, value, pop_event(left))
    return element


def pop_some(call: Call, key: bytes, value: ListValue, left: bool, count: int) -> list[bytes]:
    elements = value.pop_many(count, left)
    if elements:
        call.db.changed(key, value, pop_event(left), len(elements))
    return elements


def _push(call: Call, args: list[bytes], value: ListValue, left: bool) -> int:
    for position in range(2, len(args)):
        value.push(args[position], left)
    call.db.changed(args[1], value, push_event(left), len(args) - 2)
    return len(value)


def _pop(call: Call, args: list[bytes], left: bool) -> Reply:
    key = args[1]
    if len(args) == 2:
        value = call.db.lookup_write_as(key, ListValue)
        return None if value is None else pop_one(call, key, value, left)
    if len(args) > 3:
        raise wrong_arity(call)
    count = non_negative(args[2])
    value = call.db.lookup_write_as(key, ListValue)
    return NULL_ARRAY if value is None else pop_some(call, key, value, left, count)
