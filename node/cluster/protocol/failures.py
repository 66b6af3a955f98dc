"""Failure detection: a silent node is suspected, and has failed once most primaries suspect it."""

from typing import Final

from node.cluster.protocol.context import Context
from node.cluster.protocol.gossip import Gossip
from node.cluster.protocol.messages import FAILED, HANDSHAKE, SUSPECTED, Kind, Rumour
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
            if not member.unanswered_since_ms or member.flags & (SUSPECTED | FAILED | HANDSHAKE):
                continue
            if gap_ms > STALL_MS:
                # It was we who stood still. The answer may be waiting, unread.
                member.unanswered_since_ms = min(member.unanswered_since_ms + gap_ms, now_ms)
            # Any message counts as life, since a pong can be stuck behind published messages.
            elif now_ms - max(member.unanswered_since_ms, member.heard_at_ms) > timeout_ms:
                self._suspect(member)

    def hear_rumour(self, reporter: Member, subject: Member, rumour: Rumour) -> None:
        if not reporter.slots:
            return
        if rumour.flags & (SUSPECTED | FAILED):
            if reporter.id not in subject.reports:
                self._context.notice(f"Node {reporter.label} reported node {subject.label} as not reachable.")
            subject.reports[reporter.id] = self._context.now_ms
            self._judge(subject)
        elif subject.reports:
            subject.reports.pop(reporter.id, None)

    def hear_verdict(self, sender: Member, subject: Member) -> None:
        if subject is not self._context.myself and not subject.flags & FAILED:
            self._context.notice(f"FAIL message received from {sender.label} about {subject.label}")
            self._mark_failed(subject)

    def answered(self, member: Member) -> None:
        context = self._context
        context.topology.set_flag(member, SUSPECTED, False)
        # An owner of slots stays failed for a while, so that an election under way can finish.
        hold_ms = FAILURE_HOLD_TIMEOUTS * context.settings.node_timeout_ms
        if member.flags & FAILED and (not member.slots or context.now_ms - member.failed_at_ms > hold_ms):
            context.notice(f"Clear FAIL state for node {member.label}: it is reachable again.")
            context.topology.set_flag(member, FAILED, False)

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

    def broadcast_verdict(self, member: Member) -> None:
        message = self._context.message(Kind.FAIL)
        message.failed_id = member.id
        self._context.send(self._context.topology.peers(), message)

    def _suspect(self, member: Member) -> None:
        context = self._context
        context.topology.set_flag(member, SUSPECTED, True)
        self._judge(member)
        if context.myself.slots and member.slots and not member.flags & FAILED:
            # Its replicas can gather the reports at once, at a cost that does not grow with the cluster.
            context.send(context.topology.replicas_of(member), self._gossip.heartbeat(Kind.PONG))

    def _judge(self, member: Member) -> None:
        context = self._context
        if not member.flags & SUSPECTED:
            return
        if self.report_count(member) + bool(context.myself.slots) >= context.topology.quorum():
            context.notice(f"Marking node {member.label} as failing (quorum reached).")
            self._mark_failed(member)
            self.broadcast_verdict(member)

    def _mark_failed(self, member: Member) -> None:
        member.flags = member.flags & ~SUSPECTED | FAILED
        member.failed_at_ms = self._context.now_ms
        self._context.topology.touch()
