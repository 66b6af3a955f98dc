"""Frees large things a little at a time, so that deleting them pauses no one."""

from time import monotonic
from typing import Final

from node.store.key_index import KeyIndex
from node.store.value import Disposable, Stored, Value

# A value below this size is freed on the spot, in a fraction of a millisecond.
_LARGE_VALUE_BYTES: Final = 256 * 1024


class Garbage:
    def __init__(self) -> None:
        self.pending: list[Disposable] = []
        self.freed = 0

    def discard(self, value: Stored) -> None:
        """Free a value that no key holds any more: in later steps, if it is large."""
        if isinstance(value, Value) and value.accounted_bytes > _LARGE_VALUE_BYTES:
            self.pending.append(value)

    def discard_keys(self, index: KeyIndex[Stored]) -> None:
        self.pending.append(_DroppedKeys(index, self))

    def free_some(self, budget_s: float) -> None:
        deadline = monotonic() + budget_s
        while self.pending and monotonic() < deadline:
            last = len(self.pending) - 1
            if self.pending[last].dismantle():
                del self.pending[last]
                self.freed += 1


class _DroppedKeys(Disposable):
    def __init__(self, index: KeyIndex[Stored], garbage: Garbage) -> None:
        self._index = index
        self._garbage = garbage

    def dismantle(self) -> bool:
        values = self._index.take_values()
        if values is None:
            return True
        for value in values:
            self._garbage.discard(value)
        return False
