"""Intersection, union and difference of sorted sets. A plain set may take part, with all scores 1."""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Final, TypeAlias

from node.commands.arguments import double
from node.commands.collection_parts import OVERWRITTEN, READ
from node.commands.options import read_options
from node.commands.sets.algebra import count_limit
from node.commands.sorted_sets.ranges import store_sorted_set, with_scores
from node.core.call import Call
from node.dispatch.table import command
from node.store.sets import SetValue
from node.store.sorted_sets import SortedSetValue, in_score_order
from node.store.value import WrongTypeError
from slotwise_kit.resp.replies import CommandError, Pairs, Reply
from slotwise_kit.server.arguments import SYNTAX_ERROR, integer
from slotwise_kit.server.command import DENY_OOM, READ_ONLY, WRITE
from slotwise_kit.server.key_specs import counted_keys, key_at

Aggregate: TypeAlias = Callable[[float, float], float]

_TARGET_AND_SOURCES: Final = key_at(1, OVERWRITTEN) + counted_keys(2, READ)
_WEIGHING: Final = (b"WEIGHTS", b"AGGREGATE")


@command("ZUNION", arity=-3, keys=counted_keys(1), flags=READ_ONLY, group="sorted-set")
def zunion(call: Call, args: list[bytes]) -> Reply:
    """Give the members that any of the sorted sets has."""
    operation = _Operation(call, args[1:], (*_WEIGHING, b"WITHSCORES"))
    return operation.reply(operation.union())


@command("ZINTER", arity=-3, keys=counted_keys(1), flags=READ_ONLY, group="sorted-set")
def zinter(call: Call, args: list[bytes]) -> Reply:
    """Give the members that all the sorted sets have."""
    operation = _Operation(call, args[1:], (*_WEIGHING, b"WITHSCORES"))
    return operation.reply(dict(operation.intersection()))


@command("ZDIFF", arity=-3, keys=counted_keys(1), flags=READ_ONLY, group="sorted-set")
def zdiff(call: Call, args: list[bytes]) -> Reply:
    """Give the members that only the first sorted set has."""
    operation = _Operation(call, args[1:], (b"WITHSCORES",))
    return operation.reply(operation.difference())


@command("ZUNIONSTORE", arity=-4, keys=_TARGET_AND_SOURCES, flags=WRITE | DENY_OOM, group="sorted-set")
def zunionstore(call: Call, args: list[bytes]) -> Reply:
    """Store the members that any of the sorted sets has."""
    return _store(call, args[1], _Operation(call, args[2:], _WEIGHING).union(), b"zunionstore")


@command("ZINTERSTORE", arity=-4, keys=_TARGET_AND_SOURCES, flags=WRITE | DENY_OOM, group="sorted-set")
def zinterstore(call: Call, args: list[bytes]) -> Reply:
    """Store the members that all the sorted sets have."""
    return _store(call, args[1], dict(_Operation(call, args[2:], _WEIGHING).intersection()), b"zinterstore")


@command("ZDIFFSTORE", arity=-4, keys=_TARGET_AND_SOURCES, flags=WRITE | DENY_OOM, group="sorted-set")
def zdiffstore(call: Call, args: list[bytes]) -> Reply:
    """Store the members that only the first sorted set has."""
    return _store(call, args[1], _Operation(call, args[2:], ()).difference(), b"zdiffstore")


@command("ZINTERCARD", arity=-3, keys=counted_keys(1), flags=READ_ONLY, group="sorted-set")
def zintercard(call: Call, args: list[bytes]) -> Reply:
    """Count the members that all the sorted sets have."""
    options_at = max(integer(args[1]), 0) + 2
    operation = _Operation(call, args[1:options_at], ())
    return sum(1 for _ in islice(operation.intersection(), count_limit(args[options_at:])))


