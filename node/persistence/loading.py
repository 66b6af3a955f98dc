"""Runs a load in slices, so that clients are answered meanwhile, and tracks how far it has got."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic, time
from typing import Final

import trio

from node.core.node import Node
from node.persistence.rdb.load import KeyspaceLoader
from node.persistence.rdb.reader import Reader
from node.persistence.snapshot import paced
from node.store.keyspace import Keyspace
from slotwise_kit.resp.numbers import parse_int

SLICE_S: Final = 0.005

Steps = Iterator[None]


async def run_in_slices(steps: Steps) -> None:
    give_way_at_s = monotonic() + SLICE_S
    for _ in steps:
        if monotonic() >= give_way_at_s:
            await trio.lowlevel.checkpoint()
            give_way_at_s = monotonic() + SLICE_S


def run_at_once(steps: Steps) -> None:
    for _ in steps:
        pass


class Loading:
    def __init__(self, node: Node) -> None:
        self._node = node
        self.verifies_checksums = True
        # Given the auxiliary fields of any RDB that has become the node's data.
        self.on_loaded: Callable[[dict[bytes, bytes]], None] = lambda fields: None
        self.keys_loaded = 0
        self.keys_expired = 0
        self.loaded_bytes = 0
        self._total_bytes = 0
        self._stored_memory_bytes = 0
        self._start_time, self._started_s = int(time()), monotonic()

    @contextmanager
    def announced(self, serve_reads: bool = False) -> Iterator[None]:
        """Have clients told LOADING, unless the old data may be served meanwhile."""
        state = self._node.state
        state.loading, state.async_loading = True, serve_reads
        try:
            yield
        finally:
            state.loading = state.async_loading = False

    def begin(self, total_bytes: int) -> None:
        self._start_time, self._started_s = int(time()), monotonic()
        self._total_bytes = total_bytes
        self.loaded_bytes = self.keys_loaded = self.keys_expired = self._stored_memory_bytes = 0

    def loader(self, reader: Reader, target: Keyspace) -> KeyspaceLoader:
        node = self._node
        node.refresh_clock()
        target.now_ms = node.keyspace.now_ms
        target.usage = node.keyspace.usage
        return KeyspaceLoader(reader, target, self.verifies_checksums and node.config.rdbchecksum)

    def steps_of(self, loader: KeyspaceLoader) -> Steps:
        """Raises CorruptDataError or OSError."""
        delay = self._node.config.key_load_delay
        if delay:
            loader.keys_per_step = 1
        pause = paced(None, delay)
        bytes_before, keys_before = self.loaded_bytes, self.keys_loaded
        for _ in loader.steps():
            pause(keys_before + loader.key_count - self.keys_loaded)
            self._note_progress(loader, bytes_before, keys_before)
            yield
        self._note_progress(loader, bytes_before, keys_before)
        self.keys_loaded -= loader.empty_key_count
        if loader.keyspace is self._node.keyspace:
            self.on_loaded(loader.aux)

    def info(self) -> dict[str, object]:
        elapsed_s = monotonic() - self._started_s
        remaining_bytes = self._total_bytes - self.loaded_bytes
        return {
            "loading_start_time": self._start_time,
            "loading_total_bytes": self._total_bytes,
            "loading_rdb_used_mem": self._stored_memory_bytes,
            "loading_loaded_bytes": self.loaded_bytes,
            "loading_loaded_perc": f"{100 * self.loaded_bytes / max(self._total_bytes, 1):.2f}",
            "loading_eta_seconds": int(elapsed_s * remaining_bytes / max(self.loaded_bytes, 1)),
        }

    def _note_progress(self, loader: KeyspaceLoader, bytes_before: int, keys_before: int) -> None:
        self.loaded_bytes = bytes_before + loader.reader.offset
        self.keys_loaded = keys_before + loader.key_count
        if not self._stored_memory_bytes:
            self._stored_memory_bytes = parse_int(loader.aux.get(b"used-mem", b"")) or 0
