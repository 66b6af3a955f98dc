"""Strings as arrays of bits."""

import operator
from typing import Final

from node.core.call import Call
from node.dispatch.table import command
from node.store import bitmaps
from node.store.strings import as_view
from slotwise_kit.resp.replies import CommandError, Reply
from slotwise_kit.server.arguments import SYNTAX_ERROR, integer, integer_between
from slotwise_kit.server.command import DENY_OOM, FAST, READ_ONLY, WRITE
from slotwise_kit.server.key_specs import ACCESS, FIRST_KEY, OW, RO, UPDATE, key_at, key_range

_BAD_OFFSET: Final = "ERR bit offset is not an integer or out of range"
_OPERATIONS: Final = {b"AND": operator.and_, b"OR": operator.or_, b"XOR": operator.xor}
_BITS_IN_UNIT: Final = {b"BIT": 1, b"BYTE": 8}
_TARGET_AND_SOURCES: Final = key_at(2, OW | UPDATE) + key_range(3, RO | ACCESS)


def bit_offset(call: Call, text: bytes, scale: int = 1) -> int:
    offset = integer(text, _BAD_OFFSET) * scale
    if offset < 0 or (offset >> 3 >= call.node.config.proto_max_bulk_len and not call.client.trusted):
        raise CommandError(_BAD_OFFSET)
    return offset


def read_string(call: Call, key: bytes) -> bytes | bytearray:
    """A view of a string, which is empty for a missing key."""
    value = call.db.lookup_read(key)
    return b"" if value is None else as_view(value)


@command("SETBIT", arity=4, keys=FIRST_KEY, flags=WRITE | DENY_OOM, group="bitmap")
def setbit(call: Call, args: list[bytes]) -> Reply:
    """Set or clear one bit, and give its old value."""
    key, offset = args[1], bit_offset(call, args[2])
    bit = integer_between(args[3], 0, 1, "ERR bit is not an integer or out of range")
    buffer = call.db.lookup_or_create_buffer(key)
    index, shift = offset >> 3, 7 - (offset & 7)
    grows = index >= len(buffer.data)
    buffer.grow_to(index + 1)
    old = buffer.data[index] >> shift & 1
    if grows or old != bit:
        buffer.data[index] ^= (old ^ bit) << shift
        call.db.changed(key, buffer, b"setbit")
    return old


@command("GETBIT", arity=3, keys=FIRST_KEY, flags=READ_ONLY | FAST, group="bitmap")
def getbit(call: Call, args: list[bytes]) -> Reply:
    """Give one bit."""
    offset = bit_offset(call, args[2])
    data = read_string(call, args[1])
    return data[offset >> 3] >> (7 - (offset & 7)) & 1 if offset >> 3 < len(data) else 0


@command("BITCOUNT", arity=-2, keys=FIRST_KEY, flags=READ_ONLY, group="bitmap")
def bitcount(call: Call, args: list[bytes]) -> Reply:
    """Count the set bits, in the whole string or a range."""
    value = call.db.lookup_read(args[1])
    if value is None:
        return 0
    data = as_view(value)
    if len(args) not in (2, 4, 5):
        raise CommandError(SYNTAX_ERROR)
    first, last = (integer(args[2]), integer(args[3])) if len(args) > 2 else (0, -1)
    if last < first < 0:
        return 0
    start, stop = _bit_span(len(data), first, last, _unit_bits(args[4:]))
    return bitmaps.count_ones(data, start, stop)


@command("BITPOS", arity=-3, keys=FIRST_KEY, flags=READ_ONLY, group="bitmap")
def bitpos(call: Call, args: list[bytes]) -> Reply:
    """Find the first set or clear bit."""
    bit = integer(args[2])
    if bit not in (0, 1):
        raise CommandError("ERR The bit argument must be 1 or 0.")
    value = call.db.lookup_read(args[1])
    if value is None:
        return -1 if bit else 0
    data = as_view(value)
    if len(args) > 6:
        raise CommandError(SYNTAX_ERROR)
    first = integer(args[3]) if len(args) > 3 else 0
    unit_bits = _unit_bits(args[5:])
    has_end = len(args) > 4
    start, stop = _bit_span(len(data), first, integer(args[4]) if has_end else -1, unit_bits)
    found = bitmaps.find_bit(data, bit, start, stop)
    # With no end given, a string is taken to go on in zeros.
    return stop if found < 0 and not bit and not has_end and start < stop else found


def _unit_bits(option: list[bytes]) -> int:
    unit_bits = _BITS_IN_UNIT.get(option[0].upper() if option else b"BYTE")
    if unit_bits is None:
        raise CommandError(SYNTAX_ERROR)
    return unit_bits


def _bit_span(length: int, first: int, last: int, unit_bits: int) -> tuple[int, int]:
    """A range that includes both ends and may count from the end, as a start and a stop in bits."""
    units = length * 8 // unit_bits
    first = max(first + units, 0) if first < 0 else first
    last = max(last + units, 0) if last < 0 else last
    return first * unit_bits, min(last + 1, units) * unit_bits


@command("BITOP", arity=-4, keys=_TARGET_AND_SOURCES, flags=WRITE | DENY_OOM, group="bitmap")
def bitop(call: Call, args: list[bytes]) -> Reply:
    """Store the AND, OR, XOR or NOT of strings."""
    name, destination = args[1].upper(), args[2]
    if name == b"NOT":
        if len(args) != 4:
            raise CommandError("ERR BITOP NOT must be called with a single source key.")
        result = bitmaps.invert(read_string(call, args[3]))
    elif name in _OPERATIONS:
        result = bitmaps.combine(_OPERATIONS[name], [read_string(call, key) for key in args[3:]])
    else:
        raise CommandError(SYNTAX_ERROR)
    if result:
        call.db.put(destination, result, b"set")
    else:
        call.db.delete(destination)
    return len(result)
