"""All that a sentinel does for a group's in-sync set at each step."""

from collections.abc import Collection

from sentinel.core.address import parse_endpoint
from sentinel.core.group import Group
from sentinel.core.members import DataNode
from sentinel.insync.exchange import is_in_sync_mode, run_exchange


def maintain_set(group: Group) -> None:
    if is_in_sync_mode(group):
        run_exchange(group)
        reach_members(group)
    else:
        note_lapse(group)


def reach_members(group: Group) -> None:
    """Watch each member. The primary's INFO names them too, but it may die before it is next asked."""
    view, newest = group.in_sync, group.in_sync.newest
    if newest is None:
        return
    if view.introduced[0] != group.watched_since_ms:
        view.introduced = (group.watched_since_ms, set())
    # Each is added once, so a node that is dropped for having left its shard stays dropped.
    introduced = view.introduced[1]
    introduced.intersection_update(newest.members.items())
    for member in sorted(newest.members.items() - introduced):
        copy_id, address = member[0], parse_endpoint(member[1])
        if address is None or group.find_node(address) or any(_copy_id(n) == copy_id for n in group.nodes):
            continue
        # A primary lists itself by the address at which some sentinel reached it, perhaps not ours.
        may_be_our_primary = copy_id == newest.primary and group.primary.sdown_since_ms is None
        if not may_be_our_primary and group.context.can_identify(address):
            introduced.add(member)
            group.tell("notice", "+slave", group.add_replica(address))


def note_lapse(group: Group) -> None:
    """Record that the mode was turned off, so that the stored set binds no one when it is turned on again.

    A node that merely came back with the wrong setting ends nothing while a member refuses to copy it.
    """
    view, primary = group.in_sync, group.primary
    store = view.store
    if store is None or store.register.stored is None or store.register.is_lapsed:
        return
    if not primary.report.is_primary or primary.report_as_of_ms <= view.proposed_ms:
        return
    members = store.register.stored.members
    if primary.report.run_id == view.holder_run_id or not any(
        _may_object(group, node, members) for node in group.replicas
    ):
        store.lapse()
        group.context.save()
        group.tell("warning", "+insync-lapsed")


def _copy_id(node: DataNode) -> str | None:
    return node.report.fields.get("insync_copy_id")


def _may_object(group: Group, node: DataNode, members: Collection[str]) -> bool:
    if node.report_as_of_ms < group.primary.role_since_ms:
        return node.sdown_since_ms is None
    has_copied = node.report.history_id == group.primary.report.history_id
    return node.is_answering and _copy_id(node) in members and not has_copied
