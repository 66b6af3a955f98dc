"""The recent end of the stream, from which a replica resumes. Redis: `replBacklog` in server.h."""

from collections import deque
from typing import Final

# Small appends share a block, so that a backlog of single commands costs about its size in memory.
BLOCK_BYTES: Final = 16 * 1024


class Backlog:
    """At least the last `capacity_bytes` of a stream. An offset counts the bytes before a position."""

    def __init__(self, capacity_bytes: int, offset: int) -> None:
        self.capacity_bytes = capacity_bytes
        self.start_offset = offset
        self.end_offset = offset
        self._blocks: deque[bytes] = deque()
        self._open_block = bytearray()

    def __len__(self) -> int:
        return self.end_offset - self.start_offset

    def append(self, data: bytes) -> None:
        self.end_offset += len(data)
        if len(data) >= self.capacity_bytes:  # One huge write must not stay in memory whole.
            data = data[-self.capacity_bytes :]
            self.start_offset = self.end_offset - len(data)
            self._blocks.clear()
            self._open_block.clear()
        self._open_block += data
        if len(self._open_block) >= BLOCK_BYTES:
            self._blocks.append(bytes(self._open_block))
            self._open_block.clear()
            self._trim()

    def resize(self, capacity_bytes: int) -> None:
        self.capacity_bytes = capacity_bytes
        self._trim()

    def covers(self, offset: int) -> bool:
        return self.start_offset <= offset <= self.end_offset

    def since(self, offset: int) -> bytes:
        """Everything after `offset`, which the backlog must cover."""
        assert self.covers(offset)
        wanted = self.end_offset - offset
        pieces = [bytes(self._open_block)]
        gathered = len(self._open_block)
        for block in reversed(self._blocks):
            if gathered >= wanted:
                break
            pieces.append(block)
            gathered += len(block)
        pieces[-1] = pieces[-1][gathered - wanted :]
        return b"".join(reversed(pieces))

    def _trim(self) -> None:
        while self._blocks and len(self) - len(self._blocks[0]) >= self.capacity_bytes:
            self.start_offset += len(self._blocks.popleft())
