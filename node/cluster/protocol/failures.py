"""Failure detection: PFAIL, then FAIL by majority. Redis: `markNodeAsFailingIfNeeded` in cluster.c."""

from typing import Final

from node.cluster.protocol.context import Context
from node.cluster.protocol.gossip import Gossip
from node.cluster.protocol.messages import FAIL, HANDSHAKE, PFAIL, GossipEntry, Kind
from node.cluster.protocol.topology import Member

REPORT_VALIDITY_TIMEOUTS: Final = 2
FAILURE_HOLD_TIMEOUTS: Final = 2
STALL_MS: Final = 1000


class Failures:
    def __init__(self, context: Context, gossip: Gossip) -> None:
        self._context = context
        self._gossip = gossip
        self._ticked_at_ms = context.now_ms

    def tick(self) -> None:
        context = self._context
        now_ms, timeout_ms = context.now_ms, context.settings.node_timeout_ms
        gap_ms, self._ticked_at_ms = now_ms - self._ticked_at_ms, now_ms
        for member in context.topology.members.values():
            if not member.unanswered_since_ms or member.flags & (PFAIL | FAIL | HANDSHAKE):
                continue
            if gap_ms > STALL_MS:
                # This node was stalled, so the pong may be waiting unread in its socket.
                member.unanswered_since_ms = min(member.unanswered_since_ms + gap_ms, now_ms)
            # Any message shows that it is alive, since a pong can be stuck behind published messages.
            elif now_ms - max(member.unanswered_since_ms, member.heard_at_ms) > timeout_ms:
                self._suspect(member)

    def hear_gossip(self, reporter: Member, subject: Member, entry: GossipEntry) -> None:
        if not reporter.slots:
            return
        if entry.flags & (PFAIL | FAIL):
            if reporter.id not in subject.reports:
                self._context.notice(f"Node {reporter.label} reported node {subject.label} as not reachable.")
            subject.reports[reporter.id] = self._context.now_ms
            self._judge(subject)
        elif subject.reports:
            subject.reports.pop(reporter.id, None)

    def hear_fail(self, sender: Member, subject: Member) -> None:
        if subject is not self._context.myself and not subject.flags & FAIL:
            self._context.notice(f"FAIL message received from {sender.label} about {subject.label}")
            self._mark_failed(subject)

    def answered(self, member: Member) -> None:
        context = self._context
        context.topology.set_flag(member, PFAIL, False)
        # An owner of slots stays failed for a while, so that an election under way can finish.
        hold_ms = FAILURE_HOLD_TIMEOUTS * context.settings.node_timeout_ms
        if member.flags & FAIL and (not member.slots or context.now_ms - member.failed_at_ms > hold_ms):
            context.notice(f"Clear FAIL state for node {member.label}: it is reachable again.")
            context.topology.set_flag(member, FAIL, False)

    def report_count(self, member: Member) -> int:
        """How many owners of slots have lately called the member unreachable."""
        context = self._context
        oldest_ms = context.now_ms - REPORT_VALIDITY_TIMEOUTS * context.settings.node_timeout_ms
        member.reports = {
            node_id: at_ms
            for node_id, at_ms in member.reports.items()
            if at_ms >= oldest_ms and context.topology.members[node_id].slots
        }
        return len(member.reports)

    def broadcast_fail(self, member: Member) -> None:
        message = self._context.message(Kind.FAIL)
        message.failed_id = member.id
        self._context.send(self._context.topology.peers(), message)

    def _suspect(self, member: Member) -> None:
        context = self._context
        context.topology.set_flag(member, PFAIL, True)
        self._judge(member)
        if context.myself.slots and member.slots and not member.flags & FAIL:
            # Its replicas can gather the reports at once, at a cost that does not grow with the cluster.
            context.send(context.topology.replicas_of(member), self._gossip.heartbeat(Kind.PONG))

    def _judge(self, member: Member) -> None:
        context = self._context
        if not member.flags & PFAIL:
            return
        if self.report_count(member) + bool(context.myself.slots) >= context.topology.quorum():
            context.notice(f"Marking node {member.label} as failing (quorum reached).")
            self._mark_failed(member)
            self.broadcast_fail(member)

    def _mark_failed(self, member: Member) -> None:
        member.flags = member.flags & ~PFAIL | FAIL
        member.failed_at_ms = self._context.now_ms
        self._context.topology.touch()
