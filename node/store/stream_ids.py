"""Stream IDs, held as one 128-bit integer: milliseconds above, sequence number below.

Integers compare, step and hash as IDs must, and `to_bytes(16, "big")` is the form that RDB files use.
"""

from typing import Final

PART_BITS: Final = 64
MAX_PART: Final = 2**64 - 1
MAX_ID: Final = 2**128 - 1


def make_id(ms: int, sequence: int) -> int:
    return ms << PART_BITS | sequence


def split_id(entry_id: int) -> tuple[int, int]:
    """The milliseconds and the sequence number."""
    return entry_id >> PART_BITS, entry_id & MAX_PART


def format_id(entry_id: int) -> bytes:
    return b"%d-%d" % (entry_id >> PART_BITS, entry_id & MAX_PART)
