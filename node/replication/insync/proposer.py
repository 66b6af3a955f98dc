"""A primary's hold on its shard's in-sync set: a Paxos proposer over the sentinels' registers.

A node that becomes primary, by whatever route, first claims the set. It gets a majority to promise it a
new epoch, reads the newest set from that majority, and goes on only if it is a member. The previous
primary is then powerless: it cannot acknowledge a write without this node, and cannot drop this node
without a majority that has promised otherwise.
"""

from collections.abc import Mapping
from typing import Final

from node.wire.insync import InSyncSet, Proposal, Register, Report, newest_set

# Sentinels report every second.
VOTER_SILENCE_MS: Final = 5000
MAX_REPORTS: Final = 256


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
        self._claimant = claimant
        self._epoch = known_epoch + 1
        self._is_claiming = True
        self._accepts_loss = False
        self._reports: dict[str, Report] = {}
        self._heard_ms: dict[str, int] = {}

    @property
    def proposal(self) -> Proposal:
        wanted = None if self._is_claiming else self.pending or self.committed
        return Proposal(self._epoch, self._claimant, self.copy_id, wanted)

    @property
    def is_settled(self) -> bool:
        """Whether a change may be proposed. There is one at a time."""
        return not self._is_claiming and self.pending is None

    @property
    def down_after_ms(self) -> int | None:
        return min((report.down_after_ms for report in self._reports.values()), default=None)

    def sentinels_heard(self, now_ms: int) -> list[str]:
        return [voter for voter, heard_ms in self._heard_ms.items() if now_ms - heard_ms < VOTER_SILENCE_MS]

    def receive(self, now_ms: int, report: Report) -> None:
        register = report.register
        self._remember(now_ms, report)
        if self.excluded_by is not None:
            return
        if register.promised_epoch >= self._epoch and not self._is_promised(register):
            self._claim_again(register.promised_epoch)
        if self._is_claiming:
            self._try_to_claim()
        elif self.pending is not None:
            self._try_to_commit(self.pending)
        # Also straight after a commit, so that voters are added before members. The first majority to
        # answer founds the set, and until the rest have joined it cannot spare one of them.
        if self.is_settled and self.committed is not None:
            self._review_voters(now_ms, self.committed)

    def propose(self, members: Mapping[str, str]) -> None:
        assert self.is_settled
        assert self.committed is not None
        self._offer(self.committed._replace(version=self.committed.version + 1, members=members))

    def accept_loss(self) -> None:
        """The operator's word: this node's data stands, whether or not it is a member."""
        self._accepts_loss = True
        self.excluded_by = None
        self._claim_again(max([self._epoch, *(r.register.promised_epoch for r in self._reports.values())]))

    def _remember(self, now_ms: int, report: Report) -> None:
        voter = report.register.voter
        known = self._reports.get(voter)
        if known is None or report.register.rank >= known.register.rank:
            self._reports[voter] = report
        self._heard_ms[voter] = now_ms
        if len(self._reports) > MAX_REPORTS:
            oldest = min(self._heard_ms, key=self._heard_ms.__getitem__)
            del self._reports[oldest], self._heard_ms[oldest]

    def _is_promised(self, register: Register) -> bool:
        return (register.promised_epoch, register.promised_to) == (self._epoch, self._claimant)

    def _claim_again(self, past_epoch: int) -> None:
        self._epoch = past_epoch + 1
        self._is_claiming = True

    def _try_to_claim(self) -> None:
        promises = {v: r.register for v, r in self._reports.items() if self._is_promised(r.register)}
        newest = newest_set(promises.values())
        if newest is not None and self._has_majority(newest, list(promises)):
            self._take_over(newest, newest.voters)
        elif len(promises) >= self._founders_needed():
            if newest is None:
                self._begin(self._founded_by(tuple(sorted(promises))))
            elif self._accepts_loss:
                self._take_over(newest, tuple(sorted(promises)))

    def _has_majority(self, in_sync: InSyncSet, voters: list[str]) -> bool:
        return in_sync.is_majority(voters)

    def _founders_needed(self) -> int:
        return max(max(report.quorum, report.sentinels // 2 + 1) for report in self._reports.values())

    def _founded_by(self, voters: tuple[str, ...]) -> InSyncSet:
        return InSyncSet(self._claimant, self._epoch, 1, self.copy_id, {self.copy_id: self.address}, voters)

    def _take_over(self, newest: InSyncSet, voters: tuple[str, ...]) -> None:
        if self._is_member(newest):
            members = {copy: address for copy, address in newest.members.items() if copy != newest.primary}
            losses = newest.accepted_losses + (voters != newest.voters)
        elif self._accepts_loss:
            members, losses = {}, newest.accepted_losses + 1
        else:
            self.excluded_by = newest
            self.committed = self.pending = None
            return
        members[self.copy_id] = self.address
        self._begin(
            InSyncSet(newest.lineage, self._epoch, newest.version + 1, self.copy_id, members, voters, losses)
        )

    def _is_member(self, in_sync: InSyncSet) -> bool:
        return self.copy_id in in_sync.members

    def _begin(self, first: InSyncSet) -> None:
        self._is_claiming = self._accepts_loss = False
        self._offer(first)

    def _offer(self, wanted: InSyncSet) -> None:
        self.pending = wanted
        self.possible_members.update(wanted.members)

    def _try_to_commit(self, pending: InSyncSet) -> None:
        holders = [voter for voter, report in self._reports.items() if report.register.stored == pending]
        if self._has_majority(pending, holders):
            self.committed, self.pending = pending, None
            self.possible_members = set(pending.members)

    def _review_voters(self, now_ms: int, current: InSyncSet) -> None:
        """Follow sentinels as they come and go, one at a time so that successive majorities overlap."""
        heard = self.sentinels_heard(now_ms)
        if not current.is_majority(heard):
            return
        newcomers = [
            v for v in heard if v not in current.voters and self._reports[v].register.stored == current
        ]
        silent = [voter for voter in current.voters if voter not in heard]
        sentinels = max(self._reports[voter].sentinels for voter in heard)
        if newcomers:
            voters = (*current.voters, newcomers[0])
        elif silent and len(current.voters) > max(sentinels, self._founders_needed()):
            voters = tuple(voter for voter in current.voters if voter != silent[0])
        else:
            return
        self._offer(current._replace(version=current.version + 1, voters=voters))
