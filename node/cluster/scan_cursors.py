"""The cursors of CLUSTERSCAN: `walker-{tag}-position`, as in Valkey.

The tag hashes to the slot that the scan has reached, so clients and nodes route a cursor like a key.
A position in that slot means something only to the process that gave it, which is the walker. Any other
begins the slot again.
"""

from binascii import crc_hqx
from functools import cache
from itertools import product
from string import ascii_lowercase, ascii_uppercase, digits
from typing import Final, NamedTuple

from slotwise_kit.cluster.slots import SLOT_COUNT, key_slot
from slotwise_kit.resp.numbers import UINT64_MAX
from slotwise_kit.resp.replies import CommandError

START_OR_END: Final = b"0"
NO_WALKER: Final = b"0"
# Begins the walker once the source of a key-by-key move has given its keys, and the target's are left.
AT_TARGET: Final = b"t"

_LETTERS: Final = (digits + ascii_lowercase + ascii_uppercase).encode()
_LETTER_BY_SLOT: Final = {key_slot(bytes([letter])): letter for letter in _LETTERS}
_WILDCARDS: Final = b"*?[\\"
_MAX_POSITION_DIGITS: Final = 64


class Cursor(NamedTuple):
    slot: int
    walker: bytes = NO_WALKER
    position: int = 0

    def __bytes__(self) -> bytes:
        return b"%b-{%b}-%d" % (self.walker, tag_of(self.slot), self.position)


def parse_cursor(text: bytes) -> Cursor:
    """Raises CommandError."""
    parts = text.split(b"-", 2)
    position = parts[2] if len(parts) == 3 else b""
    if not position.isdigit() or len(position) > _MAX_POSITION_DIGITS or int(position) > UINT64_MAX:
        raise CommandError("ERR Invalid cursor")
    return Cursor(key_slot(text), parts[0], int(position))


@cache
def tag_of(slot: int) -> bytes:
    """The first of the shortest words in a slot. A CRC is linear, so the last letter can be looked up."""
    stems = (bytes(stem) for length in range(3) for stem in product(_LETTERS, repeat=length))
    for stem in stems:
        last = _LETTER_BY_SLOT.get(slot ^ crc_hqx(stem + b"\0", 0) % SLOT_COUNT)
        if last is not None:
            return stem + bytes([last])
    raise AssertionError("three letters reach every slot")


def slot_of_pattern(pattern: bytes) -> int | None:
    """The slot of every key that a pattern matches, if it spells out their tag or the whole key."""
    literal = pattern
    for wildcard in _WILDCARDS:
        literal = literal.partition(bytes([wildcard]))[0]
    tag, closing, _ = literal.partition(b"{")[2].partition(b"}")
    return key_slot(literal) if literal == pattern or (tag and closing) else None
