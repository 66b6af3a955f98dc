"""What hashes and sets share: each is packed while small, and then a table."""

from typing import Final

from node.store.packing import EMPTY, packed_memory
from node.store.table import ENTRY_BYTES, Table
from node.store.value import Value

_TABLE_BYTES: Final = 400


class Unordered(Value):
    __slots__ = ("_count", "_element_bytes", "_packed", "_table")

    def __init__(self) -> None:
        super().__init__()
        self._packed = EMPTY
        self._table: Table[bytes] | None = None
        self._count = 0
        self._element_bytes = 0  # What the strings in the table take.

    def __len__(self) -> int:
        return self._count

    def is_empty(self) -> bool:
        return self._count == 0

    def memory(self) -> int:
        if self._table is None:
            return packed_memory(self._packed)
        return _TABLE_BYTES + self._count * ENTRY_BYTES + self._element_bytes

    def reserve(self, count: int) -> None:
        if self._table is not None:
            self._table.reserve(count)

    def dismantle(self) -> bool:
        return self._table is None or self._table.dismantle()

    def _copy_from(self, other: "Unordered") -> None:
        self._packed = other._packed
        self._table = None if other._table is None else other._table.copy()
        self._count = other._count
        self._element_bytes = other._element_bytes
