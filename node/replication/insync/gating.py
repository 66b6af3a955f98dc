"""Holding replies in sync mode, and closing clients that cannot be answered. Redis has no counterpart."""

from time import monotonic
from typing import Final

from node.core.node import Node
from slotwise_kit.net.connection import Connection
from slotwise_kit.process.log import log

_HOLDER: Final = "replicas"


class Hold:
    """Holds every reply that depends on a write past `safe`, an offset of the write stream.

    Such a write may or may not survive, and RESP has no reply that says so in the middle of a pipeline.
    A client that cannot be answered is therefore disconnected, which is what every client library
    reports as an unknown outcome.
    """

    def __init__(self, node: Node) -> None:
        self._node = node
        self.safe = node.stream.offset
        node.reactor.gate.set_safe(_HOLDER, self.safe)

    def advance(self, safe: int) -> None:
        if safe > self.safe:
            self.safe = safe
            self._node.reactor.gate.set_safe(_HOLDER, safe)

    def is_holding(self) -> bool:
        return self._node.stream.offset > self.safe

    def abandon_overdue(self) -> None:
        too_old_s = monotonic() - self._node.config.replication_sync_timeout / 1000
        self._abandon(
            [
                connection
                for connection in self._node.reactor.hub.holding
                if any(needed > self.safe and since_s < too_old_s for needed, since_s, _ in connection.held)
            ],
            "no confirmation came within 'replication-sync-timeout'",
        )

    def abandon_all(self, reason: str) -> None:
        stream = self._node.stream
        stream.flush()
        has_unsafe_writes = self.is_holding() or bool(stream.unit)
        self._abandon(
            [
                connection
                for connection in self._node.reactor.hub.connections.values()
                if not connection.ungated
                and (
                    (has_unsafe_writes and connection.reveals_data)
                    or any(needed > self.safe for needed, _, _ in connection.held)
                )
            ],
            reason,
        )

    def end(self, reason: str) -> None:
        self.abandon_all(reason)
        self._node.reactor.gate.remove_holder(_HOLDER)

    def _abandon(self, connections: list[Connection], reason: str) -> None:
        if connections:
            log.warning(
                "Closed %d clients whose commands may or may not have taken effect: %s.",
                len(connections),
                reason,
            )
        for connection in connections:
            connection.close()
