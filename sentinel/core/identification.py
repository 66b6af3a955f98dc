"""Deciding whether the process that answers at a member's address is that member.

If it is not, its report is set aside and the member counts as down. So nothing that acts on reports can
promote a wrong node, send it commands or believe it. Redis has no counterpart: it knows a node by its
address.
"""

from dataclasses import replace

from sentinel.core import address_tracking
from sentinel.core.group import Group
from sentinel.core.lineage import UNSEEN_HOME, Lineage
from sentinel.core.members import DataNode
from sentinel.core.reports import ClusterView, Report


def admit(group: Group, node: DataNode, report: Report, view: ClusterView | None) -> bool:
    """Whether to take the report as the member's. `view` comes with a cluster node's first report."""
    if report.is_loading:
        return node.wrong_node is None  # It does not know its own history yet.
    known_id = node.identity.cluster_id if report.run_id == node.identity.run_id else ""
    cluster_id = view.myself.node_id if view else known_id
    duplicates = [
        other
        for other in group.nodes
        if other is not node and address_tracking.is_process_of(other, report, cluster_id)
    ]
    is_another_member = duplicates or address_tracking.find_by_home(group, report) not in (None, node)
    if is_another_member and _is_someone_else(node, report, cluster_id):
        _reject(group, node, report, "another member")
        address_tracking.check_address(group, node.address)
        return False
    for duplicate in duplicates:
        if not _merge_duplicates(group, node, duplicate, report):
            return False
    if report.in_cluster or node.identity.cluster_id:
        is_member = _belongs_to_shard(group, node, report, view)
    else:
        is_member = _belongs_to_group(group, node, report)
    if not is_member:
        _reject(group, node, report, "another node ID" if report.in_cluster else "another history")
        if view is not None:
            address_tracking.search_view(group, view)
        return False
    if node.wrong_node is not None:
        node.wrong_node = None
        group.tell("warning", "-stranger", node)
    node.identified_on = node.control.connection
    return True


def _merge_duplicates(group: Group, node: DataNode, duplicate: DataNode, report: Report) -> bool:
    """Two entries fit one report. Returns whether `node` stays."""
    if report.run_id in (duplicate.identity.run_id, duplicate.report.run_id):
        return address_tracking.merge(group, node, duplicate)
    if duplicate.is_identified:
        return True  # A cloned folder, or we have not yet noticed that its old process ended.
    if node.identity.run_id == report.run_id and duplicate is not group.primary:
        return not address_tracking.merge(group, duplicate, node)
    return address_tracking.merge(group, node, duplicate)


def _is_someone_else(node: DataNode, report: Report, cluster_id: str) -> bool:
    """Whether the entry stands for a node that is certainly not the one that made the report."""
    identity = node.identity
    if identity.home == UNSEEN_HOME or address_tracking.is_process_of(node, report, cluster_id):
        return False
    return bool(identity.node_id or identity.cluster_id) or identity.home.differs_from(report.origin.home)


def _reject(group: Group, node: DataNode, report: Report, reason: str) -> None:
    if node.wrong_node is None:
        group.tell("warning", "+stranger", node, f"#{reason}")
    node.wrong_node, node.identified_on = report, None
    node.disconnect(keep_control=True)


def _belongs_to_shard(group: Group, node: DataNode, report: Report, view: ClusterView | None) -> bool:
    if not report.in_cluster:
        return False
    if view is None:
        return True  # It is the process that we know, or one that will not show its view.
    known_id, primary_id = node.identity.cluster_id, group.primary.identity.cluster_id
    if view.myself.node_id != known_id:
        if node is group.primary:
            is_welcome = not known_id and _is_in_our_shard(group, view)
        else:
            # `shards` forgets those of these that are not in the shard.
            is_blank = len(view.entries) == 1 and not report.has_keys
            is_successor = not primary_id or primary_id in view.entries
            is_successor = is_successor and known_id not in view.entries
            is_welcome = is_blank or is_successor or view.myself.primary_id == primary_id
        if not is_welcome:
            return False
    _remember(group, node, report, view.myself.node_id)
    return True


