"""The figures of CLUSTER INFO, which the metrics endpoint shows too, and of CLUSTER LINKS."""

from typing import Final

from node.cluster.bus import Bus, BusLink
from node.cluster.config_store import ConfigStore
from node.cluster.protocol.context import Context
from node.cluster.protocol.messages import FAIL, PFAIL, Kind
from node.cluster.protocol.topology import Member, Topology
from slotwise_kit.resp.replies import Reply, fields

_KIND_NAMES: Final = {
    Kind.VOTE_REQUEST: "auth-req",
    Kind.VOTE: "auth-ack",
    Kind.HANDOVER_REQUEST: "mfstart",
    Kind.PUBLISH_SHARD: "publishshard",
}


def summarize(context: Context, bus: Bus, store: ConfigStore, running_moves: int) -> dict[str, object]:
    topology = context.topology
    owners = topology.owners()
    assigned = topology.assigned.bit_count()
    suspected, failed = (
        sum(owner.slots.bit_count() for owner in owners if owner.flags & flag) for flag in (PFAIL, FAIL)
    )
    report: dict[str, object] = {
        "cluster_state": "ok" if context.cluster_ok else "fail",
        "cluster_slots_assigned": assigned,
        "cluster_slots_ok": assigned - suspected - failed,
        "cluster_slots_pfail": suspected,
        "cluster_slots_fail": failed,
        "cluster_known_nodes": len(topology.members),
        "cluster_size": len(owners),
        "cluster_current_epoch": topology.current_epoch,
        "cluster_my_epoch": topology.myself.shard_primary.config_epoch,
    }
    for direction, counts in (("sent", bus.sent), ("received", bus.received)):
        for kind, count in sorted(counts.items()):
            report[f"cluster_stats_messages_{_KIND_NAMES.get(kind, kind.name.lower())}_{direction}"] = count
        report[f"cluster_stats_messages_{direction}"] = counts.total()
    report["total_cluster_links_buffer_limit_exceeded"] = bus.limit_exceeded
    report["cluster_config_save_status"] = "err" if store.error else "ok"
    report["cluster_slot_moves_running"] = running_moves
    return report


def describe_links(topology: Topology, bus: Bus) -> Reply:
    return [_link(link, link.peer) for link in bus.links() if link.peer and link.peer.id in topology.members]


def _link(link: BusLink, peer: Member) -> Reply:
    unsent_bytes = link.connection.output_bytes()
    return fields(
        {
            "direction": "from" if link.origin.dialled is None else "to",
            "node": peer.id,
            "create-time": link.created_ms,
            "events": "rw" if unsent_bytes else "r",
            "send-buffer-allocated": unsent_bytes,
            "send-buffer-used": unsent_bytes,
        }
    )
