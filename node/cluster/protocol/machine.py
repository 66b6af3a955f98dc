"""One node's whole cluster protocol: the time and messages go in, effects come out.

Each step returns the effects of everything since the previous step. A caller that uses `operations` sets the
time with `begin` first and collects the effects with `finish`. Redis: `clusterProcessPacket` and
`clusterCron` in cluster.c.
"""

import random
from typing import Final

from node.cluster.protocol import names
from node.cluster.protocol.context import Context, DataSet, Effects, Origin, Settings
from node.cluster.protocol.election import Election
from node.cluster.protocol.failures import Failures
from node.cluster.protocol.gossip import Gossip
from node.cluster.protocol.handover import Handover
from node.cluster.protocol.health import Health
from node.cluster.protocol.links import Links
from node.cluster.protocol.messages import (
    FAIL,
    HANDSHAKE,
    HAS_PULSE,
    HEARTBEATS,
    MYSELF,
    NO_ADDRESS,
    NO_FAILOVER,
    PFAIL,
    PRIMARY,
    REPLACING,
    GossipEntry,
    Kind,
    Message,
)
from node.cluster.protocol.operations import Operations
from node.cluster.protocol.ownership import Ownership
from node.cluster.protocol.replica_migration import ReplicaMigration
from node.cluster.protocol.restart_check import RestartCheck
from node.cluster.protocol.stall_check import StallCheck
from node.cluster.protocol.topology import FIRST_TERM, LinkState, Member, Topology
from node.cluster.protocol.voting import Voter

TICK_MS: Final = 100
MAX_CLOCK_SKEW_MS: Final = 500


def new_topology(rng: random.Random) -> Topology:
    """The view of a node that has never been in a cluster."""
    return Topology(Member(names.random_id(rng), names.random_id(rng), flags=MYSELF | PRIMARY))


