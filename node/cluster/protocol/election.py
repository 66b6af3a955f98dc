"""A replica's side of an election. Redis: `clusterHandleSlaveFailover` in cluster.c."""

from dataclasses import dataclass, field
from typing import Final

from node.cluster.protocol.context import Context
from node.cluster.protocol.gossip import Gossip
from node.cluster.protocol.handover import Handover
from node.cluster.protocol.messages import FAIL, FORCED, NO_FAILOVER, STEPPING_ASIDE, Kind, Message
from node.cluster.protocol.ownership import Ownership
from node.cluster.protocol.topology import Member

# Time for the FAIL message to reach the voters, and for replicas to compare offsets. Jitter can double it.
START_DELAY_MS: Final = 300
RANK_DELAY_MS: Final = 1000
FIRST_RETRY_MS: Final = 500
# Redis voters refuse a shard for two node timeouts after a vote, so retries must slow to more than that.
MAX_RETRY_TIMEOUTS: Final = 3


@dataclass
class _Campaign:
    primary: Member
    forced: bool
    due_at_ms: int  # When to ask next, before the delay for rank.
    retry_ms: int = FIRST_RETRY_MS
    epoch: int = 0
    voters: set[Member] = field(default_factory=set)


class Election:
    def __init__(self, context: Context, gossip: Gossip, ownership: Ownership, handover: Handover) -> None:
        self._context = context
        self._gossip = gossip
        self._ownership = ownership
        self._handover = handover
        self._campaign: _Campaign | None = None
        self._in_sync_at_ms = 0
        self._first_synced_at_ms = 0
        self._last_obstacle = ""

    def note_sync(self) -> None:
        context = self._context
        if context.myself.is_primary:
            self._in_sync_at_ms = 0
        elif context.data.is_in_sync():
            self._in_sync_at_ms = context.now_ms
            if context.topology.is_stale or not context.topology.holds_data:
                context.topology.holds_data, context.topology.is_stale = True, False
                self._first_synced_at_ms = context.now_ms
                context.topology.touch()

    def advance(self) -> None:
        """Start, repeat or give up a campaign, as things now stand."""
        context, primary = self._context, self._context.myself.primary
        forced = self._handover.is_ready()
        if primary is None or not self._is_needed(primary) or not (forced or self._should_replace(primary)):
            self._campaign = None
            return
        campaign = self._campaign
        if campaign is None or campaign.primary is not primary or campaign.forced != forced:
            campaign = self._campaign = self._open_campaign(primary, forced)
        delay_ms = 0 if forced else self._rank(primary) * RANK_DELAY_MS
        if context.now_ms >= campaign.due_at_ms + delay_ms:
            self._ask(campaign)

    def hear_vote(self, voter: Member, vote: Message) -> None:
        context, campaign = self._context, self._campaign
        if campaign is None or campaign.primary is not context.myself.primary:
            return
        if campaign.forced and not self._handover.is_ready():
            # The primary may be taking writes again.
            return
        if voter.slots and campaign.epoch and vote.current_epoch == campaign.epoch:
            campaign.voters.add(voter)
            if self._has_majority(campaign):
                context.notice(f"Failover election won for epoch {campaign.epoch}: I'm the new primary.")
                self._campaign = None
                self._ownership.promote(campaign.epoch)

    def _has_majority(self, campaign: _Campaign) -> bool:
        return len(campaign.voters) >= self._context.topology.quorum()

    def _is_needed(self, primary: Member) -> bool:
        """A shard with no slots needs a primary too, if a move's source may be waiting for its answer."""
        topology = self._context.topology
        return primary.slots != 0 or (
            topology.has_seen_import and topology.later_primary(primary, primary.term) is None
        )

    def _should_replace(self, primary: Member) -> bool:
        settings = self._context.settings
        gone = primary.flags & FAIL or primary.mflags & STEPPING_ASIDE
        if not gone or settings.no_failover or settings.sync_durability:
            return False
        obstacle = self._obstacle(primary)
        if obstacle and obstacle != self._last_obstacle:
            self._context.warn(f"Currently unable to failover: {obstacle}")
        self._last_obstacle = obstacle
        return not obstacle

    def _obstacle(self, primary: Member) -> str:
        context, settings = self._context, self._context.settings
        if context.data.has_diverged():
            return "My data has diverged from the primary's."
        if not context.has_shard_data():
            return "I have not finished a sync with this primary."
        if context.is_held_back() and not primary.mflags & STEPPING_ASIDE:
            return (
                "I have not synced since this primary was promoted, and would erase its writes. "
                "CLUSTER FAILOVER FORCE accepts that."
            )
        is_heard = context.now_ms - primary.heard_at_ms < settings.node_timeout_ms
        if (
            is_heard
            and self._first_synced_at_ms > primary.failed_at_ms
            and not primary.mflags & STEPPING_ASIDE
        ):
            return "The primary has come back since it was found to have failed."
        if primary.mflags & STEPPING_ASIDE or not settings.validity_factor:
            return ""
        # One more node timeout is allowed, since detecting the failure took that long.
        max_age_ms = settings.replication_ping_ms + settings.node_timeout_ms * (settings.validity_factor + 1)
        if context.now_ms - self._in_sync_at_ms > max_age_ms:
            return "Disconnected from the primary for longer than cluster-replica-validity-factor allows."
        return ""

    def _open_campaign(self, primary: Member, forced: bool) -> _Campaign:
        context = self._context
        if forced:
            return _Campaign(primary, forced, context.now_ms)
        context.send(self._siblings(primary), self._gossip.heartbeat(Kind.PONG))
        return _Campaign(primary, forced, context.now_ms + self._jittered(START_DELAY_MS))

    def _siblings(self, primary: Member) -> list[Member]:
        return [
            each for each in self._context.topology.replicas_of(primary) if each is not self._context.myself
        ]

    def _rank(self, primary: Member) -> int:
        """How many replicas should stand before us. IDs break ties, to avoid a split vote."""
        mine = (self._context.shard_offset(), self._context.myself.id)
        rivals = [each for each in self._siblings(primary) if not each.flags & (NO_FAILOVER | FAIL)]
        return sum((rival.offset, rival.id) > mine for rival in rivals)

    def _ask(self, campaign: _Campaign) -> None:
        """Stand in a new epoch. Shards that fail together split the vote, so the first retries are quick."""
        context = self._context
        campaign.epoch = context.topology.next_epoch()
        campaign.voters.clear()
        campaign.due_at_ms = context.now_ms + self._jittered(campaign.retry_ms)
        slowest_ms = max(MAX_RETRY_TIMEOUTS * context.settings.node_timeout_ms, FIRST_RETRY_MS)
        campaign.retry_ms = min(2 * campaign.retry_ms, slowest_ms)
        # Voters must know whose replica we are, which Redis learns only from heartbeats.
        voters = context.topology.owners()
        context.send_once_saved(voters, self._gossip.heartbeat(Kind.PONG))
        request = context.message(Kind.VOTE_REQUEST)
        request.mflags |= FORCED if campaign.forced else 0
        context.send_once_saved(voters, request)
        context.notice(f"Starting a failover election for epoch {campaign.epoch}.")

    def _jittered(self, duration_ms: int) -> int:
        return duration_ms + self._context.rng.randrange(duration_ms)
