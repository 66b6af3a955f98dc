"""The CLUSTER subcommands that change members, roles and epochs."""

from typing import TYPE_CHECKING

from node.commands.cluster.common import CHANGES, in_cluster
from node.core.call import Call
from node.dispatch.table import command
from node.replication.manager import Replication
from slotwise_kit.addresses import BUS_PORT_OFFSET
from slotwise_kit.resp.replies import OK, CommandError, Reply, Status
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.arguments import SYNTAX_ERROR, integer, subcommand_syntax_error
from slotwise_kit.server.command import ADMIN, NO_SCRIPT, STALE
from slotwise_kit.server.declarations import VARIES
from slotwise_kit.server.given import given

if TYPE_CHECKING:
    from node.cluster.service import Cluster


@command("CLUSTER MEET", arity=-4, flags=CHANGES, group="cluster", usage="<ip-or-name> <port> [<bus-port>]")
@in_cluster
def meet(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """Join the cluster of the node at an address."""
    if len(args) > 5:
        raise subcommand_syntax_error(args)
    host = to_text(args[2])
    port = integer(args[3], f"ERR Invalid base port specified: {to_text(args[3])}")
    bus_port = port + BUS_PORT_OFFSET
    if len(args) == 5:
        bus_port = integer(args[4], f"ERR Invalid bus port specified: {to_text(args[4])}")
    cluster.meet(host, port, bus_port)
    return OK


@command("CLUSTER FORGET", arity=3, flags=CHANGES, group="cluster", usage="<node-id>")
@in_cluster
def forget(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """Remove a node from the cluster, and ignore gossip about it for a minute."""
    with cluster.operating() as operations:
        operations.forget(to_text(args[2]))
    return OK


@command("CLUSTER REPLICATE", arity=3, flags=CHANGES, group="cluster", usage="<node-id>")
@given(Replication)
@in_cluster
def replicate(cluster: "Cluster", replication: Replication, call: Call, args: list[bytes]) -> Reply:
    """Become a replica of a primary."""
    with cluster.operating() as operations:
        operations.replicate(to_text(args[2]))
    if (follower := replication.follower) is not None:
        follower.retry_now()
    return OK


@command("CLUSTER FAILOVER", arity=-2, flags=CHANGES, group="cluster", usage="[FORCE|TAKEOVER]")
@in_cluster
def failover(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """Replace this replica's primary: with its help, without it (FORCE), or without votes (TAKEOVER)."""
    mode = _option(args, b"FORCE", b"TAKEOVER")
    with cluster.operating() as operations:
        if mode == b"TAKEOVER":
            operations.take_over()
        else:
            operations.fail_over(forced=mode == b"FORCE")
    return OK


@command("CLUSTER RESET", arity=-2, flags=ADMIN | STALE | NO_SCRIPT, group="cluster", usage="[HARD|SOFT]")
@in_cluster
def reset(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """Forget all nodes and slots; with HARD, the ID and epochs too. A replica loses its data."""
    hard = _option(args, b"HARD", b"SOFT") == b"HARD"
    had_keys = call.db.key_count() + call.db.hidden_count() > 0
    cluster.reset(hard)
    if had_keys:
        call.replicate_as(b"FLUSHALL")
    return OK


@command("CLUSTER SET-CONFIG-EPOCH", arity=3, flags=CHANGES, group="cluster", usage="<epoch>")
@in_cluster
def set_config_epoch(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """Give a new node its config epoch."""
    epoch = integer(args[2])
    with cluster.operating() as operations:
        operations.set_config_epoch(epoch)
    return OK


@command("CLUSTER BUMPEPOCH", arity=2, flags=CHANGES, group="cluster", tips=VARIES)
@in_cluster
def bumpepoch(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """Take the greatest config epoch, without a vote."""
    with cluster.operating() as operations:
        outcome = "BUMPED" if operations.bump_epoch() else "STILL"
    return Status(f"{outcome} {cluster.topology.myself.config_epoch}")


@command("CLUSTER SAVECONFIG", arity=2, flags=CHANGES, group="cluster")
@in_cluster
def saveconfig(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """Write nodes.conf now."""
    if not cluster.store.save(cluster.topology):
        raise CommandError(f"ERR error saving the cluster node config: {cluster.store.error}")
    return OK


def _option(args: list[bytes], *choices: bytes) -> bytes:
    """The one optional word after the subcommand, in upper case."""
    if len(args) > 3:
        raise subcommand_syntax_error(args)
    if len(args) == 3 and args[2].upper() not in choices:
        raise CommandError(SYNTAX_ERROR)
    return args[2].upper() if len(args) == 3 else b""
