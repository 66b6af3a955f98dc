"""Keeping one entry for each member, at an address where it answers.

Any other address that may be a member's is an `Alias`, and is polled with INFO. While the member answers at
both, the two are treated as one. When it answers only at the alias, its entry moves there. Redis has no
counterpart.
"""

from functools import partial
from typing import Final

from sentinel.core.group import Group
from sentinel.core.lineage import Identity
from sentinel.core.members import Alias, DataNode, Peer
from sentinel.core.reports import ClusterView, Report, parse_cluster_nodes, parse_info
from slotwise_kit.addresses import Address
from slotwise_kit.failover.origin import Home

MAX_ALIASES: Final = 32
# How long an alias is kept after the last mention of its address.
ALIAS_LIFETIME_MS: Final = 60_000
POLL_PERIOD_MS: Final = 1000
# A member that has just restarted gets this long to answer at its usual address too.
MOVE_DELAY_MS: Final = 750


def is_process_of(node: DataNode, report: Report, cluster_id: str) -> bool:
    identity = node.identity
    if report.run_id and report.run_id in (identity.run_id, node.report.run_id):
        return True
    if cluster_id or identity.cluster_id:
        return cluster_id == identity.cluster_id
    return report.origin.node_id == identity.node_id != ""


def find_member(group: Group, report: Report, cluster_id: str) -> DataNode | None:
    """A cloned folder has the same node ID, so two processes that both answer are two members."""
    matches = [node for node in group.nodes if is_process_of(node, report, cluster_id)]
    running = (node for node in matches if report.run_id in (node.identity.run_id, node.report.run_id))
    return next(running, None) or next((node for node in matches if not node.is_present), None)


def find_by_home(group: Group, report: Report) -> DataNode | None:
    """The missing member whose folder a node runs in. One that was wiped has nothing else to be known by."""
    folder = report.origin.home.folder
    if not folder or report.in_cluster:
        return None
    owners = [node for node in group.nodes if node.identity.home.folder == folder]
    return owners[0] if len(owners) == 1 and not owners[0].is_present else None


def merge(group: Group, node: DataNode, duplicate: DataNode) -> bool:
    """Make one entry of two, and return whether `node` is the one that stays."""
    kept, dropped = (node, duplicate) if node is group.primary else (duplicate, node)
    group.tell("notice", "-dup-slave", dropped, f"#same node as {kept.address}")
    group.remove_replica(dropped)
    if alias := check_address(group, dropped.address):
        alias.member = kept
    return kept is node


def check_address(group: Group, address: Address | None) -> Alias | None:
    """Find out who answers at an address, unless a member is known to."""
    context = group.context
    if address is None or not context.can_identify(address):
        return None
    alias = group.find_alias(address)
    if alias is None:
        entry = group.find_entry(address)
        if (entry is not None and entry.wrong_node is None) or len(group.aliases) >= MAX_ALIASES:
            return None
        alias = Alias(context, group.settings, address)
        group.aliases.append(alias)
    alias.mentioned_ms = context.now_ms
    return alias


def search_view(group: Group, view: ClusterView) -> None:
    """A cluster knows where its nodes have gone."""
    for node in group.nodes:
        if not node.is_identified and (entry := view.entries.get(node.identity.cluster_id)):
            check_address(group, entry.address)


def ask_who_is_primary(group: Group, peer: Peer) -> None:
    """A hello gives only an address. We may know that node by another, or know another node by that one."""
    if group.is_primary_unverified:
        peer.probe.channel.send(("SENTINEL", "MASTER", group.name), partial(_on_description, group))


def describe_primary(group: Group) -> dict[str, object]:
    """The fields of SENTINEL MASTER that answer `ask_who_is_primary`."""
    identity = group.primary.identity
    facts = {
        "node-id": identity.node_id,
        "node-folder": identity.home.folder,
        "hearsay": int(group.is_primary_unverified),
    }
    return {name: value for name, value in facts.items() if value}


