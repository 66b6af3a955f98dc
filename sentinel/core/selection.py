"""Choosing the replica to promote. Redis: `sentinelSelectSlave` in sentinel.c."""

from typing import Final

from sentinel.core.group import Group
from sentinel.core.health import holds_lost_data
from sentinel.core.members import DataNode
from sentinel.core.staleness import is_held_back, may_have_later_copy
from sentinel.insync.membership import may_lead

MISSED_PINGS_LIMIT: Final = 5
MISSED_REPORTS_LIMIT: Final = 3
# A replica is too stale if it lost its link this many down-after periods before the primary failed.
STALE_LINK_PERIODS: Final = 10


def choose_replica(group: Group, is_forced: bool = False) -> DataNode | None:
    """With `is_forced`, an operator has accepted that a stale replica may be all there is."""
    candidates = [replica for replica in group.replicas if _is_fit(group, replica, is_forced)]
    if not candidates and _may_be_reinstated(group):
        return group.primary
    return min(candidates, key=lambda replica: _rank(group, replica), default=None)


def _may_be_reinstated(group: Group) -> bool:
    """Whether the primary has turned replica, as by a restart with old flags, and has the latest writes.

    It may be the only one, and then nothing else would ever bring the shard back.
    """
    primary = group.primary
    is_member = may_lead(group, primary)
    return (
        primary.report.is_replica
        and not group.in_cluster
        and (primary.sdown_since_ms is not None or primary is group.in_sync.survivor)
        and primary.is_answering
        and (_has_not_copied_yet(group) if is_member is None else is_member)
    )


def _has_not_copied_yet(group: Group) -> bool:
    """Whether it has been set to follow a member, and has yet to copy it."""
    report = group.primary.report
    if report.link_is_up or report.follows is None or group.find_node(report.follows) is None:
        return False
    return report.origin.shares(group.lineage.current) or not may_have_later_copy(group)


def _rank(group: Group, replica: DataNode) -> tuple[bool, int, bool, bool, bool, int, int, str]:
    """Smaller is better. Offsets compare only within one history, so lineage comes first."""
    report = replica.report
    is_stale = replica.identity.is_stale and not replica.was_promoted
    return (
        is_stale,
        -group.lineage.recency(report.origin) if is_stale else 0,
        not _has_taken_over(group, replica),
        not holds_lost_data(group, replica),
        not group.follows_primary(replica),
        report.priority,
        -report.offset,
        report.run_id,
    )


def _has_taken_over(group: Group, replica: DataNode) -> bool:
    """Whether an earlier leader promoted this node and then vanished. It may have taken writes since."""
    if not replica.report.is_primary:
        return False
    return replica.was_promoted or group.is_at(replica, group.primary.report.follows)


def _is_fit(group: Group, replica: DataNode, is_forced: bool) -> bool:
    context, report = group.context, replica.report
    now_ms, timing = context.now_ms, context.timing
    if (
        not replica.is_reachable
        or replica.probe.last_refusal.startswith("MISCONF")
        or now_ms - replica.probe.replied_well_ms > MISSED_PINGS_LIMIT * timing.ping_period_ms
        or now_ms - replica.report_received_ms > MISSED_REPORTS_LIMIT * max(timing.info_period_ms, 1000)
        or (replica is not group.in_sync.survivor if report.has_diverged else report.priority == 0)
        or report.is_loading
        or report.cannot_write_to_disk
        or report.run_id == group.primary.report.run_id
    ):
        return False
    if group.in_cluster and not group.follows_primary(replica):
        # It would depose whichever node it does follow.
        return False
    is_member = may_lead(group, replica)
    if is_member is not None:
        return is_member
    if is_held_back(group, replica):
        return is_forced and (report.has_keys or _has_recent_data(group, replica))
    return _has_recent_data(group, replica)


def _has_recent_data(group: Group, replica: DataNode) -> bool:
    primary, report = group.primary, replica.report
    if _has_taken_over(group, replica) or holds_lost_data(group, replica) or primary.report.is_replica:
        return True
    if not report.has_synced:
        # Promoting a node that came up empty would erase the primary's data when that returns.
        return report.has_keys or (bool(primary.report.run_id) and not primary.report.has_keys)
    outage_ms = 0 if primary.sdown_since_ms is None else group.context.now_ms - primary.sdown_since_ms
    return report.link_down_ms <= outage_ms + STALE_LINK_PERIODS * group.settings.down_after_ms
