"""DEBUG subcommands with which tests disturb the bus."""

from typing import TYPE_CHECKING, Final

from node.commands.cluster.common import in_cluster
from node.commands.server.debug import debug_command
from node.core.call import Call
from slotwise_kit.resp.replies import OK, CommandError, Reply
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.arguments import SYNTAX_ERROR, integer

if TYPE_CHECKING:
    from node.cluster.bus import BusLink
    from node.cluster.service import Cluster

_DIRECTIONS: Final = (b"TO", b"FROM", b"ALL")


@debug_command("DROP-CLUSTER-PACKET-FILTER", arity=3, usage="<message-type>")
@in_cluster
def drop_cluster_packet_filter(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """Ignore bus messages of one type: -1 for none, -2 for all."""
    cluster.bus.dropped_kind = integer(args[2])
    return OK


@debug_command("CLUSTERLINK", arity=5, usage="KILL <TO|FROM|ALL> <node-id|ALL>")
@in_cluster
def clusterlink(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """Close bus links."""
    direction = args[3].upper()
    if args[2].upper() != b"KILL":
        raise CommandError(SYNTAX_ERROR)
    if direction not in _DIRECTIONS:
        raise CommandError(f"ERR Unknown direction {to_text(args[3])}")
    with cluster.operating() as operations:
        peer = None if args[4].upper() == b"ALL" else operations.member(to_text(args[4]))
    links: list[BusLink] = []
    if direction != b"FROM":
        links += cluster.bus.outbound.values()
    if direction != b"TO":
        links += cluster.bus.inbound
    for link in links:
        if peer is None or link.peer is peer:
            link.connection.close()
    return OK
