"""The leader's side: stand, select, promote, repoint. Redis: `sentinelFailoverStateMachine` in sentinel.c."""

from collections.abc import Callable
from functools import partial
from typing import Final

from sentinel.core import election, roles
from sentinel.core.context import NEVER_MS
from sentinel.core.effects import Refusal
from sentinel.core.election import Outcome
from sentinel.core.group import Failover, Group, Mode, Repointing, Stage
from sentinel.core.members import DataNode
from sentinel.core.observation import ask_for_info
from sentinel.core.selection import choose_replica
from sentinel.core.staleness import waiting_candidates
from sentinel.insync.exchange import READ_PATIENCE_MS, has_read_majority, is_in_sync_mode, read_peers

# A sentinel that sees no replica to promote lets the others stand first.
NO_REPLICA_DELAY_MS: Final = 1000
SPLIT_VOTE_BACKOFF_MS: Final = (300, 900)
# How long an operator's failover waits for a majority before it goes on alone.
MANUAL_ELECTION_WAIT_MS: Final = 1000
FRESH_REPORTS_WAIT_MS: Final = 500
# The longest that a planned failover keeps writes paused. A cluster has the same limit built in.
MAX_HANDOVER_MS: Final = 5000
HANDOVER_GRACE_MS: Final = 2000
REORDER_INTERVAL_MS: Final = 1000
# Only the sentinel that was told knows of an accepted loss, so it must outlast elections that others win.
ACCEPT_LOSS_ELECTIONS: Final = 3


def request(group: Group, mode: Mode) -> str:
    """Begin a failover that was asked for. Returns the error that says why not, or an empty string."""
    if group.failover is not None:
        return "INPROG Failover already in progress"
    if choose_replica(group, is_forced=mode is Mode.FORCED) is None:
        hint = ": none has synced with the master. FORCE promotes one and loses the master's writes"
        return f"NOGOODSLAVE No suitable replica to promote{hint if waiting_candidates(group) else ''}"
    start(group, mode)
    election.ask_peers(group)
    return ""


def accept_loss(group: Group, survivor: DataNode) -> None:
    """Have the survivor lead, whatever the in-sync set says."""
    group.in_sync.survivor = survivor
    elections_ms = ACCEPT_LOSS_ELECTIONS * election.election_timeout_ms(group)
    group.in_sync.survivor_until_ms = group.context.now_ms + elections_ms + group.settings.failover_timeout_ms
    group.tell("warning", "+accept-loss", survivor)
    if survivor is not group.primary or survivor.report.is_replica:
        start(group, Mode.FORCED)
        election.ask_peers(group)


def start(group: Group, mode: Mode) -> None:
    context = group.context
    epoch = context.current_epoch + 1
    group.adopt_epoch(epoch)
    group.tell("warning", "+try-failover")
    group.failover = Failover(epoch, mode, started_ms=context.now_ms, stage_since_ms=context.now_ms)
    group.stand_at_ms = None
    election.vote(group, epoch, context.my_id)
    for peer in group.peers.values():
        peer.asked_ms = NEVER_MS


def advance(group: Group) -> None:
    """Go through as many stages as can be finished without waiting for a reply."""
    if group.failover is None and _is_time_to_stand(group):
        start(group, Mode.AUTOMATIC)
    while (failover := group.failover) is not None:
        stage = failover.stage
        _STEPS[stage](group, failover)
        if failover.stage is stage:
            return


def _is_time_to_stand(group: Group) -> bool:
    now_ms = group.context.now_ms
    if group.odown_since_ms is None or now_ms < group.hold_until_ms:
        return False
    has_replica = choose_replica(group) is not None
    if not has_replica and now_ms < group.lacked_replica_until_ms:
        return False
    if group.stand_at_ms is None:
        group.stand_at_ms = now_ms + election.stagger_ms(group)
    return now_ms >= group.stand_at_ms + (0 if has_replica else NO_REPLICA_DELAY_MS)


def _enter(group: Group, failover: Failover, stage: Stage) -> None:
    failover.stage, failover.stage_since_ms = stage, group.context.now_ms


def _abort(group: Group, reason: str, hold_ms: int = 0) -> None:
    group.tell("warning", f"-failover-abort-{reason}")
    group.failover = None
    group.hold_until_ms = max(group.hold_until_ms, group.context.now_ms + hold_ms)


