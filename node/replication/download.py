"""Receiving a snapshot and loading it beside the old data. Redis: `readSyncBulkPayload` in replication.c."""

import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from time import monotonic
from typing import BinaryIO, Final

import trio

from node.core.node import Node
from node.persistence.service import Persistence
from node.persistence.snapshot import Snapshot
from slotwise_kit.net.stream import LinkError, Stream
from slotwise_kit.process import files
from slotwise_kit.process.log import log
from slotwise_kit.resp.numbers import parse_int
from slotwise_kit.resp.words import to_text

MARK_BYTES: Final = 40
KEEPALIVE_S: Final = 1.0


async def next_line(stream: Stream, timeout_s: float) -> bytes:
    """Skip the empty lines with which a primary shows that it is still preparing."""
    while True:
        with trio.move_on_after(timeout_s) as deadline:
            line = await stream.receive_line()
        if deadline.cancelled_caught:
            raise _timed_out()
        if line:
            return line


class Download:
    """One full sync. Raises OSError or CorruptDataError, having changed nothing."""

    def __init__(self, node: Node, persistence: Persistence, stream: Stream) -> None:
        self._node = node
        self._stream = stream
        self._persistence = persistence
        self.total_bytes = 0  # Unknown while 0.
        self.received_bytes = 0
        self.heard_s = monotonic()

    async def run(self, is_same_history: bool, install: Callable[[Snapshot], None]) -> None:
        mode = self._node.config.repl_diskless_load
        is_diskless = mode == "swapdb" or (mode == "on-empty-db" and not self._node.keyspace.key_count())
        with _scratch_file(is_diskless, self._node.config.port or self._node.config.tls_port) as (file, path):
            await self._receive(file)
            with self._keeping_alive():
                snapshot = await self._load(file, bool(path), mode == "swapdb" and is_same_history)
            try:
                await trio.lowlevel.checkpoint_if_cancelled()  # The role may have changed at the last moment.
                install(snapshot)
            finally:
                self._persistence.node.keyspace.discard(snapshot.keyspace)
            if path:
                self._keep_as_dump(path)

    async def _receive(self, file: BinaryIO) -> None:
        header = await next_line(self._stream, self._node.config.repl_timeout)
        if header.startswith(b"$EOF:") and len(header) == len(b"$EOF:") + MARK_BYTES:
            log.info("MASTER <-> REPLICA sync: receiving streamed RDB from master")
            await self._receive_until(header[-MARK_BYTES:], file)
            return
        size = parse_int(header[1:]) if header.startswith(b"$") else None
        if size is None or size < 0:
            raise LinkError(f"MASTER aborted replication: {to_text(header[:200])}")
        log.info("MASTER <-> REPLICA sync: receiving %d bytes from master", size)
        self.total_bytes = size
        while self.received_bytes < size:
            data = await self._receive_some()
            surplus = max(self.received_bytes - size, 0)
            file.write(data[: len(data) - surplus])
            self._stream.unread(data[len(data) - surplus :])
            self.received_bytes -= surplus

    async def _receive_until(self, mark: bytes, file: BinaryIO) -> None:
        """The primary sends nothing after the mark until it is answered, so the mark ends a read."""
        tail = b""
        while tail != mark:
            data = await self._receive_some()
            file.write(data)
            tail = (tail + data[-MARK_BYTES:])[-MARK_BYTES:]
        file.seek(-MARK_BYTES, os.SEEK_END)
        file.truncate()

    async def _receive_some(self) -> bytes:
        with trio.move_on_after(self._node.config.repl_timeout):
            data = await self._stream.receive_some()
            self.received_bytes += len(data)
            self.heard_s = monotonic()
            return data
        raise _timed_out()

    async def _load(self, file: BinaryIO, is_on_disk: bool, serve_reads: bool) -> Snapshot:
        size = file.seek(0, os.SEEK_END)
        file.seek(0)
        if is_on_disk:
            await trio.to_thread.run_sync(files.sync_data, file.fileno())
        log.info("MASTER <-> REPLICA sync: Loading DB in memory")
        with self._persistence.loading(serve_reads=serve_reads):
            return await self._persistence.read_snapshot(file, size)

    @contextmanager
    def _keeping_alive(self) -> Iterator[None]:
        """A broken link does not stop the load: its data is good, and the stream can be resumed."""
        scope = trio.CancelScope()

        async def send_line_ends() -> None:
            with scope, suppress(LinkError):
                while True:
                    await trio.sleep(KEEPALIVE_S)
                    await self._stream.send_all(b"\n")

        self._node.spawn(send_line_ends)
        try:
            yield
        finally:
            scope.cancel()

    def _keep_as_dump(self, path: str) -> None:
        try:
            files.replace_durably(path, self._persistence.rdb_path)
        except OSError as error:
            log.warning("Could not keep the primary's snapshot as the dump file: %s", error)


@contextmanager
def _scratch_file(is_diskless: bool, port: int) -> Iterator[tuple[BinaryIO, str]]:
    if is_diskless:
        yield io.BytesIO(), ""
        return
    path = os.path.abspath(f"temp-sync-{port}.rdb")  # The same after a crash, so none is left behind.
    files.remove(path)
    try:
        with open(path, "x+b") as file:
            yield file, path
    finally:
        files.remove(path)


def _timed_out() -> LinkError:
    return LinkError("Timeout receiving bulk data from MASTER. If this persists, raise 'repl-timeout'")
