"""Routing's slow path: several keys, MOVED, ASK, an outage. Redis: `getNodeByQuery` in cluster.c."""

from time import monotonic
from typing import Final

from node.cluster.addresses import address_for, endpoint_for
from node.cluster.migration.migrator import Migrator
from node.cluster.migration.stale_copies import MAY_HAVE_STALE_COPY, StaleCopies
from node.cluster.moves.sealed_slots import IN_DOUBT, SealedSlots
from node.cluster.protocol import slot_sets
from node.cluster.protocol.context import Context
from node.cluster.protocol.topology import Member
from node.cluster.router import SlotRouter
from node.cluster.scan_cursors import AT_TARGET
from node.core.client import Client
from node.core.node import Node
from slotwise_kit.cluster.slots import SLOT_COUNT, key_slot
from slotwise_kit.resp.replies import Failure
from slotwise_kit.server.client import SHARD
from slotwise_kit.server.command import (
    ASKING,
    MOVES_KEYS,
    PUBSUB,
    RUNS_TRANSACTION,
    WALKS_SLOTS,
    WRITE,
    Command,
)
from slotwise_kit.server.refusal import Reason, Refusal

CROSS_SLOT: Final = Refusal(Reason.CROSS_SLOT, "CROSSSLOT Keys in request don't hash to the same slot")
TRY_AGAIN: Final = Refusal(Reason.KEYS_SPLIT, "TRYAGAIN Multiple keys request during rehashing of slot")
NOT_SERVED: Final = Refusal(Reason.SLOT_UNSERVED, "CLUSTERDOWN Hash slot not served")
DOWN: Final = Refusal(Reason.CLUSTER_DOWN, "CLUSTERDOWN The cluster is down")
DOWN_FOR_WRITES: Final = Refusal(
    Reason.CLUSTER_READ_ONLY, "CLUSTERDOWN The cluster is down and only accepts read commands"
)
NEW_SHARD: Final = Refusal(
    Reason.MOVE_PENDING, "TRYAGAIN The key is moving to a new shard, which has no slots yet"
)


class Redirects:
    def __init__(self, node: Node, migrator: Migrator, sealed: SealedSlots, context: Context) -> None:
        self._node = node
        self._context = context
        self._topology = context.topology
        self._db = node.keyspace.databases[0]
        self.router = SlotRouter(self._db, self.refusal)
        self._shard_slots = bytes(SLOT_COUNT)
        self._basis: tuple[object, ...] = ()
        self.stale_copies = StaleCopies()
        self._migrator = migrator
        self._sealed = sealed
        self._redis_py = _RedisPyWorkaround(context)
        node.hooks.on_close.append(self._redis_py.forget)

    def refresh(self) -> None:
        """Catch up with the topology, and send away the waiting clients that it has stranded."""
        topology, myself, ok = self._topology, self._topology.myself, self._context.cluster_ok
        self._redis_py.refresh()
        shard_primary = myself.shard_primary
        moving = (tuple(topology.migrating), tuple(topology.importing), self._sealed.slots)
        basis = (shard_primary, shard_primary.slots, ok, moving)
        if basis == self._basis:
            return
        self._basis = basis
        self.stale_copies.keep_only(myself.slots, topology.migrating)
        self._shard_slots = slot_sets.lookup_table(shard_primary.slots)
        settled = myself.slots & ~slot_sets.from_slots(topology.migrating) & ~self._sealed.slots
        self.router.stable_slots = slot_sets.lookup_table(settled if ok else 0)
        self._release_blocked_clients()
        pubsub = self._node.pubsub
        for channel in [name for name in pubsub.listeners[SHARD] if not self._shard_slots[key_slot(name)]]:
            pubsub.close_shard_channel(channel)

    def refusal(self, client: Client, command: Command, args: list[bytes]) -> Refusal | None:
        """None if the request may run here."""
        keys, flags = _keys_and_flags(client, command, args)
        if not keys:
            return None
        slot = key_slot(keys[0])
        if any(key_slot(key) != slot for key in keys[1:]):
            return CROSS_SLOT if self._owner(slot) else NOT_SERVED
        if self.router.stable_slots[slot]:
            return None
        owner = self._owner(slot)
        if owner is None:
            return NOT_SERVED
        if outage := self._outage(flags):
            return outage
        if self._topology.myself.is_replica or flags & PUBSUB:
            if flags & WALKS_SLOTS and keys[0].startswith(AT_TARGET):
                flags |= WRITE  # Only the primary sends a client on to the target.
            return self._unless_served(client, flags, slot, owner)
        if self._sealed.slots >> slot & 1 and owner is self._topology.myself:
            return self._sealed.refusal(client, command, args)
        return self._during_migration(client, command, args, flags, keys, slot, owner)

    def refusal_to_flush(self, client: Client, slot: int) -> Refusal | None:
        """Any node may drop what it has of a slot, but it must not say OK for keys that a move took."""
        topology, db = self._topology, self._db
        if self._sealed.slots >> slot & 1:
            return IN_DOUBT
        if slot in topology.migrating and self.stale_copies.may_be_in(client, slot):
            return MAY_HAVE_STALE_COPY
        # A seal outlasts our claim by a moment, if the target's claim comes before its answer.
        is_moving = db.hides_slot(slot) or topology.withheld >> slot & 1
        if not (is_moving or (topology.exported >> slot & 1 and not db.count_in_slot(slot))):
            return None
        owner = topology.owner_of(slot)
        if owner is None or owner is topology.myself:
            return NOT_SERVED
        return _redirect(Reason.MOVED, client, slot, owner)

    def _owner(self, slot: int) -> Member | None:
        return (
            self._topology.myself.shard_primary if self._shard_slots[slot] else self._topology.owner_of(slot)
        )

    def _outage(self, flags: int) -> Refusal | None:
        config = self._node.config
        if self._context.cluster_ok:
            return None
        if flags & PUBSUB:
            return None if config.cluster_allow_pubsubshard_when_down else DOWN
        if not config.cluster_allow_reads_when_down:
            return DOWN
        return DOWN_FOR_WRITES if flags & WRITE else None

    def _unless_served(self, client: Client, flags: int, slot: int, owner: Member) -> Refusal | None:
        myself = self._topology.myself
        may_use_copy = (client.reads_from_replica or flags & PUBSUB) and not flags & WRITE
        if owner is myself or (may_use_copy and owner is myself.primary):
            return None
        return _redirect(Reason.MOVED, client, slot, owner)

    def _during_migration(
        self,
        client: Client,
        command: Command,
        args: list[bytes],
        flags: int,
        keys: list[bytes],
        slot: int,
        owner: Member,
    ) -> Refusal | None:
        """A key is served by the source for as long as it is there, and by the target otherwise."""
        topology = self._topology
        target = topology.migrating.get(slot) if owner is topology.myself else None
        importing = target is None and slot in topology.importing
        if target is None and not importing:
            return self._unless_served(client, flags, slot, owner)
        if flags & MOVES_KEYS:
            return None
        if self._node.state.unconfirmed:
            # A key that is missing here may be on the true primary.
            return Refusal(Reason.UNAVAILABLE, self._node.state.unconfirmed)
        distinct = set(keys)
        settled = distinct - self._migrator.in_flight  # The others count as here until their MIGRATE ends.
        if flags & WALKS_SLOTS:
            missing = int(keys[0].startswith(AT_TARGET))
        else:
            missing = sum(not self._db.is_live(key) for key in settled)
        if target is not None:
            if missing == len(distinct):
                detour = self._redis_py.instead_of_ask(client, slot, target)
                return detour or _redirect(Reason.ASK, client, slot, target)
            return TRY_AGAIN if missing else self.stale_copies.refusal(client, command, args, slot)
        if client.asking or flags & ASKING:
            return TRY_AGAIN if missing and len(distinct) > 1 else None
        return self._unless_served(client, flags, slot, owner)

    def _release_blocked_clients(self) -> None:
        blocking = self._node.blocking
        for client in list(blocking.clients.values()):
            block = client.block
            if block is None or block.command is None or not block.keys:
                continue
            slot, flags = key_slot(block.keys[0]), block.command.flags
            owner = self._owner(slot)
            problem = NOT_SERVED if owner is None else self._outage(flags)
            if owner is not None and not problem and slot not in self._topology.importing:
                problem = self._unless_served(client, flags, slot, owner)
            if problem:
                blocking.release(client, Failure(problem.message))


