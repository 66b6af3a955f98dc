"""Pushing and popping at the ends of a list."""

from typing import Final

from node.commands.arguments import non_negative
from node.commands.collection_parts import ADDED_TO, TAKEN_FROM
from node.core.call import Call
from node.dispatch.table import command
from node.store.lists import ListValue
from slotwise_kit.resp.replies import NULL_ARRAY, Reply
from slotwise_kit.server.arguments import wrong_arity
from slotwise_kit.server.command import DENY_OOM, FAST, WRITE
from slotwise_kit.server.key_specs import key_at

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
        raise wrong_arity(call.command)
    count = non_negative(args[2])
    value = call.db.lookup_write_as(key, ListValue)
    return NULL_ARRAY if value is None else pop_some(call, key, value, left, count)
