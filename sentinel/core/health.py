"""SDOWN and ODOWN. Redis: `sentinelCheckSubjectivelyDown`, `sentinelCheckObjectivelyDown` in sentinel.c."""

from typing import Final

from sentinel.core.group import Group
from sentinel.core.identification import holds_group_data
from sentinel.core.members import DataNode, Peer
from sentinel.insync.membership import is_excluded, may_lead

# A peer's answer to IS-MASTER-DOWN-BY-ADDR expires after this many ask periods.
OPINION_LIFETIME_PERIODS: Final = 5


def check_down(group: Group) -> None:
    down_after_ms = group.settings.down_after_ms
    for peer in group.peers.values():
        _set_sdown(group, peer, peer.probe.silence_ms() > down_after_ms)
    for replica in group.replicas:
        _set_sdown(group, replica, _is_absent(group, replica))
    _set_sdown(group, group.primary, _is_absent(group, group.primary) or _is_unfit_primary(group))
    for node in group.nodes:
        _stop_runaway_script(node)
    _check_odown(group)


def _is_absent(group: Group, node: DataNode) -> bool:
    is_silent = node.probe.silence_ms() > group.settings.down_after_ms
    if is_silent and node.wrong_node is not None and not node.control.is_connected:
        node.wrong_node = None
        group.tell("warning", "-stranger", node)
    return is_silent or node.wrong_node is not None


def _set_sdown(group: Group, member: DataNode | Peer, is_down: bool) -> None:
    if is_down != (member.sdown_since_ms is not None):
        member.sdown_since_ms = group.context.now_ms if is_down else None
        if isinstance(member, DataNode) and not is_down:
            member.recovered_ms = group.context.now_ms
        group.tell("warning", "+sdown" if is_down else "-sdown", member)


def _is_unfit_primary(group: Group) -> bool:
    """Whether a primary that answers pings should be replaced all the same."""
    context, primary, settings = group.context, group.primary, group.settings
    report = primary.report
    if report.is_replica:
        # The grace lets the announcement of a planned failover arrive first. It can be short if the
        # primary follows one of its own replicas, since a failover would choose that very node.
        successor = None if report.follows is None else group.find_node(report.follows)
        grace_ms = settings.down_after_ms + 2 * context.timing.info_period_ms
        if successor is not None and successor.report.is_primary:
            grace_ms = min(grace_ms, 2 * context.timing.publish_period_ms)
        return context.now_ms - primary.role_since_ms > grace_ms
    if is_slow_to_reboot(group) or is_excluded(primary):
        return True
    if report.cannot_write_to_disk and any(_is_sound(replica) for replica in group.replicas):
        return True
    return any(_is_sound(replica) and holds_lost_data(group, replica) for replica in group.replicas)


def _is_sound(replica: DataNode) -> bool:
    report = replica.report
    return replica.is_reachable and report.priority > 0 and not report.cannot_write_to_disk


def is_slow_to_reboot(group: Group) -> bool:
    """Whether the primary has been loading for longer than `master-reboot-down-after-period`."""
    primary, limit_ms = group.primary, group.settings.reboot_down_after_ms
    if not limit_ms or primary.restarted_ms is None or not primary.probe.last_refusal.startswith("LOADING"):
        return False
    return group.context.now_ms - primary.restarted_ms > limit_ms


def holds_lost_data(group: Group, replica: DataNode) -> bool:
    """Whether the primary restarted empty or from an old dump, while this replica has what it held before.

    A Slotwise replica says so, and waits. A Redis replica is about to copy the empty data set, so
    the sentinel has until then to see it.
    """
    primary, report = group.primary, replica.report
    if may_lead(group, primary):
        return False  # A member of the in-sync set has lost nothing, however empty it is.
    if group.has_unproven_primary and not report.link_is_up and holds_group_data(group, replica):
        return True
    if not group.follows_primary(replica):
        return False
    if report.refuses_emptied_primary:
        return True
    if report.objection in ("older-primary", "deposed-primary"):
        # Otherwise it is the replica whose history has been superseded, or was never the group's.
        return report.latest_mark in group.lineage.current
    return (
        report.history_id == primary.lost_history_id != ""
        and report.has_keys
        and not report.link_is_up
        and primary.report.started_empty
    )


def _stop_runaway_script(node: DataNode) -> None:
    if node.sdown_since_ms is None:
        node.script_kill_sent = False
    elif not node.script_kill_sent and node.wrong_node is None and node.probe.last_refusal.startswith("BUSY"):
        node.script_kill_sent = node.send("SCRIPT", "KILL")


def _check_odown(group: Group) -> None:
    context = group.context
    oldest_ms = context.now_ms - OPINION_LIFETIME_PERIODS * context.timing.ask_period_ms
    is_down = group.primary.sdown_since_ms is not None
    agreeing = int(is_down)
    for peer in group.peers.values():
        peer.says_down = peer.says_down and is_down and peer.answered_ms >= oldest_ms
        agreeing += peer.says_down
    quorum = group.settings.quorum
    if agreeing >= quorum and group.odown_since_ms is None:
        group.odown_since_ms = context.now_ms
        group.tell("warning", "+odown", detail=f"#quorum {agreeing}/{quorum}")
    elif agreeing < quorum and group.odown_since_ms is not None:
        group.odown_since_ms = group.stand_at_ms = None
        group.tell("warning", "-odown")