def _belongs_to_group(group: Group, node: DataNode, report: Report) -> bool:
    known, origin = group.lineage.known, report.origin
    is_known = not known or report.run_id == node.identity.run_id or origin.shares(known)
    is_foreign = not is_known and origin.is_foreign(known, node.identity.home)
    if node is group.primary:
        return _is_our_primary(group, report, is_known, is_foreign)
    if not is_foreign:
        _remember(group, node, report)
        return True
    # A node without keys has nothing to lose, and one that refuses an emptied primary was there before it.
    is_refusing = report.refuses_emptied_primary and group.is_at(group.primary, report.follows)
    return not report.has_keys or is_refusing


def _is_our_primary(group: Group, report: Report, is_known: bool, is_foreign: bool) -> bool:
    identity, origin = group.primary.identity, report.origin
    has_new_id = "" not in (identity.node_id, origin.node_id) and identity.node_id != origin.node_id
    if not group.lineage.current and origin.node_id == identity.node_id != "" and not report.started_empty:
        is_known = True  # Others have promoted this very node, whatever we had made of its history.
    if is_known and has_new_id and origin.home.differs_from(identity.home) and group.replicas:
        return False  # A copy of our data, but not the one that was promoted.
    # A member that loaded its data is known by its folder. One with a new history must be adopted first.
    is_newcomer = not is_known and (is_foreign or report.started_empty or has_new_id)
    if is_newcomer and _may_adopt_new_history(group, report, is_foreign):
        _adopt_new_history(group)
        is_newcomer = False
    if is_newcomer and is_foreign and report.has_keys:
        return False
    # In sync mode the in-sync set says whether the primary has lost anything.
    group.has_unproven_primary = is_newcomer and report.fields.get("replication_durability") != "sync"
    if not group.has_unproven_primary:
        _remember(group, group.primary, report)
    return True


def holds_group_data(group: Group, node: DataNode) -> bool:
    """By its last report. A Redis node that loaded an AOF names no history, but has not copied another."""
    report = node.report
    is_nameless = not (report.origin.knows_its_past or report.started_empty)
    return report.has_keys and (is_nameless or report.origin.shares(group.lineage.known))


def _may_adopt_new_history(group: Group, primary: Report, is_foreign: bool) -> bool:
    """Whether a primary with a new history stands for the group: no other has a copy of the old one."""
    if group.newcomer[0] != primary.run_id:
        group.newcomer = (primary.run_id, group.context.now_ms)
    present = [node for node in group.replicas if node.sdown_since_ms is None or node.is_identified]
    if not primary.is_primary or any(
        node.report_as_of_ms < group.newcomer[1] or holds_group_data(group, node) for node in present
    ):
        return False
    # A node from elsewhere is not adopted while a member that may have the data is away.
    is_everyone_here = len(present) == len(group.replicas)
    if primary.started_empty or not primary.has_keys:
        return is_everyone_here or not is_foreign
    if not group.replicas:
        return not primary.origin.knows_its_past
    if is_foreign and primary.origin.node_id:
        return False
    # Redis's replicas copy any primary, and Redis forgets a history sooner than a sentinel may return.
    followers = [node.report for node in present] if is_everyone_here or not is_foreign else []
    if not group.lineage.current:
        followers += [node.wrong_node for node in group.replicas if node.wrong_node is not None]
    return any(report.origin.shares(primary.origin.marks) for report in followers)


def _adopt_new_history(group: Group) -> None:
    """A node that returns later with the old history counts as a wrong node, so its data is kept."""
    group.lineage = Lineage()
    for node in group.replicas:
        if not node.is_identified:
            node.identity.run_id = ""


def _is_in_our_shard(group: Group, view: ClusterView) -> bool:
    """Whether a node that is known only by its address is in the same shard as the members that we know."""
    ids = [node.identity.cluster_id for node in group.replicas if node.identity.cluster_id]
    heads = [view.primary_of(view.entries[each]) for each in ids if each in view.entries]
    owners = [head for head in heads if head is not None and head.owns_slots]
    return view.primary_of(view.myself) in owners if owners else bool(heads) or not ids


def _remember(group: Group, node: DataNode, report: Report, cluster_id: str = "") -> None:
    origin = report.origin
    identity = node.identity
    if (identity.run_id, identity.node_id, identity.home) != (report.run_id, origin.node_id, origin.home):
        node.identity = replace(
            identity, run_id=report.run_id, node_id=origin.node_id, cluster_id=cluster_id, home=origin.home
        )
        group.context.save()
