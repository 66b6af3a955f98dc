"""Deletes a slot's keys, for CLUSTER FLUSHSLOT. The write stream gets UNLINKs, which any replica knows.

A large slot is emptied in steps. Its requests wait meanwhile, so they see it whole or empty, and those of
other slots are served.
"""

from collections.abc import Callable
from functools import partial
from time import monotonic
from typing import Final

import trio

from node.cluster.migration.held_keys import requests_in
from node.cluster.moves.barriers import ReplicaBarrier
from node.cluster.moves.move import Barrier
from node.cluster.moves.sealed_slots import SealedSlots, slot_used_by
from node.cluster.protocol.topology import Topology
from node.cluster.redirects import Redirects
from node.core.block import Block
from node.core.call import Call
from node.core.client import Client
from node.core.node import Node
from node.replication.manager import Replication
from slotwise_kit.process.log import log
from slotwise_kit.resp.replies import OK, CommandError, Failure, Reply
from slotwise_kit.server.command import PUBSUB, RUNS_TRANSACTION, Command

_MAX_KEYS_AT_ONCE: Final = 1000
_KEYS_PER_COMMAND: Final = 256
_SLICE_S: Final = 0.003
_RETRY_S: Final = 0.001
_KEYS_PER_LAP: Final = 4096
_MAX_PACING_S: Final = 1.0
_UNBLOCKED: Final = Failure("UNBLOCKED CLUSTER FLUSHSLOT goes on without this client")


class _Pacer:
    """Keeps the replicas within two laps, or in sync mode every reply would wait for their backlog.

    One that takes too long over a lap is not waited for until it has done that lap.
    """

    def __init__(self, new_barrier: Callable[[], Barrier]) -> None:
        self._new_barrier = new_barrier
        self._has_done_lap: Barrier = lambda: True
        self._patient_until_s = 0.0
        self.keys = 0  # In this lap.

    def lets_go_on(self) -> bool:
        if self.keys < _KEYS_PER_LAP:
            return True
        if not self._has_done_lap():
            return monotonic() > self._patient_until_s
        self._has_done_lap, self._patient_until_s = self._new_barrier(), monotonic() + _MAX_PACING_S
        self.keys = 0
        return True


class SlotFlusher:
    def __init__(
        self,
        node: Node,
        replication: Replication,
        topology: Topology,
        redirects: Redirects,
        sealed: SealedSlots,
    ) -> None:
        self._node = node
        self._db = node.keyspace.databases[0]
        self._redirects = redirects
        self._sealed = sealed
        self._new_barrier = partial(ReplicaBarrier, node, replication, topology, only_paces=True)

    def flush(self, call: Call, slot: int) -> Reply:
        """Raises CommandError."""
        node, client = self._node, call.client
        if not client.trusted and (refusal := self._redirects.refusal_to_flush(client, slot)):
            raise CommandError(refusal.message)
        if call.can_block and not node.state.is_replica and self._db.count_in_slot(slot) > _MAX_KEYS_AT_ONCE:
            block = Block(timeout_reply=_UNBLOCKED)
            node.pauses.hold_some(_purpose(slot), partial(_holds, slot))
            node.spawn(lambda: self._run_as_task(client, block, slot))
            return block
        call.replicate_nothing()
        while keys := self._delete_some(slot):
            call.replicate_as(b"UNLINK", *keys)
        return OK

    async def _run_as_task(self, client: Client, block: Block, slot: int) -> None:
        """The flush ends also if its client has left."""
        try:
            error = await self._flush_in_steps(client, slot)
        except Exception:
            log.exception("Internal error in the 'cluster|flushslot' command.")
            error = "ERR internal error in the 'cluster|flushslot' command; see the server's log"
        if error:
            log.warning("The flush of slot %d has stopped part-way: %s", slot, error)
        self._node.pauses.release(_purpose(slot))
        if client.block is block:
            self._node.blocking.release(client, Failure(error) if error else OK)

    async def _flush_in_steps(self, client: Client, slot: int) -> str:
        """Return the error that stopped it, if any."""
        node, pacer = self._node, _Pacer(self._new_barrier)
        while not (error := self._obstacle(client, slot)):
            is_paused = node.pauses.writes or node.state.unconfirmed or node.state.loading
            if is_paused or self._is_held(slot) or not pacer.lets_go_on():
                await trio.sleep(_RETRY_S)
                continue
            pacer.keys += self._take_step(client, slot)
            if not self._db.count_in_slot(slot):
                break
            await trio.lowlevel.checkpoint()
        return error

    def _obstacle(self, client: Client, slot: int) -> str:
        state = self._node.state
        if state.is_replica:
            return "READONLY This node became a replica before the flush had ended"
        refusal = None if self._is_held(slot) else self._redirects.refusal_to_flush(client, slot)
        return (state.disk_error or state.too_few_replicas) if refusal is None else refusal.message

    def _is_held(self, slot: int) -> bool:
        return self._sealed.is_holding and self._sealed.slots >> slot & 1 != 0

    def _take_step(self, client: Client, slot: int) -> int:
        node, end_s, count = self._node, monotonic() + _SLICE_S, 0
        node.refresh_clock()
        while monotonic() < end_s and (keys := self._delete_some(slot)):
            node.stream.add(0, [b"UNLINK", *keys])
            client.last_write = node.stream.batch
            node.executor.end_unit()
            count += len(keys)
        return count

    def _delete_some(self, slot: int) -> list[bytes]:
        keys = self._db.keys_in_slot(slot, _KEYS_PER_COMMAND)
        for key in keys:
            self._db.delete(key)
        return keys


def _purpose(slot: int) -> str:
    return f"flush of slot {slot}"


def _holds(slot: int, client: Client, command: Command, args: list[bytes]) -> bool:
    if client.transaction is not None and not command.flags & RUNS_TRANSACTION:
        return False  # It is only being queued.
    requests = requests_in(client, command, args)
    return any(not each.flags & PUBSUB and slot_used_by(each, words) == slot for each, words in requests)
