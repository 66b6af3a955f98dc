"""The large form of a list: a deque of chunks, packed except where they are being worked on."""

from collections import deque
from collections.abc import Iterator
from typing import Final

from node.store.packing import EMPTY, pack, total_length, unpack, unpack_range

# A chunk is cut at twice this, so that pushing and popping at one spot never packs and unpacks in turn.
_CHUNK_ELEMENTS: Final = 64
# Longer elements gain little from packing, which would copy them.
_MAX_PACKED_MEAN_BYTES: Final = 256
_CHUNKS_FREED_PER_STEP: Final = 64

_CHUNK_BYTES: Final = 176
_LOOSE_ELEMENT_BYTES: Final = 50
_LIST_BYTES: Final = 800


class _Chunk:
    """Neighbouring elements: in `packed` if `packed_count` is set, otherwise in `loose`."""

    __slots__ = ("loose", "packed", "packed_count")

    def __init__(self, loose: list[bytes]) -> None:
        self.loose = loose
        self.packed = EMPTY
        self.packed_count = 0

    def count(self) -> int:
        return self.packed_count or len(self.loose)

    def read(self) -> list[bytes]:
        """The elements, which the caller must not change."""
        return unpack(self.packed) if self.packed_count else self.loose

    def read_range(self, start: int, stop: int) -> list[bytes]:
        return unpack_range(self.packed, start, stop) if self.packed_count else self.loose[start:stop]


