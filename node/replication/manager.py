"""A node's role, and the one place where it changes. Redis: `replicationSetMaster` in replication.c."""

from collections.abc import Callable
from time import monotonic
from typing import Final

from node.core.node import Node
from node.persistence.service import Persistence
from node.persistence.snapshot import ReplicationPosition
from node.replication.acknowledger import Acknowledger
from node.replication.feed import Feed
from node.replication.follower import Follower
from node.replication.handover import Handover
from node.replication.history import Position
from node.replication.identity import Identity
from node.replication.insync.mode import Durability
from node.replication.lineage_store import LineageStore
from node.replication.local_expiry import LocalExpiry
from node.replication.sync_requests import SyncRequests
from node.replication.waits import Waits
from slotwise_kit.process.log import log
from slotwise_kit.resp.replies import Failure
from slotwise_kit.server.command import MAY_REPLICATE, WRITE

TOO_FEW_REPLICAS: Final = "NOREPLICAS Not enough good replicas to write."
_REFUSAL_DIRECTIVES: Final = (
    "replica-read-only",
    "replica-serve-stale-data",
    "min-replicas-to-write",
    "min-replicas-max-lag",
)
_UNBLOCKED: Final = Failure(
    "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)"
)


class Replication:
    """The part that commands, the cluster and `node.assembly` use. Every method is synchronous."""

    def __init__(self, node: Node, persistence: Persistence) -> None:
        self._node = node
        self._persistence = persistence
        self.feed = feed = Feed(node)
        self.identity = Identity(node, persistence)
        self.durability = Durability(node, feed, self.identity, self._update_refusals)
        self.requests = SyncRequests(node, persistence, feed, self.durability)
        self.waits = Waits(node, persistence.aof, feed)
        self.handover = Handover(node, feed, self.durability, self.follow, self.promote)
        self._local_expiry = LocalExpiry(node)
        self.follower: Follower | None = None
        self.acknowledger: Acknowledger | None = None
        self.has_synced = False  # With the present primary, or restarted with its data.
        self.sync_refusal: Callable[[], str | None] = lambda: None  # An error for SYNC and PSYNC.
        self._link_lost_s: float | None = None
        self._received_earlier_bytes = 0
        self._has_loaded = False
        self._mode = node.config.replication_durability

        self._attach(node)
        self.lineage_store = LineageStore(node, persistence, feed)
        if node.config.replicaof is not None:
            self.follow(*node.config.replicaof, explicit=False)

    def _attach(self, node: Node) -> None:
        feed = self.feed
        self._persistence.current_position = self._position_to_save
        self._persistence.after_load.append(self._start)
        node.reactor.before_replies.append(self._end_turn)
        node.hooks.on_tick.append(self._tick)
        node.hooks.on_reset_stats.append(self._reset_traffic)
        node.hooks.on_exit.append(lambda: self.identity.seal(self._position_to_save()))
        feed.on_acknowledged.append(
            lambda _: self._update_refusals() if node.state.too_few_replicas else None
        )
        feed.on_online.append(self._update_refusals)
        feed.on_closed.append(lambda _: self._update_refusals())
        node.config.watch("replication-durability", self._change_mode)
        node.config.watch("replication-sync-reads", self._change_reads)
        node.config.follow(self._update_refusals, *_REFUSAL_DIRECTIVES)

    @property
    def is_replica(self) -> bool:
        return self.follower is not None

    @property
    def offset(self) -> int:
        """Pending writes and probes are added to the stream first, so during a handover this is final."""
        self._node.stream.flush()
        if self.durability.leader is not None:
            self.durability.leader.probe_now()
        return self.feed.history.offset

    @property
    def link_up(self) -> bool:
        return self.follower is not None and self.follower.link is not None

    @property
    def received_bytes(self) -> int:
        return self._received_earlier_bytes + (self.follower.received_bytes if self.follower else 0)

    def link_down_ms(self) -> int | None:
        """0 while the link is up, and None if it never was."""
        if self.link_up:
            return 0
        return None if self._link_lost_s is None else int((monotonic() - self._link_lost_s) * 1000)

    def good_replicas(self) -> int:
        max_lag_s = self._node.config.min_replicas_max_lag
        # One that is still loading its snapshot may yet fail to.
        loaded = (link for link in self.feed.online() if link.has_acknowledged or link.spool is None)
        return sum(link.lag_s <= max_lag_s and self.durability.counts_as_replica(link) for link in loaded)

    def follow(self, host: str, port: int, node_id: str | None = None, *, explicit: bool = True) -> Follower:
        """Become a replica of that address, unless this node is one already.

        `explicit` is false where no one chose a new primary: at start-up, or when the same one has moved.
        Such a replica will not copy a primary that lost its data. `node_id` is a cluster's ID for it.
        """
        former = self.follower
        if former is not None and former.address == (host, port) and former.node_id == node_id:
            return former
        self._leave_role("this node became a replica")
        if former is None:
            self.feed.ignore_own_writes()
            self._release_blocked_clients()
            if self._is_amid_writes():
                self.feed.history.disown()  # No offset counts them, so only a full sync removes them.
        follower = self.follower = Follower(
            self._node,
            self._persistence,
            self.feed,
            self.identity,
            self.lineage_store,
            (host, port),
            self._link_changed,
        )
        follower.node_id = node_id
        follower.accepts_empty_primary = explicit
        self.has_synced = self.has_synced and not explicit
        self._enter_role()
        return follower

    def promote(self) -> None:
        """Become a primary. Replicas of the old one can resume from this node, unless it has diverged."""
        self.identity.accept_divergence()
        if self.follower is None:
            return
        self._leave_role("this node became a primary")
        self._link_lost_s = None
        self._branch_as_primary()
        self.feed.drop_replicas()  # They learn the new ID as they resume.
        self._enter_role()

    def forget_history(self) -> None:
        """For a primary whose data no longer follows from any stream, as after CLUSTER RESET."""
        self.durability.stop("this node was reset")
        self.feed.drop_replicas()
        self.feed.ignore_own_writes()
        self.feed.history.reset()
        self.identity.renew()
        self.identity.accept_divergence()
        self._enter_role()

    def _start(self) -> None:
        """The data has loaded."""
        self._has_loaded = True
        self.identity.restore()
        self.has_synced = self.is_replica and not self.identity.started_empty
        saved = self._persistence.loaded_position
        if saved is not None and 0 <= saved.stream_db < self._node.config.databases:
            self.feed.history.adopt(
                Position(saved.repl_id, saved.offset), self._node.config.repl_backlog_size
            )
            self.feed.stream_db = saved.stream_db
            if self.identity.divergence:
                self.feed.history.break_off()
            if not self.is_replica:
                self._branch_as_primary()
        self.durability.start(self.follower)
        self.lineage_store.restore()

    def _branch_as_primary(self) -> None:
        history = self.feed.history
        self.feed.stream_db = 0
        if history.backlog is None:
            history.disown()
        else:
            history.branch()
            self.feed.record_own_writes()
            log.info("New replication ID is %s, from offset %d.", history.replication_id, history.offset + 1)

    def _leave_role(self, reason: str) -> None:
        self._node.stream.flush()
        self.durability.stop(reason)
        self.feed.drop_replicas(online_too=False)
        if self.follower is not None:
            self.follower.stop()
            self._received_earlier_bytes = self.received_bytes
            self.follower = None

    def _enter_role(self) -> None:
        config = self._node.config
        self._node.set_replica(self.is_replica)
        if not config.cluster_enabled:
            config.store(config.by_name["replicaof"], self.follower.address if self.follower else None)
        if self._has_loaded:
            self.durability.start(self.follower)
        self._update_refusals()

    def _is_amid_writes(self) -> bool:
        """Whether the running command is part of a transaction that may also change data."""
        client = self._node.current_client
        transaction = None if client is None else client.transaction
        return transaction is not None and bool(transaction.flags_of_any & (WRITE | MAY_REPLICATE))

    def _release_blocked_clients(self) -> None:
        for client in list(self._node.blocking.clients.values()):
            self._node.blocking.release(client, _UNBLOCKED)
            client.connection.close_after_reply()

    def _link_changed(self) -> None:
        link = self.follower.link if self.follower else None
        if link is None:
            self._link_lost_s = monotonic()
            self.acknowledger = None
        else:
            self.has_synced = True
            self.acknowledger = Acknowledger(
                self._node, self._persistence.aof, self.feed, self.identity, link
            )
        self._update_refusals()

    def _change_mode(self) -> None:
        if self._mode == self._node.config.replication_durability:
            return
        self._mode = self._node.config.replication_durability
        self.durability.stop("'replication-durability' changed")
        if self.follower is not None:
            self.follower.disconnect()  # It introduces itself anew as it resumes.
        self._enter_role()

    def _change_reads(self) -> None:
        if self.durability.leader is not None:
            self.durability.leader.follow_directive()

    def _update_refusals(self) -> None:
        config, state = self._node.config, self._node.state
        state.read_only = self.is_replica and config.replica_read_only
        self._local_expiry.follow_role()
        state.stale = self.is_replica and not self.link_up and not config.replica_serve_stale_data
        has_floor = (
            not self.is_replica and config.min_replicas_to_write > 0 and config.min_replicas_max_lag > 0
        )
        is_short = has_floor and self.good_replicas() < config.min_replicas_to_write
        state.too_few_replicas = TOO_FEW_REPLICAS if is_short else ""

    def _position_to_save(self) -> ReplicationPosition | None:
        """None for a save from inside a transaction, whose effects have no offset yet."""
        if self._node.stream.unit or self.feed.history.backlog is None:
            return None
        return self.feed.snapshot_position()

    def _reset_traffic(self) -> None:
        self._received_earlier_bytes -= self.received_bytes
        self.feed.sent_bytes = 0

    def _end_turn(self) -> None:
        self.identity.refresh()
        if self.acknowledger is not None:
            self.acknowledger.end_turn()
        self.durability.end_turn()
        if self.follower is None:
            self.waits.end_turn()
            self.handover.review()

    def _tick(self) -> None:
        self.feed.tick(keeps_backlog=self.durability.is_on)
        self.requests.sender.tick()
        self.identity.tick()
        self.durability.tick()
        self.waits.review()
        self._update_refusals()
        if self.follower is not None:
            self.follower.tick()
            self._local_expiry.tick()
        self._node.reactor.flush()  # Runs `_end_turn`, which an idle reactor would not.
