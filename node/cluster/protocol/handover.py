"""Manual failover. The primary stops writes, and the replica stands for election once it has them all.

Redis: `clusterHandleManualFailover` in cluster.c. Inviting a replica at shutdown is ours.
"""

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

REQUEST_WAIT_MS: Final = 2000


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
        self._requester: Member | None = None
        self._requested_at_ms = 0

    @property
    def pauses_writes(self) -> bool:
        return self._successor is not None and self._context.myself.is_primary

    def begin(self, primary: Member, forced: bool) -> None:
        """With `forced`, go ahead without the primary, and so without its last writes."""
        context = self._context
        self._primary, self._forced, self._final_offset = primary, forced, None
        self._give_up_at_ms = context.now_ms + self._context.settings.manual_failover_timeout_ms
        if not forced:
            context.send([primary], context.message(Kind.HANDOVER_REQUEST))

    def invite_successor(self) -> bool:
        """As a primary, ask our best replica to take over. Returns whether one still may."""
        context = self._context
        willing = [
            replica
            for replica in context.topology.replicas_of(context.myself)
            if replica.is_linked and not replica.is_failing and not replica.flags & NO_FAILOVER
            if replica.mflags & FROM_SLOTWISE
        ]
        if not (willing and context.myself.slots and context.cluster_ok):
            return False
        # Those not yet able are worth waiting for: we learn of a replica's first sync only by its next ping.
        able = [replica for replica in willing if replica.mflags & HOLDS_DATA and not self.obstacle(replica)]
        if able and self._successor is None:
            invitation = self._gossip.heartbeat(Kind.PONG)
            invitation.mflags |= INVITATION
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
            self._requester, self._requested_at_ms = sender, context.now_ms
            self._consider(sender)

    def _consider(self, requester: Member) -> None:
        context = self._context
        if requester.primary is not context.myself or not context.myself.is_primary:
            self._requester = None
        elif not (obstacle := self.obstacle(requester)):
            self._requester = None
            # Longer than the replica's attempt, so that a win at its last moment still finds us paused.
            pause_ms = 2 * self._context.settings.manual_failover_timeout_ms
            self._successor, self._resume_at_ms = requester, self._requested_at_ms + pause_ms
            context.set_mflag(PAUSED, True)
            self._links.ping(requester)
        elif context.now_ms - self._requested_at_ms >= REQUEST_WAIT_MS:
            self._requester = None
            context.warn(f"Refused the manual failover to {requester.label}: {obstacle}.")

    def hear(self, sender: Member, message: Message) -> None:
        if sender is self._primary and message.mflags & PAUSED:
            self._final_offset = message.offset
        elif message.mflags & INVITATION and sender is self._context.myself.primary and self._primary is None:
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
        if self._requester is not None:
            self._consider(self._requester)
        if self._successor is not None:
            remaining_ms = self._resume_at_ms - context.now_ms
            if remaining_ms <= 0 or not context.myself.is_primary:
                self.cancel()
            elif remaining_ms > self._context.settings.manual_failover_timeout_ms:
                self._links.ping(self._successor)
            else:
                # A new attempt must not mistake the end of this pause for the start of its own.
                context.set_mflag(PAUSED, False)

    def cancel(self) -> None:
        self._primary = self._successor = self._requester = None
        self._context.set_mflag(PAUSED, False)
