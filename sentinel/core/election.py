"""Asking other sentinels whether the primary is down, and electing one of them to act on it.

A sentinel votes once in an epoch, for the first that asks, and saves the vote before it answers. A leader
needs a majority of all known sentinels, so an epoch has at most one. Redis:
`sentinelAskMasterStateToOtherSentinels`, `sentinelVoteLeader` and `sentinelGetLeader` in sentinel.c.
"""

from collections import Counter
from enum import Enum, auto
from functools import partial
from typing import Final, NamedTuple

from sentinel.core.address import is_word
from sentinel.core.group import Group, Stage
from sentinel.core.hello import MAX_EPOCH
from sentinel.core.members import DataNode, Peer

# Sentinels notice a failure within a ping period of each other, so asking often at first saves time.
EAGER_ASK_PERIOD_MS: Final = 100
EAGER_ASKING_MS: Final = 2000
# Each sentinel stands this much later than the one before it in ID order, so votes seldom split.
STAGGER_MS: Final = 200
NO_VOTE: Final = "*"


class Answer(NamedTuple):
    """The reply to SENTINEL IS-MASTER-DOWN-BY-ADDR."""

    is_down: bool
    voted_for: str = NO_VOTE
    voted_epoch: int = 0


class Outcome(Enum):
    OPEN = auto()
    WON = auto()
    LOST = auto()
    SPLIT = auto()


def answer(group: Group, epoch: int, candidate: str) -> Answer:
    is_down = group.primary.sdown_since_ms is not None and group.context.tilt_since_ms is None
    if candidate == NO_VOTE:
        return Answer(is_down)
    vote(group, epoch, candidate)
    return Answer(is_down, group.voted_for or NO_VOTE, group.voted_epoch)


def vote(group: Group, epoch: int, candidate: str) -> None:
    """Back the candidate unless this epoch's vote is spent. Every vote is cast here."""
    context = group.context
    group.adopt_epoch(epoch)
    # The sentinel's current epoch may be higher because of another group. That is no reason to
    # refuse, and refusing would make groups that fail together spoil each other's elections.
    if epoch <= max(group.voted_epoch, group.config_epoch):
        return
    group.voted_epoch, group.voted_for = epoch, candidate
    if group.in_sync.store is not None:
        group.in_sync.store.fence(context.now_ms)
    context.save()
    group.emit("warning", "+vote-for-leader", f"{candidate} {epoch}")
    if candidate != context.my_id:
        defer_to_rival(group)


def defer_to_rival(group: Group) -> None:
    """Do not stand for one election timeout, so that another sentinel can win and promote."""
    group.hold_until_ms = max(group.hold_until_ms, group.context.now_ms + election_timeout_ms(group))
    group.stand_at_ms = None


def election_timeout_ms(group: Group) -> int:
    return min(group.context.timing.election_timeout_ms, group.settings.failover_timeout_ms)


def stagger_ms(group: Group) -> int:
    my_id = group.context.my_id
    return STAGGER_MS * sum(peer.is_reachable and peer.run_id < my_id for peer in group.peers.values())


def ask_peers(group: Group) -> None:
    """Collect opinions while the primary seems down, and votes while this sentinel stands."""
    context, primary, failover = group.context, group.primary, group.failover
    if failover is not None and failover.stage is Stage.ELECTION:
        since_ms, epoch, candidate = failover.started_ms, failover.epoch, context.my_id
    elif primary.sdown_since_ms is not None:
        since_ms, epoch, candidate = primary.sdown_since_ms, context.current_epoch, NO_VOTE
    else:
        return
    is_standing = candidate != NO_VOTE
    for peer in group.peers.values():
        period_ms = context.timing.ask_period_ms
        is_awaited = peer.voted_epoch < epoch if is_standing else not peer.says_down
        if is_awaited and context.now_ms - since_ms < EAGER_ASKING_MS:
            period_ms = min(period_ms, EAGER_ASK_PERIOD_MS)
        channel = peer.probe.channel
        if context.now_ms - peer.asked_ms >= period_ms and channel.is_connected:
            host, port = group.primary_for(peer)
            words = ("SENTINEL", "is-master-down-by-addr", host, str(port), str(epoch), candidate)
            channel.send(words, partial(_on_answer, group, primary, peer), needs_saved_state=is_standing)
            peer.asked_ms = context.now_ms


def _on_answer(group: Group, asked_about: DataNode, peer: Peer, reply: object) -> None:
    if asked_about is not group.primary:
        return
    match reply:
        case [int(is_down), str(voted_for), int(epoch)] if is_word(voted_for) and epoch <= MAX_EPOCH:
            peer.answered_ms = group.context.now_ms
            peer.says_down = is_down == 1
            group.context.group_to_step = group.name
            if epoch > peer.voted_epoch:
                peer.voted_for, peer.voted_epoch = voted_for, epoch


def votes_needed(group: Group) -> int:
    return max(group.majority, group.settings.quorum)


def count_votes(group: Group, epoch: int) -> Outcome:
    if group.voted_epoch > epoch:
        return Outcome.LOST
    my_id, needed = group.context.my_id, votes_needed(group)
    tally = Counter([my_id])
    undecided = 0
    for peer in group.peers.values():
        if peer.voted_epoch == epoch:
            tally[peer.voted_for] += 1
        elif peer.voted_epoch < epoch and peer.is_reachable:
            undecided += 1
    if tally[my_id] >= needed:
        return Outcome.WON
    if any(count >= needed for candidate, count in tally.items() if candidate != NO_VOTE):
        return Outcome.LOST
    if tally[my_id] + undecided >= needed:
        return Outcome.OPEN
    # Without enough reachable voters another round would end the same way.
    reachable = 1 + sum(peer.is_reachable for peer in group.peers.values())
    return Outcome.SPLIT if reachable >= needed else Outcome.OPEN
