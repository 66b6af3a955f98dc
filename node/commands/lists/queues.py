"""Lists as work queues: popping from the first of several, moving between two, and waiting for either.

The write stream gets the plain command that took the element, since a replica must never wait.
"""

from typing import Final

from node.commands.arguments import timeout_from_seconds
from node.commands.collection_parts import ADDED_TO, TAKEN_FROM, multi_pop_arguments
from node.commands.lists.ends import pop_event, pop_one, pop_some, push_event
from node.core.block import Block
from node.core.call import Call
from node.dispatch.table import command
from node.store.lists import ListValue
from slotwise_kit.resp.numbers import format_int
from slotwise_kit.resp.replies import NULL_ARRAY, Reply
from slotwise_kit.server.arguments import either
from slotwise_kit.server.command import BLOCKING, DENY_OOM, WRITE
from slotwise_kit.server.key_specs import counted_keys, key_at, key_range

_KEYS_BEFORE_TIMEOUT: Final = key_range(1, TAKEN_FROM, last=-2)
_FROM_AND_TO: Final = key_at(1, TAKEN_FROM) + key_at(2, ADDED_TO)


@command("BLPOP", arity=-3, keys=_KEYS_BEFORE_TIMEOUT, flags=WRITE | BLOCKING, group="list")
def blpop(call: Call, args: list[bytes]) -> Reply:
    """Take the head of the first list that exists, waiting for one if need be."""
    return _pop_or_wait(call, args, left=True)


@command("BRPOP", arity=-3, keys=_KEYS_BEFORE_TIMEOUT, flags=WRITE | BLOCKING, group="list")
def brpop(call: Call, args: list[bytes]) -> Reply:
    """Take the tail of the first list that exists, waiting for one if need be."""
    return _pop_or_wait(call, args, left=False)


@command("LMPOP", arity=-4, keys=counted_keys(1, TAKEN_FROM), flags=WRITE, group="list")
def lmpop(call: Call, args: list[bytes]) -> Reply:
    """Take elements from the first list that exists."""
    return _pop_from_first(call, *multi_pop_arguments(args[1:], b"left", b"right")) or NULL_ARRAY


@command("BLMPOP", arity=-5, keys=counted_keys(2, TAKEN_FROM), flags=WRITE | BLOCKING, group="list")
def blmpop(call: Call, args: list[bytes]) -> Reply:
    """Take elements from the first list that exists, waiting for one if need be."""
    keys, left, count = multi_pop_arguments(args[2:], b"left", b"right")
    timeout_ms = timeout_from_seconds(call, args[1])
    return _pop_from_first(call, keys, left, count) or Block(keys, ListValue, timeout_ms)


@command("LMOVE", arity=5, keys=_FROM_AND_TO, flags=WRITE | DENY_OOM, group="list")
def lmove(call: Call, args: list[bytes]) -> Reply:
    """Move an element from an end of one list to an end of another."""
    return _move(call, args[1], args[2], _is_left(args[3]), _is_left(args[4]))


@command("RPOPLPUSH", arity=3, keys=_FROM_AND_TO, flags=WRITE | DENY_OOM, group="list")
def rpoplpush(call: Call, args: list[bytes]) -> Reply:
    """Move the tail of one list to the head of another."""
    return _move(call, args[1], args[2], from_left=False, to_left=True)


@command("BLMOVE", arity=6, keys=_FROM_AND_TO, flags=WRITE | DENY_OOM | BLOCKING, group="list")
def blmove(call: Call, args: list[bytes]) -> Reply:
    """Move an element between lists, waiting for one if need be."""
    return _move_or_wait(call, args, b"LMOVE", _is_left(args[3]), _is_left(args[4]))


@command("BRPOPLPUSH", arity=4, keys=_FROM_AND_TO, flags=WRITE | DENY_OOM | BLOCKING, group="list")
def brpoplpush(call: Call, args: list[bytes]) -> Reply:
    """Move the tail of one list to the head of another, waiting for one if need be."""
    return _move_or_wait(call, args, b"RPOPLPUSH", from_left=False, to_left=True)


def _is_left(text: bytes) -> bool:
    return either(text, b"left", b"right")


def _pop_or_wait(call: Call, args: list[bytes], left: bool) -> Reply:
    keys, timeout_ms = args[1:-1], timeout_from_seconds(call, args[-1])
    for key in keys:
        value = call.db.lookup_write_as(key, ListValue)
        if value is not None:
            call.replicate_as(pop_event(left).upper(), key)
            return [key, pop_one(call, key, value, left)]
    return Block(keys, ListValue, timeout_ms)


def _pop_from_first(call: Call, keys: list[bytes], left: bool, count: int) -> list[Reply] | None:
    for key in keys:
        value = call.db.lookup_write_as(key, ListValue)
        if value is not None:
            elements = pop_some(call, key, value, left, count)
            call.replicate_as(pop_event(left).upper(), key, format_int(len(elements)))
            return [key, elements]
    return None


def _move_or_wait(call: Call, args: list[bytes], plain_name: bytes, from_left: bool, to_left: bool) -> Reply:
    timeout_ms = timeout_from_seconds(call, args[-1])
    element = _move(call, args[1], args[2], from_left, to_left)
    if element is None:
        return Block([args[1]], ListValue, timeout_ms) if call.can_block else None
    call.replicate_as(plain_name, *args[1:-1])
    return element


def _move(call: Call, source_key: bytes, target_key: bytes, from_left: bool, to_left: bool) -> bytes | None:
    source = call.db.lookup_write_as(source_key, ListValue)
    if source is None:
        return None
    target = call.db.lookup_or_create(target_key, ListValue)
    element = source.pop(from_left)
    target.push(element, to_left)
    # The move is one change, and subscribers hear of the push first.
    call.db.changed(target_key, target, push_event(to_left), 0)
    call.db.changed(source_key, source, pop_event(from_left))
    return element
