"""Replication's fields of INFO."""

import math
from time import monotonic
from typing import TYPE_CHECKING

from node.core.node import Node
from node.replication.feed import Feed
from node.replication.follower import Follower
from node.replication.history import NO_ID
from node.replication.manager import Replication
from node.server.memory import MemoryUse
from slotwise_kit.process.log import printable

if TYPE_CHECKING:
    from node.replication.insync.leader import Leader

Fields = dict[str, object]


def add_replication_info(node: Node, replication: Replication, memory: MemoryUse) -> None:
    node.add_info("replication", lambda: _replication_section(node, replication))
    node.add_info("stats", lambda: _statistics(replication))
    node.add_info("memory", lambda: {"mem_total_replication_buffers": _buffered_bytes(replication.feed)})
    history = replication.feed.history
    memory.count("mem_replication_backlog", lambda: len(history.backlog or ()), causes_eviction=False)


def origin(node: Node, replication: Replication) -> Fields:
    """What a replica needs in order to tell whether this node has the data that it expects."""
    leader = replication.durability.leader
    vouched = {"insync_vouched": leader is not None and leader.vouches_for_its_data}
    history = _history(node, replication) | replication.lineage_store.describe()
    return {"run_id": node.run_id, **_role(replication), **history, **vouched}


def _replication_section(node: Node, replication: Replication) -> Fields:
    fields = _role(replication)
    if replication.follower is not None:
        fields |= _as_replica(node, replication, replication.follower)
    fields |= _divergence(replication)
    fields |= _replicas(node, replication)
    fields["master_failover_state"] = replication.handover.state
    fields |= _history(node, replication)
    fields["replication_durability"] = node.config.replication_durability
    if replication.durability.is_on:
        fields["insync_copy_id"] = replication.identity.copy_id
    if obstacle := replication.identity.obstacle:
        fields["insync_halted"] = _as_value(obstacle)
    if replication.durability.leader is not None:
        fields |= _in_sync(replication.durability.leader)
    return fields | replication.lineage_store.describe()


def _role(replication: Replication) -> Fields:
    return {"role": "slave" if replication.is_replica else "master"}


def _as_replica(node: Node, replication: Replication, follower: Follower) -> Fields:
    link, download, config = follower.link, follower.download, node.config
    fields: Fields = {
        "master_host": follower.address[0],
        "master_port": follower.address[1],
        "master_link_status": "up" if link else "down",
        "master_last_io_seconds_ago": int(monotonic() - link.heard_s) if link else -1,
        "master_sync_in_progress": download is not None,
        "slave_read_repl_offset": replication.offset + (len(link.unapplied) if link else 0),
        "slave_repl_offset": replication.offset,
    }
    if download is not None:
        total, received = download.total_bytes, download.received_bytes
        fields |= {
            "master_sync_total_bytes": total,
            "master_sync_read_bytes": received,
            "master_sync_left_bytes": total - received,
            "master_sync_perc": f"{100 * received / total if total else 0:.2f}",
            "master_sync_last_io_seconds_ago": int(monotonic() - download.heard_s),
        }
    if link is None:
        down_ms = replication.link_down_ms()
        fields["master_link_down_since_seconds"] = -1 if down_ms is None else down_ms // 1000
    if (retries := follower.retries).problem:
        fields["master_sync_last_error"] = _as_value(retries.problem)
    return fields | {
        "master_sync_failures": retries.failures,
        "master_sync_retry_in_seconds": max(math.ceil(retries.retry_at_s - monotonic()), 0),
        "master_sync_refused": follower.objection or "none",
        "master_synced_once": replication.has_synced,
        # Every sentinel, Redis's too, passes over a replica with priority 0.
        "slave_priority": 0 if replication.identity.divergence else config.replica_priority,
        "slave_read_only": config.replica_read_only,
        "replica_announced": config.replica_announced,
    }


def _divergence(replication: Replication) -> Fields:
    identity = replication.identity
    fields: Fields = {"replica_diverged": bool(identity.divergence)}
    if identity.divergence:
        fields["replica_diverged_reason"] = _as_value(identity.divergence)
    return fields | {"replica_resyncs_forced": identity.divergences}


def _as_value(sentence: str) -> str:
    """Clients take a value with commas or equals signs for a list of fields."""
    return printable(sentence).replace(",", ";").replace("=", " ")


def _replicas(node: Node, replication: Replication) -> Fields:
    links = replication.feed.links.values()
    fields: Fields = {"connected_slaves": len(links)}
    if node.config.min_replicas_to_write and node.config.min_replicas_max_lag:
        fields["min_slaves_good_slaves"] = replication.good_replicas()
    for index, link in enumerate(links):
        fields[f"slave{index}"] = (
            f"ip={link.host},port={link.replconf.port},state={link.stage.value},offset={link.offset},lag={link.lag_s}"
        )
    return fields


def _history(node: Node, replication: Replication) -> Fields:
    offset, history = replication.offset, replication.feed.history
    fork, backlog = history.fork, history.backlog
    return {
        "master_replid": history.replication_id,
        "master_replid2": fork.replication_id if fork else NO_ID,
        "master_repl_offset": offset,
        "second_repl_offset": fork.offset + 1 if fork else -1,
        "repl_backlog_active": backlog is not None,
        "repl_backlog_size": node.config.repl_backlog_size,
        "repl_backlog_first_byte_offset": 0 if backlog is None else backlog.start_offset + 1,
        "repl_backlog_histlen": len(backlog or ()),
        "started_empty": replication.identity.started_empty,
    }


def _in_sync(leader: "Leader") -> Fields:
    proposer, now_ms = leader.proposer, int(monotonic() * 1000)
    fields: Fields = {
        "insync_state": leader.state,
        "insync_sentinels": len(proposer.sentinels_heard(now_ms)),
        "insync_voters_heard": len(proposer.voters_heard(now_ms)),
        "insync_stuck": proposer.is_stuck(now_ms),
    }
    if proposer.down_after_ms is not None:
        fields["insync_down_after_ms"] = proposer.down_after_ms
    in_sync = proposer.committed or proposer.excluded_by
    if in_sync is not None:
        fields |= {
            "insync_epoch": in_sync.epoch,
            "insync_version": in_sync.version,
            "insync_replicas": len(in_sync.members) - 1,
            "insync_voters": len(in_sync.voters),
            "insync_members": ",".join(sorted(in_sync.members.values())),
            "insync_copies": ",".join(sorted(in_sync.members)),
            "insync_accepted_losses": in_sync.accepted_losses,
        }
    return fields


def _buffered_bytes(feed: Feed) -> int:
    return len(feed.history.backlog or ()) + sum(
        link.connection.pending_bytes for link in feed.links.values()
    )


def _statistics(replication: Replication) -> Fields:
    counts = replication.requests.counts
    return {
        "total_net_repl_input_bytes": replication.received_bytes,
        "total_net_repl_output_bytes": replication.feed.sent_bytes,
        "sync_full": counts.full,
        "sync_partial_ok": counts.resumed,
        "sync_partial_err": counts.not_resumed,
    }
