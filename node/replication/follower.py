"""The replica's side: connect, resume or copy, and retry. Redis: `syncWithMaster` in replication.c."""

from collections.abc import Callable
from time import monotonic
from typing import Final

import trio

from node.core.node import Node
from node.persistence.errors import CorruptDataError
from node.persistence.service import Persistence
from node.persistence.snapshot import Snapshot
from node.replication import handshake
from node.replication.download import Download, next_line
from node.replication.empty_primary import has_lost_its_data
from node.replication.feed import Feed
from node.replication.handshake import Continue, FullResync
from node.replication.identity import Identity
from node.replication.lineage import OBJECTIONS
from node.replication.lineage_store import LineageStore
from node.replication.primary_link import PrimaryLink
from node.replication.retries import SyncRetries
from slotwise_kit.addresses import format_address
from slotwise_kit.net.link import Link
from slotwise_kit.net.listeners import keep_alive
from slotwise_kit.net.stream import LinkError
from slotwise_kit.process.log import log

CONNECT_TIMEOUT_S: Final = 5.0
FIRST_RETRY_S: Final = 0.05
MAX_RETRY_S: Final = 1.0
# A sentinel that repeats its order this long after a refusal began has seen who is at that address.
SENTINEL_NOTICE_S: Final = 5.0


