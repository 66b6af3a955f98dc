"""Keeping a node's lineage up to date and on disk, as `<dbfilename>.lineage`.

Only a node that has had a primary or a replica writes the file.
"""

import os
from collections.abc import Mapping

from node.core.node import Node
from node.persistence.service import Persistence
from node.replication.feed import Feed, random_id
from node.replication.identity_file import read_fields
from node.replication.lineage import Lineage
from slotwise_kit.net.listeners import format_address
from slotwise_kit.process import files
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
        self._saved: tuple[str, dict[str, str]] | None = None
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
        import hashlib

        self._catch_up()
        place = f"{os.uname().nodename}:{os.path.dirname(os.path.abspath(self._persistence.rdb_path))}"
        return self.lineage.describe() | {
            "history_folder": hashlib.sha256(os.fsencode(place)).hexdigest()[:16]
        }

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
        wanted = (self._path(), self.lineage.to_save())
        if wanted == self._saved or (self._saved is None and self._history.backlog is None):
            return
        import json

        self._saved = wanted
        try:
            files.replace_file(wanted[0], json.dumps(wanted[1]).encode() + b"\n", files.FILE_MODE)
        except OSError as error:
            log.warning("Could not save %s: %s", wanted[0], error)

    def _catch_up(self) -> None:
        self._written_offset = self.written_offset
        if self._history.backlog is not None and not self._node.state.is_replica:
            self.lineage.extend(self._history.replication_id)

    def restore(self) -> None:
        """Call once the data has loaded, and the history has taken up its position."""
        saved, position = self._read(), self._persistence.loaded_position
        self.lineage.restore(saved, not self._persistence.started_empty, position and position.repl_id)
        self.lineage.is_partial |= not saved and not self._persistence.started_empty
        self._dirty, self._written_offset = self._node.keyspace.dirty, self._history.offset
        self._is_restored = True
        if saved:
            self._saved = (self._path(), saved)

    def _path(self) -> str:
        return f"{self._persistence.rdb_path}.lineage"

    def _read(self) -> dict[str, str]:
        try:
            return read_fields(self._path())
        except (OSError, ValueError, AttributeError, RecursionError) as error:
            log.warning("Ignoring %s: %s", self._path(), error)
            return {}
