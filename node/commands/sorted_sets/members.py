"""Adding, removing and looking up members."""

import math
from typing import Final

from node.commands.arguments import double
from node.commands.collection_parts import MEASURED, REMOVED_FROM, UPDATED, remove_named
from node.core.call import Call
from node.dispatch.table import command
from node.store.sorted_sets import SortedSetValue
from slotwise_kit.resp.replies import NULL_ARRAY, CommandError, Reply
from slotwise_kit.server.arguments import SYNTAX_ERROR, wrong_arity
from slotwise_kit.server.command import DENY_OOM, FAST, READ_ONLY, WRITE
from slotwise_kit.server.key_specs import FIRST_KEY, key_at

ONLY_NEW: Final = 1
ONLY_EXISTING: Final = 2
_ONLY_GREATER: Final = 4
_ONLY_LESS: Final = 8
_COUNT_CHANGED: Final = 16
_INCREMENT: Final = 32
_CONDITIONS: Final = ONLY_NEW | ONLY_EXISTING | _ONLY_GREATER | _ONLY_LESS

PLACE_OPTIONS: Final = {b"NX": ONLY_NEW, b"XX": ONLY_EXISTING, b"CH": _COUNT_CHANGED}
_OPTIONS: Final = {**PLACE_OPTIONS, b"GT": _ONLY_GREATER, b"LT": _ONLY_LESS, b"INCR": _INCREMENT}
_FIRST_LETTER: Final = 65  # Digits and signs come before it.


@command("ZADD", arity=-4, keys=key_at(1, UPDATED), flags=WRITE | DENY_OOM | FAST, group="sorted-set")
def zadd(call: Call, args: list[bytes]) -> Reply:
    """Add members to a sorted set, or change their scores."""
    return add_members(call, args, 0)


@command("ZINCRBY", arity=4, keys=FIRST_KEY, flags=WRITE | DENY_OOM | FAST, group="sorted-set")
def zincrby(call: Call, args: list[bytes]) -> Reply:
    """Add to a member's score."""
    return add_members(call, args, _INCREMENT)


@command("ZREM", arity=-3, keys=key_at(1, REMOVED_FROM), flags=WRITE | FAST, group="sorted-set")
def zrem(call: Call, args: list[bytes]) -> Reply:
    """Remove members from a sorted set."""
    return remove_named(call, args, SortedSetValue, b"zrem")


@command("ZCARD", arity=2, keys=key_at(1, MEASURED), flags=READ_ONLY | FAST, group="sorted-set")
def zcard(call: Call, args: list[bytes]) -> Reply:
    """Count a sorted set's members."""
    value = call.db.lookup_read_as(args[1], SortedSetValue)
    return 0 if value is None else len(value)


@command("ZSCORE", arity=3, keys=FIRST_KEY, flags=READ_ONLY | FAST, group="sorted-set")
def zscore(call: Call, args: list[bytes]) -> Reply:
    """Give a member's score."""
    value = call.db.lookup_read_as(args[1], SortedSetValue)
    return None if value is None else value.score(args[2])


@command("ZMSCORE", arity=-3, keys=FIRST_KEY, flags=READ_ONLY | FAST, group="sorted-set")
def zmscore(call: Call, args: list[bytes]) -> Reply:
    """Give the scores of several members."""
    value = call.db.lookup_read_as(args[1], SortedSetValue)
    return [None if value is None else value.score(member) for member in args[2:]]


@command("ZRANK", arity=-3, keys=FIRST_KEY, flags=READ_ONLY | FAST, group="sorted-set")
def zrank(call: Call, args: list[bytes]) -> Reply:
    """Give a member's place, counting from the lowest score."""
    return _rank(call, args, False)


@command("ZREVRANK", arity=-3, keys=FIRST_KEY, flags=READ_ONLY | FAST, group="sorted-set")
def zrevrank(call: Call, args: list[bytes]) -> Reply:
    """Give a member's place, counting from the highest score."""
    return _rank(call, args, True)


def add_members(call: Call, args: list[bytes], options: int) -> Reply:
    """Carry out a request in ZADD's form, with `options` in force besides its own."""
    first = 2
    while first < len(args) and (option := _option(args[first])):
        options |= option
        first += 1
    _check_options(options, len(args) - first)
    scores = [double(args[position]) for position in range(first, len(args), 2)]
    key = args[1]
    if options & ONLY_EXISTING and call.db.lookup_write_as(key, SortedSetValue) is None:
        return None if options & _INCREMENT else 0
    value = call.db.lookup_or_create(key, SortedSetValue)
    if options & _INCREMENT:
        return _increment(call, key, value, args[first + 1], scores[0], options)
    added = updated = 0
    for index, score in enumerate(scores):
        member = args[first + 2 * index + 1]
        if options & _CONDITIONS and not _is_allowed(options, value.score(member), score):
            continue
        old = value.put(member, score)
        if old is None:
            added += 1
        elif old != score:
            updated += 1
    if added or updated:
        call.db.changed(key, value, b"zadd", added + updated)
    return added + updated if options & _COUNT_CHANGED else added


def _option(word: bytes) -> int:
    return _OPTIONS.get(word.upper(), 0) if word and word[0] >= _FIRST_LETTER else 0


def _check_options(options: int, words_left: int) -> None:
    if words_left == 0 or words_left % 2:
        raise CommandError(SYNTAX_ERROR)
    if options & ONLY_NEW and options & ONLY_EXISTING:
        raise CommandError("ERR XX and NX options at the same time are not compatible")
    exclusive = options & (ONLY_NEW | _ONLY_GREATER | _ONLY_LESS)
    if exclusive & (exclusive - 1):
        raise CommandError("ERR GT, LT, and/or NX options at the same time are not compatible")
    if options & _INCREMENT and words_left > 2:
        raise CommandError("ERR INCR option supports a single increment-element pair")


def _is_allowed(options: int, old: float | None, score: float) -> bool:
    if old is None:
        return not options & ONLY_EXISTING
    if options & _ONLY_GREATER and score <= old:
        return False
    return not (options & ONLY_NEW or (options & _ONLY_LESS and score >= old))


def _increment(
    call: Call, key: bytes, value: SortedSetValue, member: bytes, amount: float, options: int
) -> Reply:
    old = value.score(member)
    score = amount if old is None else old + amount
    if not _is_allowed(options, old, score):
        return None
    if math.isnan(score):
        raise CommandError("ERR resulting score is not a number (NaN)")
    if old is None or old != score:
        value.put(member, score)
        call.db.changed(key, value, b"zincr")
    return score


def _rank(call: Call, args: list[bytes], descending: bool) -> Reply:
    if len(args) > 4:
        raise wrong_arity(call.command)
    with_score = len(args) == 4
    if with_score and args[3].upper() != b"WITHSCORE":
        raise CommandError(SYNTAX_ERROR)
    value = call.db.lookup_read_as(args[1], SortedSetValue)
    rank = -1 if value is None else value.rank(args[2])
    if value is None or rank < 0:
        return NULL_ARRAY if with_score else None
    if descending:
        rank = len(value) - 1 - rank
    return [rank, value.score(args[2])] if with_score else rank
