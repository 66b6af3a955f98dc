"""The one trio task that serves every client socket.

A task for each connection costs about three quarters of the request rate. Here a turn reads every ready
socket, runs its commands synchronously, and then writes once to each connection. Redis: `aeProcessEvents` in
ae.c, with `beforeSleep` in server.c at the end of a turn.
"""

import errno
import os
import socket
import ssl
from collections.abc import Callable
from time import monotonic
from typing import Final

import trio

from slotwise_kit.net.connection import Connection, Hub
from slotwise_kit.net.poller import WRITABLE
from slotwise_kit.process.log import log

_SLICE_S: Final = 0.004  # How long the reactor may keep the other tasks waiting.
# After a request another mostly follows at once, and waiting here is far cheaper than through trio.
_LINGER_S: Final = 0.001
_MAX_ACCEPTS_PER_TURN: Final = 64


class _Listener:
    def __init__(
        self,
        sock: socket.socket,
        on_accept: Callable[[Connection], None],
        tls: Callable[[], ssl.SSLContext] | None,
    ) -> None:
        self.sock = sock
        self.on_accept = on_accept
        self.tls = tls


class Reactor:
    def __init__(self) -> None:
        self.hub = Hub(self._wake)
        self.gate = self.hub.gate
        # Run in order on every turn, after the commands and before any reply is sent.
        self.before_replies: list[Callable[[], None]] = []
        self.after_replies: list[Callable[[], None]] = []
        self._listeners: dict[int, _Listener] = {}
        self._sleep = trio.CancelScope()
        self._spare_fd = os.open(os.devnull, os.O_RDONLY)

    def listen(
        self,
        sock: socket.socket,
        on_accept: Callable[[Connection], None],
        tls: Callable[[], ssl.SSLContext] | None = None,
    ) -> None:
        """Take over a listening socket. `on_accept` gives each connection its session, or closes it."""
        self._listeners[sock.fileno()] = _Listener(sock, on_accept, tls)
        self.hub.poller.add(sock.fileno())

    def stop_listening(self, sock: socket.socket) -> None:
        del self._listeners[sock.fileno()]
        self.hub.poller.remove(sock.fileno())
        sock.close()

    def adopt(self, sock: socket.socket) -> Connection:
        """Take over a connected socket. The caller sets the connection's session."""
        sock.setblocking(False)
        connection = Connection(self.hub, sock)
        self.hub.connections[connection.fd] = connection
        self.hub.poller.add(connection.fd)
        return connection

    async def run(self) -> None:
        hub = self.hub
        while True:
            if self._serve_slice() or hub.unsent or hub.resumable:
                await trio.lowlevel.checkpoint()
                continue
            hub.asleep = True
            self._sleep = trio.CancelScope()
            with self._sleep:
                await trio.lowlevel.wait_readable(hub.poller.fileno())
            hub.asleep = False

    def turn(self, timeout_s: float) -> bool:
        """Serve the sockets that are ready, and return whether there were any.

        A command that runs for long, such as a script, may call this to let other clients be answered.
        """
        hub = self.hub
        ready = hub.poller.poll(0.0 if hub.resumable or hub.unsent else timeout_s)
        for fd, event in ready:
            connection = hub.connections.get(fd)
            if connection is None:
                if fd in self._listeners:
                    self._accept(self._listeners[fd])
                continue
            if event & WRITABLE:
                connection.flush_soon()
            if event != WRITABLE and not connection.resuming:
                self._serve(connection, True)
        if hub.resumable:
            resumable, hub.resumable = hub.resumable, []
            for resumed in resumable:
                resumed.resuming = False
                self._serve(resumed, False)
        self.flush()
        return len(ready) > 0

    def flush(self) -> None:
        """End a turn: let the writes be stored and replicated, then send the replies."""
        for hook in self.before_replies:
            hook()
        hub = self.hub
        if hub.unsent:
            unsent, hub.unsent = hub.unsent, []
            for connection in unsent:
                connection.listed = False
                if connection.is_open:
                    try:
                        connection.flush()
                    except Exception:
                        _give_up(connection)
        for hook in self.after_replies:
            hook()

    def _serve_slice(self) -> bool:
        """Take turns until no socket is ready or the slice has run out. Return whether it ran out."""
        stop_at = monotonic() + _SLICE_S
        if not self.turn(0.0):
            return False
        while monotonic() < stop_at:
            if not self.turn(_LINGER_S):
                return False
        return True

    def _serve(self, connection: Connection, readable: bool) -> None:
        if connection.serving or not connection.is_open:
            return
        connection.serving = True
        try:
            if readable:
                connection.read()
            else:
                connection.session.resume()
        except Exception:
            _give_up(connection)
        connection.serving = False

    def _accept(self, listener: _Listener) -> None:
        for _ in range(_MAX_ACCEPTS_PER_TURN):
            try:
                sock = listener.sock.accept()[0]
                if sock.family != socket.AF_UNIX:
                    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                if listener.tls is not None:  # The first reads do the handshake.
                    sock = listener.tls().wrap_socket(sock, server_side=True, do_handshake_on_connect=False)
            except OSError as error:
                if error.errno in (errno.EMFILE, errno.ENFILE):
                    self._turn_away(listener)
                return
            connection = self.adopt(sock)
            try:
                listener.on_accept(connection)
            except Exception:
                _give_up(connection)

    def _turn_away(self, listener: _Listener) -> None:
        """Out of descriptors: a connection left unaccepted would keep the listener ready for ever."""
        log.warning("Refused a connection: this process has too many open files.")
        if self._spare_fd >= 0:
            os.close(self._spare_fd)
            self._spare_fd = -1
        try:
            listener.sock.accept()[0].close()
        except OSError:
            pass
        try:
            self._spare_fd = os.open(os.devnull, os.O_RDONLY)
        except OSError:
            pass

    def _wake(self) -> None:
        self._sleep.cancel()


def _give_up(connection: Connection) -> None:
    log.exception("Closing a connection after an internal error.")
    connection.close()
