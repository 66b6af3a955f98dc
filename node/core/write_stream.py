"""The one stream of writes that feeds the AOF and the replicas.

It carries outcomes, not requests: absolute deadlines, SREM for SPOP, a script's effects. All that one
top-level command causes is a unit, which goes out inside MULTI and EXEC if it has several parts.
Sinks get the stream as bytes. Subscribers get it unit by unit, for the slots that they chose.
"""

from collections.abc import Callable, Container
from typing import Final, NamedTuple

from slotwise_kit.cluster.slots import key_slot
from slotwise_kit.net.connection import Hub
from slotwise_kit.resp.numbers import format_int
from slotwise_kit.resp.replies import ReplyBuffer
from slotwise_kit.resp.requests import pack_command

TO_AOF: Final = 1
TO_REPLICAS: Final = 2
EVERYWHERE: Final = TO_AOF | TO_REPLICAS
ANY_DATABASE: Final = -1  # For a message to the replicas, which changes no data.
NO_SLOT: Final = -1  # Of a write that names no key, such as FLUSHALL or FUNCTION LOAD.

_MULTI: Final = pack_command([b"MULTI"])
_EXEC: Final = pack_command([b"EXEC"])


class Write(NamedTuple):
    slot: int
    database: int
    args: list[bytes]


class Batch:
    """The writes between two flushes. A client remembers the batch of its last write, for WAIT."""

    def __init__(self) -> None:
        self.offset = 0  # Of this stream, at the batch's end. Set by the flush.
        self.replication_offset = 0  # The same place in the replicas' numbering. Set by their sink.


class WriteStream:
    def __init__(self, hub: Hub, keys_of: Callable[[list[bytes]], list[bytes]]) -> None:
        self.active = False  # Whether there is a sink or a subscriber. Without one, nothing is recorded.
        self.offset = 0  # Bytes ever flushed. Not the replication offset, which follows the primary's.
        self.batch = Batch()
        self.unit: list[tuple[int, list[bytes], int]] = []
        self._hub = hub
        self._sinks: dict[int, Callable[[bytes], None]] = {}
        self._keys_of = keys_of
        self._subscribers: dict[Callable[[list[Write]], None], Container[int]] = {}
        self._finished = ReplyBuffer()  # The batch's units so far, encoded.
        self._selected = ANY_DATABASE

    def attach(self, target: int, sink: Callable[[bytes], None]) -> None:
        """Have `sink` called with all later writes for TO_AOF or TO_REPLICAS, about once a turn."""
        self.restart()
        self._sinks[target] = sink
        self.active = True

    def detach(self, target: int) -> None:
        self.flush()
        self._sinks.pop(target, None)
        self.active = bool(self._sinks or self._subscribers)

    def subscribe(self, subscriber: Callable[[list[Write]], None], slots: Container[int]) -> None:
        """Have `subscriber` called as each unit ends, with its writes to `slots` and those with NO_SLOT.

        A unit can span slots, as when SCAN expires keys, so each write has its own. What a script keeps
        from the replicas is included, since the data did change. Subscribe between units.
        """
        self._subscribers[subscriber] = slots
        self.active = True

    def unsubscribe(self, subscriber: Callable[[list[Write]], None]) -> None:
        self._subscribers.pop(subscriber, None)
        self.active = bool(self._sinks or self._subscribers)

    def restart(self) -> None:
        """Flush, and begin what follows with a SELECT. Call this when taking a snapshot."""
        self.flush()
        self._selected = ANY_DATABASE

    def add(self, database: int, args: list[bytes], targets: int = EVERYWHERE) -> None:
        """Add a command to the open unit. Outside a command, `end_unit` must follow."""
        if self.active:
            self.unit.append((database, args, targets))

    def end_unit(self) -> None:
        unit = self.unit
        if not unit:
            return
        wrapped = len(unit) > 1
        if wrapped:
            self._finished.add_encoded(_MULTI)
        for database, args, targets in unit:
            if targets == EVERYWHERE:
                self._encode(database, args)
            else:
                self._send_apart(database, args, targets)
        if wrapped:
            self._finished.add_encoded(_EXEC)
        self.unit = []
        self._hub.wake()
        if self._subscribers:
            self._offer(unit)

    def flush(self) -> None:
        """Hand the finished units to the sinks."""
        if self._finished.size() or self.batch.offset:  # What was sent apart has set the offset already.
            self._deliver(EVERYWHERE)
            self.batch = Batch()

    def mark_unrecorded_write(self) -> None:
        """Move the offset, so that the gate can wait for a change that no sink was told of."""
        self.offset += 1
        self._hub.gate.written = self.offset

    def _offer(self, unit: list[tuple[int, list[bytes], int]]) -> None:
        writes: list[Write] = []
        for database, args, _ in unit:
            if database != ANY_DATABASE:
                keys = self._keys_of(args)  # In a cluster, those of one command share a slot.
                writes.append(Write(key_slot(keys[0]) if keys else NO_SLOT, database, args))
        for subscriber, slots in list(self._subscribers.items()):
            if chosen := [write for write in writes if write.slot == NO_SLOT or write.slot in slots]:
                subscriber(chosen)

    def _encode(self, database: int, args: list[bytes]) -> None:
        if database != self._selected and database != ANY_DATABASE:
            self._selected = database
            self._finished.add_request([b"SELECT", format_int(database)])
        self._finished.add_request(args)

    def _send_apart(self, database: int, args: list[bytes], targets: int) -> None:
        """Only some sinks see this command, so none can rely on the database that it selects."""
        self._deliver(EVERYWHERE)
        selected = self._selected
        self._encode(database, args)
        self._deliver(targets)
        if self._selected != selected:
            self._selected = ANY_DATABASE

    def _deliver(self, targets: int) -> None:
        data = self._finished.take()
        if not data:
            return
        self.offset += len(data)
        self.batch.offset = self.offset
        self._hub.gate.written = self.offset
        for target, sink in list(self._sinks.items()):
            if target & targets:
                sink(data)
