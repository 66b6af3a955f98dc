"""Replication IDs and offsets, and who can resume. Redis: `shiftReplicationId` in replication.c."""

from collections.abc import Callable
from typing import Final, NamedTuple

from node.replication.backlog import Backlog

NO_ID: Final = "0" * 40


class Position(NamedTuple):
    """A point in a stream. Two nodes at the same position hold the same data."""

    replication_id: str
    offset: int


class History:
    """This node's position, the position at which its stream forked from an earlier one, and the backlog.

    Offsets here count bytes applied. PSYNC and INFO's `second_repl_offset` name the next byte, one more.
    """

    def __init__(self, new_id: Callable[[], str]) -> None:
        self._new_id = new_id
        self.replication_id = new_id()
        self.offset = 0
        self.fork: Position | None = None
        self.backlog: Backlog | None = None

    @property
    def position(self) -> Position:
        return Position(self.replication_id, self.offset)

    def append(self, data: bytes) -> None:
        self.offset += len(data)
        if self.backlog is not None:
            self.backlog.append(data)

    def start_recording(self, backlog_bytes: int) -> None:
        """Begin a backlog. Writes made without one were never counted, so the old ID no longer holds."""
        if self.backlog is None:
            self.disown()
            self.backlog = Backlog(backlog_bytes, self.offset)

    def stop_recording(self) -> None:
        self.disown()
        self.backlog = None

    def break_off(self) -> None:
        """The data no longer matches the position. Nobody may resume from it, this node included."""
        self.backlog = None

    def reset(self) -> None:
        self.stop_recording()
        self.offset = 0

    def disown(self) -> None:
        """Take a new ID with no past, so that no replica can resume from what came before."""
        self.replication_id = self._new_id()
        self.fork = None

    def branch(self, replication_id: str | None = None) -> None:
        """Go on under another ID. Replicas that have not passed this point can still resume."""
        self.fork = self.position
        self.replication_id = replication_id or self._new_id()

    def adopt(self, position: Position, backlog_bytes: int) -> None:
        """The data set was replaced by a snapshot taken at `position`."""
        self.replication_id = position.replication_id
        self.offset = position.offset
        self.fork = None
        self.backlog = Backlog(backlog_bytes, position.offset)

    def obstacle_to_resuming(self, replica: Position) -> str | None:
        """Why a replica at this position needs a full sync, or None if the backlog can bring it level."""
        if replica.replication_id != self.replication_id:
            if self.fork is None or replica.replication_id != self.fork.replication_id:
                return f"Replication ID mismatch (it has {replica.replication_id!r})"
            if replica.offset > self.fork.offset:
                return f"it is at offset {replica.offset} of a history that I left at {self.fork.offset}"
        if replica.offset > self.offset:
            return f"it is at offset {replica.offset}, ahead of my {self.offset}"
        if self.backlog is None or not self.backlog.covers(replica.offset):
            return f"offset {replica.offset} is no longer in the backlog (see repl-backlog-size)"
        return None
