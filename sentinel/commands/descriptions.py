"""How SENTINEL MASTER, REPLICAS and SENTINELS describe a member. Tools rely on the order of the fields."""

from sentinel.core import address_tracking
from sentinel.core.context import NEVER_MS
from sentinel.core.group import Group, Mode
from sentinel.core.health import is_slow_to_reboot
from sentinel.core.hello import needs_subscription
from sentinel.core.members import DataNode, Peer
from sentinel.core.staleness import waiting_candidates
from sentinel.insync.membership import describe_set
from slotwise_kit.addresses import Address
from slotwise_kit.resp.replies import Reply, fields

Facts = dict[str, object]


def address_for(group: Group, member: DataNode | Peer, is_outsider: bool) -> Address:
    return (member.published_address if is_outsider else None) or group.context.announced(member.address)


def describe_primary(group: Group, is_outsider: bool) -> Reply:
    primary, settings, failover = group.primary, group.settings, group.failover
    flags = {
        "o_down": group.odown_since_ms is not None,
        "master": True,
        "disconnected": _is_disconnected(group, primary),
        "failover_in_progress": failover is not None,
        "force_failover": failover is not None and failover.mode is not Mode.AUTOMATIC,
        "script_kill_sent": primary.script_kill_sent,
        "master_reboot": is_slow_to_reboot(group),
        "stranger": primary.wrong_node is not None,
    }
    facts = _identity(group, primary, group.name, primary.report.run_id, flags, is_outsider)
    if failover is not None:
        facts["failover-state"] = failover.stage.value
    facts |= _health(group, primary) | _role(group, primary)
    facts |= {
        "config-epoch": group.config_epoch,
        "num-slaves": len(group.replicas),
        "num-other-sentinels": len(group.peers),
        "quorum": settings.quorum,
        "failover-timeout": settings.failover_timeout_ms,
        "parallel-syncs": settings.parallel_syncs,
    }
    if settings.notification_script:
        facts["notification-script"] = settings.notification_script
    if settings.client_reconfig_script:
        facts["client-reconfig-script"] = settings.client_reconfig_script
    if strangers := [str(node.address) for node in group.nodes if node.wrong_node is not None]:
        facts["strangers"] = ",".join(strangers)
    if stale := waiting_candidates(group):
        facts["failover-waits-for"] = str(primary.address)
        facts["stale-replicas"] = ",".join(str(node.address) for node in stale)
    return _reply(facts | address_tracking.describe_primary(group) | describe_set(group))


def describe_replica(group: Group, replica: DataNode, is_outsider: bool) -> Reply:
    report, failover = replica.report, group.failover
    flags = {
        "slave": True,
        "disconnected": _is_disconnected(group, replica),
        "promoted": failover is not None and failover.chosen is replica,
        "script_kill_sent": replica.script_kill_sent,
        "stranger": replica.wrong_node is not None,
    }
    if failover is not None and replica in failover.repointing:
        flags[failover.repointing[replica].flag] = True
    facts = _identity(group, replica, str(replica.address), report.run_id, flags, is_outsider)
    facts |= _health(group, replica) | _role(group, replica)
    host, port = report.follows or ("?", 0)
    facts |= {
        "master-link-down-time": report.link_down_ms,
        "master-link-status": "ok" if report.link_is_up else "err",
        "master-host": host,
        "master-port": port,
        "slave-priority": report.priority,
        "slave-repl-offset": report.offset,
        "replica-announced": int(report.is_announced),
    }
    if replica.identity.is_stale:
        facts["stale"] = 1
    return _reply(facts)


def describe_peer(group: Group, peer: Peer, is_outsider: bool) -> Reply:
    flags = {
        "sentinel": True,
        "disconnected": not peer.probe.channel.is_connected,
        "master_down": peer.says_down,
    }
    facts = _identity(group, peer, peer.run_id, peer.run_id, flags, is_outsider) | _health(group, peer)
    facts |= {
        "last-hello-message": age_ms(group, peer.hello_received_ms),
        "voted-leader": peer.voted_for or "?",
        "voted-leader-epoch": peer.voted_epoch,
    }
    return _reply(facts)


def age_ms(group: Group, moment_ms: int) -> int:
    return 0 if moment_ms == NEVER_MS else group.context.now_ms - moment_ms


def _is_disconnected(group: Group, node: DataNode) -> bool:
    return not node.control.is_connected or (
        needs_subscription(group, node) and not node.subscriber.is_connected
    )


def _identity(
    group: Group, member: DataNode | Peer, name: str, run_id: str, flags: dict[str, bool], is_outsider: bool
) -> Facts:
    address = address_for(group, member, is_outsider)
    flags = {"s_down": member.sdown_since_ms is not None, **flags}
    return {
        "name": name,
        "ip": address.host,
        "port": address.port,
        "runid": run_id,
        "flags": ",".join(flag for flag, is_set in flags.items() if is_set),
        "link-pending-commands": member.probe.channel.pending_count,
        "link-refcount": group.peer_probes.users(member.address) if isinstance(member, Peer) else 1,
    }


def _health(group: Group, member: DataNode | Peer) -> Facts:
    probe = member.probe
    facts: Facts = {
        "last-ping-sent": probe.silence_ms(),
        "last-ok-ping-reply": age_ms(group, probe.replied_well_ms),
        "last-ping-reply": age_ms(group, probe.replied_ms),
    }
    if member.sdown_since_ms is not None:
        facts["s-down-time"] = age_ms(group, member.sdown_since_ms)
    if member is group.primary and group.odown_since_ms is not None:
        facts["o-down-time"] = age_ms(group, group.odown_since_ms)
    return facts | {"down-after-milliseconds": group.settings.down_after_ms}


def _role(group: Group, node: DataNode) -> Facts:
    is_primary = node.report.is_primary if node.report.run_id else node is group.primary
    return {
        "info-refresh": age_ms(group, node.report_received_ms),
        "role-reported": "master" if is_primary else "slave",
        "role-reported-time": age_ms(group, node.role_since_ms),
    }


def _reply(facts: Facts) -> Reply:
    return fields({name: str(value) for name, value in facts.items()})
