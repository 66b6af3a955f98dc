"""What a command may answer, and how that is written in RESP2 and RESP3.

Plain values stand for themselves: bytes and str are bulk strings, int an integer, float a double, None a
null, and a list or tuple an array. The classes here cover the remaining shapes. Redis: `addReply` and its kin
in networking.c.
"""

from collections.abc import Sequence
from typing import Final, TypeAlias

from librt.strings import BytesWriter, write_u16_be
from mypy_extensions import i64, mypyc_attr

from slotwise_kit.resp.numbers import format_double
from slotwise_kit.resp.words import to_bytes

Reply: TypeAlias = "bytes | str | int | float | Shaped | Sequence[Reply] | None"

CRLF: Final = b"\r\n"
# A string this long is kept by reference, so a reply that repeats it meets its output limit before any copy.
_LONG_BYTES: Final = 1024

_CRLF_AS_NUMBER: Final = 0x0D0A  # Written without a call of memcpy.
_CACHED_NUMBERS: Final = 512
_BULK_HEADERS: Final = [b"$%d\r\n" % length for length in range(_CACHED_NUMBERS)]
_ARRAY_HEADERS: Final = [b"*%d\r\n" % length for length in range(_CACHED_NUMBERS)]
_INTEGERS: Final = [b":%d\r\n" % number for number in range(_CACHED_NUMBERS)]
_MAX_IDLE_BYTES: Final = 4096  # A writer never shrinks, so one that has held more is not used again.


@mypyc_attr(native_class=False)
class CommandError(Exception):
    """Raised to answer with an error. The message starts with its code: "ERR syntax error"."""


class ReplyBuffer:
    """Encoded replies that wait to be sent."""

    def __init__(self) -> None:
        self.resp3 = False
        self._writer = BytesWriter()
        self._earlier: list[bytes] = []  # Long strings and what came between them, all before the writer's.
        self._earlier_bytes: i64 = 0

    def size(self) -> i64:
        return self._earlier_bytes + len(self._writer)

    def add(self, reply: Reply) -> None:
        if isinstance(reply, bytes):
            self.add_bulk(reply)
        elif isinstance(reply, int):
            self.add_int(reply)
        elif reply is None:
            self._writer.write(b"_\r\n" if self.resp3 else b"$-1\r\n")
        elif isinstance(reply, list):
            self.add_items(b"*", reply, len(reply))
        elif isinstance(reply, Shaped):
            reply.write(self)
        elif isinstance(reply, float):
            if self.resp3:
                self._writer.write(b",%b\r\n" % format_double(reply))
            else:
                self.add_bulk(format_double(reply))
        elif isinstance(reply, str):
            self.add_bulk(to_bytes(reply))
        else:
            self.add_items(b"*", list(reply), len(reply))

    def add_encoded(self, data: bytes) -> None:
        if len(data) < _LONG_BYTES:
            self._writer.write(data)
            return
        self._earlier_bytes += len(self._writer) + len(data)
        if len(self._writer):
            self._earlier.append(self._take_written())
        self._earlier.append(data)

    def add_bulk(self, value: bytes) -> None:
        length = len(value)
        if length < _CACHED_NUMBERS:
            writer = self._writer
            writer.write(_BULK_HEADERS[length])
            writer.write(value)
            write_u16_be(writer, _CRLF_AS_NUMBER)
        else:
            self._writer.write(b"$%d\r\n" % length)
            self.add_encoded(value)
            self._writer.write(CRLF)

    def add_int(self, number: int) -> None:
        self._writer.write(_INTEGERS[number] if 0 <= number < _CACHED_NUMBERS else b":%d\r\n" % number)

    def add_header(self, resp3_marker: bytes, length: int) -> None:
        """Open an aggregate. RESP2 has only arrays."""
        if self.resp3 and resp3_marker != b"*":
            self._writer.write(b"%b%d\r\n" % (resp3_marker, length))
        else:
            self._writer.write(_ARRAY_HEADERS[length] if length < _CACHED_NUMBERS else b"*%d\r\n" % length)

    def add_items(self, resp3_marker: bytes, items: list[Reply], length: int) -> None:
        self.add_header(resp3_marker, length)
        for item in items:
            if isinstance(item, bytes):
                self.add_bulk(item)
            else:
                self.add(item)

    def add_request(self, args: list[bytes]) -> None:
        """A request has the form of an array of strings."""
        self.add_header(b"*", len(args))
        for arg in args:
            self.add_bulk(arg)

    def take(self) -> bytes:
        """Return everything added so far, and empty the buffer."""
        return b"".join(self.take_pieces()) if self._earlier else self._take_written()

    def take_pieces(self) -> list[bytes]:
        """As `take`, without copying the long strings. No piece is empty."""
        pieces, self._earlier = self._earlier, []
        self._earlier_bytes = 0
        if len(self._writer):
            pieces.append(self._take_written())
        return pieces

    def clear(self) -> None:
        self._writer = BytesWriter()
        self._earlier = []
        self._earlier_bytes = 0

    def _take_written(self) -> bytes:
        data = self._writer.getvalue()
        if len(data) > _MAX_IDLE_BYTES:
            self._writer = BytesWriter()
        else:
            self._writer.truncate(0)
        return data


