"""Strict readers of arguments, each with Redis's error text."""

import math
from typing import Final

from node.core.call import Call
from node.store.keyspace import Database
from slotwise_kit.resp.glob import Glob
from slotwise_kit.resp.numbers import INT64_MAX, INT64_MIN, UINT64_MAX, parse_float
from slotwise_kit.resp.replies import CommandError
from slotwise_kit.server.arguments import SYNTAX_ERROR, integer, integer_between

NOT_A_FLOAT: Final = "ERR value is not a valid float"
NO_SUCH_KEY: Final = "ERR no such key"

_INT32_MAX: Final = 2147483647


def non_negative(text: bytes, error: str = "ERR value is out of range, must be positive") -> int:
    return integer_between(text, 0, INT64_MAX, error)


def double(text: bytes, error: str = NOT_A_FLOAT) -> float:
    number = parse_float(text)
    if number is None:
        raise CommandError(error)
    return number


def checked_sum(left: int, right: int) -> int:
    total = left + right
    if not INT64_MIN <= total <= INT64_MAX:
        raise CommandError("ERR increment or decrement would overflow")
    return total


def timeout_from_seconds(call: Call, text: bytes) -> int:
    """A blocking command's timeout, in milliseconds; 0 is for ever."""
    milliseconds = double(text, "ERR timeout is not a float or out of range") * 1000
    if milliseconds > INT64_MAX:
        raise CommandError("ERR timeout is out of range")
    return _checked_timeout(call, math.ceil(max(milliseconds, -1.0)))


def timeout_from_ms(call: Call, text: bytes) -> int:
    return _checked_timeout(call, integer(text, "ERR timeout is not an integer or out of range"))


def _checked_timeout(call: Call, timeout_ms: int) -> int:
    if timeout_ms < 0:
        raise CommandError("ERR timeout is negative")
    if timeout_ms > INT64_MAX - call.now_ms:
        raise CommandError("ERR timeout is out of range")
    return timeout_ms


def check_string_length(call: Call, length: int) -> None:
    """Refuse to make a string of this length, before any memory is taken for it."""
    if length > call.node.config.proto_max_bulk_len and not call.client.trusted:
        raise CommandError("ERR string exceeds maximum allowed size (proto-max-bulk-len)")


def database_number(text: bytes, error: str = "") -> int:
    return integer_between(text, -_INT32_MAX - 1, _INT32_MAX, error)


def database(call: Call, number: int) -> Database:
    databases = call.node.keyspace.databases
    if not 0 <= number < len(databases):
        raise CommandError("ERR DB index is out of range")
    return databases[number]


def scan_cursor(text: bytes) -> int:
    """Like C's strtoul: a sign is allowed, a negative number wraps, and nothing at all is zero."""
    digits = text[1:] if text[:1] in (b"+", b"-") else text
    if text and (not digits.isdigit() or len(digits) > 64 or int(digits) > UINT64_MAX):
        raise CommandError("ERR invalid cursor")
    return int(text or b"0") & UINT64_MAX


class ScanOptions:
    """MATCH and COUNT, and for SCAN itself TYPE, read from position `start` on."""

    def __init__(self, args: list[bytes], start: int, allows_type: bool = False) -> None:
        self.count = 10
        self.type_name: bytes | None = None
        self.pattern = b"*"
        self._glob: Glob | None = None
        for position in range(start, len(args), 2):
            if position + 1 == len(args):
                raise CommandError(SYNTAX_ERROR)
            option, value = args[position].upper(), args[position + 1]
            if option == b"COUNT":
                self.count = integer(value)
                if self.count < 1:
                    raise CommandError(SYNTAX_ERROR)
            elif option == b"MATCH":
                self.pattern = value
                self._glob = None if value == b"*" else Glob(value)
            elif option == b"TYPE" and allows_type:
                self.type_name = value.lower()
            else:
                raise CommandError(SYNTAX_ERROR)

    def matches(self, name: bytes) -> bool:
        return self._glob is None or self._glob.matches(name)
