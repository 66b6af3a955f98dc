"""Members taken from either end of a sorted set, with or without waiting, or chosen at random.

The write stream gets a plain ZPOPMIN or ZPOPMAX, since a replica must never wait.
"""

from typing import Final

from node.commands.arguments import non_negative, timeout_from_seconds
from node.commands.collection_parts import TAKEN_FROM, multi_pop_arguments
from node.commands.sampling import count_and_option, sample
from node.commands.sorted_sets.ranges import with_scores
from node.core.block import Block
from node.core.call import Call
from node.dispatch.table import command
from node.store.sorted_sets import SortedSetValue
from slotwise_kit.resp.numbers import format_int
from slotwise_kit.resp.replies import NULL_ARRAY, CommandError, Pairs, Reply
from slotwise_kit.server.arguments import SYNTAX_ERROR
from slotwise_kit.server.command import BLOCKING, FAST, READ_ONLY, WRITE
from slotwise_kit.server.declarations import VARIES
from slotwise_kit.server.key_specs import FIRST_KEY, counted_keys, key_at, key_range

_KEYS_BEFORE_TIMEOUT: Final = key_range(1, TAKEN_FROM, last=-2)


@command("ZPOPMIN", arity=-2, keys=key_at(1, TAKEN_FROM), flags=WRITE | FAST, group="sorted-set")
def zpopmin(call: Call, args: list[bytes]) -> Reply:
    """Take the members with the lowest scores."""
    return _pop(call, args, lowest=True)


@command("ZPOPMAX", arity=-2, keys=key_at(1, TAKEN_FROM), flags=WRITE | FAST, group="sorted-set")
def zpopmax(call: Call, args: list[bytes]) -> Reply:
    """Take the members with the highest scores."""
    return _pop(call, args, lowest=False)


@command("BZPOPMIN", arity=-3, keys=_KEYS_BEFORE_TIMEOUT, flags=WRITE | FAST | BLOCKING, group="sorted-set")
def bzpopmin(call: Call, args: list[bytes]) -> Reply:
    """Take the lowest member of the first sorted set that exists, waiting for one if need be."""
    return _pop_or_wait(call, args, lowest=True)


@command("BZPOPMAX", arity=-3, keys=_KEYS_BEFORE_TIMEOUT, flags=WRITE | FAST | BLOCKING, group="sorted-set")
def bzpopmax(call: Call, args: list[bytes]) -> Reply:
    """Take the highest member of the first sorted set that exists, waiting for one if need be."""
    return _pop_or_wait(call, args, lowest=False)


@command("ZMPOP", arity=-4, keys=counted_keys(1, TAKEN_FROM), flags=WRITE, group="sorted-set")
def zmpop(call: Call, args: list[bytes]) -> Reply:
    """Take members from the first sorted set that exists."""
    return _pop_from_first(call, *multi_pop_arguments(args[1:], b"min", b"max")) or NULL_ARRAY


@command("BZMPOP", arity=-5, keys=counted_keys(2, TAKEN_FROM), flags=WRITE | BLOCKING, group="sorted-set")
def bzmpop(call: Call, args: list[bytes]) -> Reply:
    """Take members from the first sorted set that exists, waiting for one if need be."""
    keys, lowest, count = multi_pop_arguments(args[2:], b"min", b"max")
    timeout_ms = timeout_from_seconds(call, args[1])
    return _pop_from_first(call, keys, lowest, count) or Block(keys, SortedSetValue, timeout_ms)


@command("ZRANDMEMBER", arity=-2, keys=FIRST_KEY, flags=READ_ONLY, group="sorted-set", tips=VARIES)
def zrandmember(call: Call, args: list[bytes]) -> Reply:
    """Give members at random."""
    if len(args) == 2:
        value = call.db.lookup_read_as(args[1], SortedSetValue)
        return None if value is None else value.random_member()
    count, wants_scores = count_and_option(args, b"WITHSCORES")
    value = call.db.lookup_read_as(args[1], SortedSetValue)
    if value is None:
        return []
    members = sample(count, len(value), value.random_member, value.members)
    if count >= len(value):
        members.reverse()  # Redis gives a whole sorted set from the top.
    if not wants_scores:
        return members
    return Pairs([item for member in members for item in (member, value.score(member))])


def _pop(call: Call, args: list[bytes], lowest: bool) -> Reply:
    if len(args) > 3:
        raise CommandError(SYNTAX_ERROR)
    count = non_negative(args[2]) if len(args) == 3 else 1
    value = call.db.lookup_write_as(args[1], SortedSetValue)
    if value is None or count == 0:
        return []
    flat = _take(call, args[1], value, lowest, count)
    return Pairs(flat) if len(args) == 3 else flat


def _pop_or_wait(call: Call, args: list[bytes], lowest: bool) -> Reply:
    keys, timeout_ms = args[1:-1], timeout_from_seconds(call, args[-1])
    for key in keys:
        value = call.db.lookup_write_as(key, SortedSetValue)
        if value is not None:
            call.replicate_as(_event(lowest).upper(), key)
            return [key, *_take(call, key, value, lowest, 1)]
    return Block(keys, SortedSetValue, timeout_ms)


def _pop_from_first(call: Call, keys: list[bytes], lowest: bool, count: int) -> list[Reply] | None:
    for key in keys:
        value = call.db.lookup_write_as(key, SortedSetValue)
        if value is not None:
            flat = _take(call, key, value, lowest, count)
            call.replicate_as(_event(lowest).upper(), key, format_int(len(flat) // 2))
            return [key, [flat[start : start + 2] for start in range(0, len(flat), 2)]]
    return None


def _take(call: Call, key: bytes, value: SortedSetValue, lowest: bool, count: int) -> list[Reply]:
    count = min(count, len(value))
    start = 0 if lowest else len(value) - count
    members, scores = value.slice(start, start + count)
    value.remove_range(start, start + count)
    call.db.changed(key, value, _event(lowest), count)
    return with_scores(members, scores) if lowest else with_scores(members[::-1], scores[::-1])


def _event(lowest: bool) -> bytes:
    return b"zpopmin" if lowest else b"zpopmax"
