"""A primary in sync mode: runs the roster and the proposer against real replicas, sentinels and clients."""

from collections.abc import Callable
from time import monotonic
from typing import Final

from node.core.block import Block
from node.core.client import Client
from node.core.hooks import set_hook
from node.core.node import Node
from node.core.write_stream import ANY_DATABASE, TO_REPLICAS
from node.replication.checkpoints import Checkpoints
from node.replication.feed import Feed, random_id
from node.replication.identity import Identity
from node.replication.insync.gating import Hold
from node.replication.insync.proposer import Proposer
from node.replication.insync.roster import Roster
from node.replication.insync.rounds import Rounds
from node.replication.insync.term import Term
from node.replication.replica_link import ReplicaLink
from slotwise_kit.addresses import format_address
from slotwise_kit.failover.insync import InSyncSet, Proposal, Report, encode
from slotwise_kit.net.connection import Connection
from slotwise_kit.process.log import log
from slotwise_kit.resp.replies import Failure, Reply
from slotwise_kit.resp.requests import pack_command
from slotwise_kit.server.command import WRITE, Command

POLL_MS: Final = 1000  # How long a sentinel's request waits for news.
# In sync mode a replica acknowledges whatever moves its offset.
_PROBE: Final = pack_command([b"PING"])

CLAIMING: Final = (
    "MASTERDOWN replication-durability is sync, and no majority of Slotwise sentinels has confirmed this "
    "primary yet. Redis's own sentinels cannot."
)
EXCLUDED: Final = (
    "MASTERDOWN This node is not in its shard's in-sync set, so it may lack acknowledged writes. "
    "Bring back a member, or run SENTINEL ACCEPT-LOSS."
)


def _now_ms() -> int:
    return int(monotonic() * 1000)


