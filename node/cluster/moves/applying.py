"""Runs the commands that a move's source sends, and passes them on to the replicas and the AOF."""

from time import monotonic
from typing import Final

from node.core.client import Client
from node.core.node import Node
from slotwise_kit.resp.replies import CommandError
from slotwise_kit.resp.requests import RequestParser
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.command import MAY_REPLICATE, MOVES_KEYS, RUNS_SCRIPT, WRITE, Command

_UNLIMITED_BYTES: Final = 2**62


class Applier:
    """It calls handlers directly, since the source has admitted and counted these commands."""

    def __init__(self, node: Node, client: Client, slots: bytes) -> None:
        """`client` is a trusted one with no socket, and `slots` has 1 for each slot that is moving."""
        self._node = node
        self._client = client
        self._slots = slots
        self._parser = RequestParser()
        self._parser.max_bulk_bytes = _UNLIMITED_BYTES

    def feed(self, data: bytes) -> None:
        self._parser.feed(data)

    def run_until(self, end_s: float) -> bool:
        """Return whether every whole command has run. Raises whatever a bad command does."""
        node = self._node
        node.refresh_clock()
        node.current_client, node.keyspace.replaying = self._client, True
        try:
            while (args := self._parser.next()) is not None:
                self._run(args)
                if monotonic() > end_s:
                    return False
            return True
        finally:
            node.current_client, node.keyspace.replaying = None, False
            node.stream.end_unit()

    def _run(self, args: list[bytes]) -> None:
        node, call = self._node, self._client.call
        command = node.lookup(args, False)
        if command is None or not command.accepts(len(args)) or not self._stays_in_slots(command, args):
            raise CommandError(f"'{to_text(args[0][:64])}' is no write to the slots that are moving")
        dirty = node.keyspace.dirty
        call.command, call.replicated = command, False
        command.handler(call, args)
        if node.keyspace.dirty != dirty and not call.replicated:
            node.stream.add(0, args)
        node.stream.end_unit()

    def _stays_in_slots(self, command: Command, args: list[bytes]) -> bool:
        if command.flags & (RUNS_SCRIPT | MOVES_KEYS):
            return False
        db, keys = self._client.call.db, command.keys_in(args)
        for key in keys:
            if not self._slots[db.slot_of(key)]:
                return False
        return len(keys) > 0 and command.flags & (WRITE | MAY_REPLICATE) != 0
