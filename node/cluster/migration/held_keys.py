"""Which requests wait while keys are in flight. Redis has no counterpart: its MIGRATE blocks all clients."""

from collections.abc import Iterable

from node.core.client import Client
from node.core.node import Node
from node.store.keyspace import Database
from slotwise_kit.server import command as flag
from slotwise_kit.server.command import Command


def requests_in(client: Client, command: Command, args: list[bytes]) -> list[tuple[Command, list[bytes]]]:
    """The request itself, or for EXEC those that it will run."""
    transaction = client.transaction if command.flags & flag.RUNS_TRANSACTION else None
    return [(command, args)] if transaction is None else transaction.queued


class HeldKeys:
    """Keys are matched by name in every database, since MOVE, COPY and a queued SELECT reach across."""

    def __init__(self, node: Node, db: Database, keys: Iterable[bytes]) -> None:
        self._db = db
        self.in_flight = frozenset(keys)
        self._unwritable = _with_feeders(node, set(self.in_flight))

    def holds(self, client: Client, command: Command, args: list[bytes]) -> bool:
        if client.transaction is not None and not command.flags & flag.RUNS_TRANSACTION:
            return False  # It is only being queued.
        return any(self._conflicts(client, *request) for request in requests_in(client, command, args))

    def _conflicts(self, client: Client, command: Command, args: list[bytes]) -> bool:
        if command.flags & flag.WAITS_FOR_MIGRATE:
            return True
        flags = command.flags if command.flags_for is None else command.flags_for(client.call, args)
        keys = command.keys_in(args)
        if not flags & (flag.WRITE | flag.MAY_REPLICATE):
            return any(key in self.in_flight and self._has_vanished(key) for key in keys)
        if flags & flag.RUNS_SCRIPT:
            return True  # A script may write keys that it does not name.
        return not self._unwritable.isdisjoint(keys) if keys else bool(flags & flag.WRITE)

    def _has_vanished(self, key: bytes) -> bool:
        """Expired or evicted. It may be about to turn up on the target, so no one may see it missing."""
        return not self._db.is_live(key)


def _with_feeders(node: Node, keys: set[bytes]) -> set[bytes]:
    """Add the keys whose change would wake a client, such as one in BLMOVE, that goes on to write these."""
    blocks = [client.block for client in node.blocking.clients.values()]
    waits = [
        (block.keys, block.command.keys_in(block.args))
        for block in blocks
        if block is not None and block.keys and block.command is not None and block.command.flags & flag.WRITE
    ]
    while more := {key for awaited, named in waits if not keys.isdisjoint(named) for key in awaited} - keys:
        keys |= more
    return keys
