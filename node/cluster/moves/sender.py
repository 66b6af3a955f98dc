"""The source's connection to the target: the snapshot, then the writes made since, and its messages."""

import math
import os
from collections import deque
from collections.abc import Callable
from functools import partial
from time import monotonic
from typing import Final

import trio

from node.cluster.moves import move as words
from node.cluster.moves import wire
from node.cluster.moves.copying import PIECE_BYTES, write_slots
from node.cluster.moves.exports import LOST_TARGET
from node.cluster.moves.move import Move
from node.cluster.protocol import slot_sets
from node.cluster.protocol.topology import Member
from node.core.node import Node
from node.core.write_stream import NO_SLOT, Write
from node.persistence.children import Child, Children
from node.persistence.forked import Reporter
from node.persistence.snapshot import paced
from node.scripting.libraries import Libraries
from node.store.keyspace import Database
from slotwise_kit.net.link import Link, ReplyError, Word
from slotwise_kit.net.stream import LinkError
from slotwise_kit.process.files import write_all
from slotwise_kit.process.log import describe, log
from slotwise_kit.resp.replies import ReplyBuffer
from slotwise_kit.resp.words import to_text

# Up to this much is encoded on the spot, which stalls the node for less time than a fork of a large one.
_MAX_UNFORKED_BYTES: Final = 512 * 1024
_CHILD_NICENESS: Final = 5  # Where cores are few, clients come first.
_PIECES_PER_S: Final = 10  # At least, under a rate limit.


class _GiveUpError(Exception):
    """The text is the move's message."""


