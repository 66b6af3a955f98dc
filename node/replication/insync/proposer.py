"""A primary's hold on its shard's in-sync set: a Paxos proposer over the sentinels' registers.

A node that becomes primary, by whatever route, first claims the set. It gets a majority to promise it a new
epoch, reads the newest set from that majority, and goes on only if it is a member. The previous primary is
then powerless: it cannot acknowledge a write without this node, and cannot drop this node without a majority
that has promised otherwise. Redis has no counterpart.
"""

from collections.abc import Collection, Mapping
from typing import Final

from node.replication.insync.electorate import Electorate
from slotwise_kit.failover.insync import InSyncSet, Proposal, Register, Report, has_lapsed, newest_set

STUCK_AFTER_MS: Final = 5000
MAX_FOLLOWERS: Final = 1024


class Proposer:
    """A state machine with no clock or socket: reports go in, and `proposal` is what to answer."""

    def __init__(self, copy_id: str, address: str, claimant: str, known_epoch: int) -> None:
        self.copy_id = copy_id
        self.committed: InSyncSet | None = None  # Stored by a majority, with this node as primary.
        self.pending: InSyncSet | None = None
        self.excluded_by: InSyncSet | None = None
        # The members of the committed set and of every set proposed since, any of which may be stored.
        self.possible_members: set[str] = set()
        self.address = address
        # This node took writes in async mode, which the members of the stored set may lack.
        self.has_async_writes = False
        self._claimant = claimant
        self._known_epoch = known_epoch
        self._epoch = known_epoch + 1
        self._is_claiming = True
        self._accepts_loss = False
        self._electorate = Electorate()
        self._latest: InSyncSet | None = None  # The last set that was read or offered.
        self._waiting_since_ms: int | None = None
        self._was_stuck = False  # At the last report.
        # For a set that has lost its majority: who promised the epoch before this one, and the replicas
        # heard from since. One that is waiting for a snapshot comes with the latest epoch that it has seen.
        self._promised_before: set[str] = set()
        self._followers: dict[str, int | None] = {}

    @property
    def proposal(self) -> Proposal:
        wanted = None if self._is_claiming else self.pending or self.committed
        return Proposal(self._epoch, self._claimant, self.copy_id, wanted, self._was_stuck)

    @property
    def is_settled(self) -> bool:
        """Whether a change may be proposed. There is one at a time."""
        return not self._is_claiming and self.pending is None

    @property
    def down_after_ms(self) -> int | None:
        return min((report.down_after_ms for report in self._electorate.reports.values()), default=None)

    def sentinels_heard(self, now_ms: int) -> list[str]:
        return self._electorate.heard(now_ms)

    def voters_heard(self, now_ms: int) -> list[str]:
        voters = () if self._latest is None else self._latest.voters
        return [voter for voter in self.sentinels_heard(now_ms) if voter in voters]

    def is_stuck(self, now_ms: int) -> bool:
        """Whether a claim or a change has waited too long, or the next one would."""
        if self._latest is None or self.excluded_by is not None:
            return False
        if self._waiting_since_ms is not None and now_ms - self._waiting_since_ms >= STUCK_AFTER_MS:
            return True
        return self.committed is not None and not self._latest.is_majority(self.sentinels_heard(now_ms))

    def receive(self, now_ms: int, report: Report) -> None:
        register = report.register
        is_regular = register.voter in self.sentinels_heard(now_ms)
        self._electorate.remember(now_ms, report)
        if self.excluded_by is not None and has_lapsed(self.excluded_by, [register]):
            self._start_over()
        if self.excluded_by is None:
            self._advance(now_ms, register)
        if not self.is_settled and self._waiting_since_ms is None:
            self._waiting_since_ms = now_ms
        # After this node has been busy for long, the first sentinel to call is not the only one left.
        self._was_stuck = (is_regular or self._was_stuck) and self.is_stuck(now_ms)

    def hear_follower(self, copy_id: str, seen_epoch: int | None = None) -> None:
        """A replica has acknowledged this node's stream or, with `seen_epoch`, has asked for a snapshot."""
        if self._is_claiming and len(self._followers) < MAX_FOLLOWERS:
            self._followers[copy_id] = seen_epoch

    def propose(self, members: Mapping[str, str]) -> None:
        assert self.is_settled
        assert self.committed is not None
        self._offer(self.committed._replace(version=self.committed.version + 1, members=members))

    def accept_loss(self) -> None:
        """For ACCEPT-LOSS: this node's data stands, whether or not it is a member."""
        self._accepts_loss = True
        self._start_over()

    def _advance(self, now_ms: int, register: Register) -> None:
        if register.promised_epoch >= self._epoch and not self._is_promised(register):
            self._claim_again(register.promised_epoch)
        if self._is_claiming:
            self._try_to_claim(now_ms)
        elif self.pending is not None:
            self._try_to_commit(now_ms, self.pending)
        # Also straight after a commit, so that voters are added before members. The first majority to
        # answer founds the set, and until the rest have joined it cannot spare one of them.
        if self.is_settled and self.committed is not None:
            voters = self._electorate.next_voters(now_ms, self.committed)
            if voters is not None:
                self._offer(self.committed._replace(version=self.committed.version + 1, voters=voters))

    def _is_promised(self, register: Register) -> bool:
        return (register.promised_epoch, register.promised_to) == (self._epoch, self._claimant)

    def _start_over(self) -> None:
        if self.excluded_by is not None:
            self.excluded_by = self._waiting_since_ms = None
        reports = self._electorate.reports.values()
        self._claim_again(max([self._epoch, *(report.register.promised_epoch for report in reports)]))

    def _claim_again(self, past_epoch: int) -> None:
        self._epoch = past_epoch + 1
        self._is_claiming = True
        self._promised_before = set()
        self._followers = {}

    def _try_to_claim(self, now_ms: int) -> None:
        registers = [r.register for r in self._electorate.reports.values() if self._is_promised(r.register)]
        promised = tuple(sorted(register.voter for register in registers))
        newest = newest_set([*registers, Register("", stored=self.committed)])
        if newest is None:
            if len(promised) >= self._founders_needed():
                self._begin(self._founded_by(promised))
            return
        self._latest = newest
        is_void = has_lapsed(newest, registers)
        if self._has_majority(newest, list(promised)):
            self._take_over(newest, newest.voters, is_void)
        elif self._may_replace_voters(now_ms, newest, promised, is_void):
            self._take_over(newest, promised, is_void)

    def _may_replace_voters(
        self, now_ms: int, newest: InSyncSet, promised: Collection[str], is_void: bool
    ) -> bool:
        if self._accepts_loss:
            return len(promised) >= self._founders_needed()
        return self._has_heard_everyone(now_ms, newest, promised) and (is_void or self._is_unopposed(newest))

    def _has_majority(self, in_sync: InSyncSet, voters: list[str]) -> bool:
        return in_sync.is_majority(voters)

    def _founders_needed(self) -> int:
        return self._electorate.founders_needed

    def _has_heard_everyone(self, now_ms: int, newest: InSyncSet, promised: Collection[str]) -> bool:
        """Whether the voters that have not promised no longer exist, so that no one can claim through them.

        One sentinel that keeps losing its state promises under many IDs. Those that promise two epochs in
        a row were all there at one moment, so they are different sentinels.
        """
        needed = self._electorate.everyone(now_ms, newest)
        if len(self._promised_before.intersection(promised)) >= needed:
            return True
        if len(promised) >= needed:
            self._claim_again(self._epoch)
            self._promised_before = set(promised)
        return False

    def _is_unopposed(self, newest: InSyncSet) -> bool:
        """Whether every other member follows this node, and has no write that it lacks.

        The voters that are gone may have been the only ones to know of a later set.
        """
        others = (self.possible_members | set(newest.members)) - {self.copy_id}
        if not (self._is_member(newest) and others <= self._followers.keys()):
            return False
        # A replica that cannot resume may be ahead, unless this node led the last epoch that it saw.
        epochs = [epoch for copy in others if (epoch := self._followers[copy]) is not None]
        return max([self._known_epoch, *epochs]) <= newest.epoch and (
            not epochs or newest.primary == self.copy_id
        )

    def _founded_by(self, voters: tuple[str, ...]) -> InSyncSet:
        return InSyncSet(self._claimant, self._epoch, 1, self.copy_id, {self.copy_id: self.address}, voters)

    def _take_over(self, newest: InSyncSet, voters: tuple[str, ...], is_void: bool) -> None:
        members, losses = {}, newest.accepted_losses
        if self._is_member(newest) or is_void:
            losses += self._accepts_loss and voters != newest.voters
            if self._may_vouch_for_others(is_void):
                members = {copy: at for copy, at in newest.members.items() if copy != newest.primary}
        elif self._accepts_loss:
            losses += 1
        else:
            self.excluded_by = newest
            self.committed = self.pending = None
            return
        members[self.copy_id] = self.address
        self._begin(
            InSyncSet(newest.lineage, self._epoch, newest.version + 1, self.copy_id, members, voters, losses)
        )

    def _may_vouch_for_others(self, is_void: bool) -> bool:
        return not (is_void or self.has_async_writes)

    def _is_member(self, in_sync: InSyncSet) -> bool:
        return self.copy_id in in_sync.members

    def _begin(self, first: InSyncSet) -> None:
        self._is_claiming = self._accepts_loss = False
        self._offer(first)

    def _offer(self, wanted: InSyncSet) -> None:
        self.pending = self._latest = wanted
        self.possible_members.update(wanted.members)

    def _try_to_commit(self, now_ms: int, pending: InSyncSet) -> None:
        holders = self._electorate.holders(pending)
        if self._has_majority(pending, holders):
            self.committed, self.pending = pending, None
            self.possible_members = set(pending.members)
            self.has_async_writes = False
            self._waiting_since_ms = None
        elif len(holders) >= self._electorate.everyone(now_ms, pending):
            self._claim_again(self._epoch)  # Every sentinel has it, so the other voters will never answer.
