"""The target's end of a source's connection. It takes messages in order, outside any command."""

from collections import deque
from collections.abc import Callable
from time import monotonic
from typing import Final

from node.cluster.moves import wire
from node.cluster.moves.applying import Applier
from node.cluster.moves.imports import Import
from node.cluster.moves.move import Barrier, State
from node.core.client import Client
from node.core.node import Node
from node.scripting.libraries import Libraries
from slotwise_kit.resp.replies import CommandError
from slotwise_kit.resp.requests import ProtocolError
from slotwise_kit.resp.words import to_text

_SLICE_S: Final = 0.004
# In sync mode every reply waits until the replicas have applied these, so the bound is in time, not bytes.
_MAX_UNCONFIRMED_SLICES: Final = 2
_MAX_WAITING_BYTES: Final = 4 * wire.WINDOW_BYTES
_TAKES_DATA: Final = (State.RECEIVING, State.FOLLOWING)


class Receiver:
    """Implements `Channel`."""

    def __init__(self, node: Node, libraries: Libraries, client: Client) -> None:
        self._node = node
        self._libraries = libraries
        self.client = client
        self.move: Import | None = None
        self.applier: Applier | None = None
        self._inbox: deque[list[bytes]] = deque()
        self._received_bytes = self._fed_bytes = self._applied_bytes = self._acknowledged_bytes = 0
        self._unconfirmed: deque[tuple[int, Barrier]] = deque()

    def send(self, *words: str) -> None:
        self.client.push(list(words), reveals_data=False)

    def close(self) -> None:
        self._inbox.clear()
        self.client.connection.close_after_reply()

    def take(self, message: list[bytes]) -> None:
        """Raises CommandError."""
        kind = to_text(message[0])
        if kind == wire.PING:
            self.send(wire.ACK, str(self._acknowledged_bytes))
            return
        self._received_bytes += len(message[-1]) if kind == wire.DATA else 0
        if self._received_bytes - self._fed_bytes > _MAX_WAITING_BYTES:
            raise CommandError("ERR More data than the window allows")
        self._inbox.append(message)

    @property
    def can_work(self) -> bool:
        has_input = bool(self._inbox) or self._applied_bytes < self._fed_bytes
        return has_input and len(self._unconfirmed) < _MAX_UNCONFIRMED_SLICES

    def work(self, hear: Callable[[list[str]], None], barrier: Callable[[], Barrier]) -> str:
        """Go on for a few milliseconds, as a primary that may write. Returns any reason to give up."""
        assert self.move is not None and self.applier is not None
        self._acknowledge()
        if not self.can_work:
            return ""
        end_s, applied_before = monotonic() + _SLICE_S, self._applied_bytes
        try:
            while self._apply_until(self.applier, end_s) and self._inbox:
                kind, *rest = message = self._inbox.popleft()
                if to_text(kind) not in (wire.DATA, wire.LIBRARY) or self.move.state not in _TAKES_DATA:
                    hear([to_text(word[:64]) for word in message[:2]])
                elif to_text(kind) == wire.LIBRARY:
                    self._load_library(b"".join(rest))
                elif self._lacks_memory():
                    return "Ran out of memory (OOM) during slot import"
                else:
                    self._fed_bytes += len(message[-1])
                    self.applier.feed(message[-1])
        except (CommandError, ProtocolError) as error:
            return f"A command from the source failed: {error}"
        if self._fed_bytes > applied_before:
            self._unconfirmed.append((self._applied_bytes, barrier()))
        self._acknowledge()
        return ""

    def _apply_until(self, applier: Applier, end_s: float) -> bool:
        if self._applied_bytes < self._fed_bytes and applier.run_until(end_s):
            self._applied_bytes = self._fed_bytes
        return self._applied_bytes == self._fed_bytes and monotonic() < end_s

    def _lacks_memory(self) -> bool:
        make_room = self._node.hooks.make_room
        return make_room is not None and not make_room()

    def _load_library(self, source: bytes) -> None:
        if self._libraries.add_if_free(source):
            self._node.keyspace.dirty += 1
            self._node.stream.add(0, [b"FUNCTION", b"LOAD", source])
            self._node.stream.end_unit()

    def _acknowledge(self) -> None:
        assert self.move is not None
        before = self._acknowledged_bytes
        while self._unconfirmed and self._unconfirmed[0][1]():
            self.move.copied_bytes = self._acknowledged_bytes = self._unconfirmed.popleft()[0]
        if self._acknowledged_bytes > before:
            self.send(wire.ACK, str(self._acknowledged_bytes))
