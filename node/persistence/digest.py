"""DEBUG DIGEST's fingerprint of the data, equal to that of Redis 7.2 for the same data.

It is built from SHA-1 in two ways: XOR for things with no order, and chaining for things with one.
"""

from collections.abc import Iterable
from hashlib import sha1
from typing import Final

from node.store.hashes import HashValue
from node.store.keyspace import NEVER, Database, Keyspace
from node.store.lists import ListValue
from node.store.sets import SetValue
from node.store.sorted_sets import SortedSetValue
from node.store.stream_ids import split_id
from node.store.streams import StreamValue
from node.store.strings import as_bytes
from node.store.value import Stored, type_name
from slotwise_kit.resp.numbers import format_double

_DIGEST_BYTES: Final = 20
_TYPE_NUMBERS: Final = {"string": 0, "list": 1, "set": 2, "zset": 3, "hash": 4, "stream": 6}
_MOST_ZEROS_SPELLED_OUT: Final = 7


def keyspace_digest(keyspace: Keyspace) -> str:
    digest = 0
    for db in keyspace.databases:
        if db.key_count():
            digest = _chain(digest, [db.index.to_bytes(4, "big")])
            for key, value in db.items():
                digest ^= _rehash(_with_key(_chain(0, [key]), db, key, value))
    return f"{digest:040x}"


def value_digest(db: Database, key: bytes) -> str:
    """All zeros for a missing key. One that has expired but is still stored counts as present."""
    value = db.lookup_raw(key)
    return f"{0 if value is None else _with_key(0, db, key, value):040x}"


def _with_key(digest: int, db: Database, key: bytes, value: Stored) -> int:
    digest = _with_contents(_chain(digest, [_TYPE_NUMBERS[type_name(value)].to_bytes(4, "big")]), value)
    return digest if db.deadline(key) == NEVER else digest ^ _hash(b"!!expire!!")


def _with_contents(digest: int, value: Stored) -> int:
    if isinstance(value, ListValue):
        digest = _chain(digest, value)
    elif isinstance(value, SetValue):
        for member in value:
            digest ^= _hash(member)
    elif isinstance(value, HashValue):
        for pair in value.items():
            digest ^= _rehash(_chain(0, pair))
    elif isinstance(value, SortedSetValue):
        for member, score in value.items():
            digest ^= _rehash(_chain(0, [member, _score_text(score)]))
    elif isinstance(value, StreamValue):
        for entries in value.blocks():
            for entry_id, fields in entries:
                digest = _chain(digest, [b"%d.%d" % split_id(entry_id), *fields])
    else:
        digest = _chain(digest, [as_bytes(value)])
    return digest


def _score_text(score: float) -> bytes:
    """Unlike a reply, the digest has no special form for integers: 100000000 is 1e+8."""
    if not score or not score.is_integer():
        return format_double(score)
    mantissa, _, power = repr(abs(score)).partition("e")
    whole, _, fraction = mantissa.partition(".")
    digits = (whole + fraction).rstrip("0")
    exponent = int(power or "0") + len(whole) - 1
    if exponent + 1 - len(digits) <= _MOST_ZEROS_SPELLED_OUT:
        text = digits.ljust(exponent + 1, "0")
    else:
        text = f"{digits[0]}.{digits[1:]}".rstrip(".") + f"e+{exponent}"
    return (text if score > 0 else f"-{text}").encode()


def _chain(digest: int, items: Iterable[bytes]) -> int:
    for item in items:
        digest = _rehash(digest ^ _hash(item))
    return digest


def _rehash(digest: int) -> int:
    return _hash(digest.to_bytes(_DIGEST_BYTES, "big"))


def _hash(data: bytes) -> int:
    return int.from_bytes(sha1(data, usedforsecurity=False).digest(), "big")
