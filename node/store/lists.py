"""The list type: packed while small, otherwise in chunks."""

from collections.abc import Iterator
from itertools import chain
from typing import Final

from node.store import packing
from node.store.chunked_list import ChunkedList, remove_equal
from node.store.packing import EMPTY, LIMITS, SEPARATOR
from node.store.value import Value

# A negative list-max-listpack-size picks one of these; a positive one counts elements, up to the second.
_SIZE_CLASS_BYTES: Final = [4096, 8192, 16384, 32768, 65536]
_COUNTED_MAX_BYTES: Final = 8192
_ENTRY_OVERHEAD_BYTES: Final = 2  # As in a listpack, so that a list changes form about where Redis's does.


class ListValue(Value):
    """Indexes count from zero at the left, and must be within bounds."""

    __slots__ = ("_chunked", "_packed", "_packed_count")

    def __init__(self) -> None:
        super().__init__()
        self._packed = EMPTY
        self._packed_count = 0
        self._chunked: ChunkedList | None = None

    def __len__(self) -> int:
        chunked = self._chunked
        return self._packed_count if chunked is None else chunked.count

    def __iter__(self) -> Iterator[bytes]:
        """The list must not change meanwhile."""
        return chain.from_iterable(self.runs(False))

    def push(self, element: bytes, left: bool) -> None:
        chunked = self._chunked
        if chunked is None:
            if self._has_packed_room(1, len(element)):
                if left:
                    self._packed = b"%b%b%b" % (SEPARATOR, packing.escape(element), self._packed)
                else:
                    self._packed = b"%b%b%b" % (self._packed, packing.escape(element), SEPARATOR)
                self._packed_count += 1
                return
            chunked = self._unpack()
        if left:
            chunked.push_left(element)
        else:
            chunked.push_right(element)

    def extend(self, elements: list[bytes]) -> None:
        """Push many on the right."""
        chunked = self._chunked
        if chunked is None:
            if self._has_packed_room(len(elements), sum(map(len, elements))):
                self._packed = self._packed[:-1] + packing.pack(elements)
                self._packed_count += len(elements)
                return
            chunked = self._unpack()
        chunked.extend(elements)

    def pop(self, left: bool) -> bytes:
        chunked = self._chunked
        if chunked is not None:
            element = chunked.pop_left() if left else chunked.pop_right()
            self._pack_if_small(chunked)
            return element
        packed = self._packed
        self._packed_count -= 1
        if left:
            end = packed.find(SEPARATOR, 1)
            self._packed = packed[end:]
            return packing.unescape(packed[1:end])
        start = packed.rfind(SEPARATOR, 0, -1) + 1
        self._packed = packed[:start]
        return packing.unescape(packed[start:-1])

    def pop_many(self, count: int, left: bool) -> list[bytes]:
        """Pop up to `count`, and return them in the order in which they came off."""
        length = len(self)
        count = min(count, length)
        if left:
            popped = self.slice(0, count)
            self.trim(count, length)
        else:
            popped = self.slice(length - count, length)
            popped.reverse()
            self.trim(0, length - count)
        return popped

    def get(self, index: int) -> bytes:
        return self.slice(index, index + 1)[0]

    def slice(self, start: int, stop: int) -> list[bytes]:
        if start >= stop:
            return []
        chunked = self._chunked
        return (
            packing.unpack_range(self._packed, start, stop) if chunked is None else chunked.slice(start, stop)
        )

    def runs(self, backwards: bool) -> Iterator[list[bytes]]:
        """All elements, some at a time. Each run is in forward order, and must not be changed."""
        return (
            iter([packing.unpack(self._packed)]) if self._chunked is None else self._chunked.runs(backwards)
        )

    def indexes_of(self, element: bytes, backwards: bool, max_compared: int) -> Iterator[int]:
        """Where an element is, among the first `max_compared` from one end."""
        compared = 0
        for run in self.runs(backwards):
            if element in run:
                for distance, other in enumerate(run[::-1] if backwards else run, compared):
                    if other == element and distance < max_compared:
                        yield len(self) - 1 - distance if backwards else distance
            compared += len(run)
            if compared >= max_compared:
                return

    def replace(self, index: int, element: bytes) -> None:
        if self._chunked is not None:
            self._chunked.replace(index, element)
            self._pack_if_small(self._chunked)
            return
        elements = packing.unpack(self._packed)
        elements[index] = element
        self._refill(elements)

    def insert(self, index: int, element: bytes) -> None:
        if self._chunked is not None:
            self._chunked.insert(index, element)
            return
        elements = packing.unpack(self._packed)
        elements.insert(index, element)
        self._refill(elements)

    def remove(self, element: bytes, limit: int, backwards: bool) -> int:
        """Remove up to `limit` equal elements, starting from one end, and return how many went."""
        if self._chunked is not None:
            removed = self._chunked.remove(element, limit, backwards)
            self._pack_if_small(self._chunked)
            return removed
        elements = packing.unpack(self._packed)
        removed = remove_equal(elements, element, limit, backwards)
        if removed:
            self._refill(elements)
        return removed

    def trim(self, start: int, stop: int) -> None:
        """Keep only the elements from `start` up to `stop`."""
        chunked = self._chunked
        if chunked is None:
            self._packed = self._packed[
                packing.offset_of(self._packed, start) : packing.offset_of(self._packed, stop) + 1
            ]
            self._packed_count = stop - start
            return
        chunked.drop(chunked.count - stop, False)
        chunked.drop(start, True)
        self._pack_if_small(chunked)

    def encoding(self) -> str:
        return "listpack" if self._chunked is None else "quicklist"

    def is_empty(self) -> bool:
        return len(self) == 0

    def memory(self) -> int:
        return packing.packed_memory(self._packed) if self._chunked is None else self._chunked.memory()

    def copy(self) -> "ListValue":
        twin = ListValue()
        twin._packed = self._packed
        twin._packed_count = self._packed_count
        twin._chunked = None if self._chunked is None else self._chunked.copy()
        return twin

    def dismantle(self) -> bool:
        return self._chunked is None or self._chunked.dismantle()

    def _has_packed_room(self, more_elements: int, more_bytes: int) -> bool:
        count = self._packed_count
        return _fits_packed(count + more_elements, len(self._packed) - count + more_bytes)

    def _refill(self, elements: list[bytes]) -> None:
        self._packed = EMPTY
        self._packed_count = 0
        self.extend(elements)

    def _unpack(self) -> ChunkedList:
        chunked = ChunkedList()
        chunked.extend(packing.unpack(self._packed))
        self._chunked = chunked
        self._packed = EMPTY
        self._packed_count = 0
        return chunked

    def _pack_if_small(self, chunked: ChunkedList) -> None:
        # Only at half the limit, or a list that hovers about it would change form on every command.
        if _fits_packed(2 * chunked.count, 2 * chunked.content_bytes):
            self._packed = packing.pack(chunked.slice(0, chunked.count))
            self._packed_count = chunked.count
            self._chunked = None


def _fits_packed(count: int, content_bytes: int) -> bool:
    limit = LIMITS.list_max_listpack_size
    size_bytes = content_bytes + count * _ENTRY_OVERHEAD_BYTES
    if limit >= 0:
        return count <= max(limit, 1) and size_bytes <= _COUNTED_MAX_BYTES
    return size_bytes <= _SIZE_CLASS_BYTES[min(-limit, len(_SIZE_CLASS_BYTES)) - 1]
