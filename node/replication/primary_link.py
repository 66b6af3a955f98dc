"""A replica's live link to its primary. Redis: `replicationCreateMasterClient` in replication.c."""

import os
import socket
from collections.abc import Callable
from time import monotonic
from typing import Final

from node.core.node import Node
from node.replication.feed import Feed
from node.replication.stream_faults import StreamFaults
from slotwise_kit.net.connection import Session
from slotwise_kit.process.log import log
from slotwise_kit.resp.requests import ProtocolError

_UNLIMITED_BYTES: Final = 2**62


class PrimaryLink(Session):
    """Runs the primary's commands, and passes on the very bytes that it has applied.

    Half a command or half a transaction does not count, so the offset is always a place to resume from.
    Nor does a write that fails: it ends the link, so it is neither acknowledged nor passed on.
    """

    def __init__(
        self,
        node: Node,
        feed: Feed,
        sock: socket.socket,
        on_close: Callable[[], None],
        on_diverged: Callable[[str], None],
    ) -> None:
        self._node = node
        self._feed = feed
        self._on_close = on_close
        self._on_diverged = on_diverged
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
        self._read_bytes = 0  # Further on than that within a transaction.
        self._faults = StreamFaults(client)
        node.stats.on_error = self._faults.note

    def take(self, data: bytes) -> None:
        """Take bytes that came before the reactor had the socket."""
        self._buffer(data)
        self.connection.resume_soon()

    def receive(self, data: bytes) -> None:
        self._buffer(data)
        self.resume()

    def resume(self) -> None:
        client, executor, faults = self.client, self._node.executor, self._faults
        applied_bytes, problem = self._applied_bytes, ""
        try:
            while executor.serve_one(client):
                start, self._read_bytes = self._read_bytes, client.parser.consumed_bytes()
                if faults.errors:
                    request = self.unapplied[
                        start - self._applied_bytes : self._read_bytes - self._applied_bytes
                    ]
                    problem = faults.judge(bytes(request))
                elif client.transaction is not None:
                    problem = faults.check_queued()
                if problem:
                    break
                if client.transaction is None:
                    applied_bytes = self._read_bytes
        except ProtocolError as error:
            problem = f"Protocol error ({error}) from the primary"
        count = applied_bytes - self._applied_bytes
        if count:
            self._applied_bytes = applied_bytes
            self._feed.stream_db = client.call.db.index
            self._feed.append(bytes(self.unapplied[:count]))
            del self.unapplied[:count]
        if problem:
            self._give_up(problem)

    def closed(self) -> None:
        self._node.stats.on_error = None
        self.client.closed()
        self._on_close()

    def _buffer(self, data: bytes) -> None:
        self.heard_s = self.client.last_active_s = monotonic()
        self.received_bytes += len(data)
        self.unapplied += data
        self.client.parser.feed(data)

    def _give_up(self, problem: str) -> None:
        log.warning("== CRITICAL == This replica has diverged from its primary: %s", problem)
        self._on_diverged(problem)
        if self._node.config.propagation_error_behavior != "ignore":
            log.warning("Ending, as 'propagation-error-behavior' asks.")
            os._exit(1)  # Nothing more may be applied or saved.
