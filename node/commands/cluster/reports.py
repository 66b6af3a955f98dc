"""The CLUSTER subcommands that describe the cluster."""

from typing import TYPE_CHECKING

from node.commands.cluster.common import DESCRIBES, in_cluster
from node.core.call import Call
from node.dispatch.table import command
from slotwise_kit.resp.info import format_info
from slotwise_kit.resp.replies import CommandError, Reply, Verbatim
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.command import ADMIN, STALE
from slotwise_kit.server.declarations import VARIES

if TYPE_CHECKING:
    from node.cluster.service import Cluster


@command("CLUSTER MYID", arity=2, flags=DESCRIBES, group="cluster")
@in_cluster
def myid(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """Return this node's ID."""
    return cluster.topology.myself.id


@command("CLUSTER MYSHARDID", arity=2, flags=DESCRIBES, group="cluster", tips=VARIES)
@in_cluster
def myshardid(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """Return the ID of this node's shard."""
    return cluster.topology.myself.shard_id


@command("CLUSTER INFO", arity=2, flags=DESCRIBES, group="cluster", tips=VARIES)
@in_cluster
def info(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """Report the cluster's state and this node's traffic on the bus."""
    return Verbatim(format_info(cluster.summary()))


@command("CLUSTER NODES", arity=2, flags=DESCRIBES, group="cluster", tips=VARIES)
@in_cluster
def nodes(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """List every known node, with its address, role, state and slots."""
    return Verbatim(cluster.seen_by(call.client).nodes())


@command("CLUSTER SLAVES", arity=3, flags=ADMIN | STALE, group="cluster", usage="<node-id>", tips=VARIES)
@command("CLUSTER REPLICAS", arity=3, flags=ADMIN | STALE, group="cluster", usage="<node-id>", tips=VARIES)
@in_cluster
def replicas(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """List a primary's replicas, in the format of CLUSTER NODES."""
    with cluster.operating() as operations:
        primary = operations.member(to_text(args[2]))
    if primary.is_replica:
        raise CommandError("ERR The specified node is not a master")
    return cluster.seen_by(call.client).replicas(primary)


@command("CLUSTER SLOTS", arity=2, flags=DESCRIBES, group="cluster", tips=VARIES)
@in_cluster
def slots(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """List each range of slots with the nodes that serve it."""
    return cluster.seen_by(call.client).slots()


@command("CLUSTER SHARDS", arity=2, flags=DESCRIBES, group="cluster", tips=VARIES)
@in_cluster
def shards(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """List each shard with its slots and nodes."""
    return cluster.seen_by(call.client).shards()


@command("CLUSTER LINKS", arity=2, flags=DESCRIBES, group="cluster", tips=VARIES)
@in_cluster
def links(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """List the bus connections to and from other nodes."""
    return cluster.links()


@command(
    "CLUSTER COUNT-FAILURE-REPORTS",
    arity=3,
    flags=ADMIN | STALE,
    group="cluster",
    usage="<node-id>",
    tips=VARIES,
)
@in_cluster
def count_failure_reports(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """Count the primaries that have lately reported a node as unreachable."""
    with cluster.operating() as operations:
        return cluster.machine.failures.report_count(operations.member(to_text(args[2])))
