"""HyperLogLog counters, stored in strings with the very bytes that Redis gives them.

A counter is a 16-byte header (magic, encoding, three spare bytes, a cached count whose top bit marks it
stale) and 16,384 registers. Dense counters pack each register in six bits, least significant first. Sparse
ones use run lengths: see `hyperloglog_runs`.
"""

import binascii
import math
import struct
from typing import Final

from node.store import hyperloglog_runs as runs
from node.store.hyperloglog_runs import HEADER_BYTES, REGISTERS

DENSE_BYTES: Final = HEADER_BYTES + REGISTERS * 6 // 8
NO_REGISTERS: Final = bytes(REGISTERS)

_MAGIC: Final = b"HYLL"
_ENCODING_AT: Final = 4
_DENSE: Final = 0
_SPARSE: Final = 1
_CACHE_AT: Final = 8
_STALE_BIT: Final = 0x80

_INDEX_BITS: Final = 14
_RANK_BITS: Final = 64 - _INDEX_BITS
_MURMUR_SEED: Final = 0xADC83B19
_MURMUR_FACTOR: Final = 0xC6A4A7935BD1E995
_MASK_64: Final = 2**64 - 1
_MAX_COUNT: Final = 2**63 - 1

# Base64 also cuts bytes into six-bit groups, from the other end, so it packs and unpacks registers in C.
_BASE64: Final = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/"
_FROM_BASE64: Final = bytes.maketrans(_BASE64, bytes(range(64)))
_TO_BASE64: Final = bytes.maketrans(bytes(range(64)), _BASE64)
_GUARD_BITS: Final = int.from_bytes(b"\x40" * REGISTERS, "little")


def new_counter() -> bytearray:
    return bytearray(_MAGIC + bytes([_SPARSE]) + bytes(11) + runs.encode_run(0, REGISTERS))


def is_counter(data: bytes | bytearray) -> bool:
    """Whether the header is sound. Damaged runs raise CommandError later, when they are read."""
    if len(data) < HEADER_BYTES or not data.startswith(_MAGIC):
        return False
    return is_sparse(data) or (data[_ENCODING_AT] == _DENSE and len(data) == DENSE_BYTES)


def is_sparse(data: bytes | bytearray) -> bool:
    return data[_ENCODING_AT] == _SPARSE


def add(data: bytearray, element: bytes, sparse_max_bytes: int) -> bool:
    """Count an element; true if that changed a register."""
    digest = _murmur64a(element)
    rest = digest >> _INDEX_BITS | 1 << _RANK_BITS
    return _raise_register(data, digest & (REGISTERS - 1), (rest & -rest).bit_length(), sparse_max_bytes)


def merge_into(data: bytearray, registers: bytes, sparse_max_bytes: int) -> None:
    """Raise each of the counter's registers to at least the given one."""
    mark_stale(data)
    if is_sparse(data):
        for index, (old, rank) in enumerate(zip(registers_of(data), registers, strict=True)):
            if rank > old:
                _raise_register(data, index, rank, sparse_max_bytes)
                if not is_sparse(data):
                    break
    if not is_sparse(data):
        data[HEADER_BYTES:] = _pack(union(registers_of(data), registers))


def make_dense(data: bytearray) -> None:
    data[HEADER_BYTES:] = _pack(registers_of(data))
    data[_ENCODING_AT] = _DENSE


def registers_of(data: bytes | bytearray) -> bytes:
    """The registers, one to a byte."""
    if is_sparse(data):
        return runs.expand(data)
    return binascii.b2a_base64(data[: HEADER_BYTES - 1 : -1], newline=False).translate(_FROM_BASE64)[::-1]


