"""Carries a primary's open slots to its replicas, in the replication stream and in snapshots.

All replicas share one stream, so the notices travel as the argument of REPLCONF GETACK, which Redis ignores.
Redis has no counterpart.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Final

from node.cluster.protocol.context import Context
from node.cluster.protocol.messages import FROM_SLOTWISE, MIRRORS_SLOTS
from node.cluster.protocol.open_slots import (
    CLOSE_ALL,
    Notice,
    NoticeTracker,
    apply_notice,
    format_notices,
    listing,
    parse_notices,
)
from node.cluster.protocol.operations import Operations
from node.cluster.protocol.topology import Member
from node.core.node import Node
from node.core.write_stream import ANY_DATABASE, TO_REPLICAS, Batch
from node.persistence.service import Persistence
from node.persistence.snapshot import Contents
from node.replication.feed import Feed
from slotwise_kit.resp.words import to_text

_PREFIX: Final = b"slots:"
_SNAPSHOT_FIELD: Final = b"slotwise-open-slots"


class SlotMirror:
    def __init__(
        self,
        node: Node,
        persistence: Persistence,
        feed: Feed,
        context: Context,
        operating: Callable[[], AbstractContextManager[Operations]],
    ) -> None:
        self._node = node
        self._feed = feed
        self._context = context
        self._topology = context.topology
        self._operating = operating
        self._tracker = NoticeTracker(context.topology)
        self._revision = -1
        self.note_new_owner = self._tracker.note_new_owner
        self.last_news = Batch()  # A replica that has acknowledged this knows of every open slot.
        context.set_mflag(MIRRORS_SLOTS, True)
        feed.on_online.append(lambda: self._tell(listing(self._topology)))
        feed.on_notice.append(self._hear_stream)
        persistence.writer.notes[_SNAPSHOT_FIELD] = self._for_snapshot
        persistence.note_readers[_SNAPSHOT_FIELD] = self.hear

    def review(self) -> None:
        """Catch up with the topology."""
        topology, primary = self._topology, self._topology.myself.primary
        if primary is not None and (topology.migrating or topology.importing):
            is_silent = not primary.mflags & MIRRORS_SLOTS and not self._needs_setslot(primary)
            if is_silent and primary.pong_at_ms and self._context.data.is_in_sync():
                topology.close_slots()  # It would never say that they have closed.
        if self._revision != topology.revision:
            self._revision = topology.revision
            if news := self._tracker.news():
                self.last_news = self._node.stream.batch
                self._tell(news)

    def hear(self, text: bytes) -> None:
        """Take notices from our primary."""
        if self._topology.myself.is_replica:
            with self._operating() as operations:
                for notice in parse_notices(to_text(text)):
                    apply_notice(operations, notice)

    def _tell(self, notices: list[Notice]) -> None:
        stream, myself = self._node.stream, self._topology.myself
        if not myself.is_primary:
            return
        stream.add(
            ANY_DATABASE, [b"REPLCONF", b"GETACK", _PREFIX + format_notices(notices).encode()], TO_REPLICAS
        )
        if any(map(self._needs_setslot, self._topology.replicas_of(myself))) or self._has_unknown_replica():
            for notice in notices:
                stream.add(
                    ANY_DATABASE, [b"CLUSTER", b"SETSLOT", *map(str.encode, notice.words)], TO_REPLICAS
                )
        if self._node.current_client is None:
            stream.end_unit()

    def _needs_setslot(self, member: Member) -> bool:
        """Release 0.1.0 sends and reads the notices in sync mode only, as commands that Redis refuses."""
        may_be_old = (
            not member.heard_at_ms or member.mflags & (FROM_SLOTWISE | MIRRORS_SLOTS) == FROM_SLOTWISE
        )
        return self._context.settings.sync_durability and may_be_old

    def _has_unknown_replica(self) -> bool:
        """A replica in sync mode may attach before the bus has told us of it."""
        replicas = self._topology.replicas_of(self._topology.myself)
        current = sum(replica.mflags & MIRRORS_SLOTS != 0 for replica in replicas)
        links = self._feed.links.values()
        return (
            self._context.settings.sync_durability
            and sum(bool(link.replconf.copy_id) for link in links) > current
        )

    def _for_snapshot(self, _: Contents) -> bytes:
        notices = listing(self._topology)
        return b"" if notices == [CLOSE_ALL] else format_notices(notices).encode()

    def _hear_stream(self, argument: bytes) -> None:
        if argument.startswith(_PREFIX):
            self.hear(argument.removeprefix(_PREFIX))
