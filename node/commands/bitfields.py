"""Strings as arrays of integers of any width."""

from typing import Final

from node.commands.bitmaps import bit_offset, read_string
from node.commands.options import read_options
from node.core.call import Call
from node.dispatch.table import command
from node.store.bitmaps import read_bits, write_bits
from slotwise_kit.resp.numbers import UINT64_MAX
from slotwise_kit.resp.replies import CommandError, Reply
from slotwise_kit.server.arguments import integer, integer_between
from slotwise_kit.server.command import DENY_OOM, FAST, READ_ONLY, WRITE
from slotwise_kit.server.key_specs import ACCESS, FIRST_KEY, RO, RW, UPDATE, key_used_variously

_BAD_TYPE: Final = (
    "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is."
)
_MAX_WIDTH: Final = {b"i": 64, b"u": 63}
_OPERAND_COUNT: Final = {b"GET": 2, b"SET": 3, b"INCRBY": 3, b"OVERFLOW": 1}


class _Operation:
    def __init__(self, call: Call, action: bytes, operands: list[bytes], overflow: bytes) -> None:
        kind, offset = operands[0], operands[1]
        self.action = action
        self.overflow = overflow
        self.width = integer_between(kind[1:], 1, _MAX_WIDTH.get(kind[:1], 0), _BAD_TYPE)
        self.lowest = -(1 << (self.width - 1)) if kind.startswith(b"i") else 0
        self.offset = bit_offset(
            call, offset.removeprefix(b"#"), self.width if offset.startswith(b"#") else 1
        )
        self.amount = 0 if action == b"GET" else integer(operands[2])

    def read(self, data: bytes | bytearray) -> int:
        return self._wrapped(read_bits(data, self.offset, self.width))

    def result_from(self, old: int) -> int | None:
        """The number to store, or None if it overflows and must not."""
        if self.action == b"INCRBY":
            wanted = old + self.amount
        else:  # As in Redis, a negative number is cast to unsigned for an unsigned field.
            wanted = self.amount if self.lowest else self.amount & UINT64_MAX
        if self.overflow == b"WRAP":
            return self._wrapped(wanted)
        clamped = max(self.lowest, min(wanted, self.lowest + (1 << self.width) - 1))
        return clamped if self.overflow == b"SAT" or clamped == wanted else None

    def _wrapped(self, number: int) -> int:
        return (number - self.lowest) % (1 << self.width) + self.lowest


def _parse(call: Call, args: list[bytes]) -> list[_Operation]:
    operations = []
    overflow = b"WRAP"
    for action, operands in read_options(args[2:], _OPERAND_COUNT):
        if action == b"OVERFLOW":
            overflow = operands[0].upper()
            if overflow not in (b"WRAP", b"SAT", b"FAIL"):
                raise CommandError("ERR Invalid OVERFLOW type specified")
        else:
            operations.append(_Operation(call, action, operands, overflow))
    return operations


def _access(args: list[bytes]) -> int:
    return (
        RW | ACCESS | UPDATE if any(word.upper() in (b"SET", b"INCRBY") for word in args[2:]) else RO | ACCESS
    )


@command("BITFIELD_RO", arity=-2, keys=FIRST_KEY, flags=READ_ONLY | FAST, group="bitmap")
@command("BITFIELD", arity=-2, keys=key_used_variously(1, _access), flags=WRITE | DENY_OOM, group="bitmap")
def bitfield(call: Call, args: list[bytes]) -> Reply:
    """Read, set or add to integers at any bit offset."""
    key, operations = args[1], _parse(call, args)
    ends = [operation.offset + operation.width for operation in operations if operation.action != b"GET"]
    if not ends:
        data = read_string(call, key)
        return [operation.read(data) for operation in operations]
    if call.command.flags & READ_ONLY:
        raise CommandError("ERR BITFIELD_RO only supports the GET subcommand")
    buffer = call.db.lookup_or_create_buffer(key)
    length = (max(ends) + 7) // 8
    grows = length > len(buffer.data)
    buffer.grow_to(length)
    replies: list[Reply] = []
    changes = 0
    for operation in operations:
        old = operation.read(buffer.data)
        new = old if operation.action == b"GET" else operation.result_from(old)
        replies.append(old if operation.action == b"SET" and new is not None else new)
        if new is not None and new != old:
            write_bits(buffer.data, operation.offset, operation.width, new)
            changes += 1
    if changes or grows:
        call.db.changed(key, buffer, b"setbit", max(changes, 1))
    return replies
