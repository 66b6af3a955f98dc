"""The memory that clients hold, and `maxmemory-clients`.

Only clients with unparsed input or unsent output are ever looked at, so idle ones cost nothing.
"""

from collections import deque
from time import monotonic
from typing import Final

from node.core.client import Client
from node.core.hooks import set_hook
from node.core.node import Node
from slotwise_kit.process.log import log

CLIENT_BYTES: Final = 5 * 1024  # What an idle connection takes, as benchmarks/idle_clients.py measures it.
_MIN_LIMIT_BYTES: Final = 128 * 1024  # A lower limit would close the client that comes to raise it.
_REST_FACTOR: Final = 20  # After measuring, wait this many times as long before measuring again.
_RECENT_S: Final = 8


def client_memory(client: Client) -> int:
    return CLIENT_BYTES + client.input_bytes() + client.connection.pending_bytes


class ClientBuffers:
    def __init__(self, node: Node) -> None:
        self._node = node
        self.buffered_bytes = 0
        """Of all clients but replicas, when last measured."""
        self.replica_bytes = 0
        self._evicted = 0
        self._rest_until_s = 0.0
        self._peaks: deque[tuple[int, int, int]] = deque(maxlen=_RECENT_S)  # Second, input, output.
        node.config.follow(self._apply_settings, "maxmemory", "maxmemory-clients")
        node.hooks.on_reset_stats.append(self._reset_statistics)
        node.add_info("clients", self._recent_peaks)
        node.add_info("stats", lambda: {"evicted_clients": self._evicted})

    def normal_bytes(self) -> int:
        return CLIENT_BYTES * len(self._node.clients) + self.buffered_bytes

    def measure(self) -> None:
        """Bring the totals up to date, and close the largest clients while they are over the limit."""
        congested = self._node.reactor.hub.congested
        # Replication has taken a replica's connection over from its Client; `ungated` marks it.
        self.replica_bytes = sum(connection.pending_bytes for connection in congested if connection.ungated)
        normal = [client for client in self._holders() if not client.is_replica]
        self.buffered_bytes = sum(map(client_memory, normal)) - CLIENT_BYTES * len(normal)
        if normal:
            self._note_peaks(normal)
            self._evict(normal)

    def _holders(self) -> list[Client]:
        hub = self._node.reactor.hub
        sessions = [connection.session for connection in {*hub.holding_input, *hub.congested, *hub.holding}]
        clients = [session for session in sessions if isinstance(session, Client)]
        hub.holding_input = {client.connection for client in clients if client.input_bytes()}
        return clients

    def _limit_bytes(self) -> int:
        config = self._node.config
        limit = config.maxmemory_clients
        if limit < 0:
            limit = config.maxmemory * -limit // 100
        return limit and max(limit, _MIN_LIMIT_BYTES)

    def _evict(self, holders: list[Client]) -> None:
        limit = self._limit_bytes()
        if not limit or self.normal_bytes() <= limit:
            return
        for client in sorted(holders, key=client_memory, reverse=True):
            if client.no_evict or client.trusted or client.connection.serving:
                continue
            size = client_memory(client)
            log.info("Evicting client: id=%d addr=%s tot-mem=%d", client.id, client.address(), size)
            self.buffered_bytes -= size - CLIENT_BYTES
            self._evicted += 1
            client.connection.close()
            if self.normal_bytes() <= limit:
                return

    def _apply_settings(self) -> None:
        """Under a limit, measure after each turn: a client can buffer a hundred megabytes within a tick."""
        config = self._node.config
        wanted = bool(config.maxmemory or config.maxmemory_clients)
        set_hook(self._node.reactor.before_replies, self._after_turn, wanted)

    def _after_turn(self) -> None:
        hub = self._node.reactor.hub
        if not (hub.holding_input or hub.congested or self.buffered_bytes):
            return
        began_s = monotonic()
        if began_s >= self._rest_until_s:
            self.measure()
            self._rest_until_s = began_s + (monotonic() - began_s) * _REST_FACTOR

    def _note_peaks(self, holders: list[Client]) -> None:
        second = int(monotonic())
        _, input_bytes, output_bytes = (
            self._peaks.pop() if self._peaks and self._peaks[-1][0] == second else (second, 0, 0)
        )
        input_bytes = max(input_bytes, *(client.input_bytes() for client in holders))
        output_bytes = max(output_bytes, *(client.connection.pending_bytes for client in holders))
        self._peaks.append((second, input_bytes, output_bytes))

    def _recent_peaks(self) -> dict[str, object]:
        recent = [peak for peak in self._peaks if peak[0] > monotonic() - _RECENT_S]
        return {
            "client_recent_max_input_buffer": max((peak[1] for peak in recent), default=0),
            "client_recent_max_output_buffer": max((peak[2] for peak in recent), default=0),
        }

    def _reset_statistics(self) -> None:
        self._evicted = 0
