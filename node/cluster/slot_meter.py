"""Adds up the time and the traffic of each slot's requests. Valkey: cluster_slot_stats.c."""

from typing import Final

from node.cluster.protocol import slot_sets
from node.core.block import Block
from node.core.client import Client
from node.core.hooks import Meter, set_hook
from node.core.node import Node
from node.core.write_stream import ANY_DATABASE, TO_REPLICAS
from node.replication.feed import Feed
from slotwise_kit.cluster.slots import SLOT_COUNT
from slotwise_kit.resp.requests import packed_bytes
from slotwise_kit.server.client import SHARD
from slotwise_kit.server.command import MAY_REPLICATE, MOVES_KEYS, PUBSUB, WALKS_SLOTS, Command

_NONE: Final = -1
_SEVERAL: Final = -2


class SlotMeter(Meter):
    """A request counts once it has run and been answered, for the slot of the keys that it used.

    So a transaction counts at EXEC, a blocked command when its wait ends, and a redirection never.
    """

    def __init__(self, node: Node, feed: Feed) -> None:
        self._node = node
        self._feed = feed
        self._db = node.keyspace.databases[0]
        self.cpu_us = [0] * SLOT_COUNT
        self.bytes_in = [0] * SLOT_COUNT
        self.bytes_out = [0] * SLOT_COUNT
        self._shard_slots = 0
        # Of the running request:
        self._client: Client | None = None
        self._slot = _NONE
        self._duration_us = 0
        self._earlier_output_bytes = 0
        self._published_bytes = 0
        node.hooks.on_reset_stats.append(self._reset)
        node.config.follow(self._configure, "cluster-slot-stats-enabled")

    def follow_slots(self, shard_slots: int) -> None:
        """A slot starts from zero whenever it joins our shard."""
        if shard_slots != self._shard_slots:
            for slot in slot_sets.each(shard_slots & ~self._shard_slots):
                self.cpu_us[slot] = self.bytes_in[slot] = self.bytes_out[slot] = 0
            self._shard_slots = shard_slots

    def begin(self, client: Client) -> None:
        self._client = client
        self._slot = _NONE
        self._duration_us = self._published_bytes = 0
        self._earlier_output_bytes = client.out.size()

    def end(self, client: Client, args: list[bytes]) -> None:
        self._client = None
        if client.postponed is not None:
            return
        client.unmetered_in += client.parser.request_bytes(args)
        client.unmetered_out += max(int(client.out.size()) - self._earlier_output_bytes, 0)
        if client.block is None and (client.transaction is None or self._slot >= 0):
            self._add(client, self._slot, self._duration_us, self._published_bytes + self._replicated_bytes())

    def _after_command(self, client: Client, command: Command, args: list[bytes]) -> None:
        """Hears of the commands inside a transaction or a script first, and then of the request itself."""
        if self._node.current_client is not self._client:
            return  # A file is being replayed, or a slow script is letting others be answered.
        self._duration_us = self._node.executor.last_duration_us
        key = _first_key(command, args)
        if key is None:
            return
        slot = self._db.slot_of(key)
        is_decisive = self._slot == _NONE or self._slot == slot or client is self._client
        self._slot = slot if is_decisive and not self._db.is_hidden(key) else _SEVERAL
        if command.flags & PUBSUB and command.flags & MAY_REPLICATE:
            # `smessage` is as long as `spublish`, so the message is as long as the request.
            listeners = self._node.pubsub.listeners[SHARD].get(key, {})
            self._published_bytes += (len(listeners) - int(client.id in listeners)) * packed_bytes(args)

    def _after_wait(self, client: Client, block: Block, reply_bytes: int) -> None:
        key = None if block.command is None else _first_key(block.command, block.args)
        written = self._replicated_bytes() if self._node.current_client is client else 0
        self._add(
            client, _NONE if key is None else self._db.slot_of(key), block.duration_us, reply_bytes + written
        )

    def _add(self, client: Client, slot: int, duration_us: int, more_bytes_out: int) -> None:
        if slot >= 0:
            self.cpu_us[slot] += duration_us
            self.bytes_in[slot] += client.unmetered_in
            self.bytes_out[slot] += client.unmetered_out + more_bytes_out
        client.unmetered_in = client.unmetered_out = 0

    def _replicated_bytes(self) -> int:
        node, total = self._node, 0
        if not node.stream.unit or node.state.is_replica or not self._feed.links:
            return 0
        for database, args, targets in node.stream.unit:
            if targets & TO_REPLICAS and database != ANY_DATABASE:
                total += packed_bytes(args)
        return total * len(self._feed.links)

    def _reset(self) -> None:
        self.cpu_us = [0] * SLOT_COUNT
        self.bytes_in = [0] * SLOT_COUNT
        self.bytes_out = [0] * SLOT_COUNT

    def _configure(self) -> None:
        node = self._node
        is_on = node.config.cluster_slot_stats_enabled
        if is_on != (node.hooks.meter is not None):
            node.hooks.meter = self if is_on else None
            node.blocking.after_wait = self._after_wait if is_on else None
            set_hook(node.hooks.after_command, self._after_command, is_on)


def _first_key(command: Command, args: list[bytes]) -> bytes | None:
    """None also for a scan and for MIGRATE, which are no load of the slot's own."""
    if not command.keys or command.flags & (MOVES_KEYS | WALKS_SLOTS):
        return None
    if 0 < command.only_key < len(args):
        return args[command.only_key]
    keys = command.keys_in(args)
    return keys[0] if keys else None
