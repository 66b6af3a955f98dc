"""Manual failover. The primary stops writes, and the replica stands for election once it has them all."""

from collections.abc import Callable
from typing import Final

from node.cluster.protocol.context import Context
from node.cluster.protocol.gossip import Gossip
from node.cluster.protocol.links import Links
from node.cluster.protocol.messages import (
    FROM_SLOTWISE,
    HOLDS_DATA,
    INVITATION,
    NO_FAILOVER,
    PAUSED,
    Kind,
    Message,
)
from node.cluster.protocol.topology import Member

HANDOVER_TIMEOUT_MS: Final = 5000
# Longer than the replica's attempt, so that a win at its last moment still finds the primary paused.
PAUSE_MS: Final = 2 * HANDOVER_TIMEOUT_MS
APPLICATION_MS: Final = 2000


class Handover:
    def __init__(self, context: Context, gossip: Gossip, links: Links) -> None:
        self._context = context
        self._gossip = gossip
        self._links = links
        # As the replica
        self._primary: Member | None = None
        self._give_up_at_ms = 0
        self._forced = False
        self._final_offset: int | None = None
        # As the primary
        self._successor: Member | None = None
        self._resume_at_ms = 0
        # Why a replica could not serve in our place. One that asks meanwhile waits, as it may be joining.
        self.obstacle: Callable[[Member], str] = lambda replica: ""
        self._applicant: Member | None = None
        self._applied_at_ms = 0

    @property
    def pauses_writes(self) -> bool:
        return self._successor is not None and self._context.myself.is_primary

    def begin(self, primary: Member, forced: bool) -> None:
        """With `forced`, go ahead without the primary, and so without its last writes."""
        context = self._context
        self._primary, self._forced, self._final_offset = primary, forced, None
        self._give_up_at_ms = context.now_ms + HANDOVER_TIMEOUT_MS
        if not forced:
            context.send([primary], context.message(Kind.HANDOVER_REQUEST))

    def invite_successor(self) -> bool:
        """As a primary, ask our best replica to take over. Returns whether there is hope of that."""
        context = self._context
        willing = [
            replica
            for replica in context.topology.replicas_of(context.myself)
            if replica.is_linked and not replica.is_failing and not replica.flags & NO_FAILOVER
            if replica.marks & FROM_SLOTWISE
        ]
        if not (willing and context.myself.slots and context.cluster_ok):
            return False
        # The rest are worth waiting for: word of a replica's first sync comes some time after the sync.
        able = [replica for replica in willing if replica.marks & HOLDS_DATA and not self.obstacle(replica)]
        if able and self._successor is None:
            invitation = self._gossip.heartbeat(Kind.PONG)
            invitation.marks |= INVITATION
            context.send([max(able, key=lambda replica: (replica.offset, replica.id))], invitation)
        return True

    def is_ready(self) -> bool:
        """Whether this replica may now ask for votes although its primary has not failed."""
        context = self._context
        if self._primary is None or self._primary is not context.myself.primary:
            return False
        if context.now_ms > self._give_up_at_ms or not context.has_shard_data():
            return False
        return self._forced or context.data.offset() == self._final_offset

    def hear_request(self, sender: Member) -> None:
        context = self._context
        if sender.primary is context.myself and context.myself.is_primary:
            context.notice(f"Manual failover requested by replica {sender.label}.")
            self._applicant, self._applied_at_ms = sender, context.now_ms
            self._consider(sender)

    def _consider(self, applicant: Member) -> None:
        context = self._context
        if applicant.primary is not context.myself or not context.myself.is_primary:
            self._applicant = None
        elif not (obstacle := self.obstacle(applicant)):
            self._applicant = None
            self._successor, self._resume_at_ms = applicant, self._applied_at_ms + PAUSE_MS
            context.set_mark(PAUSED, True)
            self._links.ping(applicant)
        elif context.now_ms - self._applied_at_ms >= APPLICATION_MS:
            self._applicant = None
            context.warn(f"Refused the manual failover to {applicant.label}: {obstacle}.")

    def hear(self, sender: Member, message: Message) -> None:
        if sender is self._primary and message.marks & PAUSED:
            self._final_offset = message.offset
        elif message.marks & INVITATION and sender is self._context.myself.primary and self._primary is None:
            self._context.notice("My primary is shutting down and has asked me to take over.")
            self.begin(sender, forced=False)

    def tick(self) -> None:
        context = self._context
        if self._primary is not None:
            if self._primary is not context.myself.primary:
                self._primary = None
            elif context.now_ms > self._give_up_at_ms:
                context.warn("Manual failover timed out.")
                self._primary = None
        if self._applicant is not None:
            self._consider(self._applicant)
        if self._successor is not None:
            remaining_ms = self._resume_at_ms - context.now_ms
            if remaining_ms <= 0 or not context.myself.is_primary:
                self.cancel()
            elif remaining_ms > HANDOVER_TIMEOUT_MS:
                self._links.ping(self._successor)
            else:
                # A new attempt must not mistake the end of this pause for the start of its own.
                context.set_mark(PAUSED, False)

    def cancel(self) -> None:
        self._primary = self._successor = self._applicant = None
        self._context.set_mark(PAUSED, False)
