"""Which hash slot a key belongs to."""

import binascii
from typing import Final

SLOT_COUNT: Final = 16384

_crc16: Final = binascii.crc_hqx  # Compiled code finds a Final name without a dict lookup.


def key_slot(key: bytes) -> int:
    """CRC-16 of the key, or of its first `{tag}` when that is not empty, modulo the slot count."""
    if 123 in key:
        opening = key.find(b"{")
        closing = key.find(b"}", opening + 1)
        if closing > opening + 1:
            key = key[opening + 1 : closing]
    return _crc16(key, 0) & (SLOT_COUNT - 1)
