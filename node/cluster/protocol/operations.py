"""An operator's changes, each checked before it changes anything. Redis: `clusterCommand` in cluster.c."""

from node.cluster.protocol import names
from node.cluster.protocol.context import Context
from node.cluster.protocol.election import Election
from node.cluster.protocol.gossip import Gossip
from node.cluster.protocol.handover import Handover
from node.cluster.protocol.messages import FAIL, HANDSHAKE, MAX_COUNTER, Address
from node.cluster.protocol.ownership import Ownership
from node.cluster.protocol.topology import FIRST_TERM, Member
from slotwise_kit.addresses import MAX_PORT


class RefusedError(Exception):
    """An operation cannot be done. The text is Redis's, where Redis refuses it too."""


class Operations:
    def __init__(
        self, context: Context, gossip: Gossip, ownership: Ownership, handover: Handover, election: Election
    ) -> None:
        self._context = context
        self._topology = context.topology
        self._myself = context.myself
        self._gossip = gossip
        self._ownership = ownership
        self._handover = handover
        self._election = election

    def member(self, node_id: str, complaint: str = "Unknown node") -> Member:
        if node_id not in self._topology.members:
            raise RefusedError(f"{complaint} {node_id}")
        return self._topology.members[node_id]

    # Membership

    def meet(self, address: Address) -> None:
        host, port, bus_port = address.ip, address.port, address.bus_port
        if not (names.is_host(host) and 0 < port <= MAX_PORT and 0 < bus_port <= MAX_PORT):
            raise RefusedError(f"Invalid node address specified: {host}:{port}")
        self._gossip.meet(address)

    def forget(self, node_id: str) -> None:
        if node_id not in self._topology.members and self._gossip.is_banned(node_id):
            # Word of it came by gossip before the operator got to us.
            return
        member = self.member(node_id)
        if member is self._myself:
            raise RefusedError("I tried hard but I can't forget myself...")
        if member is self._myself.primary:
            raise RefusedError("Can't forget my master!")
        self._gossip.forget(node_id)
        self._context.effects.must_save = True

    def replicate(self, node_id: str) -> None:
        primary = self.member(node_id)
        if primary is self._myself:
            raise RefusedError("Can't replicate myself")
        if primary.is_replica:
            raise RefusedError("I can only replicate a master, not a replica.")
        if primary.flags & HANDSHAKE:
            raise RefusedError(f"Unknown node {node_id}")
        if self._myself.is_primary and (self._myself.slots or not self._context.data.is_empty()):
            raise RefusedError("To set a master the node must be empty and without assigned slots.")
        self._ownership.follow(primary)
        self._gossip.announce()

    def reset(self, hard: bool) -> None:
        """Leave the cluster. The caller empties a replica."""
        topology, myself = self._topology, self._myself
        if myself.is_primary and not self._context.data.is_empty():
            raise RefusedError("CLUSTER RESET can't be called with master nodes containing keys")
        self._handover.cancel()
        self._gossip.forget_everyone()
        topology.make_primary(myself)
        topology.unassign(myself.slots)
        topology.holds_data = topology.has_seen_import = myself.had_replicas = False
        myself.shard_id, myself.term = names.random_id(self._context.rng), FIRST_TERM
        if hard:
            topology.current_epoch = topology.last_vote_epoch = myself.config_epoch = 0
            myself.id = names.random_id(self._context.rng)
            topology.members = {myself.id: myself}
        self._context.effects.must_save = True

    # Epochs

    def set_config_epoch(self, epoch: int) -> None:
        if not 0 <= epoch <= MAX_COUNTER // 2:
            raise RefusedError(f"Invalid config epoch specified: {epoch}")
        if len(self._topology.members) > 1:
            raise RefusedError(
                "The user can assign a config epoch only when the node does not know any other node."
            )
        if self._myself.config_epoch:
            raise RefusedError("Node config epoch is already non-zero")
        self._myself.config_epoch = epoch
        self._topology.observe_epoch(epoch)
        self._topology.touch()

    def bump_epoch(self) -> bool:
        """Take a new config epoch unless ours is the greatest. Returns whether it changed."""
        epoch = self._myself.config_epoch
        tied = any(peer.is_primary and peer.config_epoch >= epoch for peer in self._topology.peers())
        if epoch and epoch == self._topology.current_epoch and not tied:
            return False
        self._topology.bump_config_epoch()
        return True

    # Slots

    def add_slots(self, slots: int) -> None:
        if self._myself.is_replica:
            raise RefusedError("Slots can be assigned only to masters.")
        self._topology.assign(slots, self._myself)
        for slot in [slot for slot in self._topology.importing if slots >> slot & 1]:
            del self._topology.importing[slot]

    def delete_slots(self, slots: int) -> None:
        self._topology.unassign(slots)
        self._context.effects.must_save = True

    def start_migrating(self, slot: int, target_id: str) -> None:
        if self._topology.owner_of(slot) is not self._myself:
            raise RefusedError(f"I'm not the owner of hash slot {slot}")
        self._topology.migrating[slot] = self._primary(target_id, "I don't know about node")
        self._open_slots_changed()

    def start_importing(self, slot: int, source_id: str) -> None:
        if self._topology.owner_of(slot) is self._myself:
            raise RefusedError(f"I'm already the owner of hash slot {slot}")
        self._topology.importing[slot] = self._primary(source_id, "I don't know about node")
        self._topology.exported &= ~(1 << slot)
        self._open_slots_changed()

    def close_slot(self, slot: int) -> None:
        self._topology.migrating.pop(slot, None)
        self._topology.importing.pop(slot, None)
        self._open_slots_changed()

    def close_all_slots(self) -> None:
        self._topology.close_slots()
        self._open_slots_changed()

    def mirror_open_slot(self, slot: int, partner_id: str, migrating: bool) -> None:
        """As a replica, note a migration of our primary's, to go on with it if we are promoted."""
        if partner := self._named_by_primary(partner_id):
            (self._topology.migrating if migrating else self._topology.importing)[slot] = partner
            self._topology.exported &= ~(1 << slot)
            self._open_slots_changed()

    def mirror_new_owner(self, slot: int, owner_id: str) -> None:
        """As a replica, follow our primary's SETSLOT NODE, in case it dies before its gossip reaches us."""
        source = self._topology.importing.get(slot)
        self.close_slot(slot)
        if (owner := self._named_by_primary(owner_id)) and owner.is_primary:
            self._topology.assign(1 << slot, owner)
            if owner.shard_id != self._myself.shard_id:
                self._ownership.stop_defending(1 << slot)
            elif source is not None:
                self._ownership.finish_import(1 << slot, source.shard_id)

    def _named_by_primary(self, node_id: str) -> Member | None:
        """Who heads that node's shard in our view, which may be ahead of our primary's or behind it."""
        member = self._topology.members.get(node_id) or self._gossip.expect(node_id)
        return member and (self._topology.successor_of(member) or member)

    def give_slot(self, slot: int, owner_id: str, holds_keys: bool) -> None:
        topology, myself = self._topology, self._myself
        owner = self._primary(owner_id, "Unknown node")
        giving_away = topology.owner_of(slot) is myself and owner is not myself
        if giving_away and holds_keys:
            raise RefusedError(
                f"Can't assign hashslot {slot} to a different node "
                "while I still hold keys for this hash slot."
            )
        if not holds_keys and topology.migrating.pop(slot, None) is not None:
            self._open_slots_changed()
        topology.assign(1 << slot, owner)
        if giving_away:
            self._ownership.stop_defending(1 << slot)
            self.follow_if_empty(owner.id)
        if owner is myself and (source := topology.importing.pop(slot, None)) is not None:
            self._ownership.finish_import(1 << slot, source.shard_id)
            self.bump_epoch()
            self._gossip.announce()

    def follow_if_empty(self, owner_id: str) -> None:
        """After giving slots to that node."""
        owner = self._topology.members.get(owner_id)
        if (
            owner
            and owner.is_primary
            and not self._myself.slots
            and self._context.settings.allow_replica_migration
            and (owner.shard_id == self._myself.shard_id or not self._topology.has_replaced_primary())
        ):
            self._context.notice(f"Lost my last slot. Reconfiguring myself as a replica of {owner.label}")
            self._ownership.follow(owner)

    # The ends of atomic moves. A replica does as its primary has done, and neither can be refused.

    def take_slots(self, slots: int, source_shard_id: str, source_epoch: int) -> None:
        topology, head = self._topology, self._myself.shard_primary
        if not head.is_primary:
            return
        are_new = slots & ~head.slots != 0
        topology.observe_epoch(min(source_epoch, MAX_COUNTER))
        topology.assign(slots, head)
        self._ownership.finish_import(slots, source_shard_id)
        if head is self._myself:
            if not self.bump_epoch() and are_new:
                topology.bump_config_epoch()  # So that our own older heartbeats count for nothing.
            self._gossip.announce()

    def offer_slots(self, slots: int, target_shard_id: str) -> None:
        """If they came from that shard, its claim to them is no longer a stale one to be outbid."""
        if self._topology.imported.get(target_shard_id, 0) & slots:
            self._ownership.stop_defending(slots, target_shard_id)
            self._context.effects.must_save = True

    def give_slots(self, slots: int, owner_id: str) -> None:
        """If the new owner is not known, the slots are no one's until gossip names it."""
        topology = self._topology
        ours = slots & self._myself.shard_primary.slots
        member = topology.members.get(owner_id)
        owner = member and (topology.successor_of(member) or member)
        if owner and owner.is_primary and owner.shard_id != self._myself.shard_id:
            topology.assign(ours, owner)
        else:
            topology.unassign(ours)
        topology.exported |= slots
        self._ownership.stop_defending(slots)

    def _primary(self, node_id: str, complaint: str) -> Member:
        member = self.member(node_id, complaint)
        if not member.is_primary:
            raise RefusedError("Target node is not a master")
        return member

    def _open_slots_changed(self) -> None:
        self._topology.touch()
        self._context.effects.must_save = True

    # Failover

    def fail_over(self, forced: bool) -> None:
        primary = self._primary_to_replace()
        if self._context.data.has_diverged():  # FORCE too, since that is how sentinels promote.
            raise RefusedError(
                "This replica has diverged from its master, and needs a full sync. "
                "CLUSTER FAILOVER TAKEOVER promotes it without the writes that it missed."
            )
        if not forced and (primary.flags & FAIL or not primary.is_linked):
            raise RefusedError("Master is down or failed, please use CLUSTER FAILOVER FORCE")
        self._election.note_sync()
        if forced and not self._context.has_shard_data():
            raise RefusedError(
                "This replica has not finished a sync with its master. "
                "CLUSTER FAILOVER TAKEOVER promotes it without the shard's data."
            )
        self._context.notice(f"{'Forced' if forced else 'Manual'} failover user request accepted.")
        self._handover.begin(primary, forced)
        self._election.advance()

    def take_over(self) -> None:
        self._primary_to_replace()
        self._context.notice("Taking over the primary (user request).")
        self._ownership.promote(self._topology.next_epoch())

    def _primary_to_replace(self) -> Member:
        if self._myself.is_primary:
            raise RefusedError("You should send CLUSTER FAILOVER to a replica")
        if self._myself.primary is None:
            raise RefusedError("I'm a replica but my master is unknown to me")
        return self._myself.primary
