"""`timeout`: closes clients that have been silent for too long."""

from time import monotonic
from typing import Final

from node.core.client import Client
from node.core.node import Node
from slotwise_kit.process.log import VERBOSE, log

_CHECK_EVERY_S: Final = 1.0


class IdleClients:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._next_check_s = 0.0
        self._unsent_bytes: dict[int, int] = {}  # At the last check, for clients that had any.
        node.hooks.on_tick.append(self._check)

    def _check(self) -> None:
        timeout_s = self._node.config.timeout
        if not timeout_s or monotonic() < self._next_check_s:
            return
        self._next_check_s = monotonic() + _CHECK_EVERY_S
        self._credit_readers()
        silent_since_s = monotonic() - timeout_s
        for client in [each for each in self._node.clients.values() if each.last_active_s < silent_since_s]:
            if not _has_reason_to_be_silent(client):
                log.log(VERBOSE, "Closing idle client id=%d addr=%s", client.id, client.address())
                client.close()

    def _credit_readers(self) -> None:
        """A client that is slowly taking in a long reply is not idle."""
        unsent_bytes = {}
        for connection in self._node.reactor.hub.congested:
            client = connection.session
            if isinstance(client, Client):
                unsent_bytes[client.id] = connection.pending_bytes
                if connection.pending_bytes != self._unsent_bytes.get(client.id):
                    client.last_active_s = monotonic()
        self._unsent_bytes = unsent_bytes


def _has_reason_to_be_silent(client: Client) -> bool:
    listens = client.subscribed or client.is_monitor or client.is_replica or client.is_primary
    waits = client.block is not None or client.postponed is not None or bool(client.connection.held)
    return listens or waits
