"""Polling the members and recording their answers. Redis: `sentinelSendPeriodicCommands` in sentinel.c."""

from functools import partial
from typing import Final

from sentinel.core import address_tracking, identification, staleness
from sentinel.core.context import NEVER_MS
from sentinel.core.group import Group
from sentinel.core.lineage import UNSEEN_HOME, Identity
from sentinel.core.members import DataNode, Peer
from sentinel.core.reports import ClusterView, Report, parse_cluster_nodes, parse_info

# INFO periods: while something is changing, and while a failover waits on the node.
ALERT_INFO_PERIOD_MS: Final = 1000
URGENT_INFO_PERIOD_MS: Final = 100
# How long a group counts as changing after it is first watched, or its primary restarts or moves.
SETTLING_MS: Final = 10_000


def ping_members(group: Group) -> None:
    down_after_ms = group.settings.down_after_ms
    ping = group.settings.renamed_commands.get("PING", "PING")
    for node in group.nodes:
        node.probe.tick(down_after_ms, ping)
        if node.control.connection is not node.info_asked_on:
            # Whatever answers next may be a new process.
            node.info_asked_ms = NEVER_MS
    address_tracking.poll_aliases(group)
    for peer in group.peers.values():
        peer.probe.tick(down_after_ms)
        if group.context.settings.serves_outsiders:
            _ask_for_published_address(group, peer)


def _ask_for_published_address(group: Group, peer: Peer) -> None:
    def on_info(reply: object) -> None:
        if isinstance(reply, str):
            peer.published_address = parse_info(reply).published_address

    context = group.context
    if context.now_ms - peer.info_asked_ms >= context.timing.info_period_ms and peer.is_reachable:
        peer.probe.channel.send(("INFO", "server"), on_info)
        peer.info_asked_ms = context.now_ms


def is_due_for_info(group: Group, node: DataNode) -> bool:
    waited_ms = group.context.now_ms - node.info_asked_ms
    if node.report_as_of_ms < node.info_asked_ms and waited_ms < ALERT_INFO_PERIOD_MS:
        return False  # Requests piling up at a slow node would delay its pings, and make it look dead.
    return waited_ms >= _info_period_ms(group, node) and node.control.is_connected


def _info_period_ms(group: Group, node: DataNode) -> int:
    context, primary, failover = group.context, group.primary, group.failover
    if failover is not None and node is failover.chosen:
        return URGENT_INFO_PERIOD_MS
    repointing = None if failover is None else failover.repointing.get(node)
    if repointing is not None and context.now_ms - repointing.sent_ms < ALERT_INFO_PERIOD_MS:
        return URGENT_INFO_PERIOD_MS
    changed_ms = max(group.watched_since_ms, group.switched_ms, primary.restarted_ms or group.switched_ms)
    if node is primary:
        is_unusual = not group.replicas or not node.report.is_primary
        is_unusual = is_unusual or any(replica.report.is_primary for replica in group.replicas)
    else:
        is_unusual = not node.report.link_is_up or not group.follows_primary(node)
    if (
        is_unusual
        or not node.is_identified
        or failover is not None
        or primary.sdown_since_ms is not None
        or not primary.control.is_connected
        or context.now_ms - changed_ms < SETTLING_MS
    ):
        return min(ALERT_INFO_PERIOD_MS, context.timing.info_period_ms)
    return context.timing.info_period_ms


def ask_for_info(group: Group, node: DataNode) -> None:
    now_ms = group.context.now_ms
    if node.send("INFO", on_reply=partial(_on_info, group, node, now_ms)):
        node.info_asked_ms, node.info_asked_on = now_ms, node.control.connection


def _on_info(group: Group, node: DataNode, asked_ms: int, reply: object) -> None:
    if not isinstance(reply, str):
        return
    report = parse_info(reply)

    def on_view(text: object) -> None:
        _take_report(
            group, node, asked_ms, report, parse_cluster_nodes(text) if isinstance(text, str) else None
        )

    if report.in_cluster and report.run_id != node.identity.run_id:
        node.send("CLUSTER", "NODES", on_reply=on_view)  # INFO does not give the node ID.
    else:
        _take_report(group, node, asked_ms, report, None)


def _take_report(group: Group, node: DataNode, asked_ms: int, new: Report, view: ClusterView | None) -> None:
    group.context.group_to_step = group.name
    if asked_ms < node.report_as_of_ms or not identification.admit(group, node, new, view):
        return
    old, node.report = node.report, new
    node.report_as_of_ms = asked_ms
    node.report_received_ms = group.context.now_ms
    has_restarted = bool(old.run_id) and new.run_id != old.run_id
    if has_restarted:
        _note_restart(group, node, old)
    _note_role(group, node, old, has_restarted)
    if node is group.primary or new.in_cluster:
        group.in_cluster = new.in_cluster
    staleness.review(group, node)
    address_tracking.check_address(group, new.follows)
    if node is group.primary and new.is_primary:
        _discover_replicas(group)
        if node.sdown_since_ms is None:
            # The primary has outlived these promotions, so those nodes now only fall behind it.
            for replica in group.replicas:
                replica.was_promoted = replica.was_promoted and replica.role_since_ms >= asked_ms


def _note_restart(group: Group, node: DataNode, old: Report) -> None:
    group.tell("notice", "+reboot", node)
    node.restarted_ms = group.context.now_ms
    node.was_promoted = False
    # After two restarts in a row, the history that matters is the one that replicas still hold.
    if not any(replica.report.history_id == node.lost_history_id != "" for replica in group.replicas):
        node.lost_history_id = old.history_id
    if node is group.primary:
        for replica in group.replicas:
            ask_for_info(group, replica)


def _note_role(group: Group, node: DataNode, old: Report, has_restarted: bool) -> None:
    new, now_ms = node.report, group.context.now_ms
    if new.follows != old.follows:
        node.follows_since_ms = now_ms
    if new.is_replica:
        node.was_promoted = node.was_deposed = False
    elif old.is_replica and not has_restarted:
        node.was_promoted = node is not group.primary
    if new.is_primary != old.is_primary or has_restarted:
        node.role_since_ms = now_ms
    if new.is_primary != old.is_primary and old.run_id:
        kind = "+role-change" if new.is_primary == (node is group.primary) else "-role-change"
        group.tell("verbose", kind, node, f"new reported role is {'master' if new.is_primary else 'slave'}")


def _discover_replicas(group: Group) -> None:
    for address in group.primary.report.replicas:
        if group.find_node(address) is not None:
            address_tracking.check_address(group, address)
        elif group.context.can_identify(address):
            replica = group.add_replica(address)
            # It is stale until its own report shows that its first sync is done.
            replica.identity = Identity(home=UNSEEN_HOME, is_stale=True)
            group.tell("notice", "+slave", replica)
