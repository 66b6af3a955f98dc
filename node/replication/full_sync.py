"""Sending snapshots, one child for all who wait. Redis: `startBgsaveForReplication` in replication.c."""

import os
from collections.abc import Callable
from functools import partial
from time import monotonic
from typing import Final

import trio

from node.core.node import Node
from node.persistence.service import Persistence
from node.persistence.snapshot import Contents, ReplicationPosition
from node.replication.feed import Feed, random_id
from node.replication.insync.term import Term
from node.replication.replica_link import CHUNK_BYTES, ReplicaLink, Stage
from node.replication.spool import Spool
from slotwise_kit.process.log import log

KEEPALIVE_S: Final = 1.0
# repl-diskless-sync-delay lets replicas share one snapshot. With less data than this, that is not worth it.
SMALL_DATA_BYTES: Final = 1024 * 1024
DEFAULT_DELAY_S: Final = 5


class SnapshotSender:
    def __init__(
        self, node: Node, persistence: Persistence, feed: Feed, held_term: Callable[[], Term | None]
    ) -> None:
        self._node = node
        self._feed = feed
        self._held_term = held_term
        self._persistence = persistence
        self._is_running = False
        self._arrival = trio.Event()
        self._kept_alive_s = 0.0

    def serve_waiting(self) -> None:
        """Call when a replica starts to wait."""
        self._arrival.set()
        if not self._is_running:
            self._is_running = True
            self._node.spawn(self._run)

    def tick(self) -> None:
        """Send a newline each second to replicas that wait for a snapshot, so that they do not time out."""
        if self._is_running and monotonic() - self._kept_alive_s >= KEEPALIVE_S:
            self._kept_alive_s = monotonic()
            for link in self._feed.links.values():
                if link.stage is Stage.WAITING:
                    link.connection.send_bytes(b"\n")

    async def _run(self) -> None:
        while waiting := self._waiting():
            if self._persistence.children.busy:
                await self._persistence.children.wait_idle()
            elif (delay_s := self._delay_s(waiting)) > 0:
                self._arrival = trio.Event()
                with trio.move_on_after(min(delay_s, KEEPALIVE_S)):
                    await self._arrival.wait()
            else:
                await self._serve([link for link in waiting if self._wants(link) == self._wants(waiting[0])])
        self._is_running = False

    def _waiting(self) -> list[ReplicaLink]:
        return [link for link in self._feed.links.values() if link.stage is Stage.WAITING and link.is_open]

    def _wants(self, link: ReplicaLink) -> Contents:
        options, has_hidden_keys = link.replconf, self._node.keyspace.databases[0].hides_slots()
        wants_hidden_keys = has_hidden_keys and options.wants_stream and options.follows_slot_moves
        return Contents(None, options.wants_keys, options.wants_functions, hidden_keys=wants_hidden_keys)

    def _is_diskless(self, links: list[ReplicaLink]) -> bool:
        if self._wants(links[0]) != Contents():
            return True  # A filtered snapshot must not become the dump file.
        return self._node.config.repl_diskless_sync and all(link.replconf.reads_end_mark for link in links)

    def _delay_s(self, waiting: list[ReplicaLink]) -> float:
        config = self._node.config
        if not self._is_diskless(waiting) or 0 < config.repl_diskless_sync_max_replicas <= len(waiting):
            return 0
        delay_s = config.repl_diskless_sync_delay
        if delay_s <= DEFAULT_DELAY_S and self._node.keyspace.memory() < SMALL_DATA_BYTES:
            return 0
        return waiting[0].attached_s + delay_s - monotonic()

    async def _serve(self, links: list[ReplicaLink]) -> None:
        is_diskless = self._is_diskless(links)
        log.info("Starting BGSAVE for SYNC with target: %s", "replicas sockets" if is_diskless else "disk")
        position = self._feed.snapshot_position()
        for link in links:
            self._announce(link, position)
        try:
            await (self._stream(links, position) if is_diskless else self._save_and_send(links, position))
        except OSError as error:
            for link in links:
                link.drop(f"SYNC failed for replica {link.name}: {error}")

    def _announce(self, link: ReplicaLink, position: ReplicationPosition) -> None:
        if link.replconf.wants_stream:
            link.spool = Spool(self._node.config.repl_sync_spool_limit)
        if link.uses_psync:
            term = self._held_term() if link.replconf.copy_id else None
            line = f"+FULLRESYNC {position.repl_id} {position.offset}{f' {term}' if term else ''}\r\n"
            link.connection.send_bytes(line.encode())

    async def _stream(self, links: list[ReplicaLink], position: ReplicationPosition) -> None:
        """The length is not known in advance, so a random mark goes before the snapshot and after it."""
        contents = self._wants(links[0])._replace(position=position)
        reading_fd, writing_fd = os.pipe()
        async with trio.lowlevel.FdStream(reading_fd) as pipe:
            try:
                child = self._persistence.stream_snapshot(writing_fd, contents)
            finally:
                os.close(writing_fd)
            mark = random_id().encode()
            data = b"$EOF:%b\r\n" % mark
            while data and await self._send_to_all(links, data):
                data = await pipe.receive_some(CHUNK_BYTES)
            if data:
                log.warning("Diskless rdb transfer, last replica dropped, killing fork child.")
                child.kill()
        if not await child.wait():
            raise OSError("the child that wrote the snapshot failed")
        log.info("Diskless rdb transfer, done reading from pipe, %d replicas still up.", _count_open(links))
        for link in links:
            link.will_acknowledge = True  # Even after SYNC: it finds the mark only if nothing follows it.
            self._finish(link, mark)

    async def _save_and_send(self, links: list[ReplicaLink], position: ReplicationPosition) -> None:
        if not await self._persistence.saver.start(position, partial(self._open_file, links)).wait():
            raise OSError("the background save failed")

    def _open_file(self, links: list[ReplicaLink], path: str) -> None:
        for link in links:
            link.stage = Stage.RECEIVING
            try:
                self._node.spawn(partial(self._send_file, link, os.open(path, os.O_RDONLY)))
            except OSError as error:
                link.drop(f"SYNC failed for replica {link.name}: {error}")

    async def _send_file(self, link: ReplicaLink, fd: int) -> None:
        try:
            unread_bytes = os.fstat(fd).st_size
            data = b"$%d\r\n" % unread_bytes
            while unread_bytes and await self._send_to_all([link], data):
                data = await trio.to_thread.run_sync(os.read, fd, min(unread_bytes, CHUNK_BYTES))
                if not data:
                    raise OSError("premature EOF")
                unread_bytes -= len(data)
            self._finish(link, data)
        except OSError as error:
            link.drop(f"Read error sending DB to replica {link.name}: {error}")
        finally:
            os.close(fd)

    async def _send_to_all(self, links: list[ReplicaLink], data: bytes) -> bool:
        """Go at the pace of the slowest. Return whether any is left."""
        self._feed.sent_bytes += len(data) * _count_open(links)
        for link in links:
            link.stage = Stage.RECEIVING
            link.connection.send_bytes(data)
        for link in links:
            await link.drain()
        return _count_open(links) > 0

    def _finish(self, link: ReplicaLink, last_bytes: bytes) -> None:
        """In one step, so that a replica which has the whole snapshot is online."""
        if not link.is_open:
            return
        self._feed.sent_bytes += len(last_bytes)
        link.connection.send_bytes(last_bytes)
        if not link.replconf.wants_stream:
            link.connection.close_after_reply()
            return
        log.info("Synchronization with replica %s succeeded", link.name)
        self._feed.put_online(link)
        if link.will_acknowledge or len(link.spool or ()) > CHUNK_BYTES:
            self._node.spawn(link.catch_up)
        else:
            link.go_live()


def _count_open(links: list[ReplicaLink]) -> int:
    return sum(link.is_open for link in links)
