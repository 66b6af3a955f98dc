"""Listpacks: Redis 7's packed sequence of strings and integers, as found inside RDB strings.

Six header bytes (size, count), the entries, and 0xFF. An entry is an encoding byte, its data,
and its own size again for walking backwards.
"""

from typing import Final

from node.persistence.errors import CorruptDataError

HEADER_BYTES: Final = 6
END: Final = 0xFF
UNCOUNTED: Final = 0xFFFF  # In place of a count that does not fit in the header.

_STRING_6_BIT: Final = 0x80
_INT_13_BIT: Final = 0xC0
_STRING_12_BIT: Final = 0xE0
_STRING_32_BIT: Final = 0xF0
_INT_WIDTHS: Final = {0xF1: 2, 0xF2: 3, 0xF3: 4, 0xF4: 8}
_SMALL_NUMBERS: Final = [b"%d" % number for number in range(_STRING_6_BIT)]


def decode_listpack(packed: bytes) -> list[bytes]:
    """The entries, with integers in decimal. Raises CorruptDataError."""
    last = len(packed) - 1
    if last < HEADER_BYTES or int.from_bytes(packed[:4], "little") != last + 1 or packed[last] != END:
        raise CorruptDataError("a listpack has the wrong size")
    entries: list[bytes] = []
    start = HEADER_BYTES
    while start < last:
        first = packed[start]
        if first < _STRING_6_BIT:
            size = 1
            entries.append(_SMALL_NUMBERS[first])
        elif first < _INT_13_BIT:
            size = first - _STRING_6_BIT + 1
            entries.append(packed[start + 1 : start + size])
        else:
            size = _decode_long_entry(packed, start, entries)
        start += size
        if size < 0x80 and start < last and packed[start] == size:
            start += 1
        else:
            start = _skip_back_length(packed, start, size)
    if start != last or (packed[4] | packed[5] << 8) not in (len(entries), UNCOUNTED):
        raise CorruptDataError("a listpack's entries do not match its header")
    return entries


def _decode_long_entry(packed: bytes, start: int, entries: list[bytes]) -> int:
    """Append the entry at `start` and return its size, which the caller checks."""
    first = packed[start]
    if first < _STRING_12_BIT:
        number = (first - _INT_13_BIT) << 8 | packed[start + 1]
        entries.append(b"%d" % (number if number < 1 << 12 else number - (1 << 13)))
        return 2
    if first < _STRING_32_BIT:
        size = 2 + ((first - _STRING_12_BIT) << 8 | packed[start + 1])
        entries.append(packed[start + 2 : start + size])
    elif first == _STRING_32_BIT:
        size = 5 + int.from_bytes(packed[start + 1 : start + 5], "little")
        entries.append(packed[start + 5 : start + size])
    elif first in _INT_WIDTHS:
        size = 1 + _INT_WIDTHS[first]
        entries.append(b"%d" % int.from_bytes(packed[start + 1 : start + size], "little", signed=True))
    else:
        raise CorruptDataError(f"unknown listpack encoding {first:#x}")
    return size


def _skip_back_length(packed: bytes, start: int, size: int) -> int:
    for expected in (_back_length(size, as_redis=True), _back_length(size, as_redis=False)):
        if packed[start : start + len(expected)] == expected:
            return start + len(expected)
    raise CorruptDataError("a listpack entry has the wrong size")


def _back_length(size: int, as_redis: bool) -> bytes:
    """`size` in groups of seven bits, highest first, with the top bit set on all but the first.

    Redis 7 takes another group one size early, at 16383 rather than 16384. Valkey 9 does not.
    """
    if size < 0x80:
        return bytes([size])
    groups = ((size + 1 if as_redis else size).bit_length() + 6) // 7
    rest = [size >> 7 * group & 0x7F | 0x80 for group in range(groups - 2, -1, -1)]
    return bytes([size >> 7 * (groups - 1), *rest])


class ListpackBuilder:
    """Builds one listpack by appending."""

    def __init__(self) -> None:
        self._entries: list[bytes] = []

    def string(self, text: bytes) -> None:
        size = len(text)
        if size < 1 << 6:
            self._add(bytes([_STRING_6_BIT | size]) + text)
        elif size < 1 << 12:
            self._add((_STRING_12_BIT << 8 | size).to_bytes(2, "big") + text)
        else:
            self._add(bytes([_STRING_32_BIT]) + size.to_bytes(4, "little") + text)

    def integer(self, number: int) -> None:
        """Append a signed 64-bit integer."""
        if 0 <= number < _STRING_6_BIT:
            self._entries.append(bytes([number, 1]))
        elif -(1 << 12) <= number < 1 << 12:
            self._add((_INT_13_BIT << 8 | number & 0x1FFF).to_bytes(2, "big"))
        else:
            bits = (number if number >= 0 else ~number).bit_length() + 1
            encoding = min(code for code, width in _INT_WIDTHS.items() if width * 8 >= bits)
            self._add(bytes([encoding]) + number.to_bytes(_INT_WIDTHS[encoding], "little", signed=True))

    def _add(self, entry: bytes) -> None:
        self._entries.append(entry + _back_length(len(entry), as_redis=True))

    def finish(self) -> bytes:
        body = b"".join(self._entries)
        size = HEADER_BYTES + len(body) + 1
        count = min(len(self._entries), UNCOUNTED)
        return size.to_bytes(4, "little") + count.to_bytes(2, "little") + body + bytes([END])
