"""CLIENT TRACKING: tells clients when keys that they may have cached have changed."""

from typing import Final

from node.core.client import Client
from node.core.hooks import set_hook
from node.core.node import Node
from node.server.memory import MemoryUse
from node.store.table import ENTRY_BYTES, Table
from node.store.value import bytes_memory
from slotwise_kit.cluster.slots import key_slot
from slotwise_kit.resp.replies import Push
from slotwise_kit.server.command import KEEPS_CACHING, READ_ONLY, RUNS_SCRIPT, WALKS_SLOTS, Command

_CHANNEL: Final = b"__redis__:invalidate"
_MAX_FORGOTTEN_PER_STEP: Final = 1000
_MAX_SEARCHED_KEYS: Final = 20_000  # Past this, searching the table would stall the node.
_READERS_BYTES: Final = 224  # A small set.
_READER_BYTES: Final = 32


class Tracker:
    """One client's options. `switches` holds the words of CLIENT TRACKING that take no value."""

    def __init__(self, switches: set[bytes], redirect_id: int, prefixes: list[bytes]) -> None:
        self.broadcast = b"bcast" in switches
        self.opt_in = b"optin" in switches
        self.opt_out = b"optout" in switches
        self.no_loop = b"noloop" in switches
        self.redirect_id = redirect_id
        self.prefixes = prefixes
        self.caching_given = False
        """CLIENT CACHING has reversed the default for the next command."""
        self.redirect_broken = False


