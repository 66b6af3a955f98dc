"""A primary that is shutting down asks its sentinels for a planned failover. Redis has no counterpart."""

from collections.abc import Callable
from time import monotonic
from typing import Final

from node.core.node import Node
from node.replication import hello_channel
from node.replication.feed import Feed
from slotwise_kit.failover.hello import HANDOVER_REQUEST

_NEXT_SENTINEL_AFTER_S: Final = 2.0


class ShutdownFailover:
    def __init__(self, node: Node, feed: Feed, is_link_up: Callable[[], bool]) -> None:
        self._node = node
        self._feed = feed
        self._is_link_up = is_link_up
        self._requests = 0
        self._next_at_s = 0.0

    def repeat(self) -> bool:
        """Ask one sentinel at a time, lest several start a failover. Returns whether to go on waiting."""
        node = self._node
        if node.state.is_replica:
            # The primary steps down first. The failover is complete once its successor serves it.
            return self._requests > 0 and not self._is_link_up()
        sentinels = hello_channel.subscribers(node)
        if not sentinels or not self._feed.online():
            # A failover under way drops the subscribers, and pauses writes.
            return self._requests > 0 and node.pauses.writes
        if monotonic() >= self._next_at_s and not node.pauses.writes:
            hello_channel.tell(sentinels[self._requests % len(sentinels)], HANDOVER_REQUEST)
            self._requests += 1
            self._next_at_s = monotonic() + _NEXT_SENTINEL_AFTER_S
        return True