class Machine:
    def __init__(
        self, topology: Topology, settings: Settings, data: DataSet, rng: random.Random, now_ms: int
    ) -> None:
        self.topology = topology
        self.context = context = Context(topology, settings, data, rng, now_ms)
        self._gossip = gossip = Gossip(context)
        self._links = Links(context, gossip)
        self._ownership = ownership = Ownership(context, gossip)
        self.failures = Failures(context, gossip)
        self.handover = Handover(context, gossip, self._links)
        self.restart_check = RestartCheck(context, self.failures)
        self.stall_check = StallCheck(context, self._links)
        self._election = Election(context, gossip, ownership, self.handover)
        self._voter = Voter(context, ownership)
        self._health = Health(context, self.restart_check)
        self._replica_migration = ReplicaMigration(context, ownership)
        self.operations = Operations(context, gossip, ownership, self.handover, self._election)

        context.set_mflag(HAS_PULSE, True)
        topology.myself.term = topology.myself.term or FIRST_TERM
        for peer in topology.peers():
            # Opinions from before the restart are out of date.
            peer.flags &= ~PFAIL
        self.configure(settings)
        self._saved = self._durable_state()
        self._checked_revision = topology.revision
        self._announced = self._advertised()

    def configure(self, settings: Settings) -> None:
        myself = self.topology.myself
        self.context.settings = settings
        myself.address = settings.address.or_at(myself.address.ip)
        myself.hostname, myself.nodename = settings.hostname, settings.nodename
        myself.published = settings.published
        self.topology.set_flag(myself, NO_FAILOVER, settings.no_failover)
        self.topology.touch()

    def note_save(self, worked: bool) -> None:
        """Learn how the save that `Effects.must_save` called for went."""
        self._ownership.note_save(worked)

    # Steps

    def begin(self, now_ms: int) -> None:
        self.context.now_ms = now_ms

    def finish(self) -> Effects:
        context = self.context
        if self.restart_check.is_pending:
            self.restart_check.advance()
        self._health.update()
        effects, context.effects = context.effects, Effects()
        if self._checked_revision != self.topology.revision:
            self._checked_revision = self.topology.revision
            if (state := self._durable_state()) != self._saved:
                self._saved, effects.must_save = state, True
        return effects

    def tick(self, now_ms: int) -> Effects:
        self.begin(now_ms)
        self._gossip.tick()
        self.failures.tick()
        self._links.tick()
        self.handover.tick()
        self._ownership.tick()
        self._election.note_sync()
        self._advance_election()
        self._replica_migration.tick()
        if (advertised := self._advertised()) != self._announced or self._gossip.has_news:
            self._announced = advertised
            self._gossip.announce()
        return self.finish()

    def link_opened(self, now_ms: int, member: Member) -> Effects:
        self.begin(now_ms)
        self._links.opened(member)
        return self.finish()

    def link_closed(self, now_ms: int, member: Member) -> Effects:
        """A dial has failed or a link has broken. Not called for the machine's own hang-ups."""
        self.begin(now_ms)
        self._links.closed(member)
        return self.finish()

    def hear_beat(self, now_ms: int, member: Member) -> Effects:
        self.begin(now_ms)
        self._links.hear_beat(member)
        return self.finish()

    def receive(self, now_ms: int, message: Message, origin: Origin) -> Effects:
        self.begin(now_ms)
        sender = self._identify(message, origin)
        if sender is not None:
            sender.heard_at_ms, sender.offset, sender.mflags = now_ms, message.offset, message.mflags
            sender.named_slots = message.slots
            self.topology.observe_epoch(max(message.current_epoch, message.config_epoch))
            self.handover.hear(sender, message)
            self._dispatch(sender, message, origin)
            self._advance_election()
        if message.kind is Kind.PING or message.kind is Kind.MEET:
            self._links.learn_own_ip(message, origin)
            pong = self._gossip.heartbeat(Kind.PONG, about_everyone=message.kind is Kind.MEET)
            # Unknown senders get the details too, or one that knows us by gossip would miss our shard ID.
            if not message.sender_reads_details:
                pong.details = None
            self.context.effects.replies.append(pong)
        return self.finish()

    def _advance_election(self) -> None:
        self._election.advance()
        primary = self.topology.myself.primary
        has_lost_primary = primary is not None and primary.flags & FAIL != 0
        self.context.set_mflag(REPLACING, has_lost_primary or self.handover.is_ready())

    def _durable_state(self) -> tuple[object, ...]:
        """What must be on disk before anyone hears of it. The rest of nodes.conf can be learned again."""
        topology, myself = self.topology, self.topology.myself
        epochs = (topology.current_epoch, topology.last_vote_epoch, myself.config_epoch)
        # After a restart we ignore nodes that we do not know, and wait only for the replicas that we do.
        # A move whose target's shard we did not know would count as refused.
        membership = ({peer.id: peer.shard_id for peer in topology.peers()}, topology.replicas_of(myself))
        data = (topology.holds_data, topology.is_stale)
        return (epochs, membership, myself.primary, myself.shard_id, topology.claimed_by(myself), data)

    def _advertised(self) -> tuple[object, ...]:
        """What others should hear of promptly when it changes."""
        context, myself = self.context, self.topology.myself
        return (context.settings, myself.primary, self.topology.claimed_by(myself), context.has_shard_data())

    # Messages

    def _identify(self, message: Message, origin: Origin) -> Member | None:
        """The member that sent the message. An unknown sender gets a pong, and is otherwise ignored."""
        sender, dialled = self.topology.members.get(message.sender), origin.dialled
        if dialled is not None and dialled is not sender:
            if not dialled.flags & HANDSHAKE:
                self._links.reached_wrong_node(dialled)
                return None
            return self._finish_handshake(dialled, sender, message, origin)
        if sender is None and message.kind is Kind.MEET:
            address = message.address.or_at(origin.peer_ip)
            return self._gossip.admit(message.sender, address)
        return None if sender is None or sender.flags & (MYSELF | HANDSHAKE) else sender

    def _finish_handshake(
        self, entry: Member, known: Member | None, message: Message, origin: Origin
    ) -> Member | None:
        address = message.address.or_at(origin.peer_ip)
        if known is not None:
            self._gossip.drop(entry)
            if not known.flags & MYSELF and known.link is not LinkState.VERIFIED:
                self._links.move(known, address)
            return None
        entry.address = address
        self._gossip.complete_handshake(entry, message.sender)
        self.context.send([entry], self._gossip.heartbeat(Kind.PONG, about_everyone=True))
        return entry

    def _dispatch(self, sender: Member, message: Message, origin: Origin) -> None:
        if message.kind in HEARTBEATS:
            self._hear_heartbeat(sender, message, origin)
        elif message.kind is Kind.VOTE_REQUEST:
            self._voter.hear_request(sender, message)
        elif message.kind is Kind.VOTE:
            self._election.hear_vote(sender, message)
        elif message.kind is Kind.HANDOVER_REQUEST:
            self.handover.hear_request(sender)
        elif message.claim is not None:
            if message.claim.node_id != self.topology.myself.id:
                self._ownership.hear_update(message.claim)
            elif self._ownership.restore_own_claim(message.claim):
                self.restart_check.is_pending = True
        elif subject := self.topology.members.get(message.failed_id):
            self.failures.hear_fail(sender, subject)

    def _hear_heartbeat(self, sender: Member, message: Message, origin: Origin) -> None:
        self._ownership.hear_heartbeat(sender, message)
        if origin.dialled is sender:
            self._links.answered(sender, origin)
            self.failures.answered(sender)
        else:
            self._links.pinged_by(sender, message, origin)
        self._hear_labels(sender, message)
        for entry in message.gossip:
            self._hear_gossip(sender, entry)
        for node_id, ban_s in message.details.forgotten if message.details else ():
            self._gossip.hear_of_ban(node_id, ban_s * 1000)

    def _hear_labels(self, sender: Member, message: Message) -> None:
        before = (sender.hostname, sender.nodename, sender.published)
        sender.hostname = message.hostname
        if details := message.details:
            sender.nodename, sender.published = details.nodename, details.published
        if (sender.hostname, sender.nodename, sender.published) != before:
            self.topology.touch()
        sender.reads_details = message.sender_reads_details
        self.topology.set_flag(sender, NO_FAILOVER, message.flags & NO_FAILOVER != 0)

    def _hear_gossip(self, reporter: Member, entry: GossipEntry) -> None:
        subject = self.topology.members.get(entry.node_id)
        if subject is None:
            self._gossip.hear_of(entry)
            return
        if subject.flags & MYSELF:
            return
        self.failures.hear_gossip(reporter, subject, entry)
        if entry.flags & (PFAIL | FAIL | NO_ADDRESS):
            return
        if subject.is_failing or subject.flags & NO_ADDRESS:
            # The reporter can reach it, perhaps at an address that is new to us.
            if entry.address.ip and not entry.ping_sent_s and subject.link is not LinkState.VERIFIED:
                self._links.move(subject, entry.address)
        elif subject.pong_at_ms and not subject.unanswered_since_ms and not subject.reports:
            # Another's recent pong spares us a ping, which is what lets large clusters stay quiet.
            pong_at_ms = entry.pong_received_s * 1000
            if subject.pong_at_ms < pong_at_ms <= self.context.now_ms + MAX_CLOCK_SKEW_MS:
                subject.pong_at_ms = pong_at_ms
