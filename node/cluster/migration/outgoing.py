"""One MIGRATE at its source: send, confirm, remove. Redis: `migrateCommand` in cluster.c."""

import math
from contextlib import suppress
from time import time
from typing import TYPE_CHECKING, Final, NamedTuple

from node.cluster.migration.channels import BrokenChannelError, Channel, Channels, Target
from node.cluster.migration.dialects import Dialect, KeyBatch, error_in, greet
from node.cluster.migration.waiting import BlockingWaiter, Waiter
from node.core.node import Node
from node.persistence.payload import dump_value
from node.replication.manager import Replication
from node.store.keyspace import NEVER, Database
from node.store.value import Stored
from node.store.watches import Watch
from slotwise_kit.cluster.slots import key_slot
from slotwise_kit.net.link import Word
from slotwise_kit.resp.replies import CommandError
from slotwise_kit.resp.requests import pack_command

if TYPE_CHECKING:
    from node.cluster.migration.stale_copies import StaleCopies
    from node.cluster.protocol.topology import Topology
    from node.cluster.slot_mirror import SlotMirror

_MAX_TIMEOUT_S: Final = 1e6
_ROUND: Final = pack_command([b"REPLCONF", b"GETACK", b"*"])
_NOT_SAFE: Final = (
    "NOREPLICAS This node's in-sync replicas did not confirm in time that it is still the primary"
)
_SLOT_UNKNOWN: Final = "NOREPLICAS This node's linked replicas did not confirm the open slot in time"
_OWN_WRITES: Final = "ERR In sync mode, a transaction or script cannot MIGRATE a key that it has written"


class MigrateOptions(NamedTuple):
    target: Target
    timeout_ms: int
    copies: bool
    replaces: bool


class Source(NamedTuple):
    """What a move needs of the cluster, where the source is in one."""

    topology: "Topology"
    mirror: "SlotMirror"
    stale_copies: "StaleCopies"


