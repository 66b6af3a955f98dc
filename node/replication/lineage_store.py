"""Keeping a node's lineage up to date and on disk, as `<dbfilename>.lineage`.

Only a node that has had a primary or a replica writes the file.
"""

import os
from collections.abc import Mapping
from functools import lru_cache

from node.core.node import Node
from node.persistence.service import Persistence
from node.replication.feed import Feed, random_id
from node.replication.field_files import read_or_ignore, write_fields
from node.replication.lineage import Lineage
from slotwise_kit.addresses import format_address
from slotwise_kit.process.log import log


class LineageStore:
    def __init__(self, node: Node, persistence: Persistence, feed: Feed) -> None:
        self._node = node
        self._history = feed.history
        self._persistence = persistence
        self.lineage = Lineage(random_id)
        if node.config.replicaof is not None:
            self.lineage.configured_address = format_address(*node.config.replicaof)
        self._is_restored = False
        self._saved_path = ""
        self._dirty = self._written_offset = 0
        feed.on_online.append(self.save)
        node.hooks.on_tick.append(self.save)
        node.hooks.on_exit.append(self.save)

    @property
    def written_offset(self) -> int:
        """The offset, less the pings since the last write. It is sampled each tick, so it may be high."""
        if self._node.keyspace.dirty != self._dirty:
            self._dirty, self._written_offset = self._node.keyspace.dirty, self._history.offset
        return self._written_offset

    def describe(self) -> dict[str, object]:
        self._catch_up()
        return self.lineage.describe() | {"history_folder": _folder_digest(self._persistence.rdb_path)}

    def synced_with(self, address: tuple[str, int], primary: Mapping[str, str], is_copy: bool) -> None:
        self.lineage.inherit(format_address(*address), primary, self._history.replication_id)
        if is_copy:
            self._dirty, self._written_offset = self._node.keyspace.dirty, self._history.offset
        self.save()

    def save(self) -> None:
        """Write the file if it is out of date, but not before the AOF has the data that it speaks of."""
        self._catch_up()
        aof = self._persistence.aof
        if not self._is_restored or (aof.enabled and aof.needs_base):
            return
        if not self._saved_path and self._history.backlog is None:
            return
        path = self._path()
        if self.lineage.has_changed or path != self._saved_path:
            self.lineage.has_changed, self._saved_path = False, path
            try:
                write_fields(path, self.lineage.to_save())
            except OSError as error:
                log.warning("Could not save %s: %s", path, error)

    def _catch_up(self) -> None:
        self._written_offset = self.written_offset
        if self._history.backlog is not None and not self._node.state.is_replica:
            self.lineage.extend(self._history.replication_id)

    def restore(self) -> None:
        """Call once the data has loaded, and the history has taken up its position."""
        saved, position = read_or_ignore(self._path()), self._persistence.loaded_position
        self.lineage.restore(saved, not self._persistence.started_empty, position and position.repl_id)
        self.lineage.is_partial |= not saved and not self._persistence.started_empty
        self._dirty, self._written_offset = self._node.keyspace.dirty, self._history.offset
        self._is_restored = True
        if saved:
            self._saved_path, self.lineage.has_changed = self._path(), saved != self.lineage.to_save()

    def _path(self) -> str:
        return f"{self._persistence.rdb_path}.lineage"


@lru_cache(maxsize=1)
def _folder_digest(dump_path: str) -> str:
    """Tells this installation from another without showing its host or path."""
    import hashlib

    place = f"{os.uname().nodename}:{os.path.dirname(os.path.abspath(dump_path))}"
    return hashlib.sha256(os.fsencode(place)).hexdigest()[:16]
