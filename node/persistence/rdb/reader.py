"""Reading RDB's lengths, strings and numbers from a file or from memory."""

import struct
from collections.abc import Callable
from typing import Final

import lzf

from node.persistence.errors import CorruptDataError
from node.persistence.rdb import format as rdb

CHUNK_BYTES: Final = 256 * 1024
# LZF's longest back reference turns 3 bytes into 264, so a higher ratio means damage.
LZF_MAX_RATIO: Final = 88
LZF_MAX_BYTES: Final = 2**31 - 1

_unpack_double: Final = struct.Struct("<d").unpack


class Reader:
    """A cursor over `size` bytes, which come from `read` a chunk at a time.

    Every method raises CorruptDataError on bad input. No length is believed beyond the bytes that
    remain, so memory stays in proportion to the input.
    """

    def __init__(self, read: Callable[[int], bytes], size: int) -> None:
        self._read = read
        self.size = size
        self._chunk = b""
        self._chunk_size = 0
        self.chunk_offset = 0
        self._position = 0
        self._crc_before_chunk = 0

    @property
    def offset(self) -> int:
        return self.chunk_offset + self._position

    def checksum(self) -> int:
        """The CRC-64 of everything taken so far."""
        return rdb.crc64(self._chunk[: self._position], self._crc_before_chunk)

    def byte(self) -> int:
        if self._position >= self._chunk_size:
            self._refill(1)
        position = self._position
        self._position = position + 1
        return self._chunk[position]

    def take(self, count: int) -> bytes:
        if self._position + count > self._chunk_size:
            self._refill(count)
        start = self._position
        self._position = end = start + count
        return self._chunk[start:end]

    def signed(self, width: int) -> int:
        return int.from_bytes(self.take(width), "little", signed=True)

    def double(self) -> float:
        value: float = _unpack_double(self.take(8))[0]
        return value

    def length(self) -> int:
        return self._length_from(self.byte())

    def string(self) -> bytes:
        position = self._position
        if position + rdb.LENGTH_14_BIT <= self._chunk_size:
            first = self._chunk[position]
            if first < rdb.LENGTH_14_BIT:  # Most strings are short and lie inside the chunk.
                self._position = end = position + 1 + first
                return self._chunk[position + 1 : end]
        first = self.byte()
        if first < rdb.STRING_INT8:
            return self.take(self._length_from(first))
        if first == rdb.STRING_INT8:
            return b"%d" % self.signed(1)
        if first == rdb.STRING_INT16:
            return b"%d" % self.signed(2)
        if first == rdb.STRING_INT32:
            return b"%d" % self.signed(4)
        if first == rdb.STRING_LZF:
            return self._compressed_string()
        raise CorruptDataError(f"unknown string encoding {first:#x}")

    def strings(self, count: int) -> list[bytes]:
        """As `string`, without a call for each short one."""
        texts: list[bytes] = []
        chunk, position, safe_end = self._chunk, self._position, self._chunk_size - rdb.LENGTH_14_BIT
        for _ in range(count):
            if position <= safe_end and chunk[position] < rdb.LENGTH_14_BIT:
                start = position + 1
                position = start + chunk[position]
                texts.append(chunk[start:position])
            else:
                self._position = position
                texts.append(self.string())
                chunk, position, safe_end = self._chunk, self._position, self._chunk_size - rdb.LENGTH_14_BIT
        self._position = position
        return texts

    def _length_from(self, first: int) -> int:
        if first < rdb.LENGTH_14_BIT:
            return first
        if first < rdb.LENGTH_32_BIT:
            return (first - rdb.LENGTH_14_BIT) << 8 | self.byte()
        if first == rdb.LENGTH_32_BIT:
            return int.from_bytes(self.take(4), "big")
        if first == rdb.LENGTH_64_BIT:
            return int.from_bytes(self.take(8), "big")
        raise CorruptDataError(f"unknown length encoding {first:#x}")

    def _compressed_string(self) -> bytes:
        packed_size = self.length()
        size = self.length()
        packed = self.take(packed_size)
        if not 0 < size <= min(packed_size * LZF_MAX_RATIO, LZF_MAX_BYTES):
            raise CorruptDataError("a compressed string claims an impossible size")
        try:
            text: bytes | None = lzf.decompress(packed, size)
        except ValueError:
            text = None
        if text is None or len(text) != size:
            raise CorruptDataError("a compressed string is damaged")
        return text

    def _refill(self, needed: int) -> None:
        """Start a new chunk at the cursor, with at least `needed` bytes."""
        remaining = self.size - self.offset
        if needed > remaining:
            raise CorruptDataError("the data ends too soon")
        if self._position:
            self._crc_before_chunk = self.checksum()
        kept = self._chunk[self._position :]
        self._chunk = kept + self._read(min(max(needed, CHUNK_BYTES), remaining) - len(kept))
        self._chunk_size = len(self._chunk)
        self.chunk_offset += self._position
        self._position = 0
        if self._chunk_size < needed:
            raise CorruptDataError("the data ends too soon")