class OutgoingTransfer:
    """Serializes the values when it is made. `run` must follow."""

    def __init__(
        self,
        node: Node,
        replication: Replication,
        cluster: Source | None,
        db: Database,
        values: dict[bytes, Stored],
        options: MigrateOptions,
    ) -> None:
        self._node = node
        self._cluster = cluster
        self.db = db
        self.keys = list(values)
        self._options = options
        self._timeout_s = min(options.timeout_ms / 1000, _MAX_TIMEOUT_S)
        self._replication = replication
        self._role = self._current_role()
        self._slot = key_slot(self.keys[0])
        self._place = self._current_place()
        self._payloads = {key: dump_value(value, node.config.rdbcompression) for key, value in values.items()}
        self._deadlines_ms = {key: db.deadline(key) for key in values}
        self._watches = {key: Watch() for key in values}
        for key, watch in self._watches.items():
            watch.add(db, key)
        self.removed: list[bytes] = []  # The caller puts these in the write stream.

    async def run(self, channels: Channels, waiter: Waiter) -> str:
        """Return the error, or "". Nothing is awaited once a key has been removed."""
        target = self._options.target
        try:
            channel = await channels.take(target, waiter, self._timeout_s)
            try:
                error = await self._transfer(channel, waiter)
            except BaseException:
                channel.abort()
                raise
            channels.keep(target, channel)
            return error
        except CommandError as failure:
            if isinstance(failure, BrokenChannelError) and self._replication.durability.is_on:
                self._note_copies(self.keys)  # One rule for every IOERR, at whichever step it came.
            return str(failure)
        finally:
            for watch in self._watches.values():
                watch.clear()

    async def _transfer(self, channel: Channel, waiter: Waiter) -> str:
        batch = self._batch()
        # The greeting comes first, so that a successor's greeting at the target is the later one.
        dialect = await greet(channel, self._options.target, batch)
        if problem := await self._wait_for_own_replicas(waiter) or self._conflict():
            return problem
        try:
            errors = await self._deliver(channel, batch, dialect)
            taken = [key for key, error in zip(self.keys, errors, strict=True) if not error]
            problem = await dialect.confirm() if taken and not self._options.copies else ""
        except CommandError:
            self._note_copies(self.keys)
            raise
        self._note_copies([key for key, error in zip(self.keys, errors, strict=True) if "BUSYKEY" in error])
        if self._options.copies:
            self._note_copies(taken)
        elif taken:
            await self._outwait_pause(waiter)
            if problem := problem or self._conflict():
                await self._give_up(dialect, taken, problem)
            self._remove(taken)
        return next(filter(None, errors), "")

    async def _wait_for_own_replicas(self, waiter: Waiter) -> str:
        """Our replicas must know of the open slot. In sync mode they must have the values, and follow us."""
        node, feed = self._node, self._replication.feed
        await self._outwait_pause(waiter)
        node.stream.flush()
        if self._replication.durability.leader is not None:
            if any(not set(args).isdisjoint(self.keys) for _, args, _ in node.stream.unit):
                return _OWN_WRITES
            feed.append(_ROUND)
            node.stream.mark_unrecorded_write()
            node.reactor.hub.wake()
            offset = node.stream.offset
            return (
                ""
                if await waiter.until(lambda: node.reactor.gate.passes(offset), self._timeout_s)
                else _NOT_SAFE
            )
        if self._cluster is None or node.state.is_replica or self._place[1] is None:
            return ""
        needed = min(self._cluster.mirror.last_news.replication_offset, feed.history.offset)

        def is_known() -> bool:
            return all(link.offset >= needed for link in feed.online() if link.is_following)

        if not is_known():
            feed.ask_for_acknowledgements()
        return "" if is_known() or await waiter.until(is_known, self._timeout_s) else _SLOT_UNKNOWN

    async def _outwait_pause(self, waiter: Waiter) -> None:
        """A manual failover pauses writes until the offsets match, so nothing may be removed meanwhile."""
        if self._node.pauses.writes and not isinstance(waiter, BlockingWaiter):
            await waiter.until(lambda: not self._node.pauses.writes, math.inf)

    async def _deliver(self, channel: Channel, batch: KeyBatch, dialect: Dialect) -> list[str]:
        now_ms, options = int(time() * 1000), [b"REPLACE"] if batch.replaces else []
        ttls = {
            key: 0 if at_ms == NEVER else max(at_ms - now_ms, 1) for key, at_ms in self._deadlines_ms.items()
        }
        await channel.send(
            [[batch.restore, key, ttls[key], self._payloads.pop(key), *options] for key in ttls]
        )
        try:
            return [error_in(await channel.receive()) for _ in ttls]
        except BrokenChannelError as error:
            hint = ", whose replies wait for its in-sync replicas" if dialect.is_gated else ""
            raise BrokenChannelError(f"{error}{hint}") from None

    async def _give_up(self, dialect: Dialect, taken: list[bytes], problem: str) -> None:
        """Raises CommandError."""
        is_undone = False
        # A successor may have moved the keys since. Only a target that we greeted can tell.
        if dialect.is_fenced or (self._role, self._place) == (self._current_role(), self._current_place()):
            with suppress(BrokenChannelError):
                is_undone = await dialect.undo(taken)
        if not is_undone:
            self._note_copies(taken)
        outcome = "The keys stay here" + (
            "" if is_undone else ", and the target may keep copies: use REPLACE"
        )
        raise CommandError(f"{problem.rstrip('.')}. {outcome}")

    def _conflict(self) -> str:
        """What has happened here since the start that forbids the move."""
        if self._current_role() != self._role:
            return "ERR This node changed its role during MIGRATE"
        if self._current_place() != self._place:
            return "TRYAGAIN The slot's owner or destination changed during MIGRATE"
        if any(watch.spoiled and self.db.lookup_raw(key) is not None for key, watch in self._watches.items()):
            return "TRYAGAIN A key was changed during MIGRATE"
        return self._node.state.disk_error or self._node.state.unconfirmed  # The removal might not last.

    def _remove(self, keys: list[bytes]) -> None:
        if self._node.current_client is None:
            self._node.refresh_clock()
        self.removed = [key for key in keys if self.db.delete(key)]
        if self._cluster is not None:
            self._cluster.stale_copies.note_moved(self._slot, keys)

    def _note_copies(self, keys: list[bytes]) -> None:
        if self._cluster is not None and self._slot in self._cluster.topology.migrating:
            self._cluster.stale_copies.note_copies(self._slot, keys)

    def _batch(self) -> KeyBatch:
        if self._cluster is None:
            return KeyBatch(b"RESTORE", self.keys, self._options.replaces, [], False)
        myself = self._cluster.topology.myself
        sender: list[Word] = [myself.id, myself.term]
        return KeyBatch(
            b"RESTORE-ASKING", self.keys, self._options.replaces, sender, self._place[1] is not None
        )

    def _current_role(self) -> tuple[object, object]:
        return self._replication.follower, self._replication.durability.leader

    def _current_place(self) -> tuple[bool, object]:
        """Whether the slot is ours, and where it is going. A failover at the target changes that."""
        if self._cluster is None:
            return True, None
        topology = self._cluster.topology
        return topology.myself.slots >> self._slot & 1 != 0, topology.migrating.get(self._slot)
