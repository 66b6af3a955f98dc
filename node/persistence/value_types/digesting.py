"""The ways in which Redis's debug.c folds data into a SHA-1 digest, which is kept here as an integer."""

from collections.abc import Iterable
from hashlib import sha1
from typing import Final

_DIGEST_BYTES: Final = 20


def in_order(digest: int, items: Iterable[bytes]) -> int:
    """Redis's mixDigest of each item: another order gives another result."""
    for item in items:
        digest = _hash(as_item(digest ^ _hash(item)))
    return digest


def in_any_order(digest: int, items: Iterable[bytes]) -> int:
    """Redis's xorDigest of each item."""
    for item in items:
        digest ^= _hash(item)
    return digest


def pairs_in_any_order(digest: int, pairs: Iterable[tuple[bytes, bytes]]) -> int:
    return in_any_order(digest, (as_item(in_order(0, pair)) for pair in pairs))


def as_item(digest: int) -> bytes:
    return digest.to_bytes(_DIGEST_BYTES, "big")


def _hash(data: bytes) -> int:
    return int.from_bytes(sha1(data, usedforsecurity=False).digest(), "big")