def _on_description(group: Group, reply: object) -> None:
    words = [str(word) for word in reply] if isinstance(reply, list) else []
    facts = dict(zip(words[::2], words[1::2], strict=False))
    run_id, node_id = facts.get("runid"), facts.get("node-id")
    if not group.is_primary_unverified or facts.get("config-epoch") != str(group.config_epoch):
        return
    if facts.get("hearsay") == "1" or not (run_id or node_id):
        return
    group.is_primary_unverified = False
    group.context.save()
    primary = group.primary
    meant = [node for node in group.nodes if node.identity.run_id == run_id != ""]
    meant += [node for node in group.nodes if node.identity.node_id == node_id != ""]
    if not meant:
        if node_id and node_id != primary.identity.node_id:
            home = Home(folder=facts.get("node-folder"))
            primary.identity, primary.identified_on = Identity(run_id or "", node_id, home=home), None
    elif meant[0] is not primary:
        group.switch_to_node(meant[0], group.config_epoch)
        if not primary.identity.run_id:
            merge(group, primary, meant[0])


def poll_aliases(group: Group) -> None:
    now_ms = group.context.now_ms
    for alias in list(group.aliases):
        entry = group.find_entry(alias.address)
        if now_ms - alias.mentioned_ms > ALIAS_LIFETIME_MS or (entry and entry.is_identified):
            group.remove_alias(alias)
            continue
        alias.control.close_if_stalled(max(group.settings.down_after_ms, POLL_PERIOD_MS))
        period_ms = POLL_PERIOD_MS if alias.member is None or alias.member.is_identified else MOVE_DELAY_MS
        if now_ms - alias.info_asked_ms >= period_ms and not alias.control.pending_count:
            alias.info_asked_ms = now_ms
            alias.send("INFO", on_reply=partial(_on_info, group, alias))


def _on_info(group: Group, alias: Alias, reply: object) -> None:
    if not isinstance(reply, str) or (report := parse_info(reply)).is_loading:
        return
    if report.in_cluster and report.run_id != alias.report.run_id:
        alias.send("CLUSTER", "NODES", on_reply=partial(_on_view, group, alias, report))
    else:
        _identify(group, alias, report)


def _on_view(group: Group, alias: Alias, report: Report, reply: object) -> None:
    view = parse_cluster_nodes(reply) if isinstance(reply, str) else None
    alias.identity.cluster_id = view.myself.node_id if view else ""
    _identify(group, alias, report)


def _identify(group: Group, alias: Alias, report: Report) -> None:
    now_ms = group.context.now_ms
    alias.report = report
    cluster_id = alias.identity.cluster_id if report.in_cluster else ""
    entry = group.find_entry(alias.address)
    member = find_member(group, report, cluster_id) or _restarted_primary(group, report)
    if member is None and entry is not None:
        member = find_by_home(group, report)
    alias.member = member
    is_settled = member is entry
    if member is None or is_settled or (member.is_present and not _is_announced_there(group, member, alias)):
        alias.preferred_since_ms = None
    elif alias.preferred_since_ms is None or not alias.is_identified:
        alias.preferred_since_ms = now_ms
    elif now_ms - alias.preferred_since_ms >= MOVE_DELAY_MS // 2:
        group.move(member, alias.address)
        return
    alias.identified_on = alias.control.connection


def _restarted_primary(group: Group, report: Report) -> DataNode | None:
    """Redis has no node ID. Its primary is known by a dump of the present history, loaded at its home."""
    primary, origin = group.primary, report.origin
    if group.in_cluster or primary.is_identified or origin.node_id or not report.is_primary:
        return None
    is_at_home = not origin.home.differs_from(primary.identity.home)
    has_evidence = origin.shares(group.lineage.current) or (
        origin.home.config_file and not origin.knows_its_past
    )
    return primary if is_at_home and has_evidence and not report.started_empty else None


def _is_announced_there(group: Group, member: DataNode, alias: Alias) -> bool:
    """Whether a replica that answers at both addresses has asked to be known by the other one."""
    same, listed = group.context.names.same, group.primary.report.replicas
    return (
        member is not group.primary
        and any(same(alias.address, address) for address in listed)
        and not any(same(member.address, address) for address in listed)
    )
