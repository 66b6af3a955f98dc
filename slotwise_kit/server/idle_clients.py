"""`timeout`: closes clients that have been silent for too long."""

from time import monotonic
from typing import Any, Final

from slotwise_kit.process.log import VERBOSE, log
from slotwise_kit.server.client import BaseClient
from slotwise_kit.server.server import Server

_CHECK_EVERY_S: Final = 1.0


class IdleClients:
    def __init__(self, server: Server[Any]) -> None:
        self._server = server
        self._next_check_s = 0.0
        self._unsent_bytes: dict[int, int] = {}  # At the last check, for clients that had any.

    def check(self) -> None:
        """Call this at least once a second."""
        timeout_s = self._server.settings.timeout
        if not timeout_s or monotonic() < self._next_check_s:
            return
        self._next_check_s = monotonic() + _CHECK_EVERY_S
        self._credit_readers()
        silent_since_s = monotonic() - timeout_s
        for client in [each for each in self._server.clients.values() if each.last_active_s < silent_since_s]:
            if not client.may_be_silent():
                log.log(VERBOSE, "Closing idle client id=%d addr=%s", client.id, client.address())
                client.close()

    def _credit_readers(self) -> None:
        """A client that is slowly taking in a long reply is not idle."""
        unsent_bytes = {}
        for connection in self._server.reactor.hub.congested:
            client = connection.session
            if isinstance(client, BaseClient):
                unsent_bytes[client.id] = connection.pending_bytes
                if connection.pending_bytes != self._unsent_bytes.get(client.id):
                    client.last_active_s = monotonic()
        self._unsent_bytes = unsent_bytes
