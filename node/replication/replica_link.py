"""A primary's connection to one replica. Redis: a `client` with `replstate`, in server.h."""

from collections.abc import Callable
from enum import Enum
from time import monotonic
from typing import Final

import trio

from node.core.client import Client
from node.replication.insync.term import Term
from node.replication.spool import Spool
from slotwise_kit.addresses import format_address
from slotwise_kit.net.connection import Session
from slotwise_kit.process.log import log

CHUNK_BYTES: Final = 1024 * 1024


class Stage(Enum):
    """The values are INFO's."""

    WAITING = "wait_bgsave"
    RECEIVING = "send_bulk"
    ONLINE = "online"


class ReplconfOptions:
    """What a client has said with REPLCONF before it asks for a sync."""

    host: str = ""
    port: int = 0
    reads_end_mark: bool = False
    follows_new_ids: bool = False
    follows_slot_moves: bool = False
    wants_stream: bool = True
    wants_keys: bool = True
    wants_functions: bool = True
    copy_id: str = ""  # Given only by a replica in `replication-durability sync`.
    term: Term | None = None


class ReplicaLink(Session):
    """Stands between a connection and its client, to learn when output drains and when the peer leaves."""

    def __init__(
        self,
        client: Client,
        replconf: ReplconfOptions,
        uses_psync: bool,
        on_close: Callable[["ReplicaLink"], None],
    ) -> None:
        self.client = client
        self.connection = client.connection
        self.replconf = replconf
        self.uses_psync = uses_psync  # A client of SYNC never acknowledges.
        self.host = replconf.host or client.peer[0]
        self.name = format_address(self.host, replconf.port)
        self.stage = Stage.WAITING
        self.attached_s = self.heard_s = monotonic()
        self.will_acknowledge = uses_psync
        self.has_acknowledged = False
        self.offset = 0
        self.fsynced_offset = 0
        self.spool: Spool | None = None  # Takes the stream from the snapshot until it has caught up.
        self.overflowed = False
        self._on_close = on_close
        self._over_soft_limit_since_s = 0.0
        self._progress = trio.Event()
        client.is_replica = client.muted = True
        self.connection.ungated = True
        self.connection.session = self

    @property
    def is_open(self) -> bool:
        return not self.connection.closing

    @property
    def is_following(self) -> bool:
        """For a link that is online: whether it has loaded its snapshot, and says how far it has got."""
        return self.uses_psync and (self.has_acknowledged or self.spool is None)

    @property
    def lag_s(self) -> int:
        return int(monotonic() - self.heard_s)

    def feed(self, data: bytes) -> None:
        """Pass on a part of the replication stream."""
        if self.spool is not None:
            self._spool(self.spool, data)
        elif self.stage is Stage.ONLINE:
            self.connection.send_bytes(data)

    def acknowledge(self, offset: int, fsynced_offset: int) -> None:
        self.heard_s = monotonic()
        self.offset = max(self.offset, offset)
        self.fsynced_offset = max(self.fsynced_offset, fsynced_offset)
        if not self.has_acknowledged:
            self.has_acknowledged = True
            self._progress.set()

    async def drain(self) -> None:
        """Wait until the kernel has taken all output. A replica that takes none is dropped."""
        self.client.host.reactor.flush()
        await trio.lowlevel.checkpoint()
        while self.is_open and (pending := self.connection.pending_bytes):
            self._progress = trio.Event()
            with trio.move_on_after(self.client.config.repl_timeout):
                await self._progress.wait()
                continue
            if self.connection.pending_bytes >= pending:
                self.drop(f"Disconnecting timedout replica (full sync): {self.name}")

    async def catch_up(self) -> None:
        """Once the replica has loaded its snapshot, send the writes made since, and then go live."""
        while self.is_open and self.will_acknowledge and not self.has_acknowledged:
            self._progress = trio.Event()
            await self._progress.wait()
        try:
            while self.is_open and self.spool is not None and len(self.spool) > CHUNK_BYTES:
                self.connection.send_bytes(self.spool.take(CHUNK_BYTES))
                await self.drain()
            self.go_live()
        except OSError as error:
            self.drop(f"Could not read back the writes kept for replica {self.name}: {error}")

    def go_live(self) -> None:
        """Send the last of the spool, and from now on each write as it comes."""
        while self.spool:
            self.connection.send_bytes(self.spool.take(CHUNK_BYTES))
        self._close_spool()

    def drop(self, reason: str) -> None:
        if self.connection.is_open:
            log.warning("%s", reason)
            self.connection.close()

    def receive(self, data: bytes) -> None:
        self.heard_s = monotonic()  # While it loads, a replica sends bare line ends.
        self.client.receive(data)

    def resume(self) -> None:
        self.client.resume()

    def output_grew(self) -> None:
        if self.spool is None and self.stage is Stage.ONLINE and self._is_over_output_limit():
            self.client.host.stats.output_buffer_disconnections += 1
            self.drop(
                f"Replica {self.name} closed for overcoming of output buffer limits: it cannot keep up. "
                "Raise 'client-output-buffer-limit replica' to ride out longer bursts."
            )

    def output_drained(self) -> None:
        self._over_soft_limit_since_s = 0.0
        if self.spool is not None or self.stage is not Stage.ONLINE:
            self._progress.set()

    def closed(self) -> None:
        self._close_spool()
        self._progress.set()
        self.client.closed()
        self._on_close(self)

    def _spool(self, spool: Spool, data: bytes) -> None:
        try:
            spool.append(data)
        except OSError as error:
            self.overflowed = True
            self.drop(
                f"Gave up the full sync of replica {self.name}: {error}. "
                "Raise 'repl-sync-spool-limit', or free space in 'dir'."
            )

    def _close_spool(self) -> None:
        if self.spool is not None:
            self.spool.close()
            self.spool = None

    def _is_over_output_limit(self) -> bool:
        config = self.client.config
        limit, size = config.client_output_buffer_limit.replica, self.connection.pending_bytes
        # A partial resync may queue the whole backlog at once, so a smaller limit could never be met.
        if limit.hard_bytes and size >= max(limit.hard_bytes, 2 * config.repl_backlog_size):
            return True
        if not 0 < limit.soft_bytes <= size:
            self._over_soft_limit_since_s = 0.0
            return False
        self._over_soft_limit_since_s = self._over_soft_limit_since_s or monotonic()
        return monotonic() - self._over_soft_limit_since_s > limit.soft_seconds