def _await_votes(group: Group, failover: Failover) -> None:
    context = group.context
    outcome = election.count_votes(group, failover.epoch)
    waited_ms = context.now_ms - failover.started_ms
    may_go_alone = failover.mode in (Mode.PLANNED, Mode.FORCED) and waited_ms >= MANUAL_ELECTION_WAIT_MS
    if outcome is Outcome.WON or (may_go_alone and outcome is Outcome.OPEN):
        group.tell("warning", "+elected-leader")
        group.tell("warning", "+failover-state-select-slave")
        _enter(group, failover, Stage.SELECTION)
        for replica in group.replicas:
            ask_for_info(group, replica)
        if is_in_sync_mode(group):
            read_peers(group)
    elif outcome is Outcome.SPLIT:
        for peer in group.peers.values():
            group.adopt_epoch(peer.voted_epoch)
        _abort(group, "not-elected", context.rng.randint(*SPLIT_VOTE_BACKOFF_MS))
    elif outcome is Outcome.LOST or waited_ms > election.election_timeout_ms(group):
        _abort(group, "not-elected", election.election_timeout_ms(group))


def _abort_if_obsolete(group: Group, failover: Failover) -> bool:
    """Abort if a later election has begun, or the primary has recovered. For use before any order."""
    if group.voted_epoch > failover.epoch:
        _abort(group, "not-elected")
    elif failover.mode is Mode.AUTOMATIC and group.primary.sdown_since_ms is None:
        _abort(group, "master-is-back")
    return group.failover is None


def _select(group: Group, failover: Failover) -> None:
    now_ms, since_ms = group.context.now_ms, failover.stage_since_ms
    if _abort_if_obsolete(group, failover):
        return
    # Offsets from before the failure would favour whichever replica happened to be asked last.
    is_waiting = any(node.is_reachable and node.report_as_of_ms < since_ms for node in group.replicas)
    if is_waiting and now_ms - since_ms < FRESH_REPORTS_WAIT_MS:
        return
    if is_in_sync_mode(group) and group.in_sync.survivor is None and not has_read_majority(group, since_ms):
        if now_ms - since_ms >= READ_PATIENCE_MS:
            _abort(group, "insync-unread", election.election_timeout_ms(group))
        return
    failover.chosen = choose_replica(group, is_forced=failover.mode is Mode.FORCED)
    if failover.chosen is None:
        for node in waiting_candidates(group):
            group.tell("warning", "-stale-slave", node, "#it has not synced with the master")
        group.lacked_replica_until_ms = now_ms + 2 * group.settings.failover_timeout_ms
        _abort(group, "no-good-slave")
        return
    group.tell("warning", "+selected-slave", failover.chosen)
    group.tell("notice", "+failover-state-send-slaveof-noone", failover.chosen)
    _enter(group, failover, Stage.SENDING)


def _send(group: Group, failover: Failover) -> None:
    if _abort_if_obsolete(group, failover) or _has_timed_out(group, failover):
        return
    if failover.chosen is None or not _is_still_candidate(group, failover.chosen):
        _abort(group, "slave-timeout")
        return
    primary = group.primary
    is_planned = failover.mode in (Mode.PLANNED, Mode.COORDINATED)
    failover.is_handover = is_planned and primary.sdown_since_ms is None and not primary.report.is_replica
    if _order_promotion(group, failover):
        group.tell("notice", "+failover-state-wait-promotion", failover.chosen)
        _enter(group, failover, Stage.PROMOTION)


def _order_promotion(group: Group, failover: Failover) -> bool:
    chosen = failover.chosen
    assert chosen is not None
    if not chosen.is_identified:
        return False
    failover.ordered_ms = group.context.now_ms
    if group.in_cluster:
        # The replica gets a new config epoch by the primaries' votes. In sync mode it needs none, since
        # the old primary can acknowledge nothing without it.
        manner = () if failover.is_handover else ("TAKEOVER" if is_in_sync_mode(group) else "FORCE",)
        on_reply = partial(_on_order_reply, group, failover, chosen)
        return chosen.send("CLUSTER", "FAILOVER", *manner, on_reply=on_reply)
    if failover.is_handover:
        return _order_handover(group, failover, chosen)
    return roles.promote(group, chosen)


def _order_handover(group: Group, failover: Failover, chosen: DataNode) -> bool:
    """Have the primary pause writes, wait for the replica and swap roles with it.

    The primary runs the whole exchange, so nothing is lost even if this sentinel dies meanwhile.
    """
    primary = group.primary
    if not primary.is_identified:
        return False
    # The primary knows a replica only by the spelling in its own INFO.
    host, port = next((at for at in primary.report.replicas if group.is_at(chosen, at)), chosen.address)
    timeout_ms = min(MAX_HANDOVER_MS, group.settings.failover_timeout_ms)
    on_reply = partial(_on_order_reply, group, failover, primary)
    return primary.send("FAILOVER", "TO", host, str(port), "TIMEOUT", str(timeout_ms), on_reply=on_reply)


def _on_order_reply(group: Group, failover: Failover, node: DataNode, reply: object) -> None:
    if group.failover is not failover:
        return
    roles.report_refusal(group, node, reply)
    if isinstance(reply, Refusal) and failover.is_handover:
        _abort(group, "refused")


