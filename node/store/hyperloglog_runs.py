"""The sparse HyperLogLog encoding: registers as runs.

    00llllll            1 to 64 zero registers
    01llllll llllllll   1 to 16,384 zero registers
    1rrrrrll            1 to 4 registers of rank 1 to 32

The same registers can be spelled in many ways. Runs are split and joined here exactly where Redis does it,
so that the same commands give the same string.
"""

from collections.abc import Iterator
from typing import Final
from zlib import adler32

from slotwise_kit.resp.replies import CommandError

HEADER_BYTES: Final = 16
REGISTERS: Final = 1 << 14

UNCHANGED: Final = 0
CHANGED: Final = 1
NEEDS_DENSE: Final = 2

_RANKED: Final = 0x80
_LONG_ZEROS: Final = 0x40
_MAX_RANK: Final = 32
_MAX_RANKED_RUN: Final = 4
_MAX_SHORT_ZEROS: Final = 64
_JOIN_STEPS: Final = 5
_MAX_SKIP_BYTES: Final = 1000  # Their lengths must add up to less than Adler-32's modulus.
# The length of each one-byte run, and 0 for the first byte of a two-byte run.
_RUN_LENGTHS: Final = bytes([*range(1, 65), *[0] * 64, *[1, 2, 3, 4] * 32])
_DAMAGED: Final = "INVALIDOBJ Corrupted HLL object detected"  # The runs do not add up to the registers.


def encode_run(rank: int, length: int) -> bytes:
    if not length:
        return b""
    if rank:
        return bytes([_RANKED | (rank - 1) << 2 | length - 1])
    if length <= _MAX_SHORT_ZEROS:
        return bytes([length - 1])
    return (_LONG_ZEROS << 8 | length - 1).to_bytes(2, "big")


def each_run(data: bytes | bytearray) -> Iterator[tuple[int, int, int]]:
    """The rank, length and encoded size of every run."""
    at = HEADER_BYTES
    while at < len(data):
        run = _run_at(data, at)
        yield run
        at += run[2]


def expand(data: bytes | bytearray) -> bytes:
    """The registers, one to a byte."""
    registers = bytearray(REGISTERS)
    index = 0
    for rank, length, _ in each_run(data):
        if index + length > REGISTERS:
            raise CommandError(_DAMAGED)
        if rank:
            registers[index : index + length] = [rank] * length
        index += length
    if index != REGISTERS:
        raise CommandError(_DAMAGED)
    return bytes(registers)


def raise_register(data: bytearray, index: int, rank: int, max_bytes: int) -> int:
    """Raise one register to `rank`, unless that would take a higher rank or more room than runs allow."""
    if rank > _MAX_RANK:
        return NEEDS_DENSE
    previous_at, at, first_index = _locate(data, index)
    old_rank, length, size = _run_at(data, at)
    if old_rank >= rank:
        return UNCHANGED
    before = index - first_index
    pieces = encode_run(old_rank, before) + encode_run(rank, 1) + encode_run(old_rank, length - before - 1)
    if len(pieces) > size and len(data) + len(pieces) - size > max_bytes:
        return NEEDS_DENSE
    data[at : at + size] = pieces
    _join_equal_runs(data, previous_at)
    return CHANGED


def _run_at(data: bytes | bytearray, at: int) -> tuple[int, int, int]:
    if at >= len(data):
        raise CommandError(_DAMAGED)
    code = data[at]
    if code & _RANKED:
        return (code >> 2 & 31) + 1, (code & 3) + 1, 1
    if not code & _LONG_ZEROS:
        return 0, code + 1, 1
    if at + 1 == len(data):
        raise CommandError(_DAMAGED)
    return 0, ((code & 63) << 8 | data[at + 1]) + 1, 2


def _locate(data: bytearray, index: int) -> tuple[int, int, int]:
    """The offsets of the previous run and of the run that holds a register, and that run's first index."""
    lengths = data[: HEADER_BYTES + 2 * REGISTERS].translate(_RUN_LENGTHS)
    previous_at = at = HEADER_BYTES
    first_index = 0
    while at < len(lengths):
        # Skip one-byte runs in bulk: up to the next two-byte run, or else by halves.
        long_run_at = lengths.find(0, at, at + _MAX_SKIP_BYTES)
        step = min(_MAX_SKIP_BYTES, len(lengths) - at) if long_run_at < 0 else long_run_at - at
        stop = at + step
        while step and at < stop:
            covered = adler32(lengths[at : at + step], 0) & 0xFFFF  # A sum of the bytes, done in C.
            if first_index + covered <= index:
                previous_at, at, first_index = at + step - 1, at + step, first_index + covered
                step = min(step, stop - at)
            else:
                step //= 2
        _, length, size = _run_at(data, at)
        if index < first_index + length:
            return previous_at, at, first_index
        previous_at, at, first_index = at, at + size, first_index + length
    raise CommandError(_DAMAGED)


def _join_equal_runs(data: bytearray, at: int) -> None:
    for _ in range(_JOIN_STEPS):
        if at + 1 >= len(data):
            return
        rank, length, size = _run_at(data, at)
        joined = length + (data[at + 1] & 3) + 1
        if rank and data[at] >> 2 == data[at + 1] >> 2 and joined <= _MAX_RANKED_RUN:
            data[at : at + 2] = encode_run(rank, joined)
        else:
            at += size
