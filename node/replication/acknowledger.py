"""A replica's REPLCONF ACKs. Redis: `replicationSendAck` in replication.c."""

from time import monotonic
from typing import Final

from node.core.node import Node
from node.persistence.aof.append_only import AppendOnlyFile
from node.replication.checkpoints import Checkpoints, holds_every_write
from node.replication.feed import Feed
from node.replication.identity import Identity
from node.replication.primary_link import PrimaryLink
from slotwise_kit.process.log import log
from slotwise_kit.resp.requests import pack_command

PERIOD_S: Final = 1.0


class Acknowledger:
    """Lasts as long as one link. It reports every second, when asked, and in sync mode after every batch."""

    def __init__(
        self, node: Node, aof: AppendOnlyFile, feed: Feed, identity: Identity, link: PrimaryLink
    ) -> None:
        self._node = node
        self._history = feed.history
        self._identity = identity
        self._link = link
        self._aof = aof
        self._fsynced = Checkpoints(0)
        self._noted_offset = -1
        self._sent = (-1, 0)
        self._sent_s = 0.0
        self.is_asked = False
        self._is_halted = bool(identity.obstacle)
        if self._is_halted:
            log.warning("This replica acknowledges nothing, and is not in sync: %s.", identity.obstacle)

    def end_turn(self) -> None:
        """Runs after the AOF has the turn's writes."""
        if bool(self._identity.obstacle) != self._is_halted:
            self._link.connection.close()  # A primary reads the copy ID only once on each link.
        elif not self._is_halted:
            self._report_progress()
        elif monotonic() - self._sent_s >= PERIOD_S:
            # Keep the link alive, under a copy ID that is in no set so that the primary waits for nothing.
            self._send(0, 0, f"halted{self._identity.copy_id}")

    def _report_progress(self) -> None:
        config = self._node.config
        offset, fsynced = self._history.offset, 0
        if self._aof.enabled:
            if offset != self._noted_offset:
                self._noted_offset = offset
                self._fsynced.add(self._node.stream.offset, offset)
            if holds_every_write(self._aof):
                fsynced = self._fsynced.reach(self._aof.feed.fsynced_offset)
        is_sync = config.replication_durability == "sync"
        if is_sync and self._aof.enabled and config.appendfsync == "always":
            offset = fsynced
        is_news = fsynced > self._sent[1] or (is_sync and offset != self._sent[0])
        if is_news or self.is_asked or monotonic() - self._sent_s >= PERIOD_S:
            self._send(offset, fsynced, self._identity.copy_id if is_sync else "")

    def _send(self, offset: int, fsynced: int, copy_id: str) -> None:
        self.is_asked = False
        self._sent, self._sent_s = (offset, fsynced), monotonic()
        words: list[str | int] = ["REPLCONF", "ACK", offset, "FACK", fsynced]
        if copy_id:
            words += ["COPY", copy_id]
        self._link.connection.send_bytes(pack_command(words))
