"""One sentinel's share of a shard's in-sync set: a Paxos acceptor. Redis has no counterpart."""

from typing import Final

from slotwise_kit.failover.insync import Proposal, Register

# How long after a vote the old primary is kept from claiming the set again. Safety does not rest on
# it: it keeps that primary from dropping the very replica that the leader is about to promote.
FENCE_MS: Final = 3000


class InSyncStore:
    """A state machine with no clock or socket. Save `register` before showing it to anyone."""

    def __init__(self, register: Register) -> None:
        self.register = register
        self._fenced_until_ms = 0

    def receive(self, now_ms: int, proposal: Proposal) -> None:
        if not self._may_promise(proposal) or self._is_fenced(now_ms, proposal):
            return
        register = self.register._replace(promised_epoch=proposal.epoch, promised_to=proposal.claimant)
        stored, wanted = register.stored, proposal.wanted
        if wanted is not None and (stored is None or wanted.rank > stored.rank):
            register = register._replace(stored=wanted, is_lapsed=False)
        self.register = register

    def fence(self, now_ms: int) -> None:
        """This sentinel voted for a failover, which ends the epoch that it promised the old primary."""
        self._end_epoch()
        self._fenced_until_ms = now_ms + FENCE_MS

    def lapse(self) -> None:
        """The shard runs in async mode, so the stored set no longer says who has every write."""
        self._end_epoch()
        self.register = self.register._replace(is_lapsed=True)

    def _end_epoch(self) -> None:
        self.register = self.register._replace(
            promised_epoch=self.register.promised_epoch + 1, promised_to=""
        )

    def _may_promise(self, proposal: Proposal) -> bool:
        # Without this, a deposed primary could drop its successor from the set and go on alone.
        if proposal.epoch == self.register.promised_epoch:
            return proposal.claimant == self.register.promised_to
        return proposal.epoch > self.register.promised_epoch

    def _is_fenced(self, now_ms: int, proposal: Proposal) -> bool:
        stored = self.register.stored
        return now_ms < self._fenced_until_ms and stored is not None and stored.primary == proposal.copy_id
