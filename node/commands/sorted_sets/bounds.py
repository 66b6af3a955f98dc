"""The three ways to name a stretch of a sorted set. Each comes down to a range of ranks."""

from typing import Final

from node.commands.collection_parts import index_range
from node.store.sorted_sets import SortedSetValue
from slotwise_kit.resp.numbers import parse_float
from slotwise_kit.resp.replies import CommandError
from slotwise_kit.server.arguments import integer

BY_RANK: Final = b"BYRANK"
BY_SCORE: Final = b"BYSCORE"
BY_MEMBER: Final = b"BYLEX"


class Bounds:
    def ranks(self, value: SortedSetValue) -> tuple[int, int]:
        """The first rank inside and the first beyond, which is never the lower of the two."""
        raise NotImplementedError


def read_bounds(kind: bytes, first: bytes, last: bytes, descending: bool = False) -> Bounds:
    """Read the two ends in the order in which the command will go from one to the other."""
    if kind == BY_RANK:
        return _RankBounds(first, last, descending)
    low, high = (last, first) if descending else (first, last)
    return _ScoreBounds(low, high) if kind == BY_SCORE else _MemberBounds(low, high)


class _RankBounds(Bounds):
    def __init__(self, first: bytes, last: bytes, descending: bool) -> None:
        self._first = integer(first)
        self._last = integer(last)
        self._descending = descending

    def ranks(self, value: SortedSetValue) -> tuple[int, int]:
        length = len(value)
        start, stop = index_range(self._first, self._last, length)
        return (length - stop, length - start) if self._descending else (start, stop)


class _ScoreBounds(Bounds):
    def __init__(self, low: bytes, high: bytes) -> None:
        self._low = _score(low.removeprefix(b"("))
        self._high = _score(high.removeprefix(b"("))
        self._excludes_low = low.startswith(b"(")
        self._excludes_high = high.startswith(b"(")

    def ranks(self, value: SortedSetValue) -> tuple[int, int]:
        start = value.count_scores_below(self._low, self._excludes_low)
        return start, max(start, value.count_scores_below(self._high, not self._excludes_high))


class _MemberBounds(Bounds):
    def __init__(self, low: bytes, high: bytes) -> None:
        for end in (low, high):
            if end not in (b"-", b"+") and not end.startswith((b"(", b"[")):
                raise CommandError("ERR min or max not valid string range item")
        self._low = low
        self._high = high

    def ranks(self, value: SortedSetValue) -> tuple[int, int]:
        start = _count_below(value, self._low, self._low.startswith(b"("))
        return start, max(start, _count_below(value, self._high, self._high.startswith(b"[")))


def _count_below(value: SortedSetValue, end: bytes, or_equal: bool) -> int:
    if end == b"-":
        return 0
    return len(value) if end == b"+" else value.count_members_below(end[1:], or_equal)


def _score(text: bytes) -> float:
    """Laxer than a member's score: nothing at all is zero, and spaces before and overflow are allowed."""
    score = parse_float(text.lstrip()) if text else 0.0
    if score is None and text[-1:].isdigit() and b"_" not in text:
        try:
            score = float(text)
        except ValueError:
            pass
    if score is None:
        raise CommandError("ERR min or max is not a float")
    return score
