"""MIGRATE's cached connections to other servers. Redis: `migrateGetSocket` in cluster.c."""

import socket
import ssl
import struct
from collections.abc import Callable, Sequence
from contextlib import suppress
from time import monotonic
from typing import Any, Final, NamedTuple, TypeVar

import hiredis

from node.cluster.migration.waiting import Waiter
from node.core.node import Node
from slotwise_kit.net.link import ReplyError, Word
from slotwise_kit.resp.replies import CommandError
from slotwise_kit.resp.requests import pack_command

T = TypeVar("T")

MAX_CONNECTIONS: Final = 64
MAX_IDLE_S: Final = 10
CANNOT_READ: Final = "IOERR error or timeout reading to target instance"
_CANNOT_WRITE: Final = "IOERR error or timeout writing to target instance"
_MAX_REPLY_BYTES: Final = 256 * 1024
_PIECE_BYTES: Final = 256 * 1024  # The timeout applies to each such piece, not to the whole.
_NOT_YET: Final = object()


class Target(NamedTuple):
    """Credentials are part of it, so one caller never rides on a connection that another logged in."""

    host: str
    port: int
    database: int
    credentials: tuple[bytes, ...]


class BrokenChannelError(CommandError):
    """No one knows how much of what was sent the target has run."""


def relayed(error: ReplyError) -> str:
    return f"ERR Target instance replied with error: {error}"


class Channel:
    """The methods that wait raise BrokenChannelError, after which only `abort` is of use."""

    def __init__(self, sock: socket.socket, waiter: Waiter, timeout_s: float) -> None:
        sock.setblocking(False)
        self.sock = sock
        self.waiter = waiter
        self.timeout_s = timeout_s
        self.used_at_s = monotonic()
        self.has_selected = False
        self.declined: set[str] = set()  # Requests that this target does not know or allow.
        self._reader = hiredis.Reader(protocolError=OSError, replyError=ReplyError, notEnoughData=_NOT_YET)

    def is_stale(self) -> bool:
        """An idle connection has nothing to read, unless the other side has closed it."""
        try:
            socket.socket.recv(self.sock, 1, socket.MSG_PEEK)
        except BlockingIOError:
            return False
        except OSError:
            pass
        return True

    async def exchange(self, requests: Sequence[Sequence[Word]], extra_s: float = 0.0) -> list[Any]:
        """Errors come back as ReplyError values."""
        await self.send(requests)
        return [await self.receive(extra_s) for _ in requests]

    async def send(self, requests: Sequence[Sequence[Word]]) -> None:
        rest = memoryview(b"".join(map(pack_command, requests)))
        try:
            while rest:
                sent = await self._retry(lambda: self.sock.send(rest[:_PIECE_BYTES]), True, self.timeout_s)  # noqa: B023
                rest = rest[sent:]
        except OSError:
            raise BrokenChannelError(_CANNOT_WRITE) from None

    async def receive(self, extra_s: float = 0.0) -> Any:
        size = 0
        with suppress(OSError):
            while (reply := self._reader.gets()) is _NOT_YET:
                data = await self._retry(
                    lambda: self.sock.recv(_PIECE_BYTES), False, self.timeout_s + extra_s
                )
                if not data or size > _MAX_REPLY_BYTES:
                    break
                size += len(data)
                self._reader.feed(data)
            else:
                return reply
        raise BrokenChannelError(CANNOT_READ)

    def abort(self) -> None:
        """Close, and drop what is unsent: a copy that arrived late could overwrite a newer value."""
        with suppress(OSError):
            self.sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.sock.close()

    async def _retry(self, operation: Callable[[], T], writing: bool, timeout_s: float) -> T:
        while True:
            try:
                return operation()
            except BlockingIOError:
                wants_room = writing
            except (ssl.SSLWantReadError, ssl.SSLWantWriteError) as error:
                wants_room = isinstance(error, ssl.SSLWantWriteError)
            await self.waiter.ready(self.sock, wants_room, timeout_s)


class Channels:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._idle: dict[Target, Channel] = {}
        node.hooks.on_tick.append(self._close_idle)
        node.add_info("stats", lambda: {"migrate_cached_sockets": len(self._idle)})

    async def take(self, target: Target, waiter: Waiter, timeout_s: float) -> Channel:
        """The caller must `keep` or abort it. Raises CommandError."""
        channel = self._idle.pop(target, None)
        if channel is not None and not channel.is_stale():
            channel.waiter, channel.timeout_s = waiter, timeout_s
            return channel
        if channel is not None:
            channel.sock.close()
        source, tls = (
            self._node.config.bind_source_addr,
            self._node.tls.outbound(self._node.config.tls_cluster),
        )
        return Channel(
            await waiter.in_thread(lambda: _dial(target, timeout_s, source, tls)), waiter, timeout_s
        )

    def keep(self, target: Target, channel: Channel) -> None:
        channel.used_at_s = monotonic()
        self._idle[target] = channel
        if len(self._idle) > MAX_CONNECTIONS:
            self._idle.pop(next(iter(self._idle))).sock.close()

    def _close_idle(self) -> None:
        for target, channel in list(self._idle.items()):
            if monotonic() - channel.used_at_s > MAX_IDLE_S:
                self._idle.pop(target).sock.close()


def _dial(target: Target, timeout_s: float, source: str, tls: ssl.SSLContext | None) -> socket.socket:
    try:
        sock = socket.create_connection(
            (target.host, target.port), timeout_s, (source, 0) if source else None
        )
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return sock if tls is None else tls.wrap_socket(sock)
    except (OSError, ValueError, OverflowError):
        raise CommandError("IOERR error or timeout connecting to the client") from None
