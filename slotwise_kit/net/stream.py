"""A socket used from a trio task, with or without TLS.

It wraps a plain non-blocking socket rather than a trio stream, so that a link which began with a
handshake here can be handed to the reactor afterwards.
"""

import os
import socket
import ssl
from collections.abc import Callable
from functools import partial
from typing import Final, Self, TypeVar

import trio

from slotwise_kit.process.log import describe

T = TypeVar("T")

RECEIVE_BYTES: Final = 256 * 1024
MAX_LINE_BYTES: Final = 64 * 1024
_NEXT_ADDRESS_AFTER_S: Final = 1.0


class LinkError(OSError):
    """The peer cannot be reached, has gone, is too slow, or does not speak the protocol."""


class Stream:
    """Owns a connected socket until `close` or `detach`. One task may send while another receives.

    Every method that waits raises LinkError when the connection fails. Deadlines are the caller's.
    """

    def __init__(self, sock: socket.socket) -> None:
        sock.setblocking(False)
        self.sock = sock
        self._unread = b""

    @classmethod
    async def connect(
        cls, host: str, port: int, *, tls: ssl.SSLContext | None = None, source: str | None = None
    ) -> Self:
        """Connect to the first of the host's addresses that answers. Names resolve in a thread."""
        try:
            addresses = await trio.socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
            # `localhost` often has both kinds of address while the peer listens on IPv4 alone.
            addresses.sort(key=lambda address: address[0] != socket.AF_INET)
            stream = cls(await _dial_any([(entry[0], entry[4]) for entry in addresses], source))
        except (OSError, UnicodeError, OverflowError) as error:
            raise LinkError(f"cannot connect to {host}:{port}: {describe(error)}") from None
        if tls is not None:
            await stream.start_tls(tls, server_side=False, hostname=host)
        return stream

    async def start_tls(self, context: ssl.SSLContext, *, server_side: bool, hostname: str = "") -> None:
        """Shake hands. On failure the socket is closed."""
        try:
            try:
                self.sock = secured = context.wrap_socket(
                    self.sock, server_side, do_handshake_on_connect=False, server_hostname=hostname or None
                )
            except OSError as error:
                raise LinkError(describe(error)) from None
            await self._retry(secured.do_handshake, writing=False)
        except BaseException:
            self.close()
            raise

    async def send_all(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            rest = rest[await self._retry(lambda: self.sock.send(rest), writing=True) :]  # noqa: B023

    async def receive_some(self, max_bytes: int = RECEIVE_BYTES) -> bytes:
        """Return at least one byte. The end of the stream is a LinkError."""
        if self._unread:
            data, self._unread = self._unread[:max_bytes], self._unread[max_bytes:]
            return data
        data = await self._retry(lambda: self.sock.recv(max_bytes), writing=False)
        if not data:
            raise LinkError("connection closed by the peer")
        return data

    async def receive_line(self) -> bytes:
        """Return the next line without its ending."""
        data = b""
        while b"\n" not in data:
            if len(data) > MAX_LINE_BYTES:
                raise LinkError("the peer sent an overlong line")
            data += await self.receive_some(MAX_LINE_BYTES)
        line, _, rest = data.partition(b"\n")
        self.unread(rest)
        return line.removesuffix(b"\r")

    def unread(self, data: bytes) -> None:
        """Put bytes back, to be received first."""
        self._unread = data + self._unread

    def local_ip(self) -> str:
        return str(self.sock.getsockname()[0])

    def detach(self) -> tuple[socket.socket, bytes]:
        """Give up the socket, with the bytes that were read from it but not yet returned."""
        sock, self.sock = self.sock, socket.socket()
        self.sock.close()
        return sock, self._unread

    def close(self) -> None:
        if self.sock.fileno() >= 0:
            trio.lowlevel.notify_closing(self.sock)
            self.sock.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def _retry(self, operation: Callable[[], T], *, writing: bool) -> T:
        await trio.lowlevel.checkpoint_if_cancelled()
        waited = False
        while True:
            try:
                result = operation()
                break
            except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError) as error:
                wants_room = (
                    writing if isinstance(error, BlockingIOError) else error.errno == ssl.SSL_ERROR_WANT_WRITE
                )
            except OSError as error:
                raise LinkError(describe(error)) from None
            try:
                await (trio.lowlevel.wait_writable if wants_room else trio.lowlevel.wait_readable)(self.sock)
            except (trio.ClosedResourceError, trio.BusyResourceError):
                raise LinkError("connection closed") from None
            waited = True
        if not waited:  # A peer that is always ready must not starve the other tasks.
            await trio.lowlevel.cancel_shielded_checkpoint()
        return result


async def resolve_ip(host: str, limiter: trio.CapacityLimiter) -> str:
    """Look a name up in one of the limiter's threads. IPv4 comes first, as in `Stream.connect`."""
    lookup = partial(socket.getaddrinfo, host, None, type=socket.SOCK_STREAM)
    found = await trio.to_thread.run_sync(lookup, limiter=limiter, abandon_on_cancel=True)
    return str(min(found, key=lambda entry: entry[0] != socket.AF_INET)[4][0])


async def _dial_any(addresses: list[tuple[int, tuple[object, ...]]], source: str | None) -> socket.socket:
    for family, address in addresses[:-1]:
        with trio.move_on_after(_NEXT_ADDRESS_AFTER_S):
            try:
                return await _dial(family, address, source)
            except OSError:
                continue
    return await _dial(*addresses[-1], source)


async def _dial(family: int, address: tuple[object, ...], source: str | None) -> socket.socket:
    sock = socket.socket(family, socket.SOCK_STREAM)
    try:
        sock.setblocking(False)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # The kernel may pick the port of a local server that is down; this lets it come back.
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if source:
            sock.bind((source, 0))
        try:
            sock.connect(address)
        except BlockingIOError:
            await trio.lowlevel.wait_writable(sock)
        if code := sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(code, os.strerror(code))
        if sock.getsockname() == sock.getpeername():
            raise ConnectionRefusedError("Connection refused")  # The socket connected to itself.
    except BaseException:
        sock.close()
        raise
    return sock
