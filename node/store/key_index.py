"""Where a database keeps its keys: in one table, or in a cluster in one table for each slot."""

from collections.abc import Callable, Iterator
from itertools import chain
from random import randrange
from typing import Any, Final, Generic, TypeVar

from node.store.table import Table
from node.store.value import Disposable

V = TypeVar("V")

_SLOT_BITS: Final = 14
_SLOTS: Final = 1 << _SLOT_BITS
_GROUP_BITS: Final = 7
_GROUP_SLOTS: Final = 1 << _GROUP_BITS

_NO_KEYS: Final[Table[Any]] = Table()  # Stands in for every slot that has none. Never written.


class KeyIndex(Disposable, Generic[V]):
    """Keys, each with its value or its deadline. Those of a hidden slot are found only by name."""

    def __init__(self, slot_of: Callable[[bytes], int] | None) -> None:
        self.size = 0
        self.hidden_size = 0  # Part of `size`.
        self._hidden = b""  # 1 for each hidden slot, or empty if there is none.
        self._slot_of = slot_of
        self._tables: list[Table[V]] = [_NO_KEYS] * (1 if slot_of is None else _SLOTS)
        # Visible keys in each run of slots, so that a walk can step over a whole run.
        self._group_sizes = [0] * (1 if slot_of is None else _SLOTS // _GROUP_SLOTS)
        self._last_key = b""
        self._last_slot = 0

    def slot(self, key: bytes) -> int:
        """The key's slot, 0 outside a cluster. The last answer is kept, since routing asks just before."""
        slot_of = self._slot_of
        if slot_of is not None and key is not self._last_key:
            self._last_key = key
            self._last_slot = slot_of(key)
        return self._last_slot

    def get(self, key: bytes) -> V | None:
        return self._tables[self.slot(key)].get(key)

    def put(self, key: bytes, value: V) -> V | None:
        slot = self.slot(key)
        table = self._tables[slot]
        if table is _NO_KEYS:
            table = Table()
            self._tables[slot] = table
        old = table.put(key, value)
        if old is None:
            self._count(slot, 1)
        return old

    def pop(self, key: bytes) -> V | None:
        slot = self.slot(key)
        table = self._tables[slot]
        old = table.pop(key)
        if old is not None:
            self._count(slot, -1)
            if table.size == 0:
                self._tables[slot] = _NO_KEYS
        return old

    def reserve(self, count: int) -> None:
        """Prepare an empty index for about this many keys. In a cluster the tables are too small to gain."""
        if self._slot_of is None and self.size == 0:
            self._tables[0] = Table()
            self._tables[0].reserve(count)

    def in_slot(self, slot: int) -> Table[V]:
        """The slot's keys, for reading only."""
        return self._tables[slot]

    def hide(self, hidden: bytes) -> None:
        """Hide just these slots: one byte for each slot, or none at all."""
        if hidden == self._hidden:
            return
        self._hidden = hidden
        self._group_sizes = [0] * len(self._group_sizes)
        for slot in range(len(self._tables)):
            group = slot >> _GROUP_BITS
            self._group_sizes[group] = self._group_sizes[group] + self._visible_in(slot)
        self.hidden_size = self.size - sum(self._group_sizes)

    def keys(self) -> Iterator[bytes]:
        return chain.from_iterable([table.keys() for table in self._used_tables(False)])

    def items(self, hidden_too: bool = False) -> Iterator[tuple[bytes, V]]:
        return chain.from_iterable([table.items() for table in self._used_tables(hidden_too)])

    def random_key(self) -> bytes:
        """Any key, each as likely as the next. There must be one."""
        rank = randrange(self.size - self.hidden_size)
        group = 0
        while rank >= self._group_sizes[group]:
            rank -= self._group_sizes[group]
            group += 1
        slot = group << _GROUP_BITS
        while rank >= self._visible_in(slot):
            rank -= self._visible_in(slot)
            slot += 1
        return self._tables[slot].random_key()

    def scan(self, cursor: int, count: int) -> tuple[int, list[bytes]]:
        """As `Table.scan`. In a cluster the low bits of the cursor are the slot."""
        if self._slot_of is None:
            return self._tables[0].scan(cursor, count)
        slot, inner, found = self.scan_slots(cursor & (_SLOTS - 1), cursor >> _SLOT_BITS, _SLOTS, count)
        return (0 if slot == _SLOTS else inner << _SLOT_BITS | slot), found

    def scan_slots(self, slot: int, inner: int, end: int, count: int) -> tuple[int, int, list[bytes]]:
        """Go on from a cursor of one slot's table. Returns the next slot and cursor, and the keys."""
        found: list[bytes] = []
        while slot < end and len(found) < count:
            table = self._tables[slot] if self._visible_in(slot) else _NO_KEYS
            inner, keys = table.scan(inner if table.size else 0, count - len(found))
            found.extend(keys)
            if inner == 0:
                slot = self._next_used_slot(slot + 1)
        return min(slot, end), inner, found

    def take_values(self) -> list[V] | None:
        """As `Table.take_values`."""
        while self._tables:
            table = self._tables[-1]
            if table is not _NO_KEYS and (values := table.take_values()) is not None:
                return values
            self._tables.pop()
        return None

    def dismantle(self) -> bool:
        return self.take_values() is None

    def _visible_in(self, slot: int) -> int:
        return 0 if self._hidden and self._hidden[slot] else self._tables[slot].size

    def _used_tables(self, hidden_too: bool) -> list[Table[V]]:
        if hidden_too or not self._hidden:
            return [table for table in self._tables if table.size]
        return [self._tables[slot] for slot in range(_SLOTS) if self._visible_in(slot)]

    def _count(self, slot: int, change: int) -> None:
        self.size += change
        if self._hidden and self._hidden[slot]:
            self.hidden_size += change
            return
        group = slot >> _GROUP_BITS
        self._group_sizes[group] = self._group_sizes[group] + change  # Compiled, `+=` here is slower.

    def _next_used_slot(self, slot: int) -> int:
        while slot < _SLOTS and self._visible_in(slot) == 0:
            slot = slot + 1 if self._group_sizes[slot >> _GROUP_BITS] else (slot | (_GROUP_SLOTS - 1)) + 1
        return slot
