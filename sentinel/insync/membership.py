"""What the in-sync set says about who may be primary."""

from sentinel.core.group import Group
from sentinel.core.members import DataNode
from sentinel.insync.exchange import is_cut_off_from_voters, is_in_sync_mode


def may_lead(group: Group, node: DataNode) -> bool | None:
    """None where the set has no say: the mode is off, or nothing was acknowledged since it was."""
    view = group.in_sync
    newest = view.newest
    if newest is None or not is_in_sync_mode(group):
        return None
    if view.survivor is not None:
        return node is view.survivor
    if view.is_lapsed:
        return None
    return node.report.fields.get("insync_copy_id") in newest.members


def is_excluded(node: DataNode) -> bool:
    """Whether a primary has read the set and found that it is no member."""
    return node.report.fields.get("insync_state") == "excluded"


def has_living_member(group: Group) -> bool:
    newest = group.in_sync.newest
    return newest is not None and any(
        node.is_answering and node.report.fields.get("insync_copy_id") in newest.members
        for node in group.nodes
    )


def best_survivor(group: Group) -> DataNode | None:
    """The node to go on with when no member is left: one with data, and then the furthest along."""
    return max(
        (node for node in group.nodes if node.is_answering),
        key=lambda node: (node.report.has_keys, node.report.offset, node is group.primary),
        default=None,
    )


def describe_set(group: Group) -> dict[str, object]:
    """Fields for SENTINEL MASTER."""
    if not is_in_sync_mode(group):
        return {}
    newest, store = group.in_sync.newest, group.in_sync.store
    if newest is None or group.in_sync.is_lapsed:
        return {"insync-status": "unconfirmed"}
    return {
        "insync-status": _status(group),
        "insync-members": ",".join(sorted(newest.members.values())),
        "insync-copies": ",".join(sorted(newest.members)),
        "insync-voters": len(newest.voters),
        "insync-is-voter": int(store is not None and store.register.voter in newest.voters),
        "insync-epoch": newest.epoch,
        "insync-version": newest.version,
        "insync-accepted-losses": newest.accepted_losses,
    }


def _status(group: Group) -> str:
    if has_living_member(group):
        if is_cut_off_from_voters(group):
            return "no-majority"
        return "stuck" if group.in_sync.is_stuck and group.primary.sdown_since_ms is None else "ok"
    # Each node has down-after to answer, once the sentinel has started or its connection has closed.
    is_awaiting = any(
        node.sdown_since_ms is None and not (node.report.run_id and node.is_answering) for node in group.nodes
    )
    return "unconfirmed" if is_awaiting else "no-member-alive"
