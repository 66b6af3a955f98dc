"""Routing's fast path, for one key in a stable slot. Redis: `getNodeByQuery` in cluster.c."""

from collections.abc import Callable

from node.core.client import Client
from node.core.hooks import Router
from node.store.keyspace import Database
from slotwise_kit.cluster.slots import SLOT_COUNT
from slotwise_kit.server.command import Command
from slotwise_kit.server.refusal import Refusal


class SlotRouter(Router):
    def __init__(
        self, db: Database, slow_path: Callable[[Client, Command, list[bytes]], Refusal | None]
    ) -> None:
        self._db = db
        self._slow_path = slow_path
        # 1 for each slot that is ours, is not migrating, and may be served now.
        self.stable_slots = bytes(SLOT_COUNT)

    def refusal(self, client: Client, command: Command, args: list[bytes]) -> Refusal | None:
        position = command.only_key
        if 0 < position < len(args) and self.stable_slots[self._db.slot_of(args[position])]:
            return None
        return self._slow_path(client, command, args)
