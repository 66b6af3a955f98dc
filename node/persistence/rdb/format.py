"""The numbers of the RDB format.

A file is a nine-byte header, then records that each start with an opcode or a value type,
then END_OF_FILE and, from version 5 on, a CRC-64 of all that came before.
"""

from collections.abc import Callable
from functools import cache
from typing import Final

from node.persistence.errors import UnsupportedDataError

WRITTEN_VERSION: Final = 10  # The newest that Redis 7.0 loads.
HEADER_BYTES: Final = 9
MAGICS: Final = (b"REDIS", b"VALKEY")
FIRST_VERSION_WITH_CHECKSUM: Final = 5

# The first byte of a length. Below LENGTH_14_BIT, it is the length.
LENGTH_14_BIT: Final = 0x40
LENGTH_32_BIT: Final = 0x80
LENGTH_64_BIT: Final = 0x81
STRING_INT8: Final = 0xC0
STRING_INT16: Final = 0xC1
STRING_INT32: Final = 0xC2
STRING_LZF: Final = 0xC3

STRING: Final = 0
LIST: Final = 1
SET: Final = 2
ZSET_TEXT_SCORES: Final = 3
HASH: Final = 4
ZSET: Final = 5
HASH_ZIPMAP: Final = 9
LIST_ZIPLIST: Final = 10
SET_INTSET: Final = 11
ZSET_ZIPLIST: Final = 12
HASH_ZIPLIST: Final = 13
LIST_OF_ZIPLISTS: Final = 14
STREAM_V1: Final = 15
HASH_LISTPACK: Final = 16
ZSET_LISTPACK: Final = 17
LIST_OF_LISTPACKS: Final = 18
STREAM_V2: Final = 19
SET_LISTPACK: Final = 20
STREAM_V3: Final = 21

FIRST_OPCODE: Final = 240
SLOT_INFO: Final = 244
FUNCTION: Final = 245
IDLE: Final = 248
FREQUENCY: Final = 249
AUX: Final = 250
RESIZE_DB: Final = 251
EXPIRES_AT_MS: Final = 252
EXPIRES_AT_S: Final = 253
SELECT_DB: Final = 254
END_OF_FILE: Final = 255

_EXPIRING_FIELDS: Final = "a hash with expiring fields"
_UNSUPPORTED: Final = {
    6: "a module's value",
    7: "a module's value",
    22: _EXPIRING_FIELDS,
    23: _EXPIRING_FIELDS,
    24: _EXPIRING_FIELDS,
    25: _EXPIRING_FIELDS,
    243: "an unfinished Valkey slot import, or a later Redis's extension",
    246: "a function in the format of Redis 7.0's release candidates",
    247: "a module's own data",
}

_JONES_POLYNOMIAL: Final = 0x1AD93D23594C935A9


def unsupported(code: int) -> UnsupportedDataError:
    """The error for a value type or opcode that cannot be loaded. Skipping it would lose data."""
    return UnsupportedDataError(
        f"cannot load {_UNSUPPORTED.get(code, 'an unknown kind of record')}, RDB type {code}"
    )


def crc64(data: bytes, running: int = 0) -> int:
    """Extend the checksum `running` over `data`."""
    return _crc64_function()(data, running)


@cache
def _crc64_function() -> Callable[[bytes, int], int]:
    import crcmod  # Building its table would slow the start of a node that stores nothing.

    function: Callable[[bytes, int], int] = crcmod.mkCrcFun(_JONES_POLYNOMIAL, initCrc=0, rev=True, xorOut=0)
    return function
