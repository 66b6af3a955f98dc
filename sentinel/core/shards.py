"""Following a cluster's own record of who heads a shard, and of who belongs to it.

Config epochs decide, whoever caused the change: a sentinel, the cluster's election or an operator. Redis has
no counterpart.
"""

from collections.abc import Collection
from functools import partial

from sentinel.core import address_tracking
from sentinel.core.group import Group
from sentinel.core.members import DataNode
from sentinel.core.reports import ClusterEntry, ClusterView, parse_cluster_nodes
from slotwise_kit.addresses import Address


def ask_for_view(group: Group, node: DataNode, groups: Collection[Group]) -> None:
    on_view = partial(_on_view, group, node, groups, group.context.now_ms)
    node.send("CLUSTER", "NODES", on_reply=on_view)
    node.view_asked_ms = group.context.now_ms


def _on_view(group: Group, node: DataNode, groups: Collection[Group], asked_ms: int, reply: object) -> None:
    view = parse_cluster_nodes(reply) if isinstance(reply, str) else None
    if view is None or asked_ms < group.switched_ms or not node.is_identified:
        return
    if node.identity.cluster_id != view.myself.node_id:  # CLUSTER RESET HARD changes it.
        node.identity.cluster_id = view.myself.node_id
        group.context.save()
    for each in groups:
        address_tracking.search_view(each, view)
    ours = _find_entry(group, view, group.primary)
    primary = group.primary
    if not primary.identity.cluster_id and group.config_epoch:
        # An address from a hello may be out of date, and then only the members can say who is meant.
        head = view.primary_of(view.myself)
        least_epoch = group.config_epoch + 1 if primary.sdown_since_ms is None else group.config_epoch
        if head and head.owns_slots and head.config_epoch >= least_epoch:
            _follow(group, view, head, groups)
        return
    if ours is not None and ours.owns_slots:
        _confirm(group, node, view, ours)
        return
    successor = view.primary_of(ours if ours is not None and ours.primary_id else view.myself)
    if successor is None or not successor.owns_slots:
        if len(view.entries) == 1 and node is not group.primary:
            _drop(group, node)  # It was reset.
    elif successor.config_epoch > group.config_epoch or node is group.primary:
        # The primary's own word that it follows another needs no epoch to back it.
        _follow(group, view, successor, groups)


def _find_entry(group: Group, view: ClusterView, node: DataNode) -> ClusterEntry | None:
    if node.identity.cluster_id:
        return view.entries.get(node.identity.cluster_id)
    same = group.context.names.same
    return next((entry for entry in view.entries.values() if same(node.address, entry.address)), None)


def _confirm(group: Group, node: DataNode, view: ClusterView, ours: ClusterEntry) -> None:
    """The node agrees that our primary heads a shard. It may have left that shard, though."""
    if node is group.primary:
        if ours.config_epoch > group.config_epoch:
            group.switch_to_node(node, ours.config_epoch)
    elif view.myself.primary_id != ours.node_id and ours.config_epoch >= group.config_epoch:
        # Not a deposed primary, which has no slots left and is about to follow its successor.
        is_in_transition = view.myself.primary_id is None and not view.myself.owns_slots and node.was_deposed
        if not is_in_transition:
            _drop(group, node)


def _drop(group: Group, node: DataNode) -> None:
    group.tell("notice", "-slave", node)
    group.remove_replica(node)


def _follow(group: Group, view: ClusterView, successor: ClusterEntry, groups: Collection[Group]) -> None:
    address = _address_of(group, view, successor)
    # A primary that gave away all its slots joins another shard, which is not this group's to watch.
    if address is None or any(
        other is not group and _find_entry(other, view, other.primary) is successor for other in groups
    ):
        return
    listed = group.find_node(address)
    if listed is not None and listed.identity.cluster_id not in ("", successor.node_id):
        if listed is group.primary:
            return  # Its report will show who is there now.
        _drop(group, listed)
    group.switch_to(address, max(successor.config_epoch, group.config_epoch))
    group.primary.identity.cluster_id = successor.node_id
    group.context.group_to_step = group.name


def _address_of(group: Group, view: ClusterView, entry: ClusterEntry) -> Address | None:
    """Prefer the address that already works for this sentinel to the one that the cluster uses."""
    known = next((node for node in group.nodes if _find_entry(group, view, node) is entry), None)
    return entry.address if known is None else known.address
