"""Keeps keys and replication in step with the topology. Redis: `verifyClusterConfigWithData` in cluster.c."""

from typing import Final

from node.cluster.moves.ledger import Ledger
from node.cluster.protocol import slot_sets
from node.cluster.protocol.topology import Member, Topology
from node.core.node import Node
from node.persistence.service import Persistence
from node.replication.manager import Replication
from node.store import events
from slotwise_kit.cluster.slots import SLOT_COUNT
from slotwise_kit.process.log import log

_DROPS_PER_STEP: Final = 10_000
# The protocol looks once a tick, and must not miss a sync that finished just before the primary died.
_JUST_LOST_MS: Final = 1000


class LocalData:
    """Implements the protocol's DataSet."""

    def __init__(
        self, node: Node, persistence: Persistence, replication: Replication, topology: Topology
    ) -> None:
        self._node = node
        self._topology = topology
        self._persistence = persistence
        self._replication = replication
        self._db = node.keyspace.databases[0]
        self._is_loaded = False
        self._came_from_log = False
        self._followed: tuple[Member, str, int] | None = None
        self.lost_slots = 0  # Slots whose keys have yet to be dropped.

    def offset(self) -> int:
        return self._replication.offset

    def is_loading(self) -> bool:
        return not self._is_loaded or self._node.state.loading

    def is_in_sync(self) -> bool:
        if self._followed is None or self._followed[0] is not self._topology.myself.primary:
            return False
        down_ms = self._replication.link_down_ms()
        return self._replication.has_synced and down_ms is not None and down_ms < _JUST_LOST_MS

    def has_diverged(self) -> bool:
        return bool(self._replication.identity.divergence)

    def is_empty(self) -> bool:
        return self._db.key_count() == 0

    def came_from_log(self) -> bool:
        return self._came_from_log

    def loaded(self, ledger: Ledger) -> int:
        """Reconcile the keys that start-up loaded with the slots that nodes.conf gives us.

        Returns the slots whose keys are out of date, since an atomic move has taken them elsewhere.
        """
        topology = self._topology
        self._is_loaded = True
        has_offset = self._persistence.loaded_position is not None
        self._came_from_log = self._node.config.appendonly and not has_offset and not self.is_empty()
        topology.holds_data &= not self.is_empty()
        if topology.myself.is_primary:
            self._replication.identity.accept_divergence()  # Its promotion may have failed to save that.
        if topology.myself.is_replica or self.is_empty():
            return 0
        used = slot_sets.from_slots(slot for slot in range(SLOT_COUNT) if self._db.count_in_slot(slot))
        stray = used & ~topology.myself.slots & ~slot_sets.from_slots(topology.importing) & ~self.lost_slots
        given_away = stray & topology.exported & ~ledger.busy
        stray &= ~topology.exported & ~ledger.busy
        if unowned := stray & ~topology.assigned:
            log.info(
                "I have keys for %d unassigned slots. Taking responsibility for them.", unowned.bit_count()
            )
            topology.assign(unowned, topology.myself)
        for owner in topology.owners():
            if owner is not topology.myself and (slots := stray & owner.slots):
                log.warning(
                    "I have keys for %d slots of %s. Marking them as importing: run cluster-admin fix.",
                    slots.bit_count(),
                    owner.label,
                )
                topology.importing.update(dict.fromkeys(slot_sets.each(slots), owner))
        topology.touch()
        return given_away

    def follow_role(self) -> None:
        """Make replication do what the topology says."""
        myself = self._topology.myself
        if myself.primary is not None:
            self.lost_slots = 0
            self._follow(myself.primary)
        elif myself.is_primary and self._followed is not None:
            self._followed = None
            self._replication.promote()

    def leave_shard(self) -> None:
        """After CLUSTER RESET: drop a replica's keys, and let no one resume from our history."""
        self._db.flush(lazily=True)
        self._replication.forget_history()

    def _follow(self, primary: Member) -> None:
        wanted = (primary, primary.address.ip, primary.address.port)
        # Without an address, the old one serves: replication checks who answers there.
        if wanted != self._followed and primary.address.ip:
            has_new_primary = self._followed is not None and self._followed[0] is not primary
            changes_shard = not self._topology.holds_data
            self._followed = wanted
            self._replication.follow(
                wanted[1], wanted[2], explicit=has_new_primary or changes_shard, node_id=primary.id
            )

    def drop_lost_keys(self, ledger: Ledger) -> None:
        """Take a step in removing the keys of slots that others have won. A move sees to its own."""
        topology, db = self._topology, self._db
        if not (self.lost_slots and topology.myself.is_primary and self._is_loaded):
            return
        # A command that happened to be running would be taken for the cause, and be replicated.
        if self._node.pauses.writes or self._node.current_client is not None:
            return
        self.lost_slots &= ~topology.myself.slots & ~slot_sets.from_slots(topology.importing)
        budget = _DROPS_PER_STEP
        for slot in slot_sets.each(self.lost_slots & ~ledger.busy):
            for key in db.keys_in_slot(slot, budget):
                budget -= 1
                if db.lookup_raw(key) is not None:  # A client woken by an earlier drop may have expired it.
                    db.drop(key, events.GENERIC, b"del")
                    self._node.keyspace.dirty += 1
                    self._node.executor.end_unit()
            if db.count_in_slot(slot):
                return
        self.lost_slots &= ledger.sealed
