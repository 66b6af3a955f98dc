"""The first step of routing, which every request with a key takes. All else is in `redirects`."""

from collections.abc import Callable

from node.core.client import Client
from node.core.command import Command
from node.core.hooks import Router
from node.store.keyspace import Database
from slotwise_kit.cluster.slots import SLOT_COUNT


class SlotRouter(Router):
    def __init__(self, db: Database, look_closer: Callable[[Client, Command, list[bytes]], str]) -> None:
        self._db = db
        self._look_closer = look_closer
        # 1 for each slot that is ours, is not migrating, and may be served now.
        self.open_slots = bytes(SLOT_COUNT)

    def refusal(self, client: Client, command: Command, args: list[bytes]) -> str:
        position = command.only_key
        if 0 < position < len(args) and self.open_slots[self._db.slot_of(args[position])]:
            return ""
        return self._look_closer(client, command, args)
