"""Runs MIGRATEs one at a time while the node serves on. Redis's `migrateCommand` in cluster.c blocks."""

from typing import Final

from node.cluster.migration.channels import Channels
from node.cluster.migration.held_keys import HeldKeys
from node.cluster.migration.outgoing import MigrateOptions, OutgoingTransfer, Source
from node.cluster.migration.waiting import BlockingWaiter, TaskWaiter
from node.core.block import Block
from node.core.call import Call
from node.core.client import Client
from node.core.node import Node
from node.replication.manager import Replication
from node.server.pulse import Pulse
from node.store.value import Stored
from slotwise_kit.process.log import log
from slotwise_kit.resp.replies import OK, CommandError, Failure, Reply

_UNBLOCKED: Final = Failure("UNBLOCKED MIGRATE goes on without this client, so its outcome is unknown")


class Migrator:
    def __init__(self, node: Node, replication: Replication, pulse: Pulse) -> None:
        self._node = node
        self._replication = replication
        self._pulse = pulse
        self._channels = Channels(node)
        self.in_flight: frozenset[bytes] = frozenset()

    def start(
        self, call: Call, values: dict[bytes, Stored], order: MigrateOptions, cluster: Source | None
    ) -> Reply:
        """Raises CommandError."""
        node, client = self._node, call.client
        transfer = OutgoingTransfer(node, self._replication, cluster, call.db, values, order)
        if not call.can_block:
            error = BlockingWaiter.finish(
                transfer.run(self._channels, BlockingWaiter(self._replication, self._pulse))
            )
            call.replicate_nothing()
            if transfer.removed:
                call.replicate_as(b"DEL", *transfer.removed)
            if error:
                raise CommandError(error)
            return OK
        held = HeldKeys(node, transfer.db, transfer.keys)
        self.in_flight = held.in_flight
        node.pauses.hold_some("migrate", held.holds)
        block = Block(timeout_reply=_UNBLOCKED)
        node.spawn(lambda: self._run_as_task(client, block, transfer))
        return block

    async def _run_as_task(self, client: Client, block: Block, transfer: OutgoingTransfer) -> None:
        """The move ends also if its client has left."""
        node = self._node
        try:
            error = await transfer.run(self._channels, TaskWaiter(self._replication.feed))
        except Exception:
            log.exception("Internal error in the 'migrate' command.")
            error = "ERR internal error in the 'migrate' command; see the server's log"
        if transfer.removed:
            node.stream.add(transfer.db.index, [b"DEL", *transfer.removed])
            client.last_write = node.stream.batch
        self.in_flight = frozenset()
        node.pauses.release(
            "migrate"
        )  # Those who were held go first, or a run of MIGRATEs would starve them.
        node.executor.end_unit()
        if client.block is block:
            node.blocking.release(client, Failure(error) if error else OK)
