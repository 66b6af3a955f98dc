"""The packed sequences that are only ever read: intsets, and the ziplists and zipmaps of Redis before 7.

Each decoder returns the entries, with integers in decimal, or raises CorruptDataError.
"""

import io
import struct
from typing import Final

from node.persistence.errors import CorruptDataError
from node.persistence.rdb.listpack import END, UNCOUNTED
from node.persistence.rdb.reader import Reader

_INTSET_HEADER_BYTES: Final = 8
_INTSET_FORMATS: Final = {2: "h", 4: "i", 8: "q"}
_FOUR_BYTES_FOLLOW: Final = 254
_ZIPLIST_INT_WIDTHS: Final = {0xFE: 1, 0xC0: 2, 0xF0: 3, 0xD0: 4, 0xE0: 8}
_ZIPLIST_ZERO: Final = 0xF1  # The numbers 0 to 12 are held in the encoding byte.
_ZIPLIST_TWELVE: Final = 0xFD


def decode_intset(packed: bytes) -> list[bytes]:
    width = int.from_bytes(packed[:4], "little")
    count = int.from_bytes(packed[4:_INTSET_HEADER_BYTES], "little")
    if width not in _INTSET_FORMATS or len(packed) != _INTSET_HEADER_BYTES + width * count:
        raise CorruptDataError("an intset has the wrong size")
    numbers = list(struct.unpack_from(f"<{count}{_INTSET_FORMATS[width]}", packed, _INTSET_HEADER_BYTES))
    if numbers != sorted(numbers):
        raise CorruptDataError("an intset is out of order")
    return [b"%d" % number for number in numbers]


def decode_ziplist(packed: bytes) -> list[bytes]:
    reader = Reader(io.BytesIO(packed).read, len(packed))
    size, tail_offset, count = struct.unpack("<IIH", reader.take(10))
    entries: list[bytes] = []
    previous_start = start = reader.offset
    while (first := reader.byte()) != END:
        if _short_or_long(reader, first) != start - previous_start:
            raise CorruptDataError("a ziplist entry has the wrong size")
        entries.append(_ziplist_entry(reader))
        previous_start, start = start, reader.offset
    if not size == reader.offset == len(packed) or tail_offset != previous_start:
        raise CorruptDataError("a ziplist has the wrong size")
    if count not in (len(entries), UNCOUNTED):
        raise CorruptDataError("a ziplist's entries do not match its header")
    return entries


def _ziplist_entry(reader: Reader) -> bytes:
    first = reader.byte()
    if first < 0x40:
        return reader.take(first)
    if first < 0x80:
        return reader.take((first - 0x40) << 8 | reader.byte())
    if first < 0xC0:
        return reader.take(int.from_bytes(reader.take(4), "big"))
    if first in _ZIPLIST_INT_WIDTHS:
        return b"%d" % reader.signed(_ZIPLIST_INT_WIDTHS[first])
    if _ZIPLIST_ZERO <= first <= _ZIPLIST_TWELVE:
        return b"%d" % (first - _ZIPLIST_ZERO)
    raise CorruptDataError(f"unknown ziplist encoding {first:#x}")


def decode_zipmap(packed: bytes) -> list[bytes]:
    """Fields and values in turn."""
    reader = Reader(io.BytesIO(packed).read, len(packed))
    count = reader.byte()
    entries: list[bytes] = []
    while (first := reader.byte()) != END:
        entries.append(reader.take(_short_or_long(reader, first)))
        value_size = _short_or_long(reader, reader.byte())
        padding = reader.byte()
        entries.append(reader.take(value_size))
        reader.take(padding)
    if reader.offset != len(packed) or (count < _FOUR_BYTES_FOLLOW and count * 2 != len(entries)):
        raise CorruptDataError("a zipmap's entries do not match its header")
    return entries


def _short_or_long(reader: Reader, first: int) -> int:
    return first if first < _FOUR_BYTES_FOLLOW else int.from_bytes(reader.take(4), "little")
