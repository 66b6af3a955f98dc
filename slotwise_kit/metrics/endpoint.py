"""The Prometheus endpoint of a node or a sentinel: `GET /metrics`, served by the reactor.

prometheus_client's own server would answer from threads, without limit, and read the state while a
command changes it. So that library only writes the text, and one request is answered on each connection.
"""

import re
import socket
from collections.abc import Callable, Mapping, Sequence
from typing import Final

from slotwise_kit.net.connection import Connection, Session
from slotwise_kit.net.listeners import listen_tcp
from slotwise_kit.net.reactor import Reactor

MAX_CONNECTIONS: Final = 16
MAX_REQUEST_BYTES: Final = 8192

_REQUEST_LINE: Final = rb"([A-Z]+) ([^ ?]+)\S* HTTP/1\.[01]\r?\n"
_END_OF_HEAD: Final = rb"\n\r?\n"


class MetricsEndpoint:
    """`read_info` gives the fields of INFO, all sections together."""

    def __init__(self, reactor: Reactor, read_info: Callable[[], Mapping[str, object]]) -> None:
        self._reactor = reactor
        self._read_info = read_info
        self._sockets: list[socket.socket] = []
        self._connections: list[Connection] = []

    def listen(self, bind: Sequence[str], port: int) -> None:
        """Move to this port, or with 0 stop listening. Raises ListenError."""
        while self._sockets:
            self._reactor.stop_listening(self._sockets.pop())
        if not port:
            return
        from slotwise_kit.metrics.names import exposition  # Only here, since it imports the library.

        def accept(connection: Connection) -> None:
            self._make_way()
            self._connections.append(connection)
            connection.session = _Scrape(connection, lambda: exposition(self._read_info()))

        self._sockets = listen_tcp(bind, port)
        for sock in self._sockets:
            self._reactor.listen(sock, accept)

    def _make_way(self) -> None:
        """The oldest connection goes, so that ones which never finish cannot lock a scraper out."""
        self._connections = [connection for connection in self._connections if connection.is_open]
        if len(self._connections) >= MAX_CONNECTIONS:
            self._connections.pop(0).close()


class _Scrape(Session):
    def __init__(self, connection: Connection, render: Callable[[], bytes]) -> None:
        self._connection = connection
        self._render = render
        self._head = b""

    def receive(self, data: bytes) -> None:
        self._head = (self._head + data)[:MAX_REQUEST_BYTES]
        if re.search(_END_OF_HEAD, self._head):
            self._answer()
        elif len(self._head) == MAX_REQUEST_BYTES:
            self._send(b"431 Request Header Fields Too Large", b"The request is too long.\n")

    def _answer(self) -> None:
        request = re.match(_REQUEST_LINE, self._head)
        if request is None:
            self._send(b"400 Bad Request", b"This port speaks HTTP/1.1.\n")
        elif request[1] not in (b"GET", b"HEAD"):
            self._send(b"405 Method Not Allowed", b"Use GET.\n")
        elif request[2] != b"/metrics":
            self._send(b"404 Not Found", b"The metrics are at /metrics.\n")
        else:
            self._send(b"200 OK", self._render())

    def _send(self, status: bytes, body: bytes) -> None:
        head = (
            b"HTTP/1.1 %b\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: %d\r\n"
            b"Allow: GET, HEAD\r\nX-Content-Type-Options: nosniff\r\nConnection: close\r\n\r\n"
        ) % (status, len(body))
        self._connection.send_bytes(head if self._head.startswith(b"HEAD ") else head + body)
        self._connection.close_after_reply()
