"""Sending REPLICAOF, and correcting nodes with the wrong role. Redis: `sentinelSendSlaveOf` in sentinel.c."""

from functools import partial
from typing import Final

from sentinel.core.effects import Refusal
from sentinel.core.group import Group, Stage
from sentinel.core.health import holds_lost_data
from sentinel.core.members import DataNode
from sentinel.core.observation import ALERT_INFO_PERIOD_MS, ask_for_info

# A stray primary may be the work of a failover that this sentinel has yet to hear of.
HELLO_PERIODS_BEFORE_DEMOTING: Final = 4
MIN_CORRECTION_INTERVAL_MS: Final = 1000


def promote(group: Group, node: DataNode) -> bool:
    return _assign(group, node, "NO", "ONE")


def point_at_primary(group: Group, node: DataNode) -> bool:
    primary = group.primary
    # Until it is known who is at the primary's address, that may be a wrong node, or this very node.
    if not primary.is_identified or holds_lost_data(group, node):
        return False
    host, port = group.context.announced(primary.address)
    return _assign(group, node, host, str(port))


def _assign(group: Group, node: DataNode, *target: str) -> bool:
    # Not a transaction, which would fail as a whole where CONFIG or CLIENT is renamed or forbidden.
    if not node.is_identified or not node.send(
        "SLAVEOF", *target, on_reply=partial(report_refusal, group, node)
    ):
        return False
    settle_role(node)
    ask_for_info(group, node)
    return True


def settle_role(node: DataNode) -> None:
    """Make a new role last over a restart, and send the node's clients back to the sentinels."""
    node.send("CLIENT", "KILL", "TYPE", "normal")
    node.send("CLIENT", "KILL", "TYPE", "pubsub")
    node.send("CONFIG", "REWRITE")


def report_refusal(group: Group, node: DataNode, reply: object) -> None:
    if isinstance(reply, Refusal):
        group.tell("warning", "-command-refused", node, f"#{reply.text}")


def correct_roles(group: Group) -> None:
    now_ms = group.context.now_ms
    is_undecided = group.failover is not None and group.failover.stage is not Stage.REPOINTING
    if group.in_cluster or is_undecided or now_ms < group.hold_until_ms:
        return
    _restore_primary(group)
    for node in group.replicas:
        is_stuck = _is_stuck(group, node)
        if (group.follows_primary(node) and not is_stuck) or not _can_correct(group, node):
            continue
        if node.report.is_primary:
            if _is_surely_stray(group, node) and point_at_primary(group, node):
                node.corrected_ms = now_ms
                group.tell("notice", "+convert-to-slave", node)
        elif (is_stuck or _is_left_behind(group, node)) and point_at_primary(group, node):
            node.corrected_ms = now_ms
            group.tell("notice", "+fix-slave-config", node)


def _restore_primary(group: Group) -> None:
    """A primary that follows itself has all its data, and no other node can have taken over from it."""
    primary, current, now_ms = group.primary, group.lineage.current, group.context.now_ms
    report = primary.report
    if (
        group.is_at(primary, report.follows)
        and not report.link_is_up
        and (not current or report.origin.shares(current))
        and primary.report_as_of_ms >= group.switched_ms
        and now_ms - primary.corrected_ms >= MIN_CORRECTION_INTERVAL_MS
        and promote(group, primary)
    ):
        primary.corrected_ms = now_ms
        group.tell("warning", "+restore-master", detail="#it was following itself")


def _is_stuck(group: Group, node: DataNode) -> bool:
    """Whether a replica will never sync from the address that it follows, however long it tries."""
    follows = node.report.follows
    if follows is None or node.report.link_is_up:
        return False
    if group.is_at(node, follows):
        return True
    if group.context.names.same(group.primary.address, follows):
        if node.report.objection in ("older-primary", "deposed-primary"):
            return True  # Its history has been superseded by a failover, which it cannot know.
        # Force a full sync only on a replica whose data all dates from after it restarted empty.
        return (
            bool(node.report.objection) and node.identity.is_stale and not node.report.origin.knows_its_past
        )
    alias = group.find_alias(follows)
    has_primary_left = alias is not None and alias.member is group.primary and not alias.is_identified
    return has_primary_left or bool(node.report.objection)


def _can_correct(group: Group, node: DataNode) -> bool:
    """Whether both the node and the primary are known, from recent reports, to be what they seem."""
    context, primary = group.context, group.primary
    max_age_ms = 2 * max(context.timing.info_period_ms, ALERT_INFO_PERIOD_MS)
    oldest_ms = max(group.switched_ms, context.now_ms - max_age_ms)
    seen_since_ms = max(primary.recovered_ms, group.watched_since_ms)
    return (
        node.is_reachable
        and not node.report.is_loading  # It would refuse, and have its clients dropped for nothing.
        and primary.is_reachable
        and primary.report.is_primary
        and node.report_as_of_ms >= oldest_ms
        # A handover demotes the primary before it promotes the replica, so this order of reports
        # cannot show both as primaries.
        and primary.report_as_of_ms >= max(oldest_ms, node.role_since_ms)
        and context.now_ms - node.corrected_ms >= MIN_CORRECTION_INTERVAL_MS
        # The primary may have been replaced while we were cut off from it, or were not running.
        and (_has_waited_for_hellos(group, seen_since_ms) or _is_confirmed(group, seen_since_ms))
    )


def _is_surely_stray(group: Group, node: DataNode) -> bool:
    # Each write that a returning primary takes is lost, so it is demoted as soon as a majority has
    # confirmed that there is no newer configuration.
    since_ms = max(node.role_since_ms, node.recovered_ms)
    return _has_waited_for_hellos(group, since_ms) or (node.was_deposed and _is_confirmed(group, since_ms))


def _has_waited_for_hellos(group: Group, since_ms: int) -> bool:
    context = group.context
    return context.now_ms - since_ms > HELLO_PERIODS_BEFORE_DEMOTING * context.timing.publish_period_ms


def _is_confirmed(group: Group, since_ms: int) -> bool:
    return 1 + sum(peer.agreed_ms >= since_ms for peer in group.peers.values()) >= group.majority


def _is_left_behind(group: Group, node: DataNode) -> bool:
    """A leader moves replicas a few at a time, and has all of failover-timeout for it."""
    since_ms = max(node.follows_since_ms, node.recovered_ms, group.switched_ms)
    return node.report.is_replica and group.context.now_ms - since_ms > group.settings.failover_timeout_ms
