"""Carries the write stream into the AOF, and syncs it as `appendfsync` says."""

from collections.abc import Callable
from time import monotonic
from typing import Final

from node.core.node import Node
from node.core.timers import run_each
from node.core.write_stream import TO_AOF
from node.persistence.aof.appender import Appender
from node.persistence.children import Children
from slotwise_kit.process.log import log

SYNC_INTERVAL_S: Final = 1.0
# A replica cannot refuse its primary's writes. Past this backlog, a rewrite is the cheaper way to catch up.
MAX_UNWRITTEN_BYTES: Final = 64 * 1024 * 1024


class Feed:
    """Each turn of the reactor makes one write, and under `always` one sync, before any reply leaves.

    That is the group commit: all clients served in a turn share its sync.
    """

    def __init__(self, node: Node, children: Children, on_trouble: Callable[[], None]) -> None:
        self._node = node
        self._children = children
        self._on_trouble = on_trouble  # Also called when the trouble is over.
        self.appender: Appender | None = None
        self.counts = False  # Whether the manifest lists the file, so that syncing it makes writes safe.
        self.fsynced_offset = 0  # How much of the write stream would survive a power cut.
        self.on_fsync: list[Callable[[], None]] = []
        self.error = ""
        self.syncing = False
        self.delayed_syncs = 0
        self._sync_wanted = False
        self._next_sync_s = 0.0
        node.reactor.before_replies.append(self._end_turn)

    def open(self, fd: int, counts: bool) -> None:
        """Send all later writes to this file, in place of any other."""
        self.close()
        self._node.stream.attach(TO_AOF, self._append)
        self.appender = Appender(fd, self._node.stream.offset)
        self.counts = counts

    def close(self) -> None:
        if self.appender is not None:
            self._node.stream.detach(TO_AOF)
            self.appender.close()
            self.appender = None
            self.counts = False
            self.error = ""

    def sync_now(self) -> bool:
        """Put every write so far on the disk, and return whether that worked."""
        appender = self.appender
        if appender is None:
            return False
        self._node.stream.flush()
        appender.retry()
        appender.reached(self._node.stream.offset)
        appender.sync()
        self._take_stock(appender)
        return not self.error

    def request_sync(self) -> None:
        """Sync in the background as soon as the writes so far are in the file."""
        if self.appender is not None:
            self._sync_wanted = True
            self._node.reactor.hub.wake()

    def tick(self) -> None:
        appender = self.appender
        if appender is None or monotonic() < self._next_sync_s:
            return
        if appender.unwritten:
            self._next_sync_s = monotonic() + SYNC_INTERVAL_S
            self.sync_now()
        elif appender.has_unsynced and self._node.config.appendfsync != "no" and not self._spares_disk():
            self._next_sync_s = monotonic() + SYNC_INTERVAL_S
            self.delayed_syncs += self.syncing
            self.request_sync()

    def _append(self, data: bytes) -> None:
        assert self.appender is not None
        self.appender.append(data, self._node.config.aof_timestamp_enabled)

    def _end_turn(self) -> None:
        appender = self.appender
        if appender is None:
            return
        appender.reached(self._node.stream.offset)
        if not appender.has_unsynced:
            self._sync_wanted = False
        elif self._node.config.appendfsync == "always" and not self._spares_disk():
            appender.sync()
        elif self._sync_wanted and not self.syncing:
            self._sync_wanted = False
            self.syncing = True
            self._node.spawn(self._sync_in_background)
        self._take_stock(appender)

    async def _sync_in_background(self) -> None:
        if self.appender is not None:
            await self.appender.sync_in_thread()
        self.syncing = False
        self._node.reactor.hub.wake()  # So that `_end_turn` sees the result.

    def _spares_disk(self) -> bool:
        return self._children.busy and self._node.config.no_appendfsync_on_rewrite

    def _take_stock(self, appender: Appender) -> None:
        if self.error and len(appender.unwritten) > MAX_UNWRITTEN_BYTES and self._node.state.is_replica:
            appender.broken = self.error
        error = appender.broken or appender.write_error
        if error != self.error:
            self._change_error(error)
        if self.counts and appender.synced_offset > self.fsynced_offset:
            self.fsynced_offset = appender.synced_offset
            run_each(self.on_fsync)

    def _change_error(self, error: str) -> None:
        if not error:
            log.warning("The AOF can be written again.")
        elif not self.error:
            log.warning("Error writing to the AOF file: %s. Writes are refused until it is over.", error)
            if self._node.config.appendfsync == "always":
                self._withdraw_replies()
        self.error = error
        self._on_trouble()

    def _withdraw_replies(self) -> None:
        """This turn's writes were applied but are not on the disk, so neither OK nor an error is true.

        Their clients are disconnected instead. Holding the replies at the gate would stop reads as well,
        for as long as the disk is full.
        """
        for client in list(self._node.clients.values()):
            if client.connection.reveals_data and not (client.is_primary or client.is_replica):
                client.connection.close()