class Sender:
    """Implements `Outlet`."""

    def __init__(
        self,
        node: Node,
        libraries: Libraries,
        move: Move,
        member: Member,
        on_message: Callable[[list[str]], None],
        on_lost: Callable[[str], None],
        on_progress: Callable[[], None],
    ) -> None:
        self._node = node
        self._libraries = libraries
        self._move = move
        self._address, self._node_id = member.address, member.id
        self._on_message = on_message
        self._on_lost = on_lost
        self._on_progress = on_progress
        self._scope = trio.CancelScope()
        self._news = trio.Event()
        self._child: Child | None = None
        self._pipe: trio.lowlevel.FdStream | None = None
        self._snapshot: deque[bytes] = deque()  # What has been encoded of it, and not yet sent.
        self._queue: deque[bytes | list[Word]] = deque()  # Writes and messages, which follow the snapshot.
        self._queued_bytes = 0
        self._writes = ReplyBuffer()  # The newest, not yet in the queue.
        self._sent_libraries: set[bytes] = set()
        self._sent_bytes = self._acknowledged_bytes = 0
        self._next_piece_s = 0.0
        node.spawn(self._run)

    def send(self, *message: str) -> None:
        self._queue_writes()
        if message[0] in (words.SYNC, words.FINISH):
            unsent = [source for source in self._libraries.sources() if source not in self._sent_libraries]
            self._queue += [[wire.LIBRARY, source] for source in unsent]
            self._sent_libraries.update(unsent)
        self._queue.append(list(message))
        self._news.set()

    def close(self) -> None:
        self._scope.cancel()
        self.stop_copying()
        self._queue.clear()
        self._writes.clear()
        self._queued_bytes = 0
        if self._child is not None:
            self._child.kill()

    def start_copying(self) -> None:
        db, slots = self._node.keyspace.databases[0], list(slot_sets.each(self._move.slots))
        delay = self._node.config.rdb_key_save_delay
        self._move.total_keys = sum(map(db.count_in_slot, slots))
        self._node.stream.subscribe(self._take_writes, frozenset(slots))
        self._news.set()
        if not delay and sum(map(db.memory_in_slot, slots)) <= _MAX_UNFORKED_BYTES:
            write_slots(db, slots, self._snapshot.append, lambda count: None)
            return
        try:
            reading_fd, writing_fd = os.pipe()
            self._pipe = trio.lowlevel.FdStream(reading_fd)
            try:
                # Beside the node's one child for saving, so that a slow move holds up no replica's sync.
                self._child = Children(self._node).start(
                    partial(_write_in_child, db, slots, writing_fd, delay),
                    lambda child: None,
                    kept_fd=writing_fd,
                )
            finally:
                os.close(writing_fd)
        except OSError as error:
            self._give_up(f"Failed to start the snapshot: {describe(error)}")

    def has_sent_snapshot(self) -> bool:
        return self._pipe is None and not self._snapshot and not self._scope.cancel_called

    def backlog_bytes(self) -> int:
        """What fits in the window is as good as sent."""
        return max(0, self.buffered_bytes() + self._sent_bytes - self._acknowledged_bytes - wire.WINDOW_BYTES)

    def stop_copying(self) -> None:
        self._node.stream.unsubscribe(self._take_writes)

    def buffered_bytes(self) -> int:
        return self._queued_bytes + int(self._writes.size())

    def _take_writes(self, writes: list[Write]) -> None:
        """A flush names no key, and ends the move by another way."""
        for write in writes:
            if write.slot != NO_SLOT:
                self._writes.add_request(write.args)
        if self._writes.size() >= PIECE_BYTES:
            self._queue_writes()
        if 0 < self._node.config.client_output_buffer_limit.replica.hard_bytes < self.buffered_bytes():
            self._give_up(f"{LOST_TARGET}: the writes that wait exceed a replica's output buffer limit")
        self._news.set()

    def _queue_writes(self) -> None:
        self._queued_bytes += self._writes.size()
        self._queue += filter(None, self._writes.take_pieces())

    def _give_up(self, reason: str) -> None:
        if not self._scope.cancel_called:
            self.close()
            self._on_lost(reason)

    async def _run(self) -> None:
        try:
            with self._scope, await self._connect() as link:
                await self._log_in(link)
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._listen, link)
                    nursery.start_soon(self._speak, link)
        except* _GiveUpError as errors:
            self._give_up(str(errors.exceptions[0]))
        except* OSError as errors:
            self._give_up(f"{LOST_TARGET}: {errors.exceptions[0]}")
        except* Exception:
            log.exception("Internal error in the slot move %s.", self._move.name)
            self._give_up("Internal error; see the server's log")
        finally:
            if self._pipe is not None:
                self._pipe.close()

    async def _connect(self) -> Link:
        """The state machine bounds the wait."""
        config, address = self._node.config, self._address
        try:
            return await Link.connect(
                address.ip,
                address.port,
                tls=self._node.tls.outbound(config.tls_cluster),
                source=config.bind_source_addr or None,
            )
        except LinkError as error:
            raise _GiveUpError(
                f"Unable to connect to target node: {str(error).rpartition(': ')[2]}"
            ) from None

    async def _log_in(self, link: Link) -> None:
        config = self._node.config
        try:
            await link.authenticate(config.masteruser, config.masterauth)
        except ReplyError as error:
            if not str(error).startswith("ERR AUTH <password> called without"):
                raise _GiveUpError(f"Failed to AUTH to target node: {error}") from None
        await link.send([*wire.COMMAND, wire.FOR, self._node_id, self._move.shard_id])

    async def _listen(self, link: Link) -> None:
        while True:
            reply = await link.receive()
            if not (isinstance(reply, list) and reply and all(isinstance(word, bytes) for word in reply)):
                raise _GiveUpError(f"The target refused the move: {str(reply)[:200]}")
            message = [to_text(word) for word in reply]
            if message[0] == wire.ACK:
                self._move.copied_bytes = self._acknowledged_bytes = int(message[1])
                self._news.set()
            if not self._scope.cancel_called:
                self._on_message(message)

    async def _speak(self, link: Link) -> None:
        ping_at_s = monotonic() + wire.PING_INTERVAL_S
        while True:
            message: list[Word] | None = None
            with trio.move_on_after(max(ping_at_s - monotonic(), 0)):
                message = await self._next_message()
            if message is None:
                message, ping_at_s = [wire.PING], monotonic() + wire.PING_INTERVAL_S
            await link.send([*wire.COMMAND, *message])

    async def _next_message(self) -> list[Word]:
        """Nothing is lost if it is cancelled."""
        while True:
            self._news = trio.Event()
            has_room = self._sent_bytes - self._acknowledged_bytes < wire.WINDOW_BYTES
            if self._pipe is None and not self._snapshot:
                if not self._queue:
                    self._queue_writes()
                if self._queue and (has_room or isinstance(self._queue[0], list)):
                    return self._take_queued()
            elif self._snapshot and has_room:
                await trio.sleep(max(self._next_piece_s - monotonic(), 0))
                return self._take_snapshot_piece()
            elif self._pipe is not None and not self._snapshot:
                await self._read_snapshot(self._pipe)
                continue
            await self._news.wait()

    async def _read_snapshot(self, pipe: trio.lowlevel.FdStream) -> None:
        assert self._child is not None
        if data := await pipe.receive_some(PIECE_BYTES):
            self._snapshot.append(data)
            self._move.copied_keys = self._child.keys_done
            self._move.copy_on_write_bytes = self._child.copied_bytes
            return
        if not await self._child.wait():
            raise _GiveUpError(f"The child that wrote the snapshot failed: {self._child.failure}")
        pipe.close()
        self._pipe = None
        self._note_if_copied()

    def _take_snapshot_piece(self) -> list[Word]:
        rate = self._move.max_bytes_per_s or math.inf
        data, size = self._snapshot.popleft(), math.ceil(min(PIECE_BYTES, rate / _PIECES_PER_S))
        if len(data) > size:
            self._snapshot.appendleft(data[size:])
        self._next_piece_s = (
            max(self._next_piece_s, monotonic() - 1 / _PIECES_PER_S) + min(len(data), size) / rate
        )
        self._note_if_copied()
        return self._as_data(data[:size])

    def _note_if_copied(self) -> None:
        if self.has_sent_snapshot():
            self._move.copied_keys = self._move.total_keys
            self._on_progress()

    def _take_queued(self) -> list[Word]:
        item = self._queue.popleft()
        if isinstance(item, list):
            return item
        if len(item) > wire.WINDOW_BYTES:
            starts = reversed(range(0, len(item), PIECE_BYTES))
            self._queue.extendleft(item[start : start + PIECE_BYTES] for start in starts)
            return self._take_queued()
        self._queued_bytes -= len(item)
        return self._as_data(item)

    def _as_data(self, data: bytes) -> list[Word]:
        self._sent_bytes += len(data)
        return [wire.DATA, data]


def _write_in_child(db: Database, slots: list[int], fd: int, delay: int, reporter: Reporter) -> None:
    os.nice(_CHILD_NICENESS)
    write_slots(db, slots, partial(write_all, fd), paced(reporter.keys_done, delay))
