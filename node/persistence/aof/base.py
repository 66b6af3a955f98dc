"""Writes the file that an AOF starts from."""

from collections.abc import Callable, Iterator
from time import time
from typing import Final

from node.core.node import Node
from node.persistence.rdb.writer import Writer
from node.persistence.snapshot import Contents, SnapshotWriter, paced
from node.persistence.value_types.record import Words
from node.persistence.value_types.registry import type_of
from node.store.keyspace import NEVER, Keyspace
from slotwise_kit.process.files import SyncingFile
from slotwise_kit.resp.requests import pack_command

_AS_BASE: Final = Contents(aof_base=True, hidden_keys=True)


def write_base(node: Node, snapshots: SnapshotWriter, fd: int, on_keys: Callable[[int], None] | None) -> None:
    """Write and sync the node's data, in the form that `aof-use-rdb-preamble` chooses. Raises OSError."""
    config = node.config
    file = SyncingFile(fd, config.aof_rewrite_incremental_fsync)
    if config.aof_use_rdb_preamble:
        snapshots.write(_AS_BASE, file.write, on_keys)
    else:
        writer = Writer(file.write, compress=False, checksum=False)
        if config.aof_timestamp_enabled:
            writer.raw(b"#TS:%d\r\n" % time())
        for command in snapshots.opening_commands():
            writer.raw(pack_command(command))
        after_keys = paced(on_keys, config.rdb_key_save_delay)
        for words in _rebuilding_commands(node.keyspace, snapshots.libraries.sources(), after_keys):
            writer.raw(pack_command(words))
        writer.flush()
    file.finish()


def _rebuilding_commands(
    keyspace: Keyspace, functions: list[bytes], on_keys: Callable[[int], None]
) -> Iterator[Words]:
    """The data as commands, for `aof-use-rdb-preamble no`."""
    for source in functions:
        yield ["FUNCTION", "LOAD", source]
    for db in keyspace.databases:
        if db.key_count() or db.hides_slots():
            yield ["SELECT", db.index]
        for key, value in db.items(hidden_too=True):
            yield from type_of(value).as_commands(key, value)
            if db.deadline(key) != NEVER:
                yield ["PEXPIREAT", key, db.deadline(key)]
            on_keys(1)
