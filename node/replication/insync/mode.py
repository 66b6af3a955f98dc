"""Starts and stops the parts of sync mode as the directive and the node's role change."""

from collections.abc import Callable
from time import monotonic
from typing import TYPE_CHECKING

from node.core.client import Client
from node.core.node import Node
from node.replication import hello_channel
from node.replication.feed import Feed
from node.replication.follower import Follower
from node.replication.identity import Identity
from node.replication.insync.term import Term
from node.replication.replica_link import ReplconfOptions, ReplicaLink
from slotwise_kit.failover.hello import MODE_CHANGE

if TYPE_CHECKING:
    from node.replication.insync.leader import Leader
    from node.replication.insync.replica_reads import ReadGuard


class Durability:
    def __init__(self, node: Node, feed: Feed, identity: Identity, on_new_set: Callable[[], None]) -> None:
        self._on_new_set = on_new_set
        self._node = node
        self._feed = feed
        self._identity = identity
        self.leader: Leader | None = None
        self._part: Leader | ReadGuard | None = None
        self._role: tuple[bool, bool] | None = None  # At the last start: whether primary, and in sync mode.
        feed.on_acknowledged.append(self._acknowledged)
        feed.on_closed.append(self._disconnected)
        node.hooks.on_close.append(self._forget)

    @property
    def is_on(self) -> bool:
        return self._node.config.replication_durability == "sync"

    def start(self, follower: Follower | None) -> None:
        before, self._role = self._role, (follower is None, self.is_on)
        if before is not None and before[1] != self.is_on:
            self._tell_sentinels()  # Also as a replica: they may not have seen its last failover yet.
        if not self.is_on:
            return
        # Only a node in sync mode pays for these imports.
        from node.replication.insync.leader import Leader
        from node.replication.insync.replica_reads import ReadGuard

        if follower is None:
            self._part = self.leader = Leader(self._node, self._feed, self._identity, self._on_new_set)
            self.leader.proposer.has_async_writes = before == (True, False)
        else:
            self._part = ReadGuard(self._node, self._feed, follower.connect)

    def stop(self, reason: str) -> None:
        if self._part is not None:
            self._part.stop(reason)
        self._part = self.leader = None

    def held_term(self) -> Term | None:
        """The term of a primary that holds its shard's in-sync set."""
        return self.leader.term if self.leader else None

    def term_of_data(self) -> Term | None:
        """What this node can vouch for when another asks to copy it."""
        return self._identity.term if self._node.state.is_replica else self.held_term()

    def counts_as_replica(self, link: ReplicaLink) -> bool:
        return self.leader is None or self.leader.is_member(link)

    def obstacle_to_handover(self, address: tuple[str, int] | None = None) -> str:
        """Why a successor, or the one at this address, could not serve in place of a primary that does."""
        leader = self.leader
        if leader is None or leader.term is None:
            return ""
        if leader.proposer.is_stuck(int(monotonic() * 1000)):
            return "too few sentinels answer to confirm a new primary"
        links = self._feed.online()
        named = [link for link in links if (link.host, link.replconf.port) == address]
        return "" if any(map(leader.is_member, named or links)) else "the replica is not in the in-sync set"

    def note_request_for_snapshot(self, replconf: ReplconfOptions) -> None:
        if self.leader is not None:
            self.leader.proposer.hear_follower(replconf.copy_id, replconf.term.epoch if replconf.term else 0)

    def end_turn(self) -> None:
        if self._part is not None:
            self._part.end_turn()

    def tick(self) -> None:
        if self._part is not None:
            self._part.tick()

    def _tell_sentinels(self) -> None:
        """They would learn of it only from their next INFO, in up to ten seconds."""
        for sentinel in hello_channel.subscribers(self._node):
            hello_channel.tell(sentinel, MODE_CHANGE)

    def _acknowledged(self, link: ReplicaLink) -> None:
        if self.leader is not None:
            self.leader.proposer.hear_follower(link.replconf.copy_id)
            self.leader.acknowledged(link)

    def _disconnected(self, link: ReplicaLink) -> None:
        if self.leader is not None:
            self.leader.disconnected(link)

    def _forget(self, client: Client) -> None:
        if self.leader is not None:
            self.leader.forget(client)
