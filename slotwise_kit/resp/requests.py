"""Requests: arrays of bulk strings, or inline. Redis: `processMultibulkBuffer` in networking.c."""

from collections.abc import Sequence
from typing import Final

from mypy_extensions import i64, mypyc_attr

from slotwise_kit.resp.numbers import format_int, parse_int
from slotwise_kit.resp.replies import ReplyBuffer
from slotwise_kit.resp.words import split_words, to_bytes, to_text

MAX_LINE_BYTES: Final = 64 * 1024
MAX_ARGUMENTS: Final = 2**31 - 1
DEFAULT_MAX_BULK_BYTES: Final = 512 * 1024 * 1024
UNAUTHENTICATED_MAX_ARGUMENTS: Final = 10
UNAUTHENTICATED_MAX_BULK_BYTES: Final = 16 * 1024

_STAR: Final = 42
_DOLLAR: Final = 36
_CR: Final = 13
_LF: Final = 10
_ZERO: Final = 48
_INCOMPLETE: Final = -2
_INVALID: Final = -3
_ARGUMENT_OVERHEAD_BYTES: Final = 48


@mypyc_attr(native_class=False)
class ProtocolError(Exception):
    """The bytes are not a request, so nothing after them can be trusted."""


class RequestParser:
    """Cuts a byte stream into requests. A declared length takes no memory until its bytes arrive."""

    def __init__(self) -> None:
        self.max_bulk_bytes: i64 = DEFAULT_MAX_BULK_BYTES
        self.unauthenticated = False  # The client has yet to log in, so the tighter limits hold.
        self._data = b""
        self._position: i64 = 0
        self._dropped_bytes = 0  # Of the stream, before `_data`.
        self._later: list[bytes] = []  # Arrived after `_data`, and joined only once that helps.
        self._later_bytes: i64 = 0
        self._short_bytes: i64 = 0  # How many more must arrive before parsing can go on.
        self._partial: list[bytes] = []  # The arguments so far of an unfinished request.
        self._partial_bytes = 0
        self._missing: i64 = 0  # Its arguments still to come.
        self._inline_bytes = 0  # Of the last inline request.
        self._inline_end = 0  # Where in the stream that ended.

    def feed(self, data: bytes) -> None:
        if self._position == len(self._data) and self._later_bytes == 0:
            self._dropped_bytes += self._position
            self._data = data
            self._position = 0
        else:
            self._later.append(data)
            self._later_bytes += len(data)

    def consumed_bytes(self) -> int:
        """Right after `next` has returned a request: where in the stream that request ends."""
        return self._dropped_bytes + int(self._position)

    def request_bytes(self, args: list[bytes]) -> int:
        """The size on the wire of the request that `next` returned last."""
        return self._inline_bytes if self._inline_end == self.consumed_bytes() else packed_bytes(args)

    def buffered_bytes(self) -> int:
        """Memory held for requests that have not been returned."""
        return len(self._data) - int(self._position) + int(self._later_bytes) + self._partial_bytes

    def held_bytes(self) -> int:
        """`buffered_bytes`, and the requests already returned that share a buffer with those."""
        return self.buffered_bytes() + int(self._position)

    def next(self) -> list[bytes] | None:
        """Return the next whole request, never an empty one, or None. Raises ProtocolError."""
        while True:
            if self._position < len(self._data) and self._short_bytes == 0:
                if self._missing > 0 or self._data[self._position] == _STAR:
                    args = self._array()
                else:
                    args = self._inline()
                if args is not None:
                    if args:
                        return args
                    continue
            if not self._refill():
                return None

    def _refill(self) -> bool:
        """Drop what has been parsed, and say whether enough has arrived to try again."""
        rest = self._data[self._position :]
        self._dropped_bytes += self._position
        self._position = 0
        if self._later_bytes == 0 or self._later_bytes < self._short_bytes:
            self._data = rest
            return False
        self._later.insert(0, rest)
        self._data = b"".join(self._later)
        self._later = []
        self._later_bytes = 0
        self._short_bytes = 0
        return True

    def _array(self) -> list[bytes] | None:
        data = self._data
        size: i64 = len(data)
        missing = self._missing
        if missing > 0:
            args = self._partial
        else:
            missing = self._argument_count(data)
            if missing <= 0:
                return None if missing == _INCOMPLETE else []
            args = []
        began = self._position
        known = len(args)
        limit: i64 = UNAUTHENTICATED_MAX_BULK_BYTES if self.unauthenticated else self.max_bulk_bytes
        while missing > 0 and self._position < size:
            header = self._position
            length = self._header_number(data) if data[header] == _DOLLAR else _INVALID
            if length < 0 or length > limit:
                self._reject_bulk(header, length)
                break
            end = self._position + length
            if end + 2 > size:
                self._short_bytes = end + 2 - size
                self._position = header
                break
            if data[end] != _CR or data[end + 1] != _LF:
                raise ProtocolError("invalid CRLF in request")
            args.append(data[self._position : end])
            self._position = end + 2
            missing -= 1
        if missing > 0:
            self._missing = missing
            self._partial = args
            self._partial_bytes += (
                int(self._position - began) + (len(args) - known) * _ARGUMENT_OVERHEAD_BYTES
            )
            return None
        if self._missing > 0:
            self._missing = 0
            self._partial = []
            self._partial_bytes = 0
        return args

    def _argument_count(self, data: bytes) -> i64:
        count = self._header_number(data)
        if count == _INCOMPLETE and len(data) - self._position > MAX_LINE_BYTES:
            raise ProtocolError("too big mbulk count string")
        if count == _INVALID or count > MAX_ARGUMENTS:
            raise ProtocolError("invalid multibulk length")
        if self.unauthenticated and count > UNAUTHENTICATED_MAX_ARGUMENTS:
            raise ProtocolError("unauthenticated multibulk length")
        return count

    def _reject_bulk(self, header: i64, length: i64) -> None:
        """Raise the error for a bulk header that cannot be used, unless it is only unfinished."""
        data = self._data
        if length == _INCOMPLETE or data.find(b"\r", header) < 0:
            if len(data) - header > MAX_LINE_BYTES:
                raise ProtocolError("too big bulk count string")
        elif data[header] != _DOLLAR:
            raise ProtocolError(f"expected '$', got '{to_text(data[header : header + 1])}'")
        elif length < 0 or length > self.max_bulk_bytes:
            raise ProtocolError("invalid bulk length")
        else:
            raise ProtocolError("unauthenticated bulk length")

    def _header_number(self, data: bytes) -> i64:
        """Step over a `*n` or `$n` line and return n; -1 stands for any negative number."""
        start = self._position + 1
        if start + 3 < len(data):  # Nearly every header has one or two digits.
            first: i64 = data[start] - _ZERO
            second: i64 = data[start + 1]
            if 0 <= first <= 9 and second == _CR and data[start + 2] == _LF:
                self._position = start + 3
                return first
            second -= _ZERO
            if 0 < first <= 9 and 0 <= second <= 9 and data[start + 2] == _CR and data[start + 3] == _LF:
                self._position = start + 4
                return first * 10 + second
        end: i64 = data.find(b"\r", start)
        if end < 0 or end + 1 == len(data):
            return _INCOMPLETE
        number = parse_int(data[start:end])
        if number is None or data[end + 1] != _LF:
            return _INVALID
        self._position = end + 2
        return max(number, -1)

    def _inline(self) -> list[bytes] | None:
        end: i64 = self._data.find(b"\n", self._position)
        if (end if end >= 0 else len(self._data)) - self._position > MAX_LINE_BYTES:
            raise ProtocolError("too big inline request")
        if end < 0:
            return None
        line = self._data[self._position : end]
        self._position = end + 1
        self._inline_bytes, self._inline_end = len(line) + 1, self.consumed_bytes()
        try:
            return split_words(line)
        except ValueError:
            raise ProtocolError("unbalanced quotes in request") from None


def pack_command(words: Sequence[bytes | str | int]) -> bytes:
    out = ReplyBuffer()
    out.add_request([_as_bytes(word) for word in words])
    return out.take()


def packed_bytes(args: list[bytes]) -> int:
    """The length of `pack_command(args)`."""
    total = _header_bytes(len(args))
    for arg in args:
        total += _header_bytes(len(arg)) + len(arg) + 2
    return total


def _header_bytes(number: int) -> int:
    size = 4  # The marker, a digit and CRLF.
    while number >= 10:
        number //= 10
        size += 1
    return size


def _as_bytes(word: bytes | str | int) -> bytes:
    if isinstance(word, bytes):
        return word
    return to_bytes(word) if isinstance(word, str) else format_int(word)
