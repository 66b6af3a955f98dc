"""Which members never synced with the present primary, and would erase its writes. No Redis counterpart."""

from sentinel.core.group import Group
from sentinel.core.identification import holds_group_data
from sentinel.core.members import DataNode
from sentinel.insync.membership import may_lead


def review(group: Group, node: DataNode) -> None:
    """After a new report, update the group's lineage and which replicas are stale."""
    report, reviewed = node.report, [node]
    if report.is_loading:
        return
    if node is group.primary:
        is_leading = report.is_primary and not group.has_unproven_primary
        if not (is_leading and group.lineage.learn(report.origin, report.history_id)):
            return
        group.context.save()
        reviewed = group.replicas
    for replica in reviewed:
        verdict = _is_stale(group, replica) if replica.report.run_id else None
        if verdict is not None and verdict != replica.identity.is_stale:
            replica.identity.is_stale = verdict
            group.context.save()


def _is_stale(group: Group, replica: DataNode) -> bool | None:
    """None if the report does not tell, as after a restart from Redis's AOF."""
    report, lineage, follows = replica.report, group.lineage, group.follows_primary(replica)
    if follows and "cluster_replica_stale" in report.fields:
        return report.fields["cluster_replica_stale"] == "1"
    if report.origin.shares(lineage.current):
        return False
    wrong_node = group.primary.wrong_node
    is_unrelated = bool(report.origin.node_id and lineage.known) and not report.origin.shares(lineage.known)
    if (is_unrelated and report.origin.knows_its_past) or (
        wrong_node and wrong_node.history_id == report.history_id
    ):
        return True
    if not lineage.current:
        # This sentinel has not seen the primary lead, so it goes by the replica's link.
        was_linked = report.has_synced and report.fields.get("master_synced_once") == "1"
        return False if follows and (report.link_is_up or was_linked) else None
    if report.origin.shares(lineage.known):
        return True
    # Some other history. The primary may have begun it since its last report.
    if follows and report.link_is_up and group.primary.wrong_node is None:
        return None
    has_lost_keys = report.started_empty and (report.has_keys or group.primary.report.has_keys)
    return True if report.origin.knows_its_past or has_lost_keys else None


def is_held_back(group: Group, replica: DataNode) -> bool:
    """Whether the replica may be promoted only by a forced failover."""
    if not replica.identity.is_stale or group.settings.allow_stale_promotion:
        return False
    if _has_primary_lost_its_writes(group, replica) and holds_group_data(group, replica):
        recency = group.lineage.recency
        copies = (node.report.origin for node in group.nodes if node.report.has_keys and node.report.priority)
        return (
            may_have_later_copy(group)
            or _is_anyone_away(group)
            or any(_may_be_ahead(group, node, replica) for node in group.replicas)
            or any(recency(each) > recency(replica.report.origin) for each in copies)
        )
    return True  # Even if it has been promoted: that may be an order from before the last failover.


def _has_primary_lost_its_writes(group: Group, replica: DataNode) -> bool:
    """Whether it has come back empty or with older data. There is then no use in waiting for it."""
    primary, lineage = group.primary, group.lineage
    report = primary.report
    if primary.report_as_of_ms < group.switched_ms or report.origin.home.differs_from(primary.identity.home):
        return False
    if report.is_replica:
        is_older = report.origin.shares(lineage.known) and not report.origin.shares(lineage.current)
        # After a restart from an old dump, it may have led again before any of us saw it.
        placed = ("", *lineage.known, *replica.report.origin.marks)
        is_older = is_older and (report.link_is_up or report.latest_mark in placed)
        has_copied = report.link_is_up and group.is_at(replica, report.follows)
        return has_copied or (is_older and bool(lineage.current)) or group.has_unproven_primary
    return group.has_unproven_primary or (
        replica.report.refuses_emptied_primary and group.follows_primary(replica)
    )


def _is_anyone_away(group: Group) -> bool:
    """A replica that we cannot ask may have synced unseen, and hold the only copy of the primary's writes."""
    return not all(node.is_identified for node in group.replicas)


def _may_be_ahead(group: Group, node: DataNode, replica: DataNode) -> bool:
    """If we never saw the primary lead, any stretch of history that we cannot place may be its own."""
    report, lineage = node.report, group.lineage
    if lineage.current or not (report.has_keys and report.priority and report.origin.shares(lineage.known)):
        return False
    marks = report.saved_marks or report.origin.marks
    received = marks[1:] if report.is_primary else marks
    return any(each not in lineage.known and each not in replica.report.origin.marks for each in received)


def may_have_later_copy(group: Group) -> bool:
    """Whether a replica that has synced with the primary has its data still, for all that we know."""
    return any(
        not node.identity.is_stale and (node.report.has_keys or not node.is_identified)
        for node in group.replicas
    )


def waiting_candidates(group: Group) -> list[DataNode]:
    """The nodes that would have replaced a primary that is down, but for being stale."""
    if may_lead(group, group.primary) is not None:
        return []  # The in-sync set decides.
    reachable = [node for node in group.replicas if node.is_reachable and node.report.priority]
    is_waiting = group.primary.sdown_since_ms is not None and all(
        is_held_back(group, node) for node in reachable
    )
    return reachable if is_waiting else []