class _Operand:
    def __init__(self, call: Call, key: bytes) -> None:
        value = call.db.lookup_read(key)
        if value is not None and not isinstance(value, (SetValue, SortedSetValue)):
            raise WrongTypeError
        self._value = SetValue() if value is None else value
        self.weight = 1.0

    def __len__(self) -> int:
        return len(self._value)

    def score(self, member: bytes) -> float | None:
        if isinstance(self._value, SortedSetValue):
            return self._value.score(member)
        return 1.0 if self._value.contains(member) else None

    def items(self) -> Iterator[tuple[bytes, float]]:
        if isinstance(self._value, SortedSetValue):
            return self._value.items()
        return ((member, 1.0) for member in self._value)


class _Operation:
    """`numkeys key... [options]`, where only the `offered` options are allowed.

    Operands are combined from the smallest up, as in Redis: the order shows in how sums round.
    """

    def __init__(self, call: Call, words: list[bytes], offered: tuple[bytes, ...]) -> None:
        count = integer(words[0])
        if count < 1:
            raise CommandError(f"ERR at least 1 input key is needed for '{call.command.name}' command")
        if count >= len(words):
            raise CommandError(SYNTAX_ERROR)
        self._operands = [_Operand(call, key) for key in words[1 : count + 1]]
        self._aggregate: Aggregate = _sum
        self._with_scores = False
        self._read_options(words[count + 1 :], offered)

    def union(self) -> dict[bytes, float]:
        totals: dict[bytes, float] = {}
        for operand in sorted(self._operands, key=len):
            for member, score in operand.items():
                weighted = _or_zero(score * operand.weight)
                total = totals.get(member)
                totals[member] = weighted if total is None else self._aggregate(total, weighted)
        return totals

    def intersection(self) -> Iterator[tuple[bytes, float]]:
        smallest, *others = sorted(self._operands, key=len)
        for member, first_score in smallest.items():
            total = _or_zero(first_score * smallest.weight)
            for operand in others:
                score = operand.score(member)
                if score is None:
                    break
                total = self._aggregate(total, score * operand.weight)
            else:
                yield member, total

    def difference(self) -> dict[bytes, float]:
        """Each step goes through the smaller side, so one huge operand costs nothing."""
        remaining = dict(self._operands[0].items())
        for operand in self._operands[1:]:
            if len(operand) < len(remaining):
                for member, _ in operand.items():
                    remaining.pop(member, None)
            else:
                remaining = {
                    member: score for member, score in remaining.items() if operand.score(member) is None
                }
        return remaining

    def reply(self, score_of: dict[bytes, float]) -> Reply:
        members, scores = in_score_order(score_of)
        return Pairs(with_scores(members, scores)) if self._with_scores else members

    def _read_options(self, options: list[bytes], offered: tuple[bytes, ...]) -> None:
        value_counts = {b"WEIGHTS": len(self._operands), b"AGGREGATE": 1, b"WITHSCORES": 0}
        for option, values in read_options(options, {name: value_counts[name] for name in offered}):
            if option == b"WEIGHTS":
                for operand, text in zip(self._operands, values, strict=True):
                    operand.weight = double(text, "ERR weight value is not a float")
            elif option == b"WITHSCORES":
                self._with_scores = True
            elif values[0].upper() in _AGGREGATES:
                self._aggregate = _AGGREGATES[values[0].upper()]
            else:
                raise CommandError(SYNTAX_ERROR)


def _store(call: Call, key: bytes, score_of: dict[bytes, float], event: bytes) -> int:
    return store_sorted_set(call, key, list(score_of), list(score_of.values()), event)


def _or_zero(score: float) -> float:
    """Infinity times zero, and infinity minus infinity, count as zero."""
    return 0.0 if math.isnan(score) else score


def _sum(total: float, score: float) -> float:
    return _or_zero(total + score)


_AGGREGATES: Final[dict[bytes, Aggregate]] = {b"SUM": _sum, b"MIN": min, b"MAX": max}
