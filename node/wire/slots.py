"""Which hash slot a key belongs to."""

from binascii import crc_hqx
from typing import Final

SLOT_COUNT: Final = 16384


def key_slot(key: bytes) -> int:
    """CRC-16 of the key, or of its first `{tag}` when that is not empty, modulo the slot count."""
    if 123 in key:
        opening = key.find(b"{")
        closing = key.find(b"}", opening + 1)
        if closing > opening + 1:
            key = key[opening + 1 : closing]
    return crc_hqx(key, 0) & (SLOT_COUNT - 1)
