"""Writing RDB's lengths, strings and numbers."""

from collections.abc import Callable
from typing import Final

import lzf
from librt.strings import BytesWriter, write_f64_le

from node.persistence.rdb.format import LENGTH_14_BIT, LENGTH_32_BIT, LENGTH_64_BIT, STRING_LZF, crc64
from node.persistence.rdb.reader import LZF_MAX_BYTES

FLUSH_BYTES: Final = 64 * 1024
LONGEST_PLAIN_STRING: Final = 20  # Compression rarely wins back its own header below this.
MIN_BYTES_SAVED: Final = 4


class Writer:
    """Gathers small pieces and hands them to `write` in chunks, keeping their CRC-64."""

    def __init__(self, write: Callable[[bytes], object], compress: bool, checksum: bool = True) -> None:
        self._write = write
        self._compress = compress
        self._checksum = checksum
        self._pending = BytesWriter()
        self._crc = 0

    def byte(self, number: int) -> None:
        self._pending.append(number)

    def raw(self, data: bytes) -> None:
        if len(data) >= FLUSH_BYTES:  # Not worth a copy.
            self.flush()
            self._emit(data)
            return
        self._pending.write(data)
        if len(self._pending) >= FLUSH_BYTES:
            self.flush()

    def signed(self, number: int, width: int) -> None:
        self._pending.write(number.to_bytes(width, "little", signed=True))

    def double(self, number: float) -> None:
        write_f64_le(self._pending, number)

    def length(self, number: int) -> None:
        if number < LENGTH_14_BIT:
            self.byte(number)
        elif number < 1 << 14:
            self.byte(LENGTH_14_BIT | number >> 8)
            self.byte(number & 0xFF)
        else:
            is_short = number < 1 << 32
            self.byte(LENGTH_32_BIT if is_short else LENGTH_64_BIT)
            self._pending.write(number.to_bytes(4 if is_short else 8, "big"))

    def string(self, text: bytes) -> None:
        if len(text) <= LONGEST_PLAIN_STRING:
            self.byte(len(text))
            self.raw(text)
        else:
            self.raw(self._begin_long_string(text))

    def strings(self, texts: list[bytes]) -> None:
        for text in texts:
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
        self._emit(self._pending.getvalue())
        self._pending.truncate(0)

    def finish(self) -> None:
        """Append the checksum. Zero tells a reader that there is none."""
        self.flush()
        self._write(self._crc.to_bytes(8, "little"))

    def _emit(self, chunk: bytes) -> None:
        if self._checksum:
            self._crc = crc64(chunk, self._crc)
        self._write(chunk)
