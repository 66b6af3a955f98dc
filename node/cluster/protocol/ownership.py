"""Who owns which slots and who follows whom, as claims come in.

The claim with the greater config epoch wins. One exception is ours: between two primaries of the same shard,
the later promotion wins. Epochs can be raised without a vote, so an old primary that has not yet heard of its
successor could otherwise take its slots back, and with them every write since. And a shard has one primary: a
replaced one wins no slot from anyone, and keeps none that its successor missed. Redis:
`clusterUpdateSlotsConfigWith` and `clusterHandleConfigEpochCollision` in cluster.c.
"""

from typing import Final

from node.cluster.protocol import slot_sets
from node.cluster.protocol.context import Context
from node.cluster.protocol.gossip import Gossip
from node.cluster.protocol.messages import FROM_SLOTWISE, STEPPING_ASIDE, Claim, Kind, Message
from node.cluster.protocol.topology import FIRST_TERM, Member

# How long a released slot must stay unclaimed before we take it. Another owner would have claimed it by then.
ADOPTION_DELAY_MS: Final = 1000


class Ownership:
    def __init__(self, context: Context, gossip: Gossip) -> None:
        self._context = context
        self._topology = context.topology
        self._gossip = gossip
        self._unreleased = context.topology.unreleased
        self._has_unsaved_import = False
        # Slots that the primary whom we replaced may have taken at the last moment.
        was_promoted = context.myself.is_primary and context.myself.term > FIRST_TERM
        self._adoptable = slot_sets.from_slots(context.topology.importing) if was_promoted else 0
        self._ownerless = (0, 0)  # Those of them that no one claims, and since when.
        self._predecessors: dict[Member, Member] = {}  # Whom each promoted node had followed, in our view.

    # Our own role

    def follow(self, primary: Member) -> None:
        """Become a replica of the member."""
        context, topology, myself = self._context, self._topology, self._context.myself
        if myself.primary is primary:
            return
        same_shard = primary.shard_id == myself.shard_id
        topology.holds_data = same_shard and context.has_shard_data() and not context.mflags & STEPPING_ASIDE
        self._adoptable = 0
        if not same_shard:  # Otherwise they belong to our data, which may yet be promoted.
            topology.close_slots()
            self.stop_defending(slot_sets.ALL_SLOTS)
            topology.exported, topology.has_seen_import = 0, False
        topology.make_replica(myself, primary)
        self._gossip.has_news = True

    def promote(self, config_epoch: int) -> None:
        """Take the place of our primary."""
        topology, myself = self._topology, self._context.myself
        replaced = myself.shard_primary
        topology.make_primary(myself)
        topology.assign(replaced.slots, myself)
        myself.config_epoch = config_epoch
        myself.term = max(replaced.term + 1, config_epoch)
        self._adoptable = slot_sets.from_slots(topology.importing)
        # If we missed the end of their move, we still have their keys.
        self._context.effects.lost_slots |= topology.exported & ~myself.slots
        self._gossip.announce()

    def tick(self) -> None:
        """Take slots that a source gave to the primary we replaced, which died before it could tell us."""
        if not self._adoptable:
            return
        context, topology = self._context, self._topology
        self._adoptable &= ~context.myself.slots & (
            topology.disclaimed | slot_sets.from_slots(topology.importing)
        )
        ownerless = slot_sets.from_slots(filter(self._is_released, slot_sets.each(self._adoptable)))
        has_heard_all = all(
            owner is context.myself or (owner.pong_at_ms and not owner.is_failing)
            for owner in topology.owners()
        )
        if ownerless != self._ownerless[0] or not has_heard_all:
            self._ownerless = (ownerless, context.now_ms)
        elif ownerless and context.now_ms - self._ownerless[1] >= ADOPTION_DELAY_MS:
            context.notice(f"Taking {ownerless.bit_count()} slots that were given to the primary I replaced.")
            topology.assign(ownerless, context.myself)
            self._close_imports(ownerless)
            topology.bump_config_epoch()
            self._gossip.announce()

    def _is_released(self, slot: int) -> bool:
        """Whether the source itself gave the slot up. Its failover also leaves the slot briefly unowned."""
        topology = self._topology
        if topology.assigned >> slot & 1:
            return topology.disclaimed >> slot & 1 != 0
        source = topology.importing[slot]
        return source.slots != 0 or source.shard_id == topology.myself.shard_id

    def _close_imports(self, slots: int) -> None:
        importing = self._topology.importing
        for slot in [slot for slot in importing if slots >> slot & 1]:
            self.finish_import(1 << slot, importing.pop(slot).shard_id)

    def restore_own_claim(self, claim: Claim) -> bool:
        """Take up a claim of our own that others remember and our nodes.conf missed, if it is one."""
        topology, myself = self._topology, self._context.myself
        if not claim.slots or claim.config_epoch <= max(
            myself.config_epoch, myself.shard_primary.config_epoch
        ):
            return False
        if myself.is_replica and claim.term <= myself.shard_primary.term:
            return False
        self._context.warn(f"Others know me by config epoch {claim.config_epoch}, which I had not saved.")
        topology.observe_epoch(claim.config_epoch)
        topology.unassign(myself.slots & ~claim.slots)
        self._record(myself, claim)
        self._apply_claim(myself, claim)
        return True

    def finish_import(self, slots: int, shard_id: str) -> None:
        """Keep slots against their source until that has heard of the move.

        If the source raised its epoch in that moment it would win them back, and we would drop the keys.
        So would a replica of the source that is promoted, at any later time, without having heard.
        """
        for by_shard in (self._unreleased, self._topology.imported):
            by_shard[shard_id] = by_shard.get(shard_id, 0) | slots
        self._has_unsaved_import = True

    def stop_defending(self, slots: int, against: str = "") -> None:
        """The slots have left us. Were they still defended, two nodes could outbid each other for ever."""
        for by_shard in (self._unreleased, self._topology.imported):
            for shard_id in by_shard:
                if against in ("", shard_id):
                    by_shard[shard_id] &= ~slots

    def note_save(self, worked: bool) -> None:
        """An import that is not on disk gets an epoch of its own, by which we can `restore_own_claim` it."""
        if self._has_unsaved_import and not worked and self._context.myself.is_primary:
            self._topology.bump_config_epoch()
            self._gossip.has_news = True
        self._has_unsaved_import = False

    # What others say

    def hear_heartbeat(self, sender: Member, message: Message) -> None:
        if message.primary_id:
            self._hear_replica(sender, message)
        elif message.config_epoch >= sender.config_epoch or not sender.slots:
            self._hear_primary(sender, message)
        if sender.slots and message.config_epoch < sender.config_epoch:
            # Either the message is old, or the sender could not save its promotion and has restarted.
            if message.mflags & FROM_SLOTWISE:
                self._send_update(sender)
        elif message.slots != sender.shard_primary.slots:
            self.correct(sender, message)

    def hear_update(self, claim: Claim) -> None:
        owner = self._topology.members.get(claim.node_id)
        if owner is None:
            return
        if claim.config_epoch > owner.config_epoch or (
            claim.config_epoch == owner.config_epoch and self._outranks(self._context.myself, owner, claim)
        ):
            self._topology.observe_epoch(claim.config_epoch)
            self._record(owner, claim)
            self._apply_claim(owner, claim)
            self._finish_failover(owner)

    def correct(self, sender: Member, message: Message) -> bool:
        """Tell the sender of any newer claims to the slots that it names. Returns whether there were any."""
        topology = self._topology
        named = message.slots & ~topology.disclaimed
        newer = [
            owner
            for owner in topology.owners()
            if owner.config_epoch > message.config_epoch and owner.slots & named and owner is not sender
        ]
        for owner in newer:
            self._send_update(owner)
        return bool(newer)

    def _send_update(self, owner: Member) -> None:
        update = self._context.message(Kind.UPDATE)
        update.claim = owner.claim()
        update.claim.slots = self._topology.claimed_by(owner) & ~self._topology.disclaimed
        self._context.effects.replies.append(update)

    def _hear_primary(self, sender: Member, message: Message) -> None:
        topology = self._topology
        claim = Claim(sender.id, message.config_epoch, message.slots, message.term)
        if (
            topology.exported
            and sender is topology.myself.primary
            and message.config_epoch <= sender.config_epoch
            and message.offset < self._context.data.offset()
        ):
            claim.slots &= ~topology.exported  # The replication stream has told us something newer.
        self._record(sender, claim)
        if message.details and message.details.shard_id != sender.shard_id:
            self._hear_shard_id(sender, message.details.shard_id, claim.slots)
        if self._unreleased.get(sender.shard_id, 0) & ~claim.slots and not self._is_replaced(sender):
            self._unreleased[sender.shard_id] &= claim.slots
            topology.touch()
        if claim.slots != sender.slots:
            self._apply_claim(sender, claim)
        if topology.disclaimed or claim.slots != sender.slots:
            topology.disclaimed = topology.disclaimed & ~sender.slots | sender.slots & ~claim.slots
        if sender in self._predecessors:
            self._finish_failover(sender)
        if not topology.myself.shard_primary.slots:
            self._yield_without_slots(sender)
        self._break_epoch_tie(sender)

    def _is_replaced(self, primary: Member) -> bool:
        return self._topology.later_primary(primary, primary.term) is not None

    def _finish_failover(self, successor: Member) -> None:
        """Leave the replaced primary nothing, however little its successor claims.

        The successor may withhold most of the slots, or all, or have moved them on before we heard of it.
        """
        topology, former = self._topology, self._predecessors.get(successor)
        for rival in topology.owners():
            is_earlier = 0 < rival.term < successor.term and rival.config_epoch < successor.config_epoch
            # A shared ID is not enough: see `_missed_by_successor`.
            is_replaced = former is not None and former in (rival, self._predecessors.get(rival))
            if is_earlier and is_replaced and rival.shard_id == successor.shard_id:
                unclaimed = rival.slots
                self._transfer(unclaimed, successor, [rival])
                topology.disclaimed |= unclaimed

    def _yield_without_slots(self, successor: Member) -> None:
        """Follow our shard's later primary. With no slots to lose, no claim would make us do so."""
        myself = self._context.myself
        is_later = successor.shard_id == myself.shard_id and 0 < myself.shard_primary.term < successor.term
        if is_later and (successor in self._predecessors or not self._topology.importing):
            self._context.notice(f"My shard has a later primary. Following {successor.label}")
            self.follow(successor)

    def _hear_shard_id(self, sender: Member, shard_id: str, slots: int) -> None:
        """Keep a shard whole when the sender, or we, know it only by the ID of an earlier primary."""
        topology = self._topology
        if (namesake := topology.members.get(shard_id)) and (
            namesake.shard_id == sender.shard_id or namesake.slots & slots
        ):
            shard_id = namesake.shard_id
        if shard_id == sender.shard_id:
            return
        members = topology.shard_of(sender)
        heads_it = any(member.slots and not member.slots & ~slots for member in members)
        if not (heads_it and sender.shard_id in topology.members):
            members = [sender, *topology.replicas_of(sender)]
        topology.set_shard(members, shard_id)

    def _hear_replica(self, sender: Member, message: Message) -> None:
        topology, myself = self._topology, self._context.myself
        primary = topology.members.get(message.primary_id)
        if primary is sender:
            return
        if sender.is_replica and sender.primary is primary:
            self._follow_onward(sender)  # We may only now know that it follows a primary.
            return
        same_shard = primary is not None and primary.shard_id == sender.shard_id
        if sender.slots and same_shard and message.config_epoch < sender.config_epoch:
            # Sent before its promotion, and overtaken on the other link between us.
            return
        slots = sender.slots
        topology.make_replica(sender, primary)
        if primary is myself and message.details and message.details.shard_id != myself.shard_id:
            self._gossip.has_news = True  # Promoted with that ID, it would not count as our successor.
        if primary is None or primary is myself:
            return
        if slots and same_shard and message.config_epoch > primary.config_epoch:
            # The old primary reported the failover before the new one did. Keep its slots served.
            claim = Claim(primary.id, message.config_epoch, message.slots & slots, message.term)
            self._record(primary, claim)
            self._apply_claim(primary, claim)
        self._follow_onward(sender)

    def _follow_onward(self, replica: Member) -> None:
        myself, primary = self._context.myself, replica.primary
        if myself.primary is replica and primary is not None and primary.is_primary:
            self._context.notice(
                f"My primary is now a replica. Reconfiguring myself to follow {primary.label}"
            )
            self.follow(primary)

    def _record(self, owner: Member, claim: Claim) -> None:
        if not owner.is_primary:
            if owner.primary is not None:
                self._predecessors[owner] = owner.primary
            self._topology.make_primary(owner)
            if owner.shard_id in self._topology.imported:
                self._unreleased[owner.shard_id] = self._topology.imported[owner.shard_id]
        if claim.config_epoch > owner.config_epoch or (claim.term and claim.term != owner.term):
            owner.config_epoch = max(owner.config_epoch, claim.config_epoch)
            owner.term = claim.term
            self._topology.touch()

    def _apply_claim(self, claimant: Member, claim: Claim) -> None:
        """Give the claimant the slots for which its claim beats the present owner's."""
        topology, myself = self._topology, self._context.myself
        wanted = claim.slots & ~claimant.slots
        if (successor := topology.successor_of(claimant)) and self._outranks(successor, claimant, claim):
            if successor is myself:
                self._adoptable |= wanted & topology.disclaimed
                self._outbid(claimant, claim)
            return
        if not (successor or claimant.slots) and (heir := topology.later_primary(claimant, claim.term)):
            if heir is myself:  # We have given all our slots away since.
                self._outbid(claimant, claim)
            return
        ours = myself.shard_primary.slots & ~topology.disclaimed
        imported = wanted & ours & self._unreleased.get(claimant.shard_id, 0)
        if imported and (imported := imported & ~slot_sets.from_slots(topology.migrating)):
            wanted &= ~imported
            if myself.is_primary:
                self._outbid(claimant, claim)
        # What our own primary withholds is not given up, so only a newer claim takes it.
        won = wanted & (~topology.assigned | topology.disclaimed & ~topology.withheld)
        rivals = [owner for owner in topology.owners() if owner.slots & wanted]
        for rival in rivals:
            if not self._outranks(rival, claimant, claim):
                if rival.config_epoch < claim.config_epoch:
                    won |= rival.slots & wanted
            elif rival is myself:
                self._outbid(claimant, claim)
        if won:
            self._transfer(won, claimant, rivals)

    def _outbid(self, claimant: Member, claim: Claim) -> None:
        if claim.config_epoch >= self._context.myself.config_epoch:
            self._context.notice(f"{claimant.label} claims slots that have passed to me. Raising my epoch.")
            self._topology.bump_config_epoch()
            self._gossip.announce()

    def _outranks(self, owner: Member, claimant: Member, claim: Claim) -> bool:
        """Whether the owner was promoted, in the claimant's shard, after the claimant was."""
        return owner.shard_id == claimant.shard_id and 0 < claim.term < owner.term and owner.slots != 0

    def _transfer(self, slots: int, winner: Member, rivals: list[Member]) -> None:
        context, topology, myself = self._context, self._topology, self._context.myself
        shard_primary = myself.shard_primary
        missed = self._missed_by_successor(slots, winner, rivals)
        slots |= missed
        lost = shard_primary.slots & slots
        topology.assign(slots, winner)
        topology.disclaimed |= missed
        if winner.shard_id == myself.shard_id:
            self._close_imports(slots & ~lost)
        else:
            self.stop_defending(slots)
        for rival in rivals:
            if not rival.slots and rival.shard_id == winner.shard_id:
                topology.redirect_open_slots(rival, winner)
        if not lost:
            return
        failed_over = shard_primary.shard_id == winner.shard_id
        may_leave = context.settings.allow_replica_migration and not topology.has_replaced_primary()
        if not shard_primary.slots and (failed_over or may_leave):
            context.notice(
                f"Configuration change detected. Reconfiguring myself as a replica of {winner.label}"
            )
            self.follow(winner)
            return
        if not failed_over:
            for slot in [slot for slot in topology.migrating if lost >> slot & 1]:
                del topology.migrating[slot]
                lost &= ~(1 << slot)  # Keys that a move ended too early has left may be the only copies.
        if myself.is_primary:
            context.effects.lost_slots |= lost
        elif not (failed_over or context.settings.sync_durability):  # There, a member misses nothing.
            topology.exported |= lost

    def _missed_by_successor(self, slots: int, winner: Member, rivals: list[Member]) -> int:
        """If this is a failover, the replaced primary's slots that the winner does not know of.

        They go with the rest, or both would stay primaries. Since the winner does not claim them, it or the
        shard that they came from can take them. Two primaries that merely share a shard ID, as an earlier
        release could leave them, must go on as they are: a move between those is no failover.
        """
        if winner.slots or not slots & ~slot_sets.from_slots(self._topology.migrating):
            return 0
        for rival in rivals:
            missed = rival.slots & ~slots
            takes_most = 2 * missed.bit_count() <= rival.slots.bit_count()
            if rival.shard_id == winner.shard_id and 0 < rival.term < winner.term and takes_most:
                return missed
        return 0

    def _break_epoch_tie(self, other: Member) -> None:
        """Of two primaries with one config epoch, the one with the smaller ID takes a new one."""
        myself = self._context.myself
        if other.config_epoch == myself.config_epoch and myself.is_primary and myself.id < other.id:
            self._topology.bump_config_epoch()
