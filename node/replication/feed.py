"""The stream, into the backlog and to each replica. Redis: `replicationFeedSlaves` in replication.c."""

import os
import socket
from collections.abc import Callable
from time import monotonic
from typing import Final

from node.core.client import Client
from node.core.node import Node
from node.core.write_stream import TO_REPLICAS
from node.persistence.snapshot import ReplicationPosition
from node.replication.history import History
from node.replication.replica_link import ReplconfOptions, ReplicaLink, Stage
from slotwise_kit.process.log import log
from slotwise_kit.resp.requests import pack_command

_PING: Final = pack_command([b"PING"])
_GETACK: Final = pack_command([b"REPLCONF", b"GETACK", b"*"])


def random_id() -> str:
    return os.urandom(20).hex()


class Feed:
    """A primary feeds it from the write stream. A replica feeds it its primary's bytes, unchanged."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self.history = History(random_id)
        self.stream_db = 0  # On a replica, the database that the primary's stream has selected.
        self.links: dict[int, ReplicaLink] = {}  # By client ID.
        self.sent_bytes = 0
        self.on_online: list[Callable[[], None]] = []
        self.on_acknowledged: list[Callable[[ReplicaLink], None]] = []
        self.on_notice: list[Callable[[bytes], None]] = []  # On a replica: the argument of each GETACK.
        # The same, also from the AOF, and whether it is from the primary. Returns whether the AOF needs it.
        self.on_logged_notice: Callable[[bytes, bool], bool] = lambda argument, is_from_primary: False
        self.on_closed: list[Callable[[ReplicaLink], None]] = []
        self._pinged_s = self._last_attached_s = monotonic()
        self._asked_at_offset = -1
        node.config.follow(self._resize_backlog, "repl-backlog-size")

    def online(self) -> list[ReplicaLink]:
        return [link for link in self.links.values() if link.stage is Stage.ONLINE]

    def lags(self) -> dict[str, int]:
        """The bytes that each replica, by name, has yet to acknowledge."""
        return {
            link.name: self.history.offset - link.offset for link in self.links.values() if link.uses_psync
        }

    def append(self, data: bytes) -> None:
        self.history.append(data)
        for link in list(self.links.values()):
            self.sent_bytes += len(data)
            link.feed(data)

    def record_own_writes(self) -> None:
        """As a primary, from the time that there is or was a replica. Until then writes are not encoded."""
        self.history.start_recording(self._node.config.repl_backlog_size)
        self._node.stream.attach(TO_REPLICAS, self._take_writes)
        self._last_attached_s = monotonic()

    def ignore_own_writes(self) -> None:
        self._node.stream.detach(TO_REPLICAS)
        self.stream_db = 0

    def snapshot_position(self) -> ReplicationPosition:
        """Where a snapshot taken now stands in the stream."""
        self._node.stream.restart()
        return ReplicationPosition(self.history.replication_id, self.history.offset, self.stream_db)

    def attach(self, client: Client, replconf: ReplconfOptions, uses_psync: bool) -> ReplicaLink:
        sock = client.connection.sock
        if self._node.config.repl_disable_tcp_nodelay and sock is not None and sock.family != socket.AF_UNIX:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 0)
        link = self.links[client.id] = ReplicaLink(client, replconf, uses_psync, self._forget)
        return link

    def put_online(self, link: ReplicaLink) -> None:
        link.stage = Stage.ONLINE
        link.heard_s = monotonic()
        for hook in self.on_online:
            hook()

    def acknowledge(self, link: ReplicaLink, offset: int, fsynced_offset: int) -> None:
        if link.stage is Stage.WAITING:
            return
        link.acknowledge(min(offset, self.history.offset), min(fsynced_offset, self.history.offset))
        for hook in self.on_acknowledged:
            hook(link)

    def ask_for_acknowledgements(self, even_if_asked: bool = False) -> None:
        """Have the replicas answer now rather than within the second. The request is part of the stream."""
        self._node.stream.flush()
        if self.links and (even_if_asked or self.history.offset != self._asked_at_offset):
            self.append(_GETACK)
            self._asked_at_offset = self.history.offset

    def drop_replicas(self, online_too: bool = True) -> None:
        for link in list(self.links.values()):
            if online_too or link.stage is not Stage.ONLINE:
                link.connection.close()

    def tick(self, keeps_backlog: bool) -> None:
        config, now_s = self._node.config, monotonic()
        for link in self.online():
            if link.uses_psync and now_s - link.heard_s > config.repl_timeout:
                link.drop(f"Disconnecting timedout replica (streaming sync): {link.name}")
        if self._node.state.is_replica:
            return
        if self.links:
            self._last_attached_s = now_s
            # A failover pauses writes and waits for the offsets to meet, so the stream must stand still.
            if now_s - self._pinged_s >= config.repl_ping_replica_period and not self._node.pauses.writes:
                self._pinged_s = now_s
                self.append(_PING)
        elif not keeps_backlog and 0 < config.repl_backlog_ttl < now_s - self._last_attached_s:
            self._free_backlog()

    def _take_writes(self, data: bytes) -> None:
        self.append(data)
        self._node.stream.batch.replication_offset = self.history.offset

    def _forget(self, link: ReplicaLink) -> None:
        del self.links[link.client.id]
        log.info("Connection with replica %s lost.", link.name)
        for hook in self.on_closed:
            hook(link)

    def _resize_backlog(self) -> None:
        if self.history.backlog is not None:
            self.history.backlog.resize(self._node.config.repl_backlog_size)

    def _free_backlog(self) -> None:
        if self.history.backlog is not None:
            self.ignore_own_writes()
            self.history.stop_recording()
            log.info("Replication backlog freed after %d seconds.", self._node.config.repl_backlog_ttl)
