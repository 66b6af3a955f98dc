"""The sorted-set type: packed while small, then a table of scores beside a tree that keeps the order."""

import math
from bisect import bisect_left
from collections.abc import Iterator
from random import randrange
from typing import Final

from node.store import packing
from node.store.packing import EMPTY, LIMITS, SEPARATOR
from node.store.score_runs import (
    count_below,
    run_of,
    score_at,
    score_count,
    scores_in,
    with_score,
    without_scores,
)
from node.store.score_tree import ScoreTree
from node.store.table import ENTRY_BYTES, Table
from node.store.value import Value, bytes_memory

_ITERATION_BATCH: Final = 1024

_INDEXED_BYTES: Final = 800
_INDEXED_ENTRY_BYTES: Final = ENTRY_BYTES + 54  # A float, and its place and the member's in the tree.


class _Indexed:
    """The large form."""

    def __init__(self, scores: Table[float], order: ScoreTree, member_bytes: int) -> None:
        self.scores = scores
        self.order = order
        self.member_bytes = member_bytes


class SortedSetValue(Value):
    """Members in order of score, then of their bytes. Ranks count from zero, and must be within bounds."""

    __slots__ = ("_indexed", "_packed", "_packed_scores")

    def __init__(self) -> None:
        super().__init__()
        self._packed = EMPTY
        self._packed_scores = b""
        self._indexed: _Indexed | None = None

    def __len__(self) -> int:
        indexed = self._indexed
        return int(score_count(self._packed_scores)) if indexed is None else indexed.scores.size

    def score(self, member: bytes) -> float | None:
        indexed = self._indexed
        if indexed is not None:
            return indexed.scores.get(member)
        rank = self.rank(member)
        return None if rank < 0 else score_at(self._packed_scores, rank)

    def rank(self, member: bytes) -> int:
        """-1 for a member that is not there."""
        indexed = self._indexed
        if indexed is None:
            offset = packing.find(self._packed, member)
            return -1 if offset < 0 else self._packed.count(SEPARATOR, 0, offset)
        score = indexed.scores.get(member)
        return -1 if score is None else indexed.order.count_below(score, member)

    def put(self, member: bytes, score: float) -> float | None:
        """Give a member a score, which must not be NaN, and return the score that it had."""
        indexed = self._indexed
        if indexed is None:
            return self._put_packed(member, score)
        old = indexed.scores.put(member, score)
        if old is None:
            indexed.order.insert(score, member)
            indexed.member_bytes += bytes_memory(len(member))
        elif old != score:
            # The table keeps the member object that it first got, so the tree goes on sharing that one.
            indexed.order.insert(score, indexed.order.remove(old, member))
        else:
            indexed.scores.put(member, old)  # 0.0 equals -0.0: keep the one that the tree still has.
        return old

    def put_many(self, members: list[bytes], scores: list[float]) -> None:
        """Put each member with the score at its position. Quickest when they come after all the rest."""
        indexed = self._indexed
        if indexed is not None and indexed.order.can_append(members, scores):
            self._append(indexed, members, scores)
            return
        if len(self) > 0:
            for position, member in enumerate(members):
                self.put(member, scores[position])
            return
        members, scores = in_score_order(dict(zip(members, scores, strict=True)))
        if len(members) <= LIMITS.zset_max_listpack_entries and packing.all_within(
            members, LIMITS.zset_max_listpack_value
        ):
            self._packed = packing.pack(members)
            self._packed_scores = run_of([_without_minus_zero(score) for score in scores])
            self._indexed = None
        else:
            self._index(members, scores)

    def reserve(self, count: int) -> None:
        if self._indexed is not None:
            self._indexed.scores.reserve(count)

    def remove(self, member: bytes) -> bool:
        indexed = self._indexed
        if indexed is None:
            return self._remove_packed(member) is not None
        score = indexed.scores.pop(member)
        if score is None:
            return False
        indexed.order.remove(score, member)
        indexed.member_bytes -= bytes_memory(len(member))
        return True

    def slice(self, start: int, stop: int) -> tuple[list[bytes], list[float]]:
        """The members from rank `start` up to `stop`, and their scores."""
        if start >= stop:
            return [], []
        if self._indexed is not None:
            return self._indexed.order.slice(start, stop)
        return packing.unpack_range(self._packed, start, stop), scores_in(self._packed_scores, start, stop)

    def remove_range(self, start: int, stop: int) -> None:
        if start >= stop:
            return
        indexed = self._indexed
        if indexed is None:
            packed = self._packed
            self._packed = (
                packed[: packing.offset_of(packed, start)] + packed[packing.offset_of(packed, stop) :]
            )
            self._packed_scores = without_scores(self._packed_scores, start, stop)
            return
        for member in indexed.order.slice(start, stop)[0]:
            indexed.scores.pop(member)
            indexed.member_bytes -= bytes_memory(len(member))
        indexed.order.remove_range(start, stop)

    def count_scores_below(self, score: float, or_equal: bool) -> int:
        if or_equal:
            if score == math.inf:
                return len(self)
            score = math.nextafter(score, math.inf)
        if self._indexed is None:
            return int(count_below(self._packed_scores, score))
        return self._indexed.order.count_below(score, b"")

    def count_members_below(self, member: bytes, or_equal: bool) -> int:
        """Meaningful when all scores are equal, as the commands that go by member require."""
        if or_equal:
            member += b"\0"
        if self._indexed is None:
            return bisect_left(packing.unpack(self._packed), member)
        return self._indexed.order.count_members_below(member)

    def members(self) -> list[bytes]:
        return self.slice(0, len(self))[0]

    def items(self) -> Iterator[tuple[bytes, float]]:
        """Members with their scores, in order. The set must not change meanwhile."""
        for start in range(0, len(self), _ITERATION_BATCH):
            members, scores = self.slice(start, min(start + _ITERATION_BATCH, len(self)))
            yield from zip(members, scores, strict=True)

    def random_member(self) -> bytes:
        if self._indexed is not None:
            return self._indexed.scores.random_key()
        rank = randrange(len(self))
        return packing.unpack_range(self._packed, rank, rank + 1)[0]

    def scan(self, cursor: int, count: int) -> tuple[int, list[bytes]]:
        """The next cursor and some members. A packed set gives all of them at once."""
        return (0, self.members()) if self._indexed is None else self._indexed.scores.scan(cursor, count)

    def encoding(self) -> str:
        return "listpack" if self._indexed is None else "skiplist"

    def is_empty(self) -> bool:
        return len(self) == 0

    def memory(self) -> int:
        indexed = self._indexed
        if indexed is None:
            return packing.packed_memory(self._packed) + bytes_memory(len(self._packed_scores))
        return _INDEXED_BYTES + indexed.scores.size * _INDEXED_ENTRY_BYTES + indexed.member_bytes

    def copy(self) -> "SortedSetValue":
        twin = SortedSetValue()
        twin._packed = self._packed
        twin._packed_scores = self._packed_scores
        indexed = self._indexed
        if indexed is not None:
            twin._indexed = _Indexed(indexed.scores.copy(), indexed.order.copy(), indexed.member_bytes)
        return twin

    def dismantle(self) -> bool:
        indexed = self._indexed
        return indexed is None or (indexed.order.dismantle() and indexed.scores.dismantle())

    def _append(self, indexed: _Indexed, members: list[bytes], scores: list[float]) -> None:
        """Add the members in one piece, up to the first that is there already."""
        fresh = 0
        for member in members:
            if member in indexed.scores:
                break
            indexed.scores.put(member, scores[fresh])
            indexed.member_bytes += bytes_memory(len(member))
            fresh += 1
        indexed.order.append(members[:fresh], scores[:fresh])
        for position in range(fresh, len(members)):
            self.put(members[position], scores[position])

    def _put_packed(self, member: bytes, score: float) -> float | None:
        old = self._remove_packed(member)
        scores = self._packed_scores
        if old is None and (
            len(self) >= LIMITS.zset_max_listpack_entries or len(member) > LIMITS.zset_max_listpack_value
        ):
            self._index(packing.unpack(self._packed), scores_in(scores, 0, len(self)))
            return self.put(member, score)
        packed = self._packed
        rank = int(count_below(scores, score))
        if rank < len(self) and score_at(scores, rank) == score:
            rank += bisect_left(
                packing.unpack_range(packed, rank, count_below(scores, score, or_equal=True)), member
            )
        offset = packing.offset_of(packed, rank)
        self._packed = SEPARATOR.join([packed[:offset], packing.escape(member), packed[offset + 1 :]])
        self._packed_scores = with_score(scores, rank, rank, _without_minus_zero(score))
        return old

    def _remove_packed(self, member: bytes) -> float | None:
        packed = self._packed
        offset = packing.find(packed, member)
        if offset < 0:
            return None
        self._packed = packing.without(packed, offset)
        rank = packed.count(SEPARATOR, 0, offset)
        score = score_at(self._packed_scores, rank)
        self._packed_scores = without_scores(self._packed_scores, rank, rank + 1)
        return score

    def _index(self, members: list[bytes], scores: list[float]) -> None:
        """Take the large form, with these entries, which are in order."""
        order = ScoreTree(members, scores)
        table: Table[float] = Table()
        member_bytes = 0
        for position, member in enumerate(members):
            table.put(member, scores[position])
            member_bytes += bytes_memory(len(member))
        self._indexed = _Indexed(table, order, member_bytes)
        self._packed = EMPTY
        self._packed_scores = b""


def in_score_order(score_of: dict[bytes, float]) -> tuple[list[bytes], list[float]]:
    """Members and their scores, in the order of a sorted set."""
    members = sorted(score_of)
    members.sort(key=score_of.__getitem__)
    return members, [score_of[member] for member in members]


def _without_minus_zero(score: float) -> float:
    """Redis's packed form stores whole scores as integers, and so loses the sign of zero."""
    return 0.0 if score == 0 else score