class Follower:
    """Follows one address until `stop`."""

    def __init__(
        self,
        node: Node,
        persistence: Persistence,
        feed: Feed,
        identity: Identity,
        lineage_store: LineageStore,
        address: tuple[str, int],
        on_change: Callable[[], None],
    ) -> None:
        self._node = node
        self._persistence = persistence
        self._feed = feed
        self._identity = identity
        self._lineage_store = lineage_store
        self._on_change = on_change  # The link came up or went down.
        self.address = address
        self.node_id: str | None = None  # In a cluster, who must be at that address.
        self.accepts_empty_primary = False  # Until the next sync, copy whatever is at the address.
        self._obeys_sentinel = False  # The last REPLICAOF came from a sentinel. Also until the next sync.
        self.on_handed_over: Callable[[str | None], None] | None = None  # For FAILOVER; gets the error.
        self.state = "connect"  # As ROLE names it.
        self.objection = ""  # Why it refuses the primary, as INFO names it.
        self._refused_run_id: str | None = None
        self._refused_since_s = 0.0
        self.link: PrimaryLink | None = None
        self.download: Download | None = None
        self._finished_bytes = 0
        self.retries = SyncRetries()
        self._backoff = trio.CancelScope()
        self._scope = trio.CancelScope()
        node.spawn(self._run)

    @property
    def received_bytes(self) -> int:
        current = self.link or self.download
        return self._finished_bytes + (current.received_bytes if current else 0)

    @property
    def is_refusing(self) -> bool:
        return bool(self.objection)

    def obey_sentinel(self) -> None:
        """A sentinel means its group's primary, not whatever may have that address by the time we dial."""
        has_had_time = self.is_refusing and monotonic() - self._refused_since_s > SENTINEL_NOTICE_S
        self.accepts_empty_primary = has_had_time or self._node.config.replication_durability == "sync"
        self._obeys_sentinel = True
        self._lineage_store.lineage.expect(format_address(*self.address))

    def stop(self) -> None:
        self._scope.cancel()
        self.disconnect()

    def disconnect(self) -> None:
        if self.link is not None:
            self.link.connection.close()

    def retry_now(self) -> bool:
        """End the back-off between full syncs, as an operator asks. Return whether there was one."""
        is_backing_off = self.retries.retry_at_s > monotonic()
        self.retries.reset_backoff()
        self._backoff.cancel()
        return is_backing_off

    def tick(self) -> None:
        if self.link is not None and monotonic() - self.link.heard_s > self._node.config.repl_timeout:
            log.warning("MASTER timeout: no data nor PING received...")
            self.disconnect()

    async def connect(self) -> Link:
        """A new connection to the primary, logged in. Raises LinkError."""
        config = self._node.config
        link = await Link.connect(
            *self.address,
            timeout_s=min(CONNECT_TIMEOUT_S, config.repl_timeout),
            tls=self._node.tls.outbound(self._node.config.tls_replication),
            source=config.bind_source_addr or None,
        )
        link.timeout_s = config.repl_timeout
        try:
            await handshake.log_in(link, config)
        except BaseException:
            link.close()
            raise
        return link

    async def _run(self) -> None:
        with self._scope:
            await self._persistence.loaded.wait()
            log.info("Connecting to MASTER %s", format_address(*self.address))
            retry_s = FIRST_RETRY_S
            while True:
                began_s = monotonic()
                await self._follow_once()
                self.state = "connect"
                retry_s = (
                    FIRST_RETRY_S if monotonic() - began_s > MAX_RETRY_S else min(2 * retry_s, MAX_RETRY_S)
                )
                with trio.CancelScope() as self._backoff:
                    await trio.sleep(max(retry_s, self.retries.retry_at_s - monotonic()))

    async def _follow_once(self) -> None:
        self.state = "connecting"
        lost, began_s = trio.Event(), monotonic()
        try:
            with await self.connect() as link:
                self.state = "handshake"
                await self._synchronize(link)
                self._go_live(link, lost)
        except (OSError, CorruptDataError) as error:
            is_own_fault = self.state == "sync" and not isinstance(error, LinkError)
            self._log_failure(str(error), monotonic() - began_s if is_own_fault else None)
            return
        began_s = monotonic()
        await lost.wait()
        self.retries.followed_for(monotonic() - began_s)
        if self._identity.divergence:
            log.warning(
                "Asking for a full sync in %d s, to mend the data.", self.retries.back_off(monotonic())
            )

    async def _synchronize(self, link: Link) -> None:
        config, history = self._node.config, self._feed.history
        if self.node_id is not None:
            await handshake.check_identity(link, self.node_id)
        await handshake.introduce(link, config, self._identity.replconf_options())
        primary = await handshake.describe_primary(link)
        self._check_origin(primary)
        position = history.position if history.backlog is not None else None
        await handshake.send_psync(link, position, self.on_handed_over is not None)
        answer = handshake.parse_psync_reply(await next_line(link.stream, config.repl_timeout))
        await trio.lowlevel.checkpoint_if_cancelled()
        self._report_handover(None)
        if isinstance(answer, FullResync):
            await self._copy(link, answer)
        elif position == history.position:
            self._resume(answer)
        else:
            raise LinkError("the primary offered to continue from where this replica is not")
        self._identity.synced_with(primary.get("run_id", ""))
        self._lineage_store.synced_with(self.address, primary, isinstance(answer, FullResync))

    def _check_origin(self, primary: dict[str, str]) -> None:
        is_careful = self._node.config.replica_refuse_empty_primary and not self.accepts_empty_primary
        # New writes take an older primary's offset past ours, and do not bring back what it lost.
        is_settled = self.objection == "older-primary" and primary.get("run_id") == self._refused_run_id
        if not is_careful or self._node.keyspace.key_count() == 0:
            self.objection = ""
        elif self._obeys_sentinel or not is_settled:
            self.objection = self._find_objection(primary)
        if self.objection:
            if primary.get("run_id") != self._refused_run_id:
                self._refused_run_id, self._refused_since_s = primary.get("run_id"), monotonic()
            raise LinkError(
                f"Refusing a full sync: {OBJECTIONS[self.objection]}. "
                "Promote this replica to keep the data, or repeat REPLICAOF to discard it"
            )

    def _find_objection(self, primary: dict[str, str]) -> str:
        lineage_store, last_run_id = self._lineage_store, self._identity.primary_run_id
        replication_id = self._feed.history.replication_id
        if self._obeys_sentinel:
            return lineage_store.lineage.objection_to_order(primary)
        # A cluster knows its nodes by ID, and there a primary that is behind steps aside.
        if self.node_id is not None or primary.get("insync_vouched") == "1":
            return "empty-primary" if has_lost_its_data(primary, last_run_id, replication_id) else ""
        address, offset = format_address(*self.address), lineage_store.written_offset
        objection = lineage_store.lineage.objection(address, primary, last_run_id, replication_id, offset)
        is_for_the_set = self._identity.term is not None and objection in ("older-primary", "deposed-primary")
        return "" if is_for_the_set else objection

    def _resume(self, answer: Continue) -> None:
        log.info("Successful partial resynchronization with master.")
        if answer.replication_id not in (None, self._feed.history.replication_id):
            log.info("Master replication ID changed to %s", answer.replication_id)
            self._feed.history.branch(answer.replication_id)
            self._feed.drop_replicas()  # They learn the new ID as they resume.

    async def _copy(self, link: Link, answer: FullResync) -> None:
        log.info("Full resync from master: %s:%d", answer.position.replication_id, answer.position.offset)
        self.state = "sync"
        self.download = download = Download(self._node, self._persistence, link.stream)
        is_same_history = answer.position.replication_id == self._feed.history.replication_id
        try:
            await download.run(is_same_history, lambda snapshot: self._install(snapshot, answer))
        finally:
            self._finished_bytes += download.received_bytes
            self.download = None
        log.info("MASTER <-> REPLICA sync: Finished with success")

    def _install(self, snapshot: Snapshot, answer: FullResync) -> None:
        stream_db = snapshot.position.stream_db if snapshot.position else 0
        if not 0 <= stream_db < self._node.config.databases:
            raise CorruptDataError(f"the primary uses database {stream_db}; raise 'databases'")
        self._identity.expect_new_data(answer.term)
        self._persistence.adopt(snapshot)
        self._identity.took_new_data(answer.term)
        self._feed.drop_replicas()
        self._feed.history.adopt(answer.position, self._node.config.repl_backlog_size)
        self._feed.stream_db = stream_db

    def _go_live(self, link: Link, lost: trio.Event) -> None:
        sock, early_bytes = link.stream.detach()
        keep_alive(sock, self._node.config.tcp_keepalive)
        self.link = PrimaryLink(self._node, self._feed, sock, lambda: self._lose_link(lost), self._diverge)
        self.state = "connected"
        self.accepts_empty_primary = self._obeys_sentinel = False
        self.retries.synced()
        self._on_change()
        self.link.take(early_bytes)

    def _diverge(self, reason: str) -> None:
        """Its own replicas were never sent the write, and are turned away while the link is down."""
        self._identity.diverge(reason)
        self._feed.history.break_off()
        self._feed.drop_replicas()
        self.disconnect()

    def _lose_link(self, lost: trio.Event) -> None:
        log.info("Connection with master lost.")
        self._finished_bytes = self.received_bytes
        self.link = None
        self.state = "connect"
        lost.set()
        self._on_change()

    def _log_failure(self, problem: str, wasted_s: float | None) -> None:
        """`wasted_s` is the duration of a full sync that failed on this side."""
        now_s, primary = monotonic(), format_address(*self.address)
        is_due = self.retries.failed(now_s, problem)
        if wasted_s is not None:
            backoff_s = self.retries.back_off(now_s, wasted_s)
            log.warning("Cannot sync with MASTER %s: %s. Trying again in %d s.", primary, problem, backoff_s)
        elif is_due:
            log.warning("Cannot sync with MASTER %s: %s", primary, problem)
        if not self._scope.cancel_called:
            self._report_handover(problem)

    def _report_handover(self, problem: str | None) -> None:
        report, self.on_handed_over = self.on_handed_over, None
        if report is not None:
            report(problem)
