"""Intersection, union and difference of sets."""

from collections.abc import Iterable, Iterator
from itertools import chain, filterfalse, islice
from typing import Final

from node.commands.arguments import non_negative
from node.commands.collection_parts import OVERWRITTEN, READ, key_count, store_result
from node.commands.options import read_options
from node.core.call import Call
from node.dispatch.table import command
from node.store.sets import SetValue, in_set_order
from slotwise_kit.resp.replies import CommandError, Members, Reply
from slotwise_kit.server.command import DENY_OOM, READ_ONLY, WRITE
from slotwise_kit.server.declarations import UNORDERED
from slotwise_kit.server.key_specs import ALL_KEYS, counted_keys, key_at, key_range

_TARGET_AND_SOURCES: Final = key_at(1, OVERWRITTEN) + key_range(2, READ)


@command("SINTER", arity=-2, keys=ALL_KEYS, flags=READ_ONLY, group="set", tips=UNORDERED)
def sinter(call: Call, args: list[bytes]) -> Reply:
    """Give the members that all the sets have."""
    return Members(list(_intersection(_read_sets(call, args[1:]))))


@command("SUNION", arity=-2, keys=ALL_KEYS, flags=READ_ONLY, group="set", tips=UNORDERED)
def sunion(call: Call, args: list[bytes]) -> Reply:
    """Give the members that any of the sets has."""
    return Members(in_set_order(_union(_read_sets(call, args[1:]))))


@command("SDIFF", arity=-2, keys=ALL_KEYS, flags=READ_ONLY, group="set", tips=UNORDERED)
def sdiff(call: Call, args: list[bytes]) -> Reply:
    """Give the members that only the first set has."""
    return Members(in_set_order(_difference(_read_sets(call, args[1:]))))


@command("SINTERSTORE", arity=-3, keys=_TARGET_AND_SOURCES, flags=WRITE | DENY_OOM, group="set")
def sinterstore(call: Call, args: list[bytes]) -> Reply:
    """Store the members that all the sets have."""
    return _store(call, args[1], _intersection(_read_sets(call, args[2:])), b"sinterstore")


@command("SUNIONSTORE", arity=-3, keys=_TARGET_AND_SOURCES, flags=WRITE | DENY_OOM, group="set")
def sunionstore(call: Call, args: list[bytes]) -> Reply:
    """Store the members that any of the sets has."""
    return _store(call, args[1], _union(_read_sets(call, args[2:])), b"sunionstore")


@command("SDIFFSTORE", arity=-3, keys=_TARGET_AND_SOURCES, flags=WRITE | DENY_OOM, group="set")
def sdiffstore(call: Call, args: list[bytes]) -> Reply:
    """Store the members that only the first set has."""
    return _store(call, args[1], _difference(_read_sets(call, args[2:])), b"sdiffstore")


@command("SINTERCARD", arity=-3, keys=counted_keys(1), flags=READ_ONLY, group="set")
def sintercard(call: Call, args: list[bytes]) -> Reply:
    """Count the members that all the sets have."""
    options_at = key_count(args[1]) + 2
    if options_at > len(args):
        raise CommandError("ERR Number of keys can't be greater than number of args")
    limit = count_limit(args[options_at:])
    return sum(1 for _ in islice(_intersection(_read_sets(call, args[2:options_at])), limit))


def count_limit(options: list[bytes]) -> int | None:
    """Read the `LIMIT n` of SINTERCARD and ZINTERCARD. None is no limit."""
    limit = 0
    for _, values in read_options(options, {b"LIMIT": 1}):
        limit = non_negative(values[0], "ERR LIMIT can't be negative")
    return limit or None


def _read_sets(call: Call, keys: list[bytes]) -> list[SetValue]:
    return [call.db.lookup_read_as(key, SetValue) or SetValue() for key in keys]


def _intersection(sets: list[SetValue]) -> Iterator[bytes]:
    smallest, *others = sorted(sets, key=len)
    return (member for member in smallest if all(other.contains(member) for other in others))


def _union(sets: list[SetValue]) -> list[bytes]:
    return list(dict.fromkeys(chain.from_iterable(sets)))


def _difference(sets: list[SetValue]) -> list[bytes]:
    """Each step goes through the smaller side, so one huge operand costs nothing."""
    remaining = dict.fromkeys(sets[0])
    for other in sets[1:]:
        if len(other) < len(remaining):
            for member in other:
                remaining.pop(member, None)
        else:
            remaining = dict.fromkeys(filterfalse(other.contains, remaining))
    return list(remaining)


def _store(call: Call, key: bytes, members: Iterable[bytes], event: bytes) -> int:
    result = SetValue()
    result.add_many(list(members))
    store_result(call, key, result, event)
    return len(result)
