"""A node's whole state as an RDB: its keys, its functions, and its place in a replication stream."""

import time
from collections.abc import Callable
from typing import Final, NamedTuple

from node.core.node import Node
from node.persistence.rdb.save import write_rdb
from node.persistence.rdb.writer import Writer
from node.scripting.libraries import Libraries
from node.store.keyspace import Keyspace
from slotwise_kit.resp.numbers import parse_int
from slotwise_kit.version import REDIS_VERSION, VERSION

_REPL_ID_CHARS: Final = 40


class ReplicationPosition(NamedTuple):
    repl_id: str
    offset: int
    stream_db: int  # The database that the stream has selected there.


class Snapshot(NamedTuple):
    """What has been read from an RDB, and is not yet part of the node."""

    keyspace: Keyspace
    functions: list[bytes]
    position: ReplicationPosition | None
    aux: dict[bytes, bytes]


class Contents(NamedTuple):
    """What to put in an RDB."""

    position: ReplicationPosition | None = None
    keys: bool = True
    functions: bool = True
    aof_base: bool = False
    hidden_keys: bool = False  # Those of slots that are moving, for a reader who goes on with the stream.


class SnapshotWriter:
    def __init__(self, node: Node, libraries: Libraries) -> None:
        self._node = node
        self.libraries = libraries
        # State that other parts keep beside the keys, as auxiliary fields. An empty note is left out.
        self.notes: dict[bytes, Callable[[Contents], bytes]] = {}
        # The same for an AOF's base that is made of commands, and so has no fields.
        self.opening_commands: Callable[[], list[list[bytes]]] = list

    def write(
        self, contents: Contents, write: Callable[[bytes], object], on_keys: Callable[[int], None] | None
    ) -> None:
        node, config = self._node, self._node.config
        notes = {name: note for name, make in self.notes.items() if (note := make(contents))}
        write_rdb(
            Writer(write, config.rdbcompression, config.rdbchecksum),
            _aux_fields(node, contents) | notes,
            self.libraries.sources() if contents.functions else [],
            node.keyspace if contents.keys else None,
            paced(on_keys, config.rdb_key_save_delay),
            contents.hidden_keys,
        )


def paced(on_keys: Callable[[int], None] | None, delay: int) -> Callable[[int], None]:
    """Slow a save or load for tests, by `delay` microseconds a key or, if negative, by 1/-delay."""
    pause_s = (delay if delay >= 0 else 1 / -delay) / 1e6

    def after_keys(count: int) -> None:
        for done in [1] * count if pause_s else [count]:
            if pause_s:
                time.sleep(pause_s)
            if on_keys is not None:
                on_keys(done)

    return after_keys


def position_in(aux: dict[bytes, bytes]) -> ReplicationPosition | None:
    repl_id = aux.get(b"repl-id", b"")
    offset = parse_int(aux.get(b"repl-offset", b""))
    stream_db = parse_int(aux.get(b"repl-stream-db", b""))
    if len(repl_id) != _REPL_ID_CHARS or not repl_id.isalnum() or offset is None or stream_db is None:
        return None
    return ReplicationPosition(repl_id.decode(), offset, max(stream_db, 0))


def _aux_fields(node: Node, contents: Contents) -> dict[bytes, bytes]:
    fields: dict[str, object] = {
        "redis-ver": REDIS_VERSION,
        "slotwise-ver": VERSION,
        "redis-bits": 64,
        "ctime": int(time.time()),
        "used-mem": node.keyspace.memory(),
        "aof-base": int(contents.aof_base),
    }
    if contents.position is not None:
        fields["repl-stream-db"] = max(contents.position.stream_db, 0)
        fields["repl-id"] = contents.position.repl_id
        fields["repl-offset"] = contents.position.offset
    return {name.encode(): str(value).encode() for name, value in fields.items()}
