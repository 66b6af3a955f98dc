"""MIGRATE's connections to other servers.

As in Redis, the node waits for the target and does nothing else meanwhile. That is what makes the move
atomic: no client can change a key between its copy being made and its removal here.
"""

import socket
import struct
from collections.abc import Iterator
from contextlib import suppress
from time import monotonic
from typing import Final, NamedTuple

from node.core.node import Node
from node.wire.replies import CommandError
from node.wire.requests import pack_command
from node.wire.words import to_text

MAX_CONNECTIONS: Final = 64
MAX_IDLE_S: Final = 10
_MAX_REPLY_BYTES: Final = 64 * 1024
_SEND_BYTES: Final = 256 * 1024  # The timeout applies to each such piece, not to the whole.
_MAX_TIMEOUT_S: Final = 1e6


class Target(NamedTuple):
    """Credentials are part of it, so one caller never rides on a connection that another logged in."""

    host: str
    port: int
    database: int
    credentials: tuple[bytes, ...]


class _Channel:
    def __init__(self, sock: socket.socket) -> None:
        self.sock = sock
        self.used_at_s = monotonic()
        self._replies = sock.makefile("rb")
        self._has_selected = False

    def greet(self, target: Target) -> None:
        """Done before any key is sent, lest keys land in the wrong database. Raises CommandError."""
        # The password is checked each time, as it may have been revoked.
        greeting = [pack_command([b"AUTH", *target.credentials])] if target.credentials else []
        if not self._has_selected:
            greeting.append(pack_command([b"SELECT", target.database]))
        if error := next(filter(None, self.exchange(greeting)), ""):
            raise CommandError(error)
        self._has_selected = True

    def is_stale(self) -> bool:
        """An idle connection has nothing to read, unless the other side has closed it."""
        self.sock.setblocking(False)
        try:
            socket.socket.recv(self.sock, 1, socket.MSG_PEEK)
        except BlockingIOError:
            return False
        except OSError:
            pass
        return True

    def exchange(self, requests: list[bytes]) -> Iterator[str]:
        """Yield each request's error, or "". Raises CommandError if the connection fails."""
        data = memoryview(b"".join(requests))
        try:
            for start in range(0, len(data), _SEND_BYTES):
                self.sock.sendall(data[start : start + _SEND_BYTES])
        except OSError:
            raise CommandError("IOERR error or timeout writing to target instance") from None
        for _ in requests:
            yield self._read_error()

    def close(self) -> None:
        self._replies.close()
        self.sock.close()

    def abort(self) -> None:
        """Close, and drop what is unsent: a copy that arrived late could overwrite a newer value."""
        with suppress(OSError):
            self.sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.close()

    def _read_error(self) -> str:
        try:
            line = self._replies.readline(_MAX_REPLY_BYTES)
        except OSError:
            line = b""
        if line == b"+OK\r\n":
            return ""
        if line.startswith(b"-") and line.endswith(b"\r\n"):
            return f"ERR Target instance replied with error: {to_text(line[1:-2])}"
        raise CommandError("IOERR error or timeout reading to target instance")


class Migrator:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._channels: dict[Target, _Channel] = {}
        node.hooks.on_tick.append(self._close_idle)
        node.add_info("stats", lambda: {"migrate_cached_sockets": len(self._channels)})

    def send(self, target: Target, requests: list[bytes], timeout_ms: int) -> Iterator[str]:
        """Yield each request's error, or "" once the target has accepted it. Raises CommandError."""
        timeout_s = min(timeout_ms / 1000, _MAX_TIMEOUT_S)
        channel = self._channels.pop(target, None)
        if channel is not None and channel.is_stale():
            channel.close()
            channel = None
        channel = channel or self._open(target, timeout_s)
        channel.sock.settimeout(timeout_s)
        try:
            channel.greet(target)
            yield from channel.exchange(requests)
        except BaseException:
            channel.abort()
            raise
        channel.used_at_s = monotonic()
        self._channels[target] = channel
        if len(self._channels) > MAX_CONNECTIONS:
            self._channels.pop(next(iter(self._channels))).close()

    def _open(self, target: Target, timeout_s: float) -> _Channel:
        source = self._node.config.bind_source_addr
        try:
            sock = socket.create_connection(
                (target.host, target.port), timeout_s, (source, 0) if source else None
            )
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if (tls := self._node.tls.to_cluster()) is not None:
                sock = tls.wrap_socket(sock)
        except (OSError, ValueError, OverflowError):
            raise CommandError("IOERR error or timeout connecting to the client") from None
        return _Channel(sock)

    def _close_idle(self) -> None:
        for target, channel in list(self._channels.items()):
            if monotonic() - channel.used_at_s > MAX_IDLE_S:
                self._channels.pop(target).close()