class _RedisPyWorkaround:
    """Keeps redis-py working while a shard is added.

    It crashes on an ASK that names a node which is missing from its slot map. So a redis-py connection
    that is older than a shard is first sent there with MOVED, which adds the node and bounces back. While
    the node has no slot, any refresh of the map would drop it again, so the client is told to retry.
    """

    def __init__(self, context: Context) -> None:
        self._topology = context.topology
        self._shard_ids: set[str] = set()
        self._added_at_s: dict[str, float] = {}
        self._introduced: dict[int, set[str]] = {}  # By client ID.

    def refresh(self) -> None:
        if self._topology.assigned == slot_sets.ALL_SLOTS:
            shard_ids = {owner.shard_id for owner in self._topology.owners()}
            added = shard_ids - self._shard_ids if self._shard_ids else set()
            kept = {shard: at_s for shard, at_s in self._added_at_s.items() if shard in shard_ids}
            self._shard_ids, self._added_at_s = shard_ids, kept | dict.fromkeys(added, monotonic())

    def forget(self, client: Client) -> None:
        self._introduced.pop(client.id, None)

    def instead_of_ask(self, client: Client, slot: int, target: Member) -> Refusal | None:
        if not client.library_name.startswith(b"redis-py"):
            return None
        if not target.slots:
            return NEW_SHARD
        if client.created_s > self._added_at_s.get(target.shard_id, 0.0):
            return None
        known = self._introduced.setdefault(client.id, set())
        if target.id in known:
            return None
        known.add(target.id)
        return _redirect(Reason.MOVED, client, slot, target)


def _keys_and_flags(client: Client, command: Command, args: list[bytes]) -> tuple[list[bytes], int]:
    if not command.flags & RUNS_TRANSACTION:
        flags = command.flags if command.flags_for is None else command.flags_for(client.call, args)
        return command.keys_in(args), flags
    transaction = client.transaction
    if transaction is None:
        return [], 0
    keys = [key for queued, queued_args in transaction.queued for key in queued.keys_in(queued_args)]
    return keys, transaction.flags_of_any & WRITE


def _redirect(reason: Reason, client: Client, slot: int, member: Member) -> Refusal:
    address = f"{endpoint_for(client, member) or ''}:{address_for(client, member).port}"
    return Refusal(reason, f"{reason.name} {slot} {address}")