class ChunkedList:
    """Pushes and pops take constant time; reaching an index takes a step per chunk from the nearer end.

    The chunks at the two ends are always loose, and no chunk is empty unless it is the only one.
    Indexes must be within bounds.
    """

    def __init__(self) -> None:
        self.count = 0
        self.content_bytes = 0
        self._packed_count = 0
        self._head = _Chunk([])
        self._tail = self._head
        self._chunks: deque[_Chunk] = deque([self._head])

    def push_left(self, element: bytes) -> None:
        loose = self._head.loose
        loose.insert(0, element)
        self.count += 1
        self.content_bytes += len(element)
        if len(loose) >= 2 * _CHUNK_ELEMENTS:
            self._cut(0)

    def push_right(self, element: bytes) -> None:
        loose = self._tail.loose
        loose.append(element)
        self.count += 1
        self.content_bytes += len(element)
        if len(loose) >= 2 * _CHUNK_ELEMENTS:
            self._cut(len(self._chunks) - 1)

    def extend(self, elements: list[bytes]) -> None:
        self.count += len(elements)
        self.content_bytes += total_length(elements)
        for start in range(0, len(elements), _CHUNK_ELEMENTS):
            self._tail.loose.extend(elements[start : start + _CHUNK_ELEMENTS])
            if len(self._tail.loose) >= 2 * _CHUNK_ELEMENTS:
                self._cut(len(self._chunks) - 1)

    def pop_left(self) -> bytes:
        loose = self._head.loose
        element = loose.pop(0)
        self.count -= 1
        self.content_bytes -= len(element)
        if not loose:
            self._settle(0)
        return element

    def pop_right(self) -> bytes:
        loose = self._tail.loose
        element = loose.pop()
        self.count -= 1
        self.content_bytes -= len(element)
        if not loose:
            self._settle(len(self._chunks) - 1)
        return element

    def drop(self, count: int, left: bool) -> None:
        """Remove elements from one end."""
        while count > 0:
            loose = self._head.loose if left else self._tail.loose
            taken = min(count, len(loose))
            start = 0 if left else len(loose) - taken
            self.content_bytes -= total_length(loose[start : start + taken])
            del loose[start : start + taken]
            self.count -= taken
            count -= taken
            self._settle(0 if left else len(self._chunks) - 1)

    def slice(self, start: int, stop: int) -> list[bytes]:
        if stop <= len(self._head.loose):
            return self._head.loose[start:stop]
        position, offset = self._locate(start)
        wanted = stop - start
        found: list[bytes] = []
        chunks = self._chunks
        # Indexing a deque walks it, so turn the first chunk to the front and iterate from there.
        chunks.rotate(-position)
        try:
            for chunk in chunks:
                found.extend(chunk.read_range(offset, min(chunk.count(), offset + wanted - len(found))))
                if len(found) == wanted:
                    break
                offset = 0
        finally:
            chunks.rotate(position)
        return found

    def runs(self, backwards: bool) -> Iterator[list[bytes]]:
        """All elements, a chunk at a time. Each run is in forward order, and must not be changed."""
        for chunk in reversed(self._chunks) if backwards else iter(self._chunks):
            yield chunk.read()

    def replace(self, index: int, element: bytes) -> None:
        position, offset = self._locate(index)
        loose = self._loosen(self._chunks[position])
        self.content_bytes += len(element) - len(loose[offset])
        loose[offset] = element
        self._settle(position)

    def insert(self, index: int, element: bytes) -> None:
        if index == self.count:
            self.push_right(element)
            return
        position, offset = self._locate(index)
        self._loosen(self._chunks[position]).insert(offset, element)
        self.count += 1
        self.content_bytes += len(element)
        self._settle(position)

    def remove(self, element: bytes, limit: int, backwards: bool) -> int:
        """Remove up to `limit` equal elements, starting from one end, and return how many went."""
        removed = 0
        chunks = self._chunks
        visited: list[_Chunk] = []
        while chunks and removed < limit:
            chunk = chunks.pop() if backwards else chunks.popleft()
            if element in chunk.read():
                removed += remove_equal(self._loosen(chunk), element, limit - removed, backwards)
                if not chunk.loose:
                    continue
                if visited:
                    self._pack(chunk)
            visited.append(chunk)
        visited.reverse()
        if backwards:
            chunks.extend(visited)
        else:
            chunks.extendleft(visited)
        self.count -= removed
        self.content_bytes -= removed * len(element)
        self._find_ends()
        return removed

    def memory(self) -> int:
        loose_count = self.count - self._packed_count
        overhead = len(self._chunks) * _CHUNK_BYTES + loose_count * _LOOSE_ELEMENT_BYTES + self._packed_count
        return _LIST_BYTES + overhead + self.content_bytes

    def copy(self) -> "ChunkedList":
        twin = ChunkedList()
        twin._chunks.clear()
        for chunk in self._chunks:
            chunk_twin = _Chunk(chunk.loose.copy())
            chunk_twin.packed = chunk.packed
            chunk_twin.packed_count = chunk.packed_count
            twin._chunks.append(chunk_twin)
        twin.count = self.count
        twin.content_bytes = self.content_bytes
        twin._packed_count = self._packed_count
        twin._find_ends()
        return twin

    def dismantle(self) -> bool:
        for _ in range(min(_CHUNKS_FREED_PER_STEP, len(self._chunks))):
            self._chunks.pop()
        return not self._chunks

    def _locate(self, index: int) -> tuple[int, int]:
        """The position of the chunk that holds an index, and the offset within that chunk."""
        if index <= self.count // 2:
            for position, chunk in enumerate(self._chunks):
                count = chunk.count()
                if index < count:
                    return position, index
                index -= count
        else:
            index -= self.count
            for from_end, chunk in enumerate(reversed(self._chunks)):
                index += chunk.count()
                if index >= 0:
                    return len(self._chunks) - 1 - from_end, index
        raise IndexError(index)

    def _settle(self, position: int) -> None:
        """After a loose chunk was edited: drop it if empty, cut it if too long, or else pack it."""
        chunk = self._chunks[position]
        if not chunk.loose:
            del self._chunks[position]
            self._find_ends()
        elif len(chunk.loose) >= 2 * _CHUNK_ELEMENTS:
            self._cut(position)
        else:
            self._pack_if_inner(chunk)

    def _cut(self, position: int) -> None:
        first = self._chunks[position]
        second = _Chunk(first.loose[_CHUNK_ELEMENTS:])
        del first.loose[_CHUNK_ELEMENTS:]
        self._chunks.insert(position + 1, second)
        self._find_ends()
        self._pack_if_inner(first)
        self._pack_if_inner(second)

    def _find_ends(self) -> None:
        if not self._chunks:
            self._chunks.append(_Chunk([]))
        self._head = self._chunks[0]
        self._tail = self._chunks[-1]
        self._loosen(self._head)
        self._loosen(self._tail)

    def _pack_if_inner(self, chunk: _Chunk) -> None:
        if chunk is not self._head and chunk is not self._tail:
            self._pack(chunk)

    def _pack(self, chunk: _Chunk) -> None:
        loose = chunk.loose
        if total_length(loose) <= _MAX_PACKED_MEAN_BYTES * len(loose):
            chunk.packed = pack(loose)
            chunk.packed_count = len(loose)
            chunk.loose = []
            self._packed_count += chunk.packed_count

    def _loosen(self, chunk: _Chunk) -> list[bytes]:
        if chunk.packed_count:
            self._packed_count -= chunk.packed_count
            chunk.loose = unpack(chunk.packed)
            chunk.packed = EMPTY
            chunk.packed_count = 0
        return chunk.loose


def remove_equal(elements: list[bytes], unwanted: bytes, limit: int, backwards: bool) -> int:
    """Remove up to `limit` equal elements in place, starting from one end, and return how many went."""
    matches = [index for index, element in enumerate(elements) if element == unwanted]
    doomed = matches[-limit:] if backwards else matches[:limit]
    for index in reversed(doomed):
        del elements[index]
    return len(doomed)
