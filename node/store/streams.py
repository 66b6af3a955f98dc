"""The stream type: an append-only log of entries with increasing IDs, and its consumer groups.

Entries lie in blocks that fill up as Redis's radix-tree nodes do, because approximate trimming drops whole
blocks and users size them with `stream-node-max-entries` and `stream-node-max-bytes`.
"""

from bisect import bisect_right
from collections.abc import Iterator
from typing import Final

from node.store.packing import total_length
from node.store.stream_blocks import Block, Entry
from node.store.stream_groups import UNKNOWN_COUNT, ConsumerGroup, Footprint
from node.store.stream_ids import MAX_ID
from node.store.value import Value

DEFAULT_BLOCK_ENTRIES: Final = 100
DEFAULT_BLOCK_BYTES: Final = 4096
MAX_BLOCK_BYTES: Final = 1 << 30
"""Also the most that one entry may hold, since a block must fit a listpack in an RDB file."""

_STREAM_BYTES: Final = 400
_FREED_PER_STEP: Final = 256


class StreamValue(Value):
    """`last_id` is the highest ID ever added and `entries_added` counts every entry ever added.

    A loader calls `append_block` for each block in order, then sets those two and `max_deleted_id`.
    """

    def __init__(self) -> None:
        super().__init__()
        self.last_id = 0
        self.max_deleted_id = 0
        self.entries_added = 0
        self.groups: dict[bytes, ConsumerGroup] = {}
        self._length = 0
        self._blocks: list[Block] = []  # No block is empty.
        self._floors: list[int] = []  # The ID that each block began with.
        self._footprint = Footprint()

    def __len__(self) -> int:
        return self._length

    def encoding(self) -> str:
        return "stream"

    def is_empty(self) -> bool:
        """Never: a stream without entries keeps its key, its last ID and its groups."""
        return False

    def memory(self) -> int:
        return _STREAM_BYTES + self._footprint.total_bytes

    def copy(self) -> "StreamValue":
        twin = StreamValue()
        twin.last_id = self.last_id
        twin.max_deleted_id = self.max_deleted_id
        twin.entries_added = self.entries_added
        twin._length = self._length
        twin._blocks = [block.copy() for block in self._blocks]
        twin._floors = self._floors.copy()
        twin._footprint.total_bytes = sum(block.memory() for block in twin._blocks)
        for group in self.groups.values():
            group.copy_into(twin.add_group(group.name, group.last_id, group.entries_read))
        return twin

    def dismantle(self) -> bool:
        if self._blocks:
            del self._blocks[-_FREED_PER_STEP:]
        elif self.groups:
            group = self.groups[next(reversed(self.groups))]
            for entry_id in group.pending_ids[-_FREED_PER_STEP:]:
                group.acknowledge(entry_id)
            if not group.pending:
                self.groups.popitem()
        return not self._blocks and not self.groups

    # Adding

    def append(
        self,
        entry_id: int,
        fields: list[bytes],
        block_entries: int = DEFAULT_BLOCK_ENTRIES,
        block_bytes: int = DEFAULT_BLOCK_BYTES,
    ) -> None:
        """Add an entry whose ID is above `last_id`. A block limit of 0 means none."""
        if not self._blocks or _is_full(self._blocks[-1], fields, block_entries, block_bytes):
            self._open_block(entry_id, fields)
        self._add_to_last_block(entry_id, fields)

    def append_block(self, entries: list[Entry]) -> None:
        """Add entries, in order and above `last_id`, as one block."""
        if entries:
            self._open_block(entries[0][0], entries[0][1])
        for entry_id, fields in entries:
            self._add_to_last_block(entry_id, fields)

    def _open_block(self, entry_id: int, fields: list[bytes]) -> None:
        block = Block(fields)
        self._blocks.append(block)
        self._floors.append(entry_id)
        self._footprint.total_bytes += block.memory()

    def _add_to_last_block(self, entry_id: int, fields: list[bytes]) -> None:
        self._footprint.total_bytes += self._blocks[-1].append(entry_id, fields)
        self._length += 1
        self.entries_added += 1
        self.last_id = entry_id

    # Reading

    def first_id(self) -> int:
        """The ID of the oldest entry, or 0 if there is none."""
        return self._blocks[0].id_at(0) if self._blocks else 0

    def top_id(self) -> int:
        """The ID of the newest entry, or 0. It is below `last_id` once that entry is deleted."""
        return self._blocks[-1].id_at(-1) if self._blocks else 0

    def block_count(self) -> int:
        return len(self._blocks)

    def blocks(self) -> Iterator[list[Entry]]:
        """Every entry, a block at a time."""
        for block in self._blocks:
            yield [block.entry_at(index) for index in range(len(block))]

    def get(self, entry_id: int) -> list[bytes] | None:
        """An entry's fields and values."""
        if not self._blocks:
            return None
        block = self._blocks[self._block_index(entry_id)]
        index = block.index_of(entry_id)
        return block.entry_at(index)[1] if index >= 0 else None

    def between(self, low: int = 0, high: int = MAX_ID, count: int = 0, reverse: bool = False) -> list[Entry]:
        """Up to `count` entries (0 for all) with IDs from `low` to `high`, both included."""
        found: list[Entry] = []
        if not self._blocks or low > high:
            return found
        wanted = count or self._length
        first, last = self._block_index(low), self._block_index(high)
        for step in range(last - first + 1):
            at = last - step if reverse else first + step
            block = self._blocks[at]
            start = block.count_below(low) if at == first else 0
            stop = block.count_below(high + 1) if at == last else len(block)
            for offset in range(min(stop - start, wanted - len(found))):
                found.append(block.entry_at(stop - 1 - offset if reverse else start + offset))
            if len(found) == wanted:
                break
        return found

    def _block_index(self, entry_id: int) -> int:
        return max(bisect_right(self._floors, entry_id) - 1, 0)

    # Removing

    def delete(self, entry_id: int) -> bool:
        if not self._blocks:
            return False
        at = self._block_index(entry_id)
        block = self._blocks[at]
        index = block.index_of(entry_id)
        if index < 0:
            return False
        block.remove(index, index + 1)
        if not len(block):
            self._drop_blocks(at, at + 1)
        self._length -= 1
        self.max_deleted_id = max(self.max_deleted_id, entry_id)
        return True

    def trim(self, max_length: int = -1, min_id: int = 0, approximate: bool = False, limit: int = 0) -> int:
        """Remove the oldest entries, down to `max_length` or else up to `min_id`, and count them.

        An approximate trim removes only whole blocks. A `limit` stops before the block that would pass it.
        """
        removed = whole_blocks = 0
        for block in self._blocks:
            size = len(block)
            if limit and removed + size > limit:
                break
            excess = self._length - removed - max_length if max_length >= 0 else block.count_below(min_id)
            if excess < size:
                if excess > 0 and not approximate:
                    block.remove(0, excess)
                    removed += excess
                break
            removed += size
            whole_blocks += 1
        if whole_blocks:
            self._drop_blocks(0, whole_blocks)
        self._length -= removed
        return removed

    def _drop_blocks(self, start: int, stop: int) -> None:
        self._footprint.total_bytes -= sum(block.memory() for block in self._blocks[start:stop])
        del self._blocks[start:stop]
        del self._floors[start:stop]

    # Consumer groups

    def sorted_groups(self) -> list[ConsumerGroup]:
        """In the order that replies and files list them."""
        return [self.groups[name] for name in sorted(self.groups)]

    def add_group(self, name: bytes, last_id: int, entries_read: int = UNKNOWN_COUNT) -> ConsumerGroup:
        """The name must be new."""
        group = self.groups[name] = ConsumerGroup(name, last_id, entries_read, self._footprint)
        return group

    def remove_group(self, name: bytes) -> None:
        self.groups.pop(name).leave_stream()

    def advance(self, group: ConsumerGroup, entry_id: int) -> None:
        """Record that `group` has read the entry that follows its `last_id`."""
        if self._count_holds(group):
            group.entries_read += 1
        else:
            group.entries_read = self.entries_added_through(entry_id)
        group.last_id = entry_id

    def lag(self, group: ConsumerGroup) -> int | None:
        """How many entries the group has yet to read, or None if deletions hide that."""
        if not self._length:
            return 0
        read = group.entries_read if self._count_holds(group) else self.entries_added_through(group.last_id)
        return None if read == UNKNOWN_COUNT else self.entries_added - read

    def _count_holds(self, group: ConsumerGroup) -> bool:
        """Whether the group's count is known, and nothing that it has yet to read was removed."""
        if group.entries_read == UNKNOWN_COUNT or group.last_id < self.first_id():
            return False
        return self.max_deleted_id < group.last_id

    def entries_added_through(self, entry_id: int) -> int:
        """How many entries were ever added up to this ID. UNKNOWN_COUNT unless it is at either end."""
        if not self.entries_added:
            return 0
        if entry_id == self.last_id or (not self._length and entry_id < self.last_id):
            return self.entries_added
        if 0 < entry_id < self.max_deleted_id:
            return UNKNOWN_COUNT
        first_id = self.first_id()
        if self.max_deleted_id < first_id and entry_id <= first_id:
            return self.entries_added - self._length + (1 if entry_id == first_id else 0)
        return UNKNOWN_COUNT


def _is_full(block: Block, fields: list[bytes], block_entries: int, block_bytes: int) -> bool:
    if 0 < block_entries <= block.added:
        return True
    return block.nominal_bytes + total_length(fields) >= min(block_bytes or MAX_BLOCK_BYTES, MAX_BLOCK_BYTES)
