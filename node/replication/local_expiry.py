"""Expiring the keys that clients wrote on a writable replica. Redis: `expireSlaveKeys` in expire.c."""

from itertools import islice
from typing import Final

from node.core.client import Client
from node.core.hooks import set_hook
from node.core.node import Node
from node.store.keyspace import NEVER
from slotwise_kit.server.command import WRITE, Command

KEYS_PER_TICK: Final = 1000


class LocalExpiry:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._keys: dict[tuple[int, bytes], None] = {}  # Checked in turn: the oldest first.

    def follow_role(self) -> None:
        """Only a writable replica pays for the hook."""
        state = self._node.state
        set_hook(self._node.hooks.after_command, self._note, state.is_replica and not state.read_only)
        if not state.is_replica:
            self._keys.clear()

    def tick(self) -> None:
        if not self._keys or self._node.pauses.writes:
            return
        for index, key in list(islice(self._keys, KEYS_PER_TICK)):
            del self._keys[index, key]
            db = self._node.keyspace.databases[index]
            if db.is_expired(key):
                db.expire(key)
                self._node.executor.end_unit()
            elif db.deadline(key) != NEVER:
                self._keys[index, key] = None

    def _note(self, client: Client, command: Command, args: list[bytes]) -> None:
        caller = self._node.current_client or client
        if command.flags & WRITE and not caller.trusted:
            db = client.call.db
            for key in command.keys_in(args):
                if db.deadline(key) != NEVER:
                    self._keys[db.index, key] = None
