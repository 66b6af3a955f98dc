"""The CLUSTER subcommands that describe the cluster."""

from typing import TYPE_CHECKING, Final

from node.cluster import addresses
from node.cluster.protocol import slot_sets
from node.cluster.protocol.messages import FAILED, HANDSHAKE, HOLDS_DATA
from node.cluster.protocol.nodes_conf import node_line
from node.cluster.protocol.topology import Member
from node.commands.cluster.common import DESCRIBES, cluster_of
from node.commands.table import command
from node.core.call import Call
from node.core.client import Client
from node.core.command import ADMIN, STALE
from node.wire.info import format_info
from node.wire.replies import CommandError, Encoded, Reply, Verbatim, encode, fields
from node.wire.words import to_text

if TYPE_CHECKING:
    from node.cluster.bus import BusLink
    from node.cluster.service import Cluster

_VARIES: Final = "nondeterministic_output"


@command("CLUSTER MYID", arity=2, flags=DESCRIBES, group="cluster")
def myid(call: Call, args: list[bytes]) -> Reply:
    """Return this node's ID."""
    return cluster_of(call).topology.myself.id


@command("CLUSTER MYSHARDID", arity=2, flags=DESCRIBES, group="cluster", tips=_VARIES)
def myshardid(call: Call, args: list[bytes]) -> Reply:
    """Return the ID of this node's shard."""
    return cluster_of(call).topology.myself.shard_id


@command("CLUSTER INFO", arity=2, flags=DESCRIBES, group="cluster", tips=_VARIES)
def info(call: Call, args: list[bytes]) -> Reply:
    """Report the cluster's state and this node's traffic on the bus."""
    return Verbatim(format_info(cluster_of(call).summary()))


@command("CLUSTER NODES", arity=2, flags=DESCRIBES, group="cluster", tips=_VARIES)
def nodes(call: Call, args: list[bytes]) -> Reply:
    """List every known node, with its address, role, state and slots."""
    cluster = cluster_of(call)
    return Verbatim(
        "".join(_line(cluster, call.client, each) + "\n" for each in cluster.topology.members.values())
    )


@command("CLUSTER SLAVES", arity=3, flags=ADMIN | STALE, group="cluster", usage="<node-id>", tips=_VARIES)
@command("CLUSTER REPLICAS", arity=3, flags=ADMIN | STALE, group="cluster", usage="<node-id>", tips=_VARIES)
def replicas(call: Call, args: list[bytes]) -> Reply:
    """List a primary's replicas, in the format of CLUSTER NODES."""
    cluster = cluster_of(call)
    with cluster.operating() as operations:
        primary = operations.member(to_text(args[2]))
    if primary.is_replica:
        raise CommandError("ERR The specified node is not a master")
    return [_line(cluster, call.client, replica) for replica in cluster.topology.replicas_of(primary)]


@command("CLUSTER SLOTS", arity=2, flags=DESCRIBES, group="cluster", tips=_VARIES)
def slots(call: Call, args: list[bytes]) -> Reply:
    """List each range of slots with the nodes that serve it."""
    cluster, client = cluster_of(call), call.client
    rows: list[tuple[int, int, list[Encoded]]] = []
    for owner in cluster.topology.owners():
        readable = [
            each for each in cluster.topology.replicas_of(owner) if _health(cluster, each) == "online"
        ]
        # Encoded once, since a fragmented map repeats them thousands of times.
        entries = [
            _slot_server(client, each) for each in [owner, *sorted(readable, key=lambda each: each.id)]
        ]
        servers = [Encoded(encode(entry), encode(entry, resp3=True)) for entry in entries]
        rows += [(first, last, servers) for first, last in slot_sets.ranges(owner.slots)]
    return [[first, last, *servers] for first, last, servers in sorted(rows, key=lambda row: row[0])]


@command("CLUSTER SHARDS", arity=2, flags=DESCRIBES, group="cluster", tips=_VARIES)
def shards(call: Call, args: list[bytes]) -> Reply:
    """List each shard with its slots and nodes."""
    cluster = cluster_of(call)
    by_shard: dict[str, list[Member]] = {}
    for member in cluster.topology.members.values():
        if not member.flags & HANDSHAKE:
            by_shard.setdefault(member.shard_id, []).append(member)
    return [_shard(cluster, call.client, members) for _, members in sorted(by_shard.items())]


@command("CLUSTER LINKS", arity=2, flags=DESCRIBES, group="cluster", tips=_VARIES)
def links(call: Call, args: list[bytes]) -> Reply:
    """List the bus connections to and from other nodes."""
    cluster = cluster_of(call)
    members = cluster.topology.members
    return [_link(link, link.peer) for link in cluster.bus.links() if link.peer and link.peer.id in members]


@command(
    "CLUSTER COUNT-FAILURE-REPORTS",
    arity=3,
    flags=ADMIN | STALE,
    group="cluster",
    usage="<node-id>",
    tips=_VARIES,
)
def count_failure_reports(call: Call, args: list[bytes]) -> Reply:
    """Count the primaries that have lately reported a node as unreachable."""
    cluster = cluster_of(call)
    with cluster.operating() as operations:
        return cluster.machine.failures.report_count(operations.member(to_text(args[2])))


def _line(cluster: "Cluster", client: Client, member: Member) -> str:
    address, hostname = addresses.address_for(client, member), addresses.hostname_for(client, member)
    return node_line(cluster.topology, member, address, hostname)


def _health(cluster: "Cluster", member: Member) -> str:
    if member is cluster.topology.myself:
        has_data = cluster.machine.context.has_shard_data()
    else:
        has_data = member.offset != 0 or member.marks & HOLDS_DATA != 0
    if member.flags & FAILED:
        return "fail"
    return "loading" if member.is_replica and not has_data else "online"


def _slot_server(client: Client, member: Member) -> Reply:
    address, hostname = addresses.address_for(client, member), addresses.hostname_for(client, member)
    preferred = client.node.config.cluster_preferred_endpoint_type
    alternatives: dict[str, Reply] = {}
    if preferred != "ip" and not addresses.is_published_to(client, member):
        alternatives["ip"] = address.ip
    if preferred != "hostname" and hostname:
        alternatives["hostname"] = hostname
    return [addresses.endpoint_for(client, member), address.port, member.id, fields(alternatives)]


def _shard(cluster: "Cluster", client: Client, members: list[Member]) -> Reply:
    owned = sum(member.slots for member in members)
    # Clients take the first primary that they find, so a replaced one must come after its successor.
    members.sort(key=lambda member: (not member.slots, member.id))
    return fields(
        {
            "slots": [end for run in slot_sets.ranges(owned) for end in run],
            "nodes": [_shard_node(cluster, client, member) for member in members],
        }
    )


def _shard_node(cluster: "Cluster", client: Client, member: Member) -> Reply:
    plain_port, tls_port = addresses.plain_and_tls_ports(client, member)
    is_myself = member is cluster.topology.myself
    described: dict[str, Reply] = {
        "id": member.id,
        "port": plain_port or None,
        "tls-port": tls_port or None,
        "ip": addresses.address_for(client, member).ip,
        "endpoint": addresses.endpoint_for(client, member) or "",
        "hostname": addresses.hostname_for(client, member) or None,
        "role": "replica" if member.is_replica else "master",
        "replication-offset": cluster.machine.context.shard_offset() if is_myself else member.offset,
        "health": _health(cluster, member),
    }
    return fields({name: value for name, value in described.items() if value is not None})


def _link(link: "BusLink", peer: Member) -> Reply:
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
