"""What one sentinel knows of a group's in-sync set."""

from collections.abc import Collection

from node.wire.insync import InSyncSet, Register, newest_set
from sentinel.core.context import NEVER_MS
from sentinel.core.members import DataNode
from sentinel.insync.store import InSyncStore


class InSyncView:
    def __init__(self) -> None:
        self.store: InSyncStore | None = None  # Made when the group is first seen in sync mode.
        # By run ID: when a peer was asked, and the register that it showed.
        self.readings: dict[str, tuple[int, Register]] = {}
        self.asked_ms = NEVER_MS
        # The node whose data an operator has said is to stand, and until when that holds.
        self.survivor: DataNode | None = None
        self.survivor_until_ms = NEVER_MS

    def registers(self, read_since_ms: int = NEVER_MS) -> Collection[Register]:
        own = [] if self.store is None else [self.store.register]
        return own + [register for asked_ms, register in self.readings.values() if asked_ms >= read_since_ms]

    @property
    def newest(self) -> InSyncSet | None:
        return newest_set(self.registers())
