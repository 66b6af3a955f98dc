"""A run of consecutive stream entries, packed into four buffers instead of objects per entry."""

import marshal
from array import array
from bisect import bisect_left, bisect_right
from typing import Final

from node.store.packing import total_length
from node.store.stream_ids import MAX_PART, PART_BITS

Entry = tuple[int, list[bytes]]
"""An ID, and fields and values in turn."""

_BLOCK_BYTES: Final = 720
_INDEX_BYTES_PER_ENTRY: Final = 24
# marshal is the quickest way to pack a list of bytes. Its output never leaves this process's memory.
_MARSHAL_VERSION: Final = 2
# What Redis's listpack spends beyond the text, so that blocks fill up about when its nodes do.
_NOMINAL_HEADER_BYTES: Final = 15
_NOMINAL_ENTRY_BYTES: Final = 8
_NOMINAL_ITEM_BYTES: Final = 2


class Block:
    """Entries whose field names are those of the first one store only their values.

    A removed entry leaves the index at once, and its bytes go when the whole block does. It still counts
    towards `added` and `nominal_bytes`, which decide when the block is full.
    """

    __slots__ = ("_data", "_ms", "_names", "_names_bytes", "_sequences", "_starts", "added", "nominal_bytes")

    def __init__(self, first_fields: list[bytes]) -> None:
        self._names = first_fields[::2]
        self._names_bytes = _nominal_bytes(self._names)
        self._ms: array[int] = array("Q")
        self._sequences: array[int] = array("Q")
        self._starts: array[int] = array("Q")
        self._data = bytearray()
        self.added = 0
        self.nominal_bytes = _NOMINAL_HEADER_BYTES + self._names_bytes

    def __len__(self) -> int:
        return len(self._starts)

    def memory(self) -> int:
        names_bytes = self._names_bytes + 48 * len(self._names)
        return _BLOCK_BYTES + names_bytes + len(self._data) + _INDEX_BYTES_PER_ENTRY * self.added

    def append(self, entry_id: int, fields: list[bytes]) -> int:
        """Add an entry after all others, and return by how much `memory()` grew."""
        if fields[::2] == self._names:
            items = fields[1::2]
            packed = marshal.dumps(tuple(items), _MARSHAL_VERSION)
        else:
            items = fields
            packed = marshal.dumps(fields, _MARSHAL_VERSION)
        self._ms.append(entry_id >> PART_BITS)
        self._sequences.append(entry_id & MAX_PART)
        self._starts.append(len(self._data))
        self._data += packed
        self.added += 1
        self.nominal_bytes += _NOMINAL_ENTRY_BYTES + _nominal_bytes(items)
        return len(packed) + _INDEX_BYTES_PER_ENTRY

    def id_at(self, index: int) -> int:
        return self._ms[index] << PART_BITS | self._sequences[index]

    def entry_at(self, index: int) -> Entry:
        starts = self._starts
        end = starts[index + 1] if index + 1 < len(starts) else len(self._data)
        items = marshal.loads(self._data[starts[index] : end])  # marshal stops before any removed entries.
        if isinstance(items, list):
            return self.id_at(index), items
        fields = self._names * 2
        fields[::2] = self._names
        fields[1::2] = items
        return self.id_at(index), fields

    def count_below(self, entry_id: int) -> int:
        """How many entries have a smaller ID, which is also where `entry_id` is or would be."""
        ms = entry_id >> PART_BITS
        low = bisect_left(self._ms, ms)
        return bisect_left(self._sequences, entry_id & MAX_PART, low, bisect_right(self._ms, ms, low))

    def index_of(self, entry_id: int) -> int:
        """The entry's position, or -1."""
        index = self.count_below(entry_id)
        return index if index < len(self._starts) and self.id_at(index) == entry_id else -1

    def remove(self, start: int, stop: int) -> None:
        del self._ms[start:stop]
        del self._sequences[start:stop]
        del self._starts[start:stop]

    def copy(self) -> "Block":
        twin = Block([])
        twin._names = self._names
        twin._names_bytes = self._names_bytes
        twin._ms = self._ms[:]
        twin._sequences = self._sequences[:]
        twin._starts = self._starts[:]
        twin._data = self._data[:]
        twin.added = self.added
        twin.nominal_bytes = self.nominal_bytes
        return twin


def _nominal_bytes(items: list[bytes]) -> int:
    return total_length(items) + _NOMINAL_ITEM_BYTES * len(items)
