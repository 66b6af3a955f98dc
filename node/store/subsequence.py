"""The longest common subsequence of two strings.

A row of the usual table rises by 0 or 1 from cell to cell, so it fits in one bit per cell, and a few
big-integer operations compute the next row (Crochemore, Iliopoulos, Pinzon and Reid, 2001).
"""

from collections.abc import Iterator
from typing import NamedTuple


class Match(NamedTuple):
    """A stretch of the subsequence that is contiguous in both strings."""

    first_start: int
    second_start: int
    length: int


def common_length(first: bytes, second: bytes) -> int:
    shorter, longer = sorted((first, second), key=len)
    flat_cells = len(longer)
    for row in _rows(shorter, longer):
        flat_cells = row.bit_count()
    return len(longer) - flat_cells


def common_matches(first: bytes, second: bytes) -> list[Match]:
    """The subsequence's stretches, last first. Among equally long answers it picks the one Redis does."""
    if not first or not second:
        return []
    row_bytes = (len(second) + 7) // 8
    table = bytearray()
    for row in _rows(first, second):
        table += row.to_bytes(row_bytes, "little")
    matches = []
    i, j = len(first) - 1, len(second) - 1
    while i >= 0 and j >= 0:
        length = 0
        while length <= i and length <= j and first[i - length] == second[j - length]:
            length += 1
        if length:
            i, j = i - length, j - length
            matches.append(Match(i + 1, j + 1, length))
        elif table[i * row_bytes + (j >> 3)] >> (j & 7) & 1:
            j -= 1
        else:
            i -= 1
    return matches


def _rows(first: bytes, second: bytes) -> Iterator[int]:
    """One row for each byte of `first`. Bit j is set where `second[j]` does not lengthen the subsequence."""
    backwards = second[::-1]
    positions = {
        byte: int(backwards.translate(b"0" * byte + b"1" + b"0" * (255 - byte)), 2)
        for byte in set(first) & set(second)
    }
    row = all_cells = (1 << len(second)) - 1
    for byte in first:
        matched = row & positions.get(byte, 0)
        row = ((row + matched) | (row - matched)) & all_cells
        yield row
