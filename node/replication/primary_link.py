"""A replica's connection to its primary, once the stream flows."""

import os
import socket
from collections.abc import Callable
from time import monotonic
from typing import Final

from node.core.node import Node
from node.net.connection import Session
from node.net.log import log
from node.replication.feed import Feed
from node.wire.requests import ProtocolError
from node.wire.words import to_text

_UNLIMITED_BYTES: Final = 2**62
_QUOTED_BYTES: Final = 128


class PrimaryLink(Session):
    """Runs the primary's commands, and passes on the very bytes that it has applied.

    Half a command or half a transaction does not count, so the offset is always a place to resume from.
    """

    def __init__(self, node: Node, feed: Feed, sock: socket.socket, on_close: Callable[[], None]) -> None:
        self._node = node
        self._feed = feed
        self._on_close = on_close
        self.connection = node.reactor.adopt(sock)
        self.client = client = node.add_client(self.connection)
        self.connection.session = self
        self.connection.ungated = True
        client.trusted = client.is_primary = client.muted = True
        client.set_authenticated(True)
        client.parser.max_bulk_bytes = _UNLIMITED_BYTES
        client.call.can_block = False
        client.call.db = node.keyspace.databases[feed.stream_db]
        self.heard_s = monotonic()
        self.received_bytes = 0
        self.unapplied = bytearray()
        self._applied_bytes = 0

    def take(self, data: bytes) -> None:
        """Take bytes that came before the reactor had the socket."""
        self._buffer(data)
        self.connection.resume_soon()

    def receive(self, data: bytes) -> None:
        self._buffer(data)
        self.resume()

    def resume(self) -> None:
        client, executor, stats = self.client, self._node.executor, self._node.stats
        applied_bytes = self._applied_bytes
        errors = stats.errors
        try:
            while executor.serve_one(client):
                if stats.errors != errors:
                    errors = stats.errors
                    self._report_failed_command(applied_bytes - self._applied_bytes)
                if client.transaction is None:
                    applied_bytes = client.parser.consumed_bytes()
        except ProtocolError as error:
            log.warning("Protocol error (%s) from the primary.", error)
            self.connection.close_after_reply()
        count = applied_bytes - self._applied_bytes
        if count:
            self._applied_bytes = applied_bytes
            self._feed.stream_db = client.call.db.index
            self._feed.append(bytes(self.unapplied[:count]))
            del self.unapplied[:count]

    def closed(self) -> None:
        self.client.closed()
        self._on_close()

    def _buffer(self, data: bytes) -> None:
        self.heard_s = self.client.last_active_s = monotonic()
        self.received_bytes += len(data)
        self.unapplied += data
        self.client.parser.feed(data)

    def _report_failed_command(self, start: int) -> None:
        """Its arguments stay out of the log, since they may be secret."""
        command = self.client.last_command
        first_words = bytes(self.unapplied[start : start + _QUOTED_BYTES]).split(b"\r\n")[2:3]
        name = command.name if command else to_text(b"".join(first_words))
        log.warning(
            "== CRITICAL == A command from the primary failed here, so the data may now differ: '%s'",
            name,
        )
        if self._node.config.propagation_error_behavior != "ignore":
            log.warning("Ending, as 'propagation-error-behavior' asks.")
            os._exit(1)  # Nothing more may be applied or saved.