def union(first: bytes, second: bytes) -> bytes:
    """The greater of each pair of registers, all compared at once as two long integers.

    Each left byte gets a guard bit above its six, which survives the subtraction only where left is not
    less than right. The surviving guards are widened into a mask that picks those bytes from the left.
    """
    left, right = int.from_bytes(first, "little"), int.from_bytes(second, "little")
    left_wins = ((left | _GUARD_BITS) - right) & _GUARD_BITS
    from_left = left_wins - (left_wins >> 6)
    return (right ^ ((left ^ right) & from_left)).to_bytes(REGISTERS, "little")


def cached_count(data: bytes | bytearray) -> int | None:
    if data[HEADER_BYTES - 1] & _STALE_BIT:
        return None
    return int.from_bytes(data[_CACHE_AT:HEADER_BYTES], "little")


def cache_count(data: bytearray, count: int) -> None:
    data[_CACHE_AT:HEADER_BYTES] = count.to_bytes(8, "little")


def mark_stale(data: bytearray) -> None:
    data[HEADER_BYTES - 1] |= _STALE_BIT


def estimate(registers: bytes) -> int:
    """Otmar Ertl's improved estimator (arXiv:1702.01284), which is the one that Redis uses."""
    histogram = [0] * 64
    unseen = REGISTERS
    for rank in range(64):
        if unseen:
            histogram[rank] = registers.count(rank)
            unseen -= histogram[rank]
    total = REGISTERS * _tau(1 - histogram[_RANK_BITS + 1] / REGISTERS)
    for rank in range(_RANK_BITS, 0, -1):
        total = (total + histogram[rank]) / 2
    total += REGISTERS * _sigma(histogram[0] / REGISTERS)
    if not total:  # Every register is saturated, which only a forged counter can be.
        return _MAX_COUNT
    return min(math.floor(0.5 / math.log(2) * REGISTERS * REGISTERS / total + 0.5), _MAX_COUNT)


def _sigma(share: float) -> float:
    """The correction for registers that are still zero."""
    if share == 1:
        return math.inf
    total, previous, weight = share, -1.0, 1.0
    while total != previous:
        share *= share
        previous, total = total, total + share * weight
        weight *= 2
    return total


def _tau(share: float) -> float:
    """The correction for registers that have saturated."""
    if share in (0.0, 1.0):
        return 0.0
    total, previous, weight = 1 - share, -1.0, 1.0
    while total != previous:
        share = math.sqrt(share)
        weight /= 2
        previous, total = total, total - (1 - share) ** 2 * weight
    return total / 3


def _pack(registers: bytes) -> bytes:
    return binascii.a2b_base64(registers[::-1].translate(_TO_BASE64))[::-1]


def _raise_register(data: bytearray, index: int, rank: int, sparse_max_bytes: int) -> bool:
    if is_sparse(data):
        outcome = runs.raise_register(data, index, rank, sparse_max_bytes)
        if outcome == runs.UNCHANGED:
            return False
        if outcome == runs.CHANGED:
            mark_stale(data)
            return True
        make_dense(data)
    at = HEADER_BYTES + index * 6 // 8
    shift = index * 6 % 8
    window = data[at] | data[at + 1] << 8 if shift > 2 else data[at]
    old = window >> shift & 63
    if old >= rank:
        return False
    window ^= (old ^ rank) << shift
    data[at] = window & 0xFF
    if shift > 2:
        data[at + 1] = window >> 8
    mark_stale(data)
    return True


def _murmur64a(element: bytes) -> int:
    size = len(element)
    digest = _MURMUR_SEED ^ (size * _MURMUR_FACTOR & _MASK_64)
    for word in struct.unpack_from(f"<{size // 8}Q", element):
        mixed = word * _MURMUR_FACTOR & _MASK_64
        digest = (digest ^ (mixed ^ mixed >> 47) * _MURMUR_FACTOR) * _MURMUR_FACTOR & _MASK_64
    if size % 8:
        digest = (digest ^ int.from_bytes(element[size - size % 8 :], "little")) * _MURMUR_FACTOR & _MASK_64
    digest = (digest ^ digest >> 47) * _MURMUR_FACTOR & _MASK_64
    return digest ^ digest >> 47