@mypyc_attr(allow_interpreted_subclasses=True)
class Shaped:
    """A reply that no plain value stands for."""

    def write(self, out: ReplyBuffer) -> None:
        raise NotImplementedError


class Encoded(Shaped):
    """A reply whose bytes are known in advance."""

    def __init__(self, resp2: bytes, resp3: bytes) -> None:
        self.resp2 = resp2
        self.resp3 = resp3

    def write(self, out: ReplyBuffer) -> None:
        out.add_encoded(self.resp3 if out.resp3 else self.resp2)


class Status(Encoded):
    """A simple string."""

    def __init__(self, text: str) -> None:
        line = _one_line(b"+", text)
        super().__init__(line, line)
        self.text = text


class Failure(Encoded):
    """An error as a value, such as one item of EXEC's array."""

    def __init__(self, message: str) -> None:
        line = _one_line(b"-", message)
        super().__init__(line, line)
        self.message = message


class Map(Shaped):
    """Keys and values in turn: a map in RESP3, a flat array in RESP2."""

    def __init__(self, flat: Sequence[Reply]) -> None:
        self.flat = _as_list(flat)

    def write(self, out: ReplyBuffer) -> None:
        out.add_items(b"%", self.flat, len(self.flat) // 2 if out.resp3 else len(self.flat))


class Pairs(Shaped):
    """Members and their scores or values in turn: nested in twos in RESP3, flat in RESP2."""

    def __init__(self, flat: Sequence[Reply]) -> None:
        self.flat = _as_list(flat)

    def write(self, out: ReplyBuffer) -> None:
        flat = self.flat
        if not out.resp3:
            out.add_items(b"*", flat, len(flat))
            return
        out.add_header(b"*", len(flat) // 2)
        for index in range(0, len(flat), 2):
            out.add_encoded(b"*2\r\n")
            out.add(flat[index])
            out.add(flat[index + 1])


class Members(Shaped):
    """A set in RESP3, an array in RESP2."""

    def __init__(self, items: Sequence[Reply]) -> None:
        self.items = _as_list(items)

    def write(self, out: ReplyBuffer) -> None:
        out.add_items(b"~", self.items, len(self.items))


class Push(Shaped):
    """A message that answers no request: a push in RESP3, an array in RESP2."""

    def __init__(self, items: Sequence[Reply]) -> None:
        self.items = _as_list(items)

    def write(self, out: ReplyBuffer) -> None:
        out.add_items(b">", self.items, len(self.items))


class Verbatim(Shaped):
    """Text for people, such as INFO's."""

    def __init__(self, text: str, kind: bytes = b"txt") -> None:
        self.text = text
        self.kind = kind

    def write(self, out: ReplyBuffer) -> None:
        data = to_bytes(self.text)
        if out.resp3:
            out.add_encoded(b"=%d\r\n%b:%b\r\n" % (len(data) + 4, self.kind, data))
        else:
            out.add_bulk(data)


def fields(named: dict[str, Reply]) -> Map:
    """A map with fixed names."""
    flat: list[Reply] = []
    for name, value in named.items():
        flat.append(name)
        flat.append(value)
    return Map(flat)


def encode(reply: Reply, resp3: bool = False) -> bytes:
    out = ReplyBuffer()
    out.resp3 = resp3
    out.add(reply)
    return out.take()


def _as_list(items: Sequence[Reply]) -> list[Reply]:
    return items if isinstance(items, list) else list(items)


def _one_line(marker: bytes, text: str) -> bytes:
    # The text may quote a user's bytes, and a line break there would start a forged reply.
    return marker + to_bytes(text).replace(b"\r", b" ").replace(b"\n", b" ") + CRLF


OK: Final = Status("OK")
NULL_ARRAY: Final = Encoded(b"*-1\r\n", b"_\r\n")
TRUE: Final = Encoded(b":1\r\n", b"#t\r\n")
FALSE: Final = Encoded(b":0\r\n", b"#f\r\n")
NO_REPLY: Final = Encoded(b"", b"")
