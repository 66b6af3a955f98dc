"""Whom a primary's replies wait for, and who joins or leaves the in-sync set. Redis has no counterpart."""

from dataclasses import dataclass
from typing import Final

from node.replication.insync.proposer import Proposer
from node.replication.insync.term import Term

# A member whose connection is closed is most likely dead, so it gets less than down-after to return.
RECONNECT_GRACE_MS: Final = 1000
NOTHING: Final = -1
# Ticks come every second at least, so after a longer gap it is the primary that stood still.
STALL_MS: Final = 1500


@dataclass
class Copy:
    """What the primary knows of one copy. Offsets are in the primary's replication stream."""

    address: str
    progress_ms: int  # When it last acknowledged something new, or had acknowledged everything.
    disconnected_ms: int | None
    acknowledged: int = NOTHING
    is_joining: bool = False


class Roster:
    """A state machine with no clock or socket. It lasts as long as its node stays primary.

    Its one rule: every copy that some sentinel may hold to be a member is waited for.
    """

    def __init__(self, proposer: Proposer, offset: int) -> None:
        self.proposer = proposer
        self.copies: dict[str, Copy] = {}
        # Everything up to here may have been shown to a client, by this primary or an earlier one.
        self._shown_offset = offset
        self._offset_at_last_tick = offset
        self._ticked_ms: int | None = None
        self.term: Term | None = None

    def unannounced_term(self) -> Term | None:
        """A term that was just won. Put it in the stream, then call `begin_term`."""
        committed = self.proposer.committed
        term = Term(committed.lineage, committed.epoch) if committed else None
        return term if term != self.term else None

    def begin_term(self, term: Term, offset: int) -> None:
        """The announcement ends at `offset`. No copy joins without having seen it."""
        self.term = term
        self._shown_offset = offset

    @property
    def is_leading(self) -> bool:
        return self.term is not None and self.proposer.committed is not None

    @property
    def is_alone(self) -> bool:
        """Whether no other copy could succeed this primary."""
        return self.is_leading and not self._awaited()

    def acknowledge(self, now_ms: int, copy_id: str, address: str, offset: int) -> None:
        copy = self.copies.get(copy_id)
        if copy is None:
            copy = self.copies[copy_id] = Copy(address, now_ms, None)
        if offset > copy.acknowledged or copy.disconnected_ms is not None:
            copy.progress_ms = now_ms
        copy.acknowledged = max(offset, copy.acknowledged)
        copy.address = address
        copy.disconnected_ms = None

    def disconnect(self, now_ms: int, copy_id: str) -> None:
        if copy_id in self.copies:
            self.copies[copy_id].disconnected_ms = now_ms

    def release(self, offset: int) -> int:
        """The offset up to which replies may leave, when the stream ends at `offset`."""
        if not self.is_leading:
            return NOTHING
        for copy_id in self._awaited():
            copy = self.copies.get(copy_id)
            offset = min(offset, copy.acknowledged if copy else NOTHING)
        self._shown_offset = max(self._shown_offset, offset)
        return offset

    def tick(self, now_ms: int, offset: int) -> None:
        """Start waiting for replicas that have caught up, and propose the set that is now right."""
        self._excuse_own_stall(now_ms)
        committed = self.proposer.committed
        if committed is None or self.term is None:
            return
        for copy_id, address in committed.members.items():
            if copy_id != self.proposer.copy_id and copy_id not in self.copies:
                self.copies[copy_id] = Copy(address, now_ms, now_ms)
        members = {committed.primary: committed.members[committed.primary]}
        for copy_id, copy in list(self.copies.items()):
            if self._review(now_ms, offset, copy_id, copy, copy_id in committed.members):
                members[copy_id] = copy.address
        self._offset_at_last_tick = offset
        if self.proposer.is_settled and members != committed.members:
            self.proposer.propose(members)

    def _excuse_own_stall(self, now_ms: int) -> None:
        """Time in which this primary was busy does not count as a replica's silence."""
        gap_ms, self._ticked_ms = 0 if self._ticked_ms is None else now_ms - self._ticked_ms, now_ms
        if gap_ms > STALL_MS:
            for copy in self.copies.values():
                copy.progress_ms = min(copy.progress_ms + gap_ms, now_ms)

    def _review(self, now_ms: int, offset: int, copy_id: str, copy: Copy, is_member: bool) -> bool:
        """Update one copy, and say whether it belongs in the set."""
        if copy.acknowledged >= offset:
            copy.progress_ms = now_ms
        elif self._is_silent(now_ms, copy):
            copy.is_joining = False
            if copy.disconnected_ms is not None and copy_id not in self._awaited():
                del self.copies[copy_id]
            return False
        if is_member:
            copy.is_joining = False
            return True
        if copy.disconnected_ms is None and copy.acknowledged >= self._offset_at_last_tick:
            copy.is_joining = True
        return copy.is_joining and self._has_all_that_was_shown(copy)

    def _has_all_that_was_shown(self, copy: Copy) -> bool:
        return copy.acknowledged >= self._shown_offset

    def _is_silent(self, now_ms: int, copy: Copy) -> bool:
        limit_ms = self.proposer.down_after_ms or RECONNECT_GRACE_MS
        if copy.disconnected_ms is not None and now_ms - copy.disconnected_ms >= RECONNECT_GRACE_MS:
            return True
        return now_ms - copy.progress_ms >= limit_ms

    def _awaited(self) -> set[str]:
        awaited = {copy_id for copy_id, copy in self.copies.items() if copy.is_joining}
        awaited |= self.proposer.possible_members
        awaited.discard(self.proposer.copy_id)
        return awaited
