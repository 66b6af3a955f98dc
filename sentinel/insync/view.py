"""What one sentinel knows of a group's in-sync set."""

from collections.abc import Collection

from sentinel.core.context import NEVER_MS
from sentinel.core.members import DataNode
from sentinel.insync.store import InSyncStore
from slotwise_kit.failover.insync import InSyncSet, Register, has_lapsed, newest_set


class InSyncView:
    def __init__(self) -> None:
        self.store: InSyncStore | None = None  # Made when the group is first seen in sync mode.
        # By run ID: when a peer was asked, and the register that it showed.
        self.readings: dict[str, tuple[int, Register]] = {}
        self.asked_ms = NEVER_MS
        # The node whose data an operator has said is to stand, and until when that holds.
        self.survivor: DataNode | None = None
        self.survivor_until_ms = NEVER_MS
        # The last proposal: when it came, whether its sender was stuck, and the process that held the set.
        self.proposed_ms = NEVER_MS
        self.is_stuck = False
        self.holder_run_id = ""
        self.called: DataNode | None = None  # Who has yet to answer an exchange with a proposal.
        self.called_ms = NEVER_MS
        # Whether the last exchange ended in a proposal. If the next does not, the roles may have changed.
        self.is_exchanging = False
        self.alert_since_ms = NEVER_MS
        # The members' addresses that have been looked at, since the group was last reset.
        self.introduced: tuple[int, set[tuple[str, str]]] = (NEVER_MS, set())

    def registers(self, read_since_ms: int = NEVER_MS) -> Collection[Register]:
        own = [] if self.store is None else [self.store.register]
        return own + [register for asked_ms, register in self.readings.values() if asked_ms >= read_since_ms]

    @property
    def newest(self) -> InSyncSet | None:
        return newest_set(self.registers())

    @property
    def is_lapsed(self) -> bool:
        newest = self.newest
        return newest is not None and has_lapsed(newest, self.registers())
