"""The part of a node that keeps its data on disk, as the other parts see it."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from typing import BinaryIO, Final

import trio

from node.core.node import Node
from node.persistence.aof.append_only import AppendOnlyFile
from node.persistence.children import Child, Children
from node.persistence.errors import CorruptDataError, describe
from node.persistence.functions import replace_functions
from node.persistence.loading import Loading, run_in_slices
from node.persistence.rdb.reader import Reader
from node.persistence.saver import Saver
from node.persistence.snapshot import Contents, ReplicationPosition, Snapshot, SnapshotWriter, position_in
from node.scripting.libraries import Libraries
from node.server.latency import LatencyMonitor
from node.server.memory import MemoryUse
from slotwise_kit.config.syntax import ConfigError
from slotwise_kit.process.files import write_all
from slotwise_kit.process.log import log

_SNAPSHOTS_FAIL: Final = (
    "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to disk. "
    "Commands that may modify the data set are disabled, because this instance is configured to report "
    "errors during writes if RDB snapshotting fails (stop-writes-on-bgsave-error option). "
    "Please check the Redis logs for details about the RDB error."
)


class Persistence:
    def __init__(self, node: Node, libraries: Libraries, memory: MemoryUse, latency: LatencyMonitor) -> None:
        self.node = node
        self.libraries = libraries
        self.writer = SnapshotWriter(node, libraries)
        self.children = Children(node)
        self.saver = Saver(node, self.children, self.writer, self._update_refusal)
        self.aof = AppendOnlyFile(node, self.children, self.writer, self._update_refusal)
        self.progress = Loading(node)
        # Each gets the auxiliary field of its name when a snapshot is adopted.
        self.note_readers: dict[bytes, Callable[[bytes], None]] = {}
        # Replication sets this.
        self.current_position: Callable[[], ReplicationPosition | None] = lambda: None

        # What start-up found. Valid from the time that the `after_load` callbacks run.
        self.started_empty = True
        self.loaded_position: ReplicationPosition | None = None
        self.after_load: list[Callable[[], None]] = []
        self.loaded = trio.Event()

        memory.count("mem_aof_buffer", self._unwritten_bytes, causes_eviction=False)
        self.children.on_fork.append(lambda _, pause_us: latency.record("fork", pause_us / 1e6))
        node.hooks.on_tick.append(self._tick)
        node.hooks.on_flush_all.append(self._flushed)
        node.hooks.on_exit.append(self.children.kill)
        node.hooks.on_reset_stats.append(self._reset_statistics)
        node.config.follow(self._update_refusal, "save", "stop-writes-on-bgsave-error")
        node.config.watch("appendonly", self._switch_aof)
        node.config.watch("dir", self._check_folder)
        node.config.watch("aof-disable-auto-gc", self._drop_history)

    @property
    def rdb_path(self) -> str:
        return self.saver.path

    @property
    def is_saving(self) -> bool:
        """Whether a child is writing a snapshot, for the disk or for a replica."""
        return self.children.busy and self.aof.attempts.child is None

    def stream_snapshot(self, fd: int, contents: Contents) -> Child:
        """Have a child write an RDB to a blocking descriptor. None may be running. Raises OSError."""
        return self.children.start(
            lambda reporter: self.writer.write(
                contents, lambda data: write_all(fd, data), reporter.keys_done
            ),
            lambda child: None,
            kept_fd=fd,
        )

    def loading(self, serve_reads: bool = False) -> AbstractContextManager[None]:
        return self.progress.announced(serve_reads)

    async def read_snapshot(self, file: BinaryIO, size_bytes: int) -> Snapshot:
        """Load an RDB beside the live data, expired keys included. Raises CorruptDataError or OSError.

        The caller must `Keyspace.discard` its keyspace, which after `adopt` does nothing.
        """
        self.progress.begin(size_bytes)
        loader = self.progress.loader(Reader(file.read, size_bytes), self.node.keyspace.blank())
        try:
            await run_in_slices(self.progress.steps_of(loader))
        except BaseException:
            self.node.keyspace.discard(loader.keyspace)
            raise
        return Snapshot(loader.keyspace, loader.functions, position_in(loader.aux), loader.aux)

    def adopt(self, snapshot: Snapshot) -> None:
        """Replace all data. Raises CorruptDataError, changing nothing, if a function does not load."""
        replace_functions(self.libraries, snapshot.functions)
        self.aof.start_over()
        self.children.kill()
        keyspace = self.node.keyspace
        keyspace.dirty += keyspace.key_count() + snapshot.keyspace.key_count()
        keyspace.adopt(snapshot.keyspace)
        for name, read in self.note_readers.items():
            if name in snapshot.aux:
                read(snapshot.aux[name])
        self.progress.on_loaded(snapshot.aux)

    def in_transaction(self) -> bool:
        """Whether a snapshot taken now would hold half of a transaction."""
        client = self.node.current_client
        return client is not None and client.transaction is not None

    def prepare_shutdown(self, save: bool | None = None) -> bool:
        """Put the data on disk, and return whether that worked. If `save` is None, save points decide."""
        if not self.loaded.is_set():
            return True  # Saving a half-loaded data set would overwrite the whole one.
        stored = self.aof.finish()
        self.children.kill()
        if save or (save is None and self.node.config.save):
            log.info("Saving the final RDB snapshot before exiting.")
            try:
                self.saver.save(self.current_position())
            except OSError:
                log.warning("Error trying to save the DB, can't exit.")
                return False
        return stored

    def _unwritten_bytes(self) -> int:
        appender = self.aof.feed.appender
        return 0 if appender is None else len(appender.unwritten)

    def _tick(self) -> None:
        self.aof.tick()
        if self.children.busy or self.node.state.loading:
            return
        with suppress(OSError):  # It has been logged, and will be tried again.
            if self.aof.is_rewrite_due():
                self.aof.start_rewrite()
            elif self.saver.is_due():
                self.saver.start(self.current_position())

    def _flushed(self) -> None:
        """After FLUSHALL, a restart must not bring the keys back."""
        if self.node.state.loading:
            return
        self.saver.cancel()
        if self.node.config.save:
            with suppress(OSError):
                self.saver.save(None)  # The stream has yet to carry the FLUSHALL, so no position fits.

    def _update_refusal(self) -> None:
        config = self.node.config
        if self.saver.attempts.failures_in_a_row and config.save and config.stop_writes_on_bgsave_error:
            self.node.state.disk_error = _SNAPSHOTS_FAIL
        elif self.aof.error:
            self.node.state.disk_error = f"MISCONF Errors writing to the AOF file: {self.aof.error}"
        else:
            self.node.state.disk_error = ""

    def _switch_aof(self) -> None:
        if self.node.config.appendonly == self.aof.enabled:
            return
        if self.aof.enabled:
            self.aof.disable()
            return
        try:
            self.aof.enable()
            if not self.children.busy and not self.in_transaction():
                self.aof.start_rewrite()
        except (OSError, CorruptDataError) as error:
            log.warning("Could not turn on the AOF: %s", describe(error))
            self.aof.disable()
            raise ConfigError("Unable to turn on AOF. Check server logs.") from None

    def _check_folder(self) -> None:
        if self.aof.enabled and os.path.dirname(self.aof.folder.path) != self.node.config.dir:
            raise ConfigError("the AOF would be left behind: set appendonly to no first")

    def _drop_history(self) -> None:
        if self.aof.enabled and not self.node.config.aof_disable_auto_gc:
            self.aof.folder.drop_history()

    def _reset_statistics(self) -> None:
        self.saver.attempts.count = self.aof.attempts.count = self.aof.feed.delayed_syncs = 0
        self.children.fork_count = self.children.latest_fork_us = 0
