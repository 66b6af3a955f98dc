"""WAIT and WAITAOF. Redis: `waitCommand` and `processClientsWaitingReplicas` in replication.c."""

from collections.abc import Callable
from typing import NamedTuple

from node.core.block import Block
from node.core.client import Client
from node.core.node import Node
from node.persistence.aof.append_only import AppendOnlyFile
from node.replication.checkpoints import holds_every_write
from node.replication.feed import Feed
from slotwise_kit.resp.replies import Failure, Reply

NEEDS_AOF = "ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled."


class _Wait(NamedTuple):
    client: Client
    progress: Callable[[], Reply]
    is_over: Callable[[], bool]


class Waits:
    def __init__(self, node: Node, aof: AppendOnlyFile, feed: Feed) -> None:
        self._node = node
        self._feed = feed
        self._aof = aof
        self._waiting: dict[int, _Wait] = {}
        self._has_newcomers = False
        feed.on_acknowledged.append(lambda _: self.review())
        self._aof.feed.on_fsync.append(self.review)

    def for_replicas(self, client: Client, wanted: int, timeout_ms: int) -> Reply:
        offset = self._last_offset(client)

        def count() -> int:
            return sum(link.has_acknowledged and link.offset >= offset for link in self._feed.online())

        return self._begin(_Wait(client, count, lambda: count() >= wanted), timeout_ms)

    def for_fsyncs(self, client: Client, local: int, replicas: int, timeout_ms: int) -> Reply:
        offset, local_offset = self._last_offset(client), client.last_write.offset

        def counts() -> tuple[int, int]:
            is_synced_here = holds_every_write(self._aof) and self._aof.feed.fsynced_offset >= local_offset
            # A replica without an AOF reports no offset, or 0.
            return int(is_synced_here), sum(
                link.fsynced_offset >= max(offset, 1) for link in self._feed.online()
            )

        def progress() -> Reply:
            return Failure(NEEDS_AOF) if local and not self._aof.enabled else list(counts())

        def is_over() -> bool:
            here, there = counts()
            return (here >= local and there >= replicas) or (local > 0 and not self._aof.enabled)

        if local and self._node.config.appendfsync == "everysec" and not is_over():
            self._aof.feed.request_sync()
        return self._begin(_Wait(client, progress, is_over), timeout_ms)

    def review(self) -> None:
        for wait in list(self._waiting.values()):
            if wait.is_over():
                self._node.blocking.release(wait.client, wait.progress())

    def end_turn(self) -> None:
        if self._has_newcomers and not self._node.pauses.writes:
            self._has_newcomers = False
            self._feed.ask_for_acknowledgements()

    def _last_offset(self, client: Client) -> int:
        self._node.stream.flush()
        # A write made before this node last copied another may have had a higher offset.
        return min(client.last_write.replication_offset, self._feed.history.offset)

    def _begin(self, wait: _Wait, timeout_ms: int) -> Reply:
        client = wait.client
        if wait.is_over() or not client.call.can_block:
            return wait.progress()
        self._waiting[client.id] = wait
        self._has_newcomers = True
        return Block(timeout_ms=timeout_ms, on_timeout=wait.progress, on_end=lambda: self._end(client))

    def _end(self, client: Client) -> None:
        del self._waiting[client.id]