class Tracking:
    def __init__(self, node: Node, memory: MemoryUse) -> None:
        self._node = node
        self.trackers: dict[int, Tracker] = {}
        # Who has read each key. IDs of clients that have left stay until the key changes.
        self._readers: Table[set[int]] = Table()
        self._reader_count = 0
        self._key_bytes = 0
        self._listeners: dict[bytes, set[int]] = {}  # By prefix.
        self._prefix_lengths: set[int] = set()
        # By prefix: each key that the running command changed, with its writer's ID, or 0 for several.
        self._changes: dict[bytes, dict[bytes, int]] = {}
        node.hooks.on_reset.append(self.stop)
        node.config.watch("tracking-table-max-keys", lambda: self._shrink(self._readers.size))
        memory.count("mem_tracking_table", self._memory)
        node.add_info("clients", lambda: {"tracking_clients": len(self.trackers)})
        node.add_info("stats", self._info)

    def start(self, client: Client, tracker: Tracker) -> None:
        """Turn tracking on, or change its options. `tracker` holds all the client's prefixes."""
        self.trackers[client.id] = tracker
        for prefix in tracker.prefixes:
            self._listeners.setdefault(prefix, set()).add(client.id)
        self._set_hooks()

    def stop(self, client: Client) -> None:
        tracker = self.trackers.pop(client.id, None)
        if tracker is None:
            return
        for prefix in tracker.prefixes:
            self._listeners[prefix].discard(client.id)
            if not self._listeners[prefix]:
                del self._listeners[prefix]
        if not self.trackers:
            self._forget_all()
            self._changes = {}
        self._set_hooks()

    def _set_hooks(self) -> None:
        node, wanted = self._node, bool(self.trackers)
        self._prefix_lengths = set(map(len, self._listeners))
        node.keyspace.on_touched = self._key_changed if wanted else None
        node.keyspace.on_flushed = self._all_changed if wanted else lambda: None
        node.keyspace.on_slots_left = self._slots_left
        set_hook(node.hooks.after_command, self._after_command, wanted)
        set_hook(node.hooks.after_retry, self._after_command, wanted)
        set_hook(node.hooks.after_unit, self._after_unit, wanted)

    def _after_command(self, client: Client, command: Command, args: list[bytes]) -> None:
        caller = self._node.current_client or client  # A script reads on behalf of whoever ran it.
        tracker = self.trackers.get(caller.id)
        if tracker is None or tracker.broadcast:
            return
        is_cached = tracker.caching_given if tracker.opt_in else not tracker.caching_given
        if is_cached and command.flags & READ_ONLY and not command.flags & (RUNS_SCRIPT | WALKS_SLOTS):
            for key in command.keys_in(args):
                self._remember(key, caller.id)
        if client is caller and client.transaction is None and not command.flags & KEEPS_CACHING:
            tracker.caching_given = False

    def _after_unit(self) -> None:
        if self._changes:
            self._broadcast()
        self._shrink(_MAX_FORGOTTEN_PER_STEP)

    def _remember(self, key: bytes, client_id: int) -> None:
        readers = self._readers.get(key)
        if readers is None:
            self._readers.put(key, readers := set())
            self._key_bytes += bytes_memory(len(key))
        self._reader_count += client_id not in readers
        readers.add(client_id)

    def _key_changed(self, key: bytes, by_command: bool) -> None:
        author = self._node.current_client
        author_id = author.id if by_command and author is not None else 0
        for length in self._prefix_lengths:
            if length <= len(key) and key[:length] in self._listeners:
                authors = self._changes.setdefault(key[:length], {})
                authors[key] = author_id if authors.get(key, author_id) == author_id else 0
        self._invalidate(key, author_id)

    def _invalidate(self, key: bytes, author_id: int) -> None:
        readers = self._readers.pop(key)
        if readers is None:
            return
        self._reader_count -= len(readers)
        self._key_bytes -= bytes_memory(len(key))
        for reader_id in readers:
            tracker = self.trackers.get(reader_id)
            if tracker and not tracker.broadcast and not (tracker.no_loop and reader_id == author_id):
                self._send(reader_id, [key])

    def _broadcast(self) -> None:
        changes, self._changes = self._changes, {}
        for prefix, authors in changes.items():
            for listener_id in self._listeners.get(prefix, ()):
                no_loop = self.trackers[listener_id].no_loop
                keys = [key for key, author_id in authors.items() if not no_loop or author_id != listener_id]
                if keys:
                    self._send(listener_id, keys)

    def _all_changed(self) -> None:
        for client_id in self.trackers:
            self._send(client_id, None)
        self._forget_all()

    def _slots_left(self, slots: bytes) -> None:
        if self._readers.size > _MAX_SEARCHED_KEYS:
            self._all_changed()
            return
        for key in [key for key in self._readers.keys() if slots[key_slot(key)]]:  # noqa: SIM118
            self._invalidate(key, 0)
        for client_id, tracker in self.trackers.items():
            if tracker.broadcast:  # No one knows which keys it has.
                self._send(client_id, None)

    def _forget_all(self) -> None:
        if self._readers.size:
            self._node.keyspace.garbage.pending.append(self._readers)
        self._readers = Table()
        self._reader_count = self._key_bytes = 0

    def _shrink(self, most_keys: int) -> None:
        """Keep the table within its limit. A forgotten key's readers must drop it, changed or not."""
        limit = self._node.config.tracking_table_max_keys
        if limit and self._readers.size > limit:
            for _ in range(min(self._readers.size - limit, most_keys)):
                self._invalidate(self._readers.random_key(), 0)

    def _send(self, client_id: int, keys: list[bytes] | None) -> None:
        """None stands for all keys. A RESP2 client can be told only through a subscribed connection."""
        clients, tracker = self._node.clients, self.trackers[client_id]
        target = clients.get(tracker.redirect_id or client_id)
        if target is None:
            tracker.redirect_broken = True
            if client_id in clients and clients[client_id].out.resp3:
                clients[client_id].push(Push([b"tracking-redir-broken", tracker.redirect_id]), False)
        elif target.out.resp3:
            target.push(Push([b"invalidate", keys]), False)
        elif tracker.redirect_id and target.subscribed:
            target.push(Push([b"message", _CHANNEL, keys]), False)

    def _memory(self) -> int:
        per_key = ENTRY_BYTES + _READERS_BYTES
        return self._key_bytes + self._readers.size * per_key + self._reader_count * _READER_BYTES

    def _info(self) -> dict[str, object]:
        return {
            "tracking_total_keys": self._readers.size,
            "tracking_total_items": self._reader_count,
            "tracking_total_prefixes": len(self._listeners),
        }