class Leader:
    """Lasts from becoming primary, or turning the mode on, until `stop`."""

    def __init__(self, node: Node, feed: Feed, identity: Identity, on_new_set: Callable[[], None]) -> None:
        self._on_new_set = on_new_set
        self._node = node
        self._feed = feed
        self._identity = identity
        feed.record_own_writes()
        self.proposer = Proposer(
            identity.copy_id, "", random_id()[:20], identity.term.epoch if identity.term else 0
        )
        self.roster = Roster(self.proposer, feed.history.offset)
        self._hold = Hold(node)
        self._checkpoints = Checkpoints(self._hold.safe)
        self._noted_offset = node.stream.offset
        self._logged: InSyncSet | None = None
        self._told: dict[int, Proposal] = {}  # What each sentinel's connection was last told.
        self._polling: dict[int, Client] = {}
        self._rounds = Rounds(feed.history.offset)
        self._exempt: list[Connection] = []  # Their replies of this turn need no round.
        self._obstacle = ""
        self._has_accepted_loss = False
        node.state.unconfirmed = CLAIMING
        node.reactor.after_replies.append(self._note_sent)
        self.follow_directive()

    @property
    def state(self) -> str:
        if self.proposer.excluded_by is not None:
            return "excluded"
        return "leading" if self.roster.is_leading else "claiming"

    @property
    def term(self) -> Term | None:
        return self.roster.term if self.roster.is_leading else None

    @property
    def vouches_for_its_data(self) -> bool:
        """Whether the set shows that this node, even if it started with no keys, has the shard's data."""
        return self.roster.is_leading and (self._identity.found_its_data or self._has_accepted_loss)

    def is_member(self, link: ReplicaLink) -> bool:
        return (
            self.proposer.committed is not None and link.replconf.copy_id in self.proposer.committed.members
        )

    def stop(self, reason: str) -> None:
        self.end_turn()
        self._hold.end(reason)
        self._node.state.unconfirmed = ""
        self._node.state.reads_move_offset = False
        self._node.reactor.after_replies.remove(self._note_sent)
        set_hook(self._node.hooks.after_command, self._note_write, False)

    def follow_directive(self) -> None:
        """With local reads, a write that changes nothing still takes a round."""
        set_hook(self._node.hooks.after_command, self._note_write, self._reads_are_local)

    def exempt_from_round(self, client: Client) -> None:
        self._exempt.append(client.connection)

    def probe_now(self) -> None:
        """Add the probe that replies are waiting for, even while a round is in flight."""
        offset = self._feed.history.offset
        if self._wants_round():
            self._rounds.join(offset)
        if self._rounds.lacks_probe(offset):
            self._feed.append(_PROBE)

    def exchange(self, client: Client, report: Report) -> Reply:
        """Take a sentinel's report. Answer at once if there is news for it, and otherwise when there is."""
        self.proposer.address = self.proposer.address or format_address(*client.local)
        self.proposer.receive(_now_ms(), report)
        self._follow_up()
        if self._told.get(client.id) != self.proposer.proposal:
            return self._tell(client)
        self._polling[client.id] = client
        return Block(
            timeout_ms=POLL_MS,
            on_timeout=lambda: self._tell(client),
            on_end=lambda: self._stop_polling(client),
            reveals_data=False,
        )

    def accept_loss(self) -> None:
        log.warning("An operator has accepted that acknowledged writes may be lost. This node's data stands.")
        self._has_accepted_loss = True
        self.proposer.accept_loss()
        self._follow_up()

    def forget(self, client: Client) -> None:
        self._told.pop(client.id, None)

    def acknowledged(self, link: ReplicaLink) -> None:
        if link.replconf.copy_id:
            self.roster.acknowledge(_now_ms(), link.replconf.copy_id, link.name, link.offset)

    def disconnected(self, link: ReplicaLink) -> None:
        if not any(other.replconf.copy_id == link.replconf.copy_id for other in self._feed.links.values()):
            self.roster.disconnect(_now_ms(), link.replconf.copy_id)

    def end_turn(self) -> None:
        """Runs before replies leave, and lets go of those that every member has confirmed."""
        stream, state = self._node.stream, self._node.state
        offset = needed = self._feed.history.offset
        state.needs_round = self._wants_round()
        if state.needs_round and not stream.unit:
            state.needs_round = False
            needed = self._rounds.join(offset)
            stream.mark_unrecorded_write()
        self._exempt.clear()
        if stream.offset != self._noted_offset:
            self._noted_offset = stream.offset
            self._checkpoints.add(needed, stream.offset)
        if self._identity.obstacle != self._obstacle:
            self._note_obstacle()
        if stream.offset > self._hold.safe and not self._obstacle:
            released = self.roster.release(offset)
            self._hold.advance(self._checkpoints.reach(released))
            if self._rounds.is_probe_due(offset, released):
                self._feed.append(_PROBE)
        if stream.unit:
            # A slow script is letting output leave. Its writes have no offset yet, but it will be past this.
            self._node.reactor.gate.written = stream.offset + 1

    def tick(self) -> None:
        self.roster.tick(_now_ms(), self._feed.history.offset)
        self._follow_up()
        self._hold.abandon_overdue()

    @property
    def _reads_are_local(self) -> bool:
        return self._node.config.replication_sync_reads == "local"

    def _wants_round(self) -> bool:
        return (self._node.state.needs_round or self._has_revealing_replies()) and not self.roster.is_alone

    def _has_revealing_replies(self) -> bool:
        if self._reads_are_local:
            return False
        connections, client = self._node.reactor.hub.unsent, self._node.current_client
        for connection in connections if client is None else [*connections, client.connection]:
            if connection.reveals_data and connection.out.size() and connection not in self._exempt:
                return True
        return False

    def _note_write(self, client: Client, command: Command, args: list[bytes]) -> None:
        if command.flags & WRITE:
            self._node.state.needs_round = True

    def _note_sent(self) -> None:
        self._rounds.note_sent(self._feed.history.offset)

    def _note_obstacle(self) -> None:
        self._obstacle = self._identity.obstacle
        self._update_state()
        if self._obstacle:
            log.warning("This primary acknowledges nothing, and serves no data: %s.", self._obstacle)
            self._give_up_clients(self._obstacle)

    def _update_state(self) -> None:
        state = self._node.state
        state.unconfirmed = {"leading": "", "claiming": CLAIMING, "excluded": EXCLUDED}[self.state]
        if self._obstacle:
            state.unconfirmed = f"MISCONF replication-durability is sync, and {self._obstacle}."
        reads_move_offset = not (self._reads_are_local or self.roster.is_alone)
        if reads_move_offset != state.reads_move_offset:
            state.reads_move_offset = reads_move_offset
            self._node.pauses.resume_clients()

    def _give_up_clients(self, reason: str) -> None:
        """Those that wait for a key have changed nothing yet, so they can be told why."""
        self._hold.abandon_all(reason)
        blocking = self._node.blocking
        for client in list(blocking.clients.values()):
            if client.block is not None and client.block.keys:
                blocking.release(client, Failure(self._node.state.unconfirmed))

    def _follow_up(self) -> None:
        if (term := self.roster.unannounced_term()) is not None:
            self._announce(term)
        self._update_state()
        in_sync = self.proposer.committed or self.proposer.excluded_by
        if in_sync is not None and in_sync != self._logged:
            self._take_in(in_sync)
        for client in list(self._polling.values()):
            if self._told.get(client.id) != self.proposer.proposal:
                self._node.blocking.release(client, self._tell(client))

    def _announce(self, term: Term) -> None:
        """Redis ignores the argument of GETACK, so the stream stays one that any replica can follow."""
        self._identity.see_term(term)
        stream = self._node.stream
        stream.add(ANY_DATABASE, [b"REPLCONF", b"GETACK", str(term).encode()], TO_REPLICAS)
        stream.end_unit()
        stream.flush()
        self.roster.begin_term(term, self._feed.history.offset)

    def _take_in(self, in_sync: InSyncSet) -> None:
        self._logged = in_sync
        members = ", ".join(sorted(in_sync.members.values()))
        if self.proposer.committed is None:
            log.warning("This node is not in the in-sync set (%s), so it serves no data.", members)
            self._give_up_clients("another node has taken over")
            return
        log.info("The in-sync set is now %s (epoch %d, version %d).", members, *in_sync.rank)
        self._on_new_set()  # At once, or a write could be acknowledged below min-replicas-to-write.
        if self._node.state.too_few_replicas:
            self._hold.abandon_all("fewer replicas than 'min-replicas-to-write' are in sync")

    def _tell(self, client: Client) -> bytes:
        self._told[client.id] = self.proposer.proposal
        return encode(self.proposer.proposal)

    def _stop_polling(self, client: Client) -> None:
        del self._polling[client.id]