def _has_timed_out(group: Group, failover: Failover) -> bool:
    limit_ms = group.settings.failover_timeout_ms
    if failover.is_handover:
        limit_ms = min(limit_ms, MAX_HANDOVER_MS) + HANDOVER_GRACE_MS
    if group.context.now_ms - failover.stage_since_ms <= limit_ms:
        return False
    _abort(group, "slave-timeout", election.election_timeout_ms(group))
    return True


def _await_promotion(group: Group, failover: Failover) -> None:
    chosen = failover.chosen
    assert chosen is not None
    is_news = chosen.report_as_of_ms >= failover.stage_since_ms
    # A shard switches when its config epoch says so, in `shards`.
    if is_news and chosen.report.is_primary and not group.in_cluster:
        _announce(group, failover, chosen)
    elif failover.is_handover and group.primary.sdown_since_ms is not None:
        _abort(group, "master-is-down")  # Makes way for an ordinary failover, which needs a quorum.
    elif not _is_still_candidate(group, chosen):
        _abort(group, "slave-timeout")
    elif (
        not _has_timed_out(group, failover)
        and _should_repeat_order(group, failover, chosen)
        and not _abort_if_obsolete(group, failover)
    ):
        _order_promotion(group, failover)


def _is_still_candidate(group: Group, chosen: DataNode) -> bool:
    if chosen is group.primary:
        return chosen.is_answering
    return chosen.sdown_since_ms is None and chosen in group.replicas


def _should_repeat_order(group: Group, failover: Failover, chosen: DataNode) -> bool:
    """An order can be lost with its connection, and a cluster election can come to nothing."""
    return (
        not failover.is_handover
        and chosen.report_as_of_ms - failover.ordered_ms >= REORDER_INTERVAL_MS
        and (group.follows_primary(chosen) or not group.in_cluster)
    )


def _announce(group: Group, failover: Failover, chosen: DataNode) -> None:
    """Switch now, since clients need not wait for the other replicas to move."""
    old = group.primary
    group.switch_to_node(chosen, failover.epoch)
    group.failover = failover
    failover.chosen = None
    _enter(group, failover, Stage.REPOINTING)
    if chosen is old:
        return
    if failover.is_handover:
        roles.settle_role(chosen)
    # If the old primary answers at all it may be taking writes, so it does not wait for its turn.
    if (failover.is_handover or old.control.is_connected) and roles.point_at_primary(group, old):
        old.corrected_ms = group.context.now_ms
        group.tell("notice", "+convert-to-slave", old)
    failover.repointing[old] = Repointing(group.context.now_ms, "reconf_done")


def _repoint(group: Group, failover: Failover) -> None:
    now_ms = group.context.now_ms
    if group.primary.sdown_since_ms is not None or group.voted_epoch > failover.epoch:
        group.tell("warning", "+failover-end")
        group.failover = None
        return
    syncing = sum(_is_still_syncing(group, node, state) for node, state in failover.repointing.items())
    waiting = [
        node for node in group.replicas if node not in failover.repointing and node.sdown_since_ms is None
    ]
    is_overdue = now_ms - failover.stage_since_ms > group.settings.failover_timeout_ms
    if is_overdue:
        group.tell("warning", "+failover-end-for-timeout")
    for node in waiting:
        has_room = is_overdue or syncing < group.settings.parallel_syncs
        if has_room and node.control.is_connected and roles.point_at_primary(group, node):
            group.tell("notice", "+slave-reconf-sent-be" if is_overdue else "+slave-reconf-sent", node)
            failover.repointing[node] = Repointing(now_ms)
            syncing += 1
    if is_overdue or not (waiting or syncing):
        group.tell("warning", "+failover-end")
        group.failover = None


def _is_still_syncing(group: Group, node: DataNode, state: Repointing) -> bool:
    if state.flag == "reconf_sent" and group.follows_primary(node):
        state.flag = "reconf_inprog"
        group.tell("notice", "+slave-reconf-inprog", node)
    if state.flag == "reconf_inprog" and node.report.link_is_up:
        state.flag = "reconf_done"
        group.tell("notice", "+slave-reconf-done", node)
    waited_ms = group.context.now_ms - state.sent_ms
    if state.flag == "reconf_sent" and waited_ms > group.context.timing.slave_reconf_timeout_ms:
        state.flag = "reconf_done"
        group.tell("notice", "-slave-reconf-sent-timeout", node)
    return state.flag != "reconf_done" and node.sdown_since_ms is None


_STEPS: Final[dict[Stage, Callable[[Group, Failover], None]]] = {
    Stage.ELECTION: _await_votes,
    Stage.SELECTION: _select,
    Stage.SENDING: _send,
    Stage.PROMOTION: _await_promotion,
    Stage.REPOINTING: _repoint,
}
