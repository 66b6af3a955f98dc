"""A primary's side of an election. Redis: `clusterSendFailoverAuthIfNeeded` in cluster.c."""

from dataclasses import dataclass
from typing import Final

from node.cluster.protocol.context import Context
from node.cluster.protocol.messages import FAIL, FORCED, STEPPING_ASIDE, Kind, Message
from node.cluster.protocol.ownership import Ownership
from node.cluster.protocol.topology import Member

RIVAL_DELAY_TIMEOUTS: Final = 2


@dataclass(frozen=True)
class _Ballot:
    candidate_id: str
    cast_at_ms: int


class Voter:
    def __init__(self, context: Context, ownership: Ownership) -> None:
        self._context = context
        self._ownership = ownership
        self._ballots: dict[str, _Ballot] = {}  # By the ID of the primary to be replaced.

    def hear_request(self, candidate: Member, request: Message) -> None:
        context, topology = self._context, self._context.topology
        if not context.myself.slots:
            return
        if objection := self._objection(candidate, request):
            context.notice(f"Failover auth denied to {candidate.label}: {objection}")
            return
        topology.last_vote_epoch = topology.current_epoch
        topology.touch()
        self._ballots[request.primary_id] = _Ballot(candidate.id, context.now_ms)
        # Were the vote sent and not saved, a restart could give a rival a vote in the same epoch.
        context.send_once_saved([candidate], context.message(Kind.VOTE))
        context.notice(f"Failover auth granted to {candidate.label} for epoch {topology.current_epoch}")

    def _objection(self, candidate: Member, request: Message) -> str | None:
        topology = self._context.topology
        primary = topology.members.get(request.primary_id)
        if request.current_epoch < topology.current_epoch:
            return f"its epoch {request.current_epoch} is behind {topology.current_epoch}"
        if topology.last_vote_epoch >= request.current_epoch:
            return f"already voted for epoch {topology.last_vote_epoch}"
        if primary is None:
            return "I don't know its primary"
        if not request.mflags & FORCED:
            if not self._is_gone(primary):
                return "its primary is up"
            if self._backed_rival(primary, candidate):
                return "I have just voted for another replica of its primary"
        if self._ownership.correct(candidate, request):
            return "some of its slots have a newer owner"
        return None

    def _is_gone(self, primary: Member) -> bool:
        mflags = self._context.mflags if primary is self._context.myself else primary.mflags
        return bool(primary.flags & FAIL or mflags & STEPPING_ASIDE)

    def _backed_rival(self, primary: Member, candidate: Member) -> bool:
        """The rival may have won without our hearing of it yet, and a second failover would lose writes."""
        ballot = self._ballots.get(primary.id)
        delay_ms = RIVAL_DELAY_TIMEOUTS * self._context.settings.node_timeout_ms
        return (
            ballot is not None
            and ballot.candidate_id != candidate.id
            and self._context.now_ms - ballot.cast_at_ms < delay_ms
        )
