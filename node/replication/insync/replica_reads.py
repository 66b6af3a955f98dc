"""A replica in sync mode: holds replies until the primary confirms their data. Redis has no counterpart."""

from collections.abc import Awaitable, Callable
from typing import Final

import trio

from node.core.node import Node
from node.replication.feed import Feed
from node.replication.insync.gating import Hold
from slotwise_kit.net.link import Link, ReplyError
from slotwise_kit.net.stream import LinkError

RETRY_S: Final = 0.2


class ReadGuard:
    """A replica may have a write that another member lacks, and a failover to that one would undo it.

    It asks over a second connection, at once when a reply waits and otherwise once a tick. The primary's
    answer passes the primary's own gate, so it arrives only when all that came before it is safe.
    """

    def __init__(self, node: Node, feed: Feed, connect: Callable[[], Awaitable[Link]]) -> None:
        self._node = node
        self._history = feed.history
        self._connect = connect
        self._hold = Hold(node)
        self._noted_changes = node.keyspace.dirty
        self._wanted = trio.Event()
        self._scope = trio.CancelScope()
        node.stream.mark_unrecorded_write()  # A primary that was deposed has writes that no one else has.
        node.spawn(self._run)

    def stop(self, reason: str) -> None:
        self._scope.cancel()
        self._hold.end(reason)

    def end_turn(self) -> None:
        if self._node.keyspace.dirty != self._noted_changes:
            self._noted_changes = self._node.keyspace.dirty
            self._node.stream.mark_unrecorded_write()
        hub = self._node.reactor.hub
        if self._hold.is_holding() and any(connection.reveals_data for connection in hub.unsent):
            self._wanted.set()

    def tick(self) -> None:
        if self._hold.is_holding():
            self._wanted.set()
        self._hold.abandon_overdue()

    async def _run(self) -> None:
        with self._scope:
            while True:
                try:
                    with await self._connect() as link:
                        await self._ask_whenever_wanted(link)
                except LinkError:
                    await trio.sleep(RETRY_S)

    async def _ask_whenever_wanted(self, link: Link) -> None:
        while True:
            await self._wanted.wait()
            self._wanted = trio.Event()
            position, stream_offset = self._history.position, self._node.stream.offset
            (reply,) = await link.pipeline([("REPLCONF", "confirm", position.replication_id)])
            await trio.lowlevel.checkpoint_if_cancelled()
            makes_no_promise = isinstance(reply, ReplyError) and reply.code == "ERR"  # Redis, say.
            if makes_no_promise or (isinstance(reply, int) and reply >= position.offset):
                self._hold.advance(stream_offset)
            else:
                await trio.sleep(RETRY_S)
