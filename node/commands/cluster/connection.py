"""What a client tells a cluster node about its own requests."""

from typing import TYPE_CHECKING

from node.commands.cluster.common import in_cluster
from node.core.call import Call
from node.dispatch.table import command
from slotwise_kit.resp.replies import OK, Reply
from slotwise_kit.server.command import FAST, SETS_ASKING
from slotwise_kit.server.declarations import ANY_STATE

if TYPE_CHECKING:
    from node.cluster.service import Cluster


@command("ASKING", arity=1, flags=FAST | SETS_ASKING, group="cluster", categories="connection")
@in_cluster
def asking(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """Let the next command use a slot that this node is importing."""
    call.client.asking = True
    return OK


@command("READONLY", arity=1, flags=ANY_STATE | FAST, group="cluster", categories="connection")
@in_cluster
def readonly(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """Accept reads from this replica instead of being sent to its primary."""
    call.client.reads_from_replica = True
    return OK


@command("READWRITE", arity=1, flags=ANY_STATE | FAST, group="cluster", categories="connection")
@in_cluster
def readwrite(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """Undo READONLY."""
    call.client.reads_from_replica = False
    return OK
