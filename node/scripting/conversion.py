"""Between command arguments and replies on one side and Lua values on the other.

Tables that a script returns are written by `lua/replies.lua` instead.
"""

import math
from collections.abc import Callable
from typing import Final

import hiredis

from slotwise_kit.resp import replies
from slotwise_kit.resp.numbers import INT64_MIN, format_double
from slotwise_kit.resp.replies import FALSE, TRUE, CommandError, Failure, Reply, Status, encode
from slotwise_kit.resp.words import to_bytes

_INT64_LIMIT: Final = 2.0**63


def command_arguments(values: tuple[object, ...]) -> list[bytes]:
    """What a script passed to redis.call. lupa gives whole numbers as int and others as float."""
    if not values:
        raise CommandError("ERR Please specify at least one argument for this redis lib call")
    arguments = []
    for value in values:
        if type(value) is bytes:
            arguments.append(value)
        elif type(value) is int or type(value) is float:
            arguments.append(format_double(float(value)))
        else:
            raise CommandError("ERR Lua redis lib command arguments must be strings or integers")
    return arguments


def whole_number(number: float) -> int:
    """A returned number loses its fraction. One that fits no 64-bit integer gives the lowest, as on x86."""
    return math.trunc(number) if -_INT64_LIMIT <= number < _INT64_LIMIT else INT64_MIN


class LuaValues:
    """Makes the Lua value that a script sees for a reply, given a function that makes tables."""

    def __init__(self, table_from: Callable[[object], object]) -> None:
        self._table = table_from
        self.resp3 = False

    def of(self, reply: Reply) -> object:
        if isinstance(reply, bytes):
            return reply
        if isinstance(reply, int):
            return float(reply)
        if reply is None:
            return None if self.resp3 else False
        if isinstance(reply, str):
            return to_bytes(reply)
        if isinstance(reply, float):
            return self._table({b"double": reply}) if self.resp3 else format_double(reply)
        if isinstance(reply, replies.Shaped):
            return self._shaped(reply)
        return self._table([item if type(item) is bytes else self.of(item) for item in reply])

    def error(self, message: str, counted: bool) -> object:
        """An error is `counted` if INFO errorstats has it already."""
        fields: dict[bytes, object] = {b"err": to_bytes(message)}
        if counted:
            fields[b"ignore_error_stats_update"] = True
        return self._table(fields)

    def _shaped(self, reply: replies.Shaped) -> object:
        if isinstance(reply, Status):
            return self._table({b"ok": reply.resp2[1:-2]})
        if isinstance(reply, Failure):
            return self.error(reply.message, counted=True)
        if isinstance(reply, replies.Map):
            return self._map(reply.flat) if self.resp3 else self.of(reply.flat)
        if isinstance(reply, replies.Pairs):
            flat = reply.flat
            return self.of([flat[at : at + 2] for at in range(0, len(flat), 2)] if self.resp3 else flat)
        if isinstance(reply, replies.Members):
            return self._set(reply.items) if self.resp3 else self.of(reply.items)
        if isinstance(reply, replies.Verbatim):
            return self._verbatim(reply) if self.resp3 else to_bytes(reply.text)
        return self._parsed(encode(reply, self.resp3))

    def _map(self, flat: list[Reply]) -> object:
        members = {self.of(flat[at]): self.of(flat[at + 1]) for at in range(0, len(flat), 2)}
        return self._table({b"map": self._table(members)})

    def _set(self, items: list[Reply]) -> object:
        return self._table({b"set": self._table({self.of(item): True for item in items})})

    def _verbatim(self, reply: replies.Verbatim) -> object:
        fields = self._table({b"string": to_bytes(reply.text), b"format": reply.kind})
        return self._table({b"verbatim_string": fields})

    def _parsed(self, encoded: bytes) -> object:
        """For the few replies that exist only as bytes."""
        if encoded in (TRUE.resp3, FALSE.resp3):
            return encoded == TRUE.resp3
        if encoded.startswith(b"("):
            return self._table({b"big_number": encoded[1:-2]})
        reader = hiredis.Reader()
        reader.feed(encoded)
        parsed = reader.gets()
        if encoded.startswith(b"|"):  # Scripts do not see attributes, only the reply after them.
            parsed = reader.gets()
        return self.of(parsed)
