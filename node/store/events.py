"""Classes of keyspace events, as bits of `notify-keyspace-events`."""

from typing import Final

KEYSPACE: Final = 1 << 0
KEYEVENT: Final = 1 << 1
GENERIC: Final = 1 << 2
STRING: Final = 1 << 3
LIST: Final = 1 << 4
SET: Final = 1 << 5
HASH: Final = 1 << 6
ZSET: Final = 1 << 7
EXPIRED: Final = 1 << 8
EVICTED: Final = 1 << 9
STREAM: Final = 1 << 10
KEY_MISS: Final = 1 << 11
NEW_KEY: Final = 1 << 12

_LETTERS: Final = {
    "K": KEYSPACE,
    "E": KEYEVENT,
    "g": GENERIC,
    "$": STRING,
    "l": LIST,
    "s": SET,
    "h": HASH,
    "z": ZSET,
    "x": EXPIRED,
    "e": EVICTED,
    "t": STREAM,
    "m": KEY_MISS,
    "n": NEW_KEY,
    "d": 0,  # Events of module types, of which there are none.
    "A": GENERIC | STRING | LIST | SET | HASH | ZSET | EXPIRED | EVICTED | STREAM,
}


def event_mask(letters: str) -> int:
    """The classes that the directive's letters turn on: none unless K or E says where to publish."""
    mask = 0
    for letter in letters:
        mask |= _LETTERS[letter]
    return mask if mask & (KEYSPACE | KEYEVENT) else 0
