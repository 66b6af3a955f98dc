"""Answering SYNC and PSYNC. Redis: `syncCommand`, `masterTryPartialResynchronization` in replication.c."""

import math
from time import monotonic
from typing import Final

from node.core.client import Client
from node.core.node import Node
from node.persistence.service import Persistence
from node.replication.feed import Feed
from node.replication.full_sync import SnapshotSender
from node.replication.history import Position
from node.replication.insync.mode import Durability
from node.replication.insync.term import may_replace
from node.replication.replica_link import ReplconfOptions, ReplicaLink
from slotwise_kit.addresses import format_address
from slotwise_kit.process.log import log
from slotwise_kit.resp.replies import CommandError

FIRST_BACKOFF_S: Final = 5
MAX_BACKOFF_S: Final = 600
MAX_BACKOFFS: Final = 1024


class SyncCounts:
    full: int = 0
    resumed: int = 0
    not_resumed: int = 0


class Backoff:
    """A time in which a replica gets no full sync, since its last one outgrew the spool."""

    def __init__(self, last: "Backoff | None") -> None:
        self.length_s: int = FIRST_BACKOFF_S if last is None else min(2 * last.length_s, MAX_BACKOFF_S)
        self._ends_s = monotonic() + self.length_s
        self._is_told = False

    def ask(self) -> int:
        """The seconds left to wait.

        A replica may go on loading its snapshot for longer than this lasts. It is still turned away
        once, since the refusal is how it learns why its sync failed.
        """
        least_s = 0 if self._is_told else 1
        self._is_told = True
        return max(math.ceil(self._ends_s - monotonic()), least_s)


class SyncRequests:
    def __init__(self, node: Node, persistence: Persistence, feed: Feed, durability: Durability) -> None:
        self._node = node
        self._feed = feed
        self._durability = durability
        self.sender = SnapshotSender(node, persistence, feed, durability.held_term)
        self.counts = SyncCounts()
        self._replconf: dict[int, ReplconfOptions] = {}
        self._backoffs: dict[str, Backoff] = {}  # By address.
        node.hooks.on_close.append(self._forget)
        node.hooks.on_reset_stats.append(self._reset_counts)
        feed.on_closed.append(self._back_off_after_overflow)
        node.config.watch("repl-sync-spool-limit", self._backoffs.clear)

    def replconf_options(self, client: Client) -> ReplconfOptions:
        return self._replconf.setdefault(client.id, ReplconfOptions())

    def serve(self, client: Client, uses_psync: bool, position: Position | None) -> None:
        """Turn the client into a replica. Raises CommandError."""
        replconf = self.replconf_options(client)
        if not (replconf.wants_keys and replconf.wants_functions) and not replconf.reads_end_mark:
            raise CommandError("ERR Filtered replica requires EOF capability")
        name = format_address(replconf.host or client.peer[0], replconf.port)
        log.info("Replica %s asks for synchronization", name)
        self._node.stream.flush()
        obstacle = self._feed.history.obstacle_to_resuming(position) if position else "it has no history"
        if position is not None and obstacle is None:
            self._resume(self._feed.attach(client, replconf, uses_psync), position.offset)
            return
        self._durability.note_request_for_snapshot(replconf)
        self._check_full_sync(name, replconf)
        log.info("Partial resynchronization not accepted for replica %s: %s.", name, obstacle)
        self.counts.full += 1
        self.counts.not_resumed += position is not None
        if not self._node.state.is_replica:
            self._feed.record_own_writes()
        self._feed.attach(client, replconf, uses_psync)
        self.sender.serve_waiting()

    def _resume(self, link: ReplicaLink, offset: int) -> None:
        history = self._feed.history
        assert history.backlog is not None
        missed = history.backlog.since(offset)
        greeting = (
            f"+CONTINUE {history.replication_id}\r\n" if link.replconf.follows_new_ids else "+CONTINUE\r\n"
        )
        link.connection.send_bytes(greeting.encode() + missed)
        self.counts.resumed += 1
        log.info(
            "Partial resynchronization request from %s accepted. "
            "Sending %d bytes of backlog starting from offset %d.",
            *(link.name, len(missed), offset + 1),
        )
        self._feed.put_online(link)

    def _check_full_sync(self, name: str, replconf: ReplconfOptions) -> None:
        if not may_replace(self._durability.term_of_data(), replconf.term):
            raise CommandError(
                "NOMASTERLINK Can't replace an in-sync copy: this node may lack acknowledged writes"
            )
        if name in self._backoffs and (wait_s := self._backoffs[name].ask()):
            raise CommandError(
                f"NOMASTERLINK Backing off for {wait_s} s, as the writes made during the last full sync "
                "did not fit. Raise 'repl-sync-spool-limit' on the primary, or free space on its disk"
            )

    def _back_off_after_overflow(self, link: ReplicaLink) -> None:
        last = self._backoffs.pop(link.name, None)
        if link.overflowed and len(self._backoffs) < MAX_BACKOFFS:
            self._backoffs[link.name] = Backoff(last)

    def _forget(self, client: Client) -> None:
        self._replconf.pop(client.id, None)

    def _reset_counts(self) -> None:
        self.counts = SyncCounts()
