"""Sets of slots, held as integers in which bit N stands for slot N.

Union, difference and comparison then take one operation on 2 KB instead of a walk over 16,384 slots. Redis:
the `slots` bitmap of `clusterNode` in cluster.h.
"""

import re
from collections.abc import Iterable, Iterator
from typing import Final

from slotwise_kit.cluster.slots import SLOT_COUNT

ALL_SLOTS: Final = (1 << SLOT_COUNT) - 1

_RUN_OF_ONES: Final = re.compile("1+")
_DIGITS_TO_BYTES: Final = bytes.maketrans(b"01", b"\x00\x01")


def span(first: int, last: int) -> int:
    """The slots from `first` to `last`, both included."""
    return ((1 << (last - first + 1)) - 1) << first


def from_slots(slots: Iterable[int]) -> int:
    bitmap = bytearray(SLOT_COUNT // 8)
    for slot in slots:
        bitmap[slot >> 3] |= 1 << (slot & 7)
    return int.from_bytes(bitmap, "little")


def ranges(slots: int) -> list[tuple[int, int]]:
    """The first and last slot of each run, in order."""
    return [(run.start(), run.end() - 1) for run in _RUN_OF_ONES.finditer(f"{slots:b}"[::-1])]


def each(slots: int) -> Iterator[int]:
    for first, last in ranges(slots):
        yield from range(first, last + 1)


def first_missing(slots: int, start: int) -> int:
    """The lowest number from `start` on that is not in the set."""
    rest = slots >> start
    return start + (rest ^ (rest + 1)).bit_length() - 1


def lookup_table(slots: int) -> bytes:
    """One byte per slot, 1 for members: the fastest form for testing single slots."""
    return f"{slots:0{SLOT_COUNT}b}"[::-1].encode().translate(_DIGITS_TO_BYTES)
