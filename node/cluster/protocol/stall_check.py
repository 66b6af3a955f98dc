"""After a stall of more than the node timeout, a primary checks that it has not been replaced.

Its links may hold pongs from before the stall, so it opens new ones and believes only what comes on those.
Redis has no counterpart.
"""

from node.cluster.protocol.context import Context
from node.cluster.protocol.links import Links
from node.cluster.protocol.messages import REPLACING
from node.cluster.protocol.topology import LinkState


class StallCheck:
    def __init__(self, context: Context, links: Links) -> None:
        self._context = context
        self._links = links

    def begin(self, silence_ms: int) -> bool:
        """Ask afresh if the silence could have caused an election, and say whether it could."""
        context, myself = self._context, self._context.myself
        replicas = context.topology.replicas_of(myself)
        if silence_ms <= context.settings.node_timeout_ms or not (myself.slots and replicas):
            return False
        for member in (*context.topology.owners(), *replicas):
            if member is not myself:
                self._links.hang_up(member)
        return True

    def is_over(self) -> bool:
        """Whether no election has been won, and none is under way."""
        topology, myself = self._context.topology, self._context.myself
        # A pong comes after any UPDATE that our ping called for.
        heard = sum(owner is myself or owner.link is LinkState.VERIFIED for owner in topology.owners())
        return heard >= topology.quorum() and all(
            replica.is_failing or (replica.link is LinkState.VERIFIED and not replica.mflags & REPLACING)
            for replica in topology.replicas_of(myself)
        )
