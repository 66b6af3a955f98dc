"""Keeps the keyspace in step with the ledger: which slots are hidden, and the removal of leftovers.

The ledger's entries go into the write stream as the argument of REPLCONF GETACK, which Redis and release
0.1.0 ignore. Keys arrive by ordinary commands and leave by UNLINK. So those two end up with the same data
from the same stream or AOF, and only fail to hide it meanwhile.
"""

from collections.abc import Callable
from time import monotonic
from typing import Final

from node.cluster.moves.ledger import Entry, Ledger, Step, format_entries
from node.cluster.moves.move import Barrier
from node.cluster.moves.stops import Stops
from node.cluster.protocol import slot_sets
from node.core.node import Node
from node.core.write_stream import ANY_DATABASE

NOTICE_PREFIX: Final = b"moves:"

_SLICE_S: Final = 0.003
_KEYS_PER_COMMAND: Final = 256


def as_command(entries: list[Entry]) -> list[bytes]:
    return [b"REPLCONF", b"GETACK", NOTICE_PREFIX + format_entries(entries).encode()]


class HiddenKeys:
    def __init__(self, node: Node, ledger: Ledger, pace: Callable[[], Barrier], stops: Stops) -> None:
        self._node = node
        self._db = node.keyspace.databases[0]
        self._ledger = ledger
        self._pace = pace
        self._stops = stops
        self._hidden = 0
        self._emptied = 0  # The leftover slots that are known to have no keys.
        self._barrier: Barrier | None = None

    def record(self, entry: Entry) -> None:
        """As a primary."""
        self._ledger.apply(entry)
        self._node.stream.add(ANY_DATABASE, as_command([entry]))
        self._end_unit()
        self.follow(entry)

    def follow(self, entry: Entry) -> None:
        """Catch up with an entry that the ledger has just been given."""
        self._stops.reach(entry.step)
        # No dump has the keys that a COMMIT reveals, so the save points must call for a new one.
        revealed = slot_sets.each(entry.slots if entry.step is Step.COMMIT else 0)
        self._node.keyspace.dirty += 1 + sum(map(self._db.stored_in_slot, revealed))
        if entry.step is Step.RELEASE:
            self._db.note_slots_left(slot_sets.lookup_table(entry.slots))
        elif entry.step is Step.CLEAR:
            for slot in slot_sets.each(entry.slots & self._hidden):  # Empty, unless the data has diverged.
                self._db.purge(slot, self._db.stored_in_slot(slot))
        self.refresh()

    def refresh(self) -> None:
        self._emptied = 0
        if self._hidden != (hidden := self._ledger.hidden):
            self._hidden = hidden
            self._db.hide(slot_sets.lookup_table(hidden) if hidden else b"")

    def remove_some(self) -> None:
        """As a primary, at the pace of the replicas."""
        if self._barrier is not None and not self._barrier():
            return
        end_s = monotonic() + _SLICE_S
        for slot in slot_sets.each(self._ledger.leftovers & ~self._emptied):
            while self._unlink_some(slot):
                if monotonic() > end_s:
                    self._emptied = self._ledger.leftovers & ((1 << slot) - 1)
                    self._barrier = self._pace()
                    return
        self.record(Entry(Step.CLEAR, self._ledger.leftovers))

    def remove_now(self, slots: int) -> None:
        """These leftovers are in the way of keys that clients may write from now on."""
        for slot in slot_sets.each(slots):
            while self._unlink_some(slot):
                pass
        self.record(Entry(Step.CLEAR, slots))

    def _unlink_some(self, slot: int) -> bool:
        if not self._db.stored_in_slot(slot):
            return False
        self._node.stream.add(0, [b"UNLINK", *self._db.purge(slot, _KEYS_PER_COMMAND)])
        self._end_unit()
        return True

    def _end_unit(self) -> None:
        if (client := self._node.current_client) is None:
            self._node.stream.end_unit()
        else:
            client.call.replicated = True  # Or the CLUSTER command that led to this would be passed on too.
        self._node.reactor.hub.wake()
