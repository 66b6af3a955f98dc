"""What a client tells a cluster node about its own requests."""

from node.commands.cluster.common import cluster_of
from node.commands.table import command
from node.core.call import Call
from node.core.command import FAST, LOADING, STALE
from slotwise_kit.resp.replies import OK, Reply


@command("ASKING", arity=1, flags=FAST, group="cluster", categories="connection")
def asking(call: Call, args: list[bytes]) -> Reply:
    """Let the next command use a slot that this node is importing."""
    cluster_of(call)
    call.client.asking = True
    return OK


@command("READONLY", arity=1, flags=LOADING | STALE | FAST, group="cluster", categories="connection")
def readonly(call: Call, args: list[bytes]) -> Reply:
    """Accept reads from this replica instead of being sent to its primary."""
    cluster_of(call)
    call.client.reads_from_replica = True
    return OK


@command("READWRITE", arity=1, flags=LOADING | STALE | FAST, group="cluster", categories="connection")
def readwrite(call: Call, args: list[bytes]) -> Reply:
    """Undo READONLY."""
    cluster_of(call)
    call.client.reads_from_replica = False
    return OK
