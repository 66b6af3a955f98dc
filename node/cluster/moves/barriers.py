"""Finding out when all that a primary has written so far is safe."""

from node.cluster.protocol.messages import FAIL
from node.cluster.protocol.topology import Topology
from node.core.node import Node
from node.core.write_stream import ANY_DATABASE, TO_REPLICAS
from node.persistence.aof.append_only import AppendOnlyFile
from node.replication.manager import Replication


class ReplicaBarrier:
    """In sync mode it passes with the gate, after a round with the members.

    In async mode any replica may be promoted, and one that lacked a move's keys would lose them all. So it
    waits for every replica that the cluster has not declared failed. If it `only_paces`, those that are
    linked will do.
    """

    def __init__(self, node: Node, replication: Replication, topology: Topology, only_paces: bool) -> None:
        self._node = node
        self._replication = replication
        self._topology = topology
        self._only_paces = only_paces
        self._has_passed = False
        self._ask()

    def __call__(self) -> bool:
        node, replication = self._node, self._replication
        if self._has_passed or replication.is_replica:
            return self._has_passed
        if self._role() != self._asked_as:  # The mode or the history has changed, and the offsets with it.
            if not node.pauses.writes and node.current_client is None:
                self._ask()
        elif replication.durability.leader is not None:
            self._has_passed = not node.state.unconfirmed and node.reactor.gate.passes(self._stream_offset)
        else:
            self._has_passed = self._have_replicas_confirmed()
        return self._has_passed

    def _ask(self) -> None:
        stream = self._node.stream
        stream.add(ANY_DATABASE, [b"REPLCONF", b"GETACK", b"*"], TO_REPLICAS)
        stream.end_unit()
        stream.flush()
        self._asked_as = self._role()
        self._stream_offset, self._offset = stream.offset, self._replication.feed.history.offset

    def _role(self) -> object:
        return self._replication.durability.leader, self._replication.feed.history.replication_id

    def _have_replicas_confirmed(self) -> bool:
        """By their number, since a link's address need not be the one that the bus knows.

        Where it is, a failed replica that still acknowledges does not stand in for a well one that has not.
        """
        replicas = self._topology.replicas_of(self._topology.myself)
        failed = sum(replica.flags & FAIL != 0 for replica in replicas)
        # A node that was replaced may share its address with a well one, which therefore comes last.
        by_health = sorted(replicas, key=lambda replica: not replica.flags & FAIL)
        flags_at = {(replica.address.ip, replica.address.port): replica.flags for replica in by_health}
        links = [link for link in self._replication.feed.online() if link.is_following]
        wanted = len(links) if self._only_paces else max(len(links), len(replicas))
        well = [link for link in links if not flags_at.get((link.host, link.replconf.port), 0) & FAIL]
        confirmed = sum(link.has_acknowledged and link.offset >= self._offset for link in well)
        return confirmed >= wanted - failed


class DiskBarrier:
    """Passes once the AOF, if there is one, has been synced."""

    def __init__(self, node: Node, aof: AppendOnlyFile) -> None:
        node.stream.flush()
        self._aof = aof
        self._offset = node.stream.offset

    def __call__(self) -> bool:
        aof = self._aof
        if not aof.enabled or (not aof.needs_base and aof.feed.fsynced_offset >= self._offset):
            return True
        if not aof.needs_base and not aof.feed.syncing:
            aof.feed.request_sync()
        return False
