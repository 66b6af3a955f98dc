"""Strings read as arrays of bits. Bit 0 is the most significant bit of the first byte.

Python's big integers do the work, a chunk at a time so that a huge string is never copied whole.
"""

from collections.abc import Callable
from functools import reduce
from typing import Final

_CHUNK_BYTES: Final = 64 * 1024
_FIRST_SEARCH_BITS: Final = 512
_INVERTED: Final = bytes(range(255, -1, -1))


def read_bits(data: bytes | bytearray, offset: int, width: int) -> int:
    """`width` bits as an unsigned number. Bits past the end are zero."""
    start, stop = offset >> 3, (offset + width + 7) >> 3
    window = data[start:stop]
    number = int.from_bytes(window, "big") << 8 * (stop - start - len(window))
    return number >> (-(offset + width) & 7) & ((1 << width) - 1)


def write_bits(data: bytearray, offset: int, width: int, number: int) -> None:
    """Store the low `width` bits of `number`. The string must already be long enough."""
    start, stop = offset >> 3, (offset + width + 7) >> 3
    shift = -(offset + width) & 7
    mask = ((1 << width) - 1) << shift
    window = int.from_bytes(data[start:stop], "big") & ~mask | (number << shift) & mask
    data[start:stop] = window.to_bytes(stop - start, "big")


def count_ones(data: bytes | bytearray, start: int, stop: int) -> int:
    """How many bits from `start` up to, but not including, `stop` are set."""
    ones = 0
    for offset in range(start, stop, 8 * _CHUNK_BYTES):
        ones += read_bits(data, offset, min(8 * _CHUNK_BYTES, stop - offset)).bit_count()
    return ones


def find_bit(data: bytes | bytearray, bit: int, start: int, stop: int) -> int:
    """The first position from `start` up to `stop` that holds `bit`, or -1."""
    width = _FIRST_SEARCH_BITS  # It doubles, so that an early hit costs little.
    while start < stop:
        width = min(2 * width, 8 * _CHUNK_BYTES, stop - start)
        number = read_bits(data, start, width)
        hits = number if bit else number ^ ((1 << width) - 1)
        if hits:
            return start + width - hits.bit_length()
        start += width
    return -1


def combine(operation: Callable[[int, int], int], sources: list[bytes | bytearray]) -> bytes:
    """AND, OR or XOR of strings, the shorter ones padded with zeros."""
    size = max(len(source) for source in sources)
    chunks = []
    for start in range(0, size, _CHUNK_BYTES):
        stop = min(start + _CHUNK_BYTES, size)
        number = reduce(operation, (int.from_bytes(source[start:stop], "little") for source in sources))
        chunks.append(number.to_bytes(stop - start, "little"))
    return b"".join(chunks)


def invert(data: bytes | bytearray) -> bytes:
    return bytes(data.translate(_INVERTED))
