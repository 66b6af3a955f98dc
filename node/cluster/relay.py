"""Passing published messages on to the other nodes. Redis: `clusterPropagatePublish` in cluster.c."""

from collections import deque
from typing import Final

from node.cluster.bus import Bus
from node.cluster.protocol.context import Context
from node.cluster.protocol.messages import Kind
from node.core.node import Node
from node.replication.insync.mode import Durability
from slotwise_kit.process.log import log

MAX_HELD_BYTES: Final = 64 * 1024 * 1024
_OVERHEAD_BYTES: Final = 200

Publication = tuple[bytes, bytes, bool]  # Channel, payload, and whether it is for this shard only.


class Relay:
    """In sync mode, a message from a transaction or script may tell of a write that is not yet safe.

    It waits for the gate as a reply would, and later messages wait behind it so that order is kept.
    """

    def __init__(self, node: Node, durability: Durability, context: Context, bus: Bus) -> None:
        self._context = context
        self._bus = bus
        self._gate = node.reactor.gate
        self._durability = durability
        self._leader = self._durability.leader
        self._of_this_turn: list[Publication] = []
        self._held: deque[tuple[int, Publication]] = deque()  # With the offset that each awaits.
        self._held_bytes = 0
        self._has_overflowed = False
        node.pubsub.relay = self._publish
        node.reactor.before_replies.append(self._end_turn)

    def _publish(self, channel: bytes, payload: bytes, by_shard: bool, reveals_data: bool) -> None:
        self._follow_role()
        publication = (channel, payload, by_shard)
        if self._leader is None or not (reveals_data or self._held_bytes):
            self._send(publication)
        elif self._held_bytes < MAX_HELD_BYTES:
            self._of_this_turn.append(publication)
            self._held_bytes += _size(publication)
            self._has_overflowed = False
        elif not self._has_overflowed:
            self._has_overflowed = True
            log.warning("Not passing messages on to other nodes: too many wait for the in-sync replicas.")

    def _end_turn(self) -> None:
        if not self._held_bytes:
            return
        self._follow_role()
        self._held.extend((self._gate.written, publication) for publication in self._of_this_turn)
        self._of_this_turn.clear()
        while self._held and self._gate.passes(self._held[0][0]):
            publication = self._held.popleft()[1]
            self._held_bytes -= _size(publication)
            self._send(publication)

    def _follow_role(self) -> None:
        """The writes that were awaited under an earlier role may never become safe."""
        if self._leader is not self._durability.leader:
            self._leader = self._durability.leader
            self._of_this_turn.clear()
            self._held.clear()
            self._held_bytes = 0

    def _send(self, publication: Publication) -> None:
        channel, payload, by_shard = publication
        message = self._context.message(Kind.PUBLISH_SHARD if by_shard else Kind.PUBLISH)
        message.channel, message.payload = channel, payload
        topology = self._context.topology
        primary = topology.myself.shard_primary
        self._bus.send(
            (peer, message) for peer in topology.peers() if not by_shard or peer.shard_primary is primary
        )


def _size(publication: Publication) -> int:
    return len(publication[0]) + len(publication[1]) + _OVERHEAD_BYTES
