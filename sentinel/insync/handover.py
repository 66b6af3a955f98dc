"""Following a planned failover at once. In sync mode the new primary serves nothing until we call it."""

from typing import Final

from sentinel.core import election, failover
from sentinel.core.group import Group, Mode
from sentinel.core.observation import ask_for_info
from sentinel.core.selection import choose_replica

# For how long, and how often, INFO is polled after the primary has broken off an exchange.
ALERT_MS: Final = 2000
ALERT_INFO_PERIOD_MS: Final = 50


def is_alert(group: Group) -> bool:
    return group.context.now_ms - group.in_sync.alert_since_ms < ALERT_MS


def follow_handover(group: Group) -> None:
    if not is_alert(group) or _has_found_successor(group):
        return
    _ask_for_roles(group)
    # A shard switches when its config epoch says so, which is read with each INFO.
    if not group.in_cluster and _is_time_to_confirm_successor(group):
        failover.start(group, Mode.COORDINATED)
        election.ask_peers(group)


def _has_found_successor(group: Group) -> bool:
    """More questions would then only slow the new primary, just as it has most to do."""
    primary = group.primary
    has_switched = group.switched_ms >= group.in_sync.alert_since_ms
    return has_switched and (primary.report.is_primary or primary.report_as_of_ms < group.switched_ms)


def _ask_for_roles(group: Group) -> None:
    for node in group.nodes:
        is_idle = node.report_as_of_ms >= node.info_asked_ms and node.control.is_connected
        is_outdated = node.info_asked_ms < group.in_sync.alert_since_ms
        if is_idle and (is_outdated or group.context.now_ms - node.info_asked_ms >= ALERT_INFO_PERIOD_MS):
            ask_for_info(group, node)


def _is_time_to_confirm_successor(group: Group) -> bool:
    """Whether the nodes have swapped roles with no sentinel's part in it, as after the FAILOVER command."""
    context, primary = group.context, group.primary
    successor = None if primary.report.follows is None else group.find_node(primary.report.follows)
    if successor is None or successor is primary or not successor.report.is_primary:
        return False
    # Just after a switch, older reports show these very roles, the wrong way round.
    if min(primary.report_as_of_ms, successor.report_as_of_ms) <= group.switched_ms:
        return False
    if group.failover is not None or context.tilt_since_ms is not None:
        return False
    since_ms = max(primary.role_since_ms, successor.role_since_ms, group.hold_until_ms)
    return context.now_ms >= since_ms + election.stagger_ms(group) and choose_replica(group) is successor
