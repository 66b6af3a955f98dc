"""Writing RDB's lengths, strings and numbers."""

import struct
from collections.abc import Callable
from typing import Final

import lzf

from node.persistence.rdb.format import LENGTH_14_BIT, LENGTH_32_BIT, LENGTH_64_BIT, STRING_LZF, crc64
from node.persistence.rdb.reader import LZF_MAX_BYTES

FLUSH_BYTES: Final = 64 * 1024
LONGEST_PLAIN_STRING: Final = 20  # Compression rarely wins back its own header below this.
MIN_BYTES_SAVED: Final = 4

_BYTES: Final = [bytes([number]) for number in range(256)]
_pack_double: Final = struct.Struct("<d").pack


class Writer:
    """Gathers small pieces and hands them to `write` in chunks, keeping their CRC-64."""

    def __init__(self, write: Callable[[bytes], object], compress: bool, checksum: bool = True) -> None:
        self._write = write
        self._compress = compress
        self._checksum = checksum
        self._pieces: list[bytes] = []
        self._pending_bytes = 0  # Only decides when to flush, so numbers go uncounted.
        self._crc = 0

    def byte(self, number: int) -> None:
        self._pieces.append(_BYTES[number])

    def raw(self, data: bytes) -> None:
        self._pieces.append(data)
        self._pending_bytes += len(data)
        if self._pending_bytes >= FLUSH_BYTES:
            self.flush()

    def signed(self, number: int, width: int) -> None:
        self._pieces.append(number.to_bytes(width, "little", signed=True))

    def double(self, number: float) -> None:
        self._pieces.append(_pack_double(number))

    def length(self, number: int) -> None:
        if number < LENGTH_14_BIT:
            self._pieces.append(_BYTES[number])
        elif number < 1 << 14:
            self._pieces.append((LENGTH_14_BIT << 8 | number).to_bytes(2, "big"))
        elif number < 1 << 32:
            self._pieces.append(_BYTES[LENGTH_32_BIT] + number.to_bytes(4, "big"))
        else:
            self._pieces.append(_BYTES[LENGTH_64_BIT] + number.to_bytes(8, "big"))

    def string(self, text: bytes) -> None:
        size = len(text)
        if size <= LONGEST_PLAIN_STRING:
            self._pieces.append(_BYTES[size])
        else:
            text = self._begin_long_string(text)
        self._pieces.append(text)
        self._pending_bytes += size + 1
        if self._pending_bytes >= FLUSH_BYTES:
            self.flush()

    def strings(self, texts: list[bytes]) -> None:
        pieces = self._pieces
        for text in texts:
            size = len(text)
            if size <= LONGEST_PLAIN_STRING and self._pending_bytes < FLUSH_BYTES:
                pieces.append(_BYTES[size])
                pieces.append(text)
                self._pending_bytes += size + 1
            else:
                self.string(text)

    def _begin_long_string(self, text: bytes) -> bytes:
        """Write the header of a string, and return what must follow it."""
        size = len(text)
        if self._compress and size <= LZF_MAX_BYTES:
            packed: bytes | None = lzf.compress(text, size - MIN_BYTES_SAVED)
            if packed is not None:
                self.byte(STRING_LZF)
                self.length(len(packed))
                self.length(size)
                return packed
        self.length(size)
        return text

    def flush(self) -> None:
        chunk = b"".join(self._pieces)
        self._pieces.clear()
        self._pending_bytes = 0
        if self._checksum:
            self._crc = crc64(chunk, self._crc)
        self._write(chunk)

    def finish(self) -> None:
        """Append the checksum. Zero tells a reader that there is none."""
        self.flush()
        self._write(self._crc.to_bytes(8, "little"))
