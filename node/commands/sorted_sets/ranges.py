"""Reading, counting, copying and removing stretches of a sorted set."""

from typing import Final

from node.commands.collection_parts import OVERWRITTEN, READ, REMOVED_FROM, store_result
from node.commands.sorted_sets.bounds import BY_MEMBER, BY_RANK, BY_SCORE, read_bounds
from node.core.call import Call
from node.dispatch.table import command
from node.store.sorted_sets import SortedSetValue
from slotwise_kit.resp.replies import CommandError, Pairs, Reply
from slotwise_kit.server.arguments import SYNTAX_ERROR, integer
from slotwise_kit.server.command import DENY_OOM, FAST, READ_ONLY, WRITE
from slotwise_kit.server.key_specs import FIRST_KEY, key_at

TARGET_AND_SOURCE: Final = key_at(1, OVERWRITTEN) + key_at(2, READ)
_NO_LIMIT: Final = -1


@command("ZRANGE", arity=-4, keys=FIRST_KEY, flags=READ_ONLY, group="sorted-set")
def zrange(call: Call, args: list[bytes]) -> Reply:
    """Give the members within a range of ranks, scores or names."""
    return _Query(args[1:], None, False).reply(call)


@command("ZREVRANGE", arity=-4, keys=FIRST_KEY, flags=READ_ONLY, group="sorted-set")
def zrevrange(call: Call, args: list[bytes]) -> Reply:
    """Give the members within a range of ranks, highest first."""
    return _Query(args[1:], BY_RANK, True).reply(call)


@command("ZRANGEBYSCORE", arity=-4, keys=FIRST_KEY, flags=READ_ONLY, group="sorted-set")
def zrangebyscore(call: Call, args: list[bytes]) -> Reply:
    """Give the members within a range of scores."""
    return _Query(args[1:], BY_SCORE, False).reply(call)


@command("ZREVRANGEBYSCORE", arity=-4, keys=FIRST_KEY, flags=READ_ONLY, group="sorted-set")
def zrevrangebyscore(call: Call, args: list[bytes]) -> Reply:
    """Give the members within a range of scores, highest first."""
    return _Query(args[1:], BY_SCORE, True).reply(call)


@command("ZRANGEBYLEX", arity=-4, keys=FIRST_KEY, flags=READ_ONLY, group="sorted-set")
def zrangebylex(call: Call, args: list[bytes]) -> Reply:
    """Give the members within a range of names."""
    return _Query(args[1:], BY_MEMBER, False).reply(call)


@command("ZREVRANGEBYLEX", arity=-4, keys=FIRST_KEY, flags=READ_ONLY, group="sorted-set")
def zrevrangebylex(call: Call, args: list[bytes]) -> Reply:
    """Give the members within a range of names, highest first."""
    return _Query(args[1:], BY_MEMBER, True).reply(call)


@command("ZRANGESTORE", arity=-5, keys=TARGET_AND_SOURCE, flags=WRITE | DENY_OOM, group="sorted-set")
def zrangestore(call: Call, args: list[bytes]) -> Reply:
    """Store the members within a range of ranks, scores or names."""
    members, scores = _Query(args[2:], None, False, offers_scores=False).select(call)
    return store_sorted_set(call, args[1], members, scores, b"zrangestore")


@command("ZCOUNT", arity=4, keys=FIRST_KEY, flags=READ_ONLY | FAST, group="sorted-set")
def zcount(call: Call, args: list[bytes]) -> Reply:
    """Count the members within a range of scores."""
    return _count(call, args, BY_SCORE)


@command("ZLEXCOUNT", arity=4, keys=FIRST_KEY, flags=READ_ONLY | FAST, group="sorted-set")
def zlexcount(call: Call, args: list[bytes]) -> Reply:
    """Count the members within a range of names."""
    return _count(call, args, BY_MEMBER)


@command("ZREMRANGEBYRANK", arity=4, keys=key_at(1, REMOVED_FROM), flags=WRITE, group="sorted-set")
def zremrangebyrank(call: Call, args: list[bytes]) -> Reply:
    """Remove the members within a range of ranks."""
    return _remove(call, args, BY_RANK, b"zremrangebyrank")


