"""The order of a large sorted set: a B+ tree of (score, member) that counts its entries.

A node has a list of members beside a run of their scores, so an entry needs no object of its own.
"""

from bisect import bisect_left
from typing import Final

from node.store.score_runs import (
    count_below,
    part_of,
    run_of,
    score_at,
    scores_in,
    with_score,
    without_scores,
)

_MAX_WIDTH: Final = 128
_MIN_WIDTH: Final = 32
_BUILT_WIDTH: Final = 96
_LEAVES_FREED_PER_STEP: Final = 16


class _Node:
    """A leaf holds entries. An inner node holds its children, and the last entry of each."""

    __slots__ = ("children", "members", "scores", "size")

    def __init__(self, scores: bytes, members: list[bytes], children: "list[_Node]") -> None:
        self.scores = scores
        self.members = members
        self.children = children
        self.size = _total_size(children, len(children)) if children else len(members)

    def locate(self, score: float, member: bytes) -> int:
        """The first position whose entry is not below the given one."""
        scores = self.scores
        first = int(count_below(scores, score))
        if first == len(self.members) or score_at(scores, first) != score or self.members[first] >= member:
            return first
        return bisect_left(self.members, member, first, count_below(scores, score, or_equal=True))

    def insert(self, score: float, member: bytes) -> None:
        position = self.locate(score, member)
        self.size += 1
        children = self.children
        if not children:
            self._add_entry(position, score, member)
            return
        if position == len(children):
            position -= 1
            self._set_entry(position, score, member)
        child = children[position]
        child.insert(score, member)
        if len(child.members) > _MAX_WIDTH:
            self.split_child(position)

    def append_leaf(self, leaf: "_Node") -> None:
        """For an inner node, and a leaf that comes after all its entries."""
        self.size += leaf.size
        last = len(self.children) - 1
        if not self.children[last].children:
            self.children.append(leaf)
            self._add_entry(last + 1, leaf.last_score(), leaf.members[-1])
            return
        self.children[last].append_leaf(leaf)
        self._note_last_entry(last)
        if len(self.children[last].members) > _MAX_WIDTH:
            self.split_child(last)

    def remove(self, score: float, member: bytes) -> bytes:
        position = self.locate(score, member)
        self.size -= 1
        if not self.children:
            return self._pop_entry(position)
        child = self.children[position]
        stored = child.remove(score, member)
        if score_at(self.scores, position) == score or len(child.members) < _MIN_WIDTH:
            self._mend_child(position)
        return stored

    def remove_range(self, start: int, stop: int) -> None:
        self.size -= stop - start
        if not self.children:
            self.scores = without_scores(self.scores, start, stop)
            del self.members[start:stop]
            return
        position = 0
        while stop > 0:
            child = self.children[position]
            size = child.size
            if start < size:
                child.remove_range(max(start, 0), min(stop, size))
            if child.size == 0:
                self._forget_child(position)
            else:
                self._note_last_entry(position)
                position += 1
            start -= size
            stop -= size
        # Only the children at the two edges of the range can have become narrow, and now they are neighbours.
        for edge in (position - 1, position - 2):
            if 0 <= edge < len(self.children):
                self._mend_child(edge)

    def collect(self, start: int, stop: int, members: list[bytes], scores: list[float]) -> None:
        if not self.children:
            members.extend(self.members[start:stop])
            scores.extend(scores_in(self.scores, start, stop))
            return
        for child in self.children:
            size = child.size
            if start < size:
                child.collect(max(start, 0), min(stop, size), members, scores)
                if stop <= size:
                    return
            start -= size
            stop -= size

    def copy(self) -> "_Node":
        return _Node(self.scores, self.members.copy(), [child.copy() for child in self.children])

    def split_child(self, position: int) -> None:
        child = self.children[position]
        width = len(child.members)
        first = child._part(0, width // 2)
        self.children[position] = child._part(width // 2, width)
        self.children.insert(position, first)
        self._add_entry(position, first.last_score(), first.members[-1])

    def last_score(self) -> float:
        return score_at(self.scores, len(self.members) - 1)

    def _part(self, start: int, stop: int) -> "_Node":
        return _Node(part_of(self.scores, start, stop), self.members[start:stop], self.children[start:stop])

    def _mend_child(self, position: int) -> None:
        """Rebalance after a child has lost entries."""
        child = self.children[position]
        if child.size == 0:
            self._forget_child(position)
            return
        self._note_last_entry(position)
        if len(child.members) < _MIN_WIDTH and len(self.children) > 1:
            self._join_children(max(position - 1, 0))

    def _join_children(self, position: int) -> None:
        first = self.children[position]
        second = self.children[position + 1]
        joined = _Node(
            first.scores + second.scores, first.members + second.members, first.children + second.children
        )
        self._forget_child(position)
        self.children[position] = joined
        if len(joined.members) > _MAX_WIDTH:
            self.split_child(position)

    def _note_last_entry(self, position: int) -> None:
        child = self.children[position]
        self._set_entry(position, child.last_score(), child.members[-1])

    def _forget_child(self, position: int) -> None:
        self.children.pop(position)
        self._pop_entry(position)

    def _add_entry(self, position: int, score: float, member: bytes) -> None:
        self.scores = with_score(self.scores, position, position, score)
        self.members.insert(position, member)

    def _set_entry(self, position: int, score: float, member: bytes) -> None:
        self.scores = with_score(self.scores, position, position + 1, score)
        self.members[position] = member

    def _pop_entry(self, position: int) -> bytes:
        self.scores = without_scores(self.scores, position, position + 1)
        return self.members.pop(position)


class ScoreTree:
    """Entries by score and then member. Finding one by value or by rank takes logarithmic time."""

    def __init__(self, members: list[bytes], scores: list[float]) -> None:
        """Build from entries that are already in order."""
        level = _leaves(members, scores)
        while len(level) > 1:
            level = [
                _parent(level[start : start + _BUILT_WIDTH]) for start in range(0, len(level), _BUILT_WIDTH)
            ]
        self._root = level[0] if level else _Node(b"", [], [])

    def insert(self, score: float, member: bytes) -> None:
        self._root.insert(score, member)
        self._raise_root()

    def can_append(self, members: list[bytes], scores: list[float]) -> bool:
        """Whether these entries are in order, and come after all of a tree that has several leaves."""
        if not self._root.children:
            return False
        last_score, last_member = self._root.last_score(), self._root.members[-1]
        for position, member in enumerate(members):
            score = scores[position]
            if score < last_score or (score == last_score and member <= last_member):
                return False
            last_score, last_member = score, member
        return True

    def append(self, members: list[bytes], scores: list[float]) -> None:
        for leaf in _leaves(members, scores):
            self._root.append_leaf(leaf)
            self._raise_root()

    def remove(self, score: float, member: bytes) -> bytes:
        """Remove an entry that is there, and return the member object that the tree held."""
        stored = self._root.remove(score, member)
        self._lower_root()
        return stored

    def remove_range(self, start: int, stop: int) -> None:
        self._root.remove_range(start, stop)
        self._lower_root()

    def slice(self, start: int, stop: int) -> tuple[list[bytes], list[float]]:
        members: list[bytes] = []
        scores: list[float] = []
        self._root.collect(start, stop, members, scores)
        return members, scores

    def count_below(self, score: float, member: bytes) -> int:
        """How many entries come before the given one, which need not be there."""
        node = self._root
        below = 0
        while True:
            position = node.locate(score, member)
            if not node.children:
                return below + position
            if position == len(node.children):
                return below + node.size
            below += _total_size(node.children, position)
            node = node.children[position]

    def count_members_below(self, member: bytes) -> int:
        """As `count_below`, going by the members alone. All scores must be equal."""
        node = self._root
        while True:
            position = bisect_left(node.members, member)
            if position == len(node.members):
                return self._root.size
            if not node.children:
                return self.count_below(score_at(node.scores, position), node.members[position])
            node = node.children[position]

    def copy(self) -> "ScoreTree":
        twin = ScoreTree([], [])
        twin._root = self._root.copy()
        return twin

    def dismantle(self) -> bool:
        """Free a few leaves, and return whether the tree is gone."""
        node = self._root
        while node.children and node.children[-1].children:
            node = node.children[-1]
        # Stop at the first child that is not a leaf: it is the next to be taken apart.
        for _ in range(_LEAVES_FREED_PER_STEP):
            if node.children and not node.children[-1].children:
                node.children.pop()
        return not self._root.children

    def _raise_root(self) -> None:
        if len(self._root.members) > _MAX_WIDTH:
            self._root = _parent([self._root])
            self._root.split_child(0)

    def _lower_root(self) -> None:
        while len(self._root.children) == 1:
            self._root = self._root.children[0]


def _leaves(members: list[bytes], scores: list[float]) -> list[_Node]:
    return [
        _Node(run_of(scores[start : start + _BUILT_WIDTH]), members[start : start + _BUILT_WIDTH], [])
        for start in range(0, len(members), _BUILT_WIDTH)
    ]


def _parent(children: list[_Node]) -> _Node:
    scores = run_of([child.last_score() for child in children])
    return _Node(scores, [child.members[-1] for child in children], children)


def _total_size(nodes: list[_Node], count: int) -> int:
    total = 0
    for position in range(count):
        total += nodes[position].size
    return total
