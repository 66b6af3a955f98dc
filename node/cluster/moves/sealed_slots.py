"""Requests for slots that are changing hands. They wait, and are then served here or sent on with MOVED."""

from time import monotonic
from typing import Final

from node.cluster.migration.held_keys import requests_in
from node.core.client import Client
from node.core.node import Node
from node.core.pauses import Pause
from slotwise_kit.cluster.slots import key_slot
from slotwise_kit.resp.numbers import parse_int
from slotwise_kit.server.command import MAY_REPLICATE, NAMES_SLOT, PUBSUB, RUNS_TRANSACTION, WRITE, Command
from slotwise_kit.server.refusal import Reason, Refusal

IN_DOUBT: Final = Refusal(
    Reason.MOVE_PENDING, "TRYAGAIN The slot is moving, and its target has yet to say whether it took it"
)
_PURPOSE: Final = "slot_migration_in_progress"


def slot_used_by(command: Command, args: list[bytes]) -> int | None:
    """The slot of a request's keys, or the one that it names."""
    if command.flags & NAMES_SLOT:
        slot = parse_int(args[2])
        return None if slot is None or slot < 0 else slot
    keys = command.keys_in(args)
    return key_slot(keys[0]) if keys else None


class SealedSlots:
    def __init__(self, node: Node) -> None:
        self._node = node
        self.slots = 0
        self._serves_reads = False
        self._holds_until_s = 0.0
        self.is_holding = False

    def update(self, slots: int, serves_reads: bool) -> None:
        """No client waits for longer than twice the pause that a move is allowed."""
        pauses, config = self._node.pauses, self._node.config
        if slots != self.slots:
            self._holds_until_s = monotonic() + 2 * config.cluster_manual_failover_timeout / 1000
        state = (slots, serves_reads, slots != 0 and monotonic() < self._holds_until_s)
        if state != (self.slots, self._serves_reads, self.is_holding):
            self.slots, self._serves_reads, self.is_holding = state
            pauses.release(_PURPOSE)
            if self.is_holding:
                pauses.hold_some(_PURPOSE, self._holds, Pause(not serves_reads, self._holds_until_s))

    def refusal(self, client: Client, command: Command, args: list[bytes]) -> Refusal | None:
        """For a request that names a sealed slot. A script that did not declare its key cannot wait."""
        can_wait = self.is_holding and not client.is_script
        return None if can_wait or not self._conflicts(client, command, args) else IN_DOUBT

    def _holds(self, client: Client, command: Command, args: list[bytes]) -> bool:
        is_only_queued = client.transaction is not None and not command.flags & RUNS_TRANSACTION
        return not is_only_queued and self._conflicts(client, command, args)

    def _conflicts(self, client: Client, command: Command, args: list[bytes]) -> bool:
        for each, words in requests_in(client, command, args):
            flags = each.flags if each.flags_for is None else each.flags_for(client.call, words)
            slot, may_write = slot_used_by(each, words), flags & (WRITE | MAY_REPLICATE) != 0
            is_sealed = may_write if slot is None else self.slots >> slot & 1  # FLUSHALL names no slot.
            if is_sealed and not flags & PUBSUB and (may_write or not self._serves_reads):
                return True
        return False