@command("ZREMRANGEBYSCORE", arity=4, keys=key_at(1, REMOVED_FROM), flags=WRITE, group="sorted-set")
def zremrangebyscore(call: Call, args: list[bytes]) -> Reply:
    """Remove the members within a range of scores."""
    return _remove(call, args, BY_SCORE, b"zremrangebyscore")


@command("ZREMRANGEBYLEX", arity=4, keys=key_at(1, REMOVED_FROM), flags=WRITE, group="sorted-set")
def zremrangebylex(call: Call, args: list[bytes]) -> Reply:
    """Remove the members within a range of names."""
    return _remove(call, args, BY_MEMBER, b"zremrangebylex")


def with_scores(members: list[bytes], scores: list[float]) -> list[Reply]:
    """Members and their scores in turn."""
    flat: list[Reply] = [None] * (2 * len(members))
    flat[::2] = members
    flat[1::2] = scores
    return flat


def store_sorted_set(call: Call, key: bytes, members: list[bytes], scores: list[float], event: bytes) -> int:
    result = SortedSetValue()
    result.put_many(members, scores)
    store_result(call, key, result, event)
    return len(result)


class _Query:
    """`key first last [options]`. Without a `kind`, the options choose it and the direction."""

    def __init__(
        self, words: list[bytes], kind: bytes | None, descending: bool, offers_scores: bool = True
    ) -> None:
        self._key = words[0]
        self._kind = kind
        self._descending = descending
        self._with_scores = False
        self._offset = 0
        self._limit = _NO_LIMIT
        self._read_options(words, offers_scores)
        self._bounds = read_bounds(self._kind or BY_RANK, words[1], words[2], self._descending)

    def reply(self, call: Call) -> Reply:
        members, scores = self.select(call)
        return Pairs(with_scores(members, scores)) if self._with_scores else members

    def select(self, call: Call) -> tuple[list[bytes], list[float]]:
        value = call.db.lookup_read_as(self._key, SortedSetValue)
        if value is None or self._offset < 0:
            return [], []
        start, stop = self._bounds.ranks(value)
        available = stop - start - self._offset
        count = available if self._limit < 0 else min(available, self._limit)
        start = stop - self._offset - count if self._descending else start + self._offset
        members, scores = value.slice(start, start + count)
        if self._descending:
            members.reverse()
            scores.reverse()
        return members, scores

    def _read_options(self, words: list[bytes], offers_scores: bool) -> None:
        offers_direction = self._kind is None
        position = 3
        while position < len(words):
            option = words[position].upper()
            if option == b"WITHSCORES" and offers_scores:
                self._with_scores = True
            elif option == b"LIMIT" and position + 2 < len(words):
                self._offset, self._limit = integer(words[position + 1]), integer(words[position + 2])
                position += 2
            elif option == b"REV" and offers_direction and not self._descending:
                self._descending = True
            elif option in (BY_SCORE, BY_MEMBER) and self._kind is None:
                self._kind = option
            else:
                raise CommandError(SYNTAX_ERROR)
            position += 1
        if self._kind == BY_MEMBER and self._with_scores:
            raise CommandError(f"{SYNTAX_ERROR}, WITHSCORES not supported in combination with BYLEX")
        if self._kind is None or self._kind == BY_RANK:
            if self._limit != _NO_LIMIT:
                raise CommandError(
                    f"{SYNTAX_ERROR}, LIMIT is only supported in combination with either BYSCORE or BYLEX"
                )
            self._offset = 0


def _count(call: Call, args: list[bytes], kind: bytes) -> int:
    bounds = read_bounds(kind, args[2], args[3])
    value = call.db.lookup_read_as(args[1], SortedSetValue)
    if value is None:
        return 0
    start, stop = bounds.ranks(value)
    return stop - start


def _remove(call: Call, args: list[bytes], kind: bytes, event: bytes) -> int:
    bounds = read_bounds(kind, args[2], args[3])
    value = call.db.lookup_write_as(args[1], SortedSetValue)
    if value is None:
        return 0
    start, stop = bounds.ranks(value)
    if start < stop:
        value.remove_range(start, stop)
        call.db.changed(args[1], value, event, stop - start)
    return stop - start
