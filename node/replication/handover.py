"""FAILOVER: pause writes, let a replica catch up, swap. Redis: `updateFailoverStatus` in replication.c."""

from collections.abc import Callable
from time import monotonic
from typing import Final, NamedTuple

from node.core.node import Node
from node.replication.feed import Feed
from node.replication.follower import Follower
from node.replication.insync.mode import Durability
from node.replication.replica_link import ReplicaLink
from slotwise_kit.addresses import format_address
from slotwise_kit.process.log import log

IDLE: Final = "no-failover"
WAITING: Final = "waiting-for-sync"
SWITCHING: Final = "failover-in-progress"

_PAUSE: Final = "failover_in_progress"


class Plan(NamedTuple):
    target: tuple[str, int] | None  # None for whichever replica catches up first.
    deadline_s: float
    forced: bool  # At the deadline, go ahead rather than give up.


class Handover:
    """The FAILOVER command."""

    def __init__(
        self,
        node: Node,
        feed: Feed,
        durability: Durability,
        follow: Callable[[str, int], Follower],
        promote: Callable[[], None],
    ) -> None:
        self._node = node
        self._feed = feed
        self._durability = durability
        self._follow = follow
        self._promote = promote
        self.state = IDLE
        self._plan: Plan | None = None

    def begin(self, plan: Plan) -> None:
        log.info("FAILOVER requested to %s.", format_address(*plan.target) if plan.target else "any replica")
        self.state, self._plan = WAITING, plan
        self._feed.ask_for_acknowledgements()
        self._node.pauses.begin(_PAUSE, hands_over=True)

    def abort(self, reason: str) -> None:
        log.warning("FAILOVER aborted: %s", reason)
        if self.state == SWITCHING:
            self._promote()
        self._end()

    def review(self) -> None:
        """Runs at the end of a turn, so that the stream holds every write."""
        plan = self._plan
        if plan is None:
            return
        ready = [link for link in self._feed.online() if self._is_ready(link, plan)]
        if ready:
            log.info("Failover target %s is synced, failing over.", ready[0].name)
            self._switch((ready[0].host, ready[0].replconf.port))
        elif monotonic() >= plan.deadline_s:
            if plan.forced and plan.target is not None:
                log.info("FAILOVER to %s time out exceeded, failing over.", format_address(*plan.target))
                self._switch(plan.target)
            else:
                self.abort("Replica never caught up before timeout")

    def _is_ready(self, link: ReplicaLink, plan: Plan) -> bool:
        is_wanted = plan.target in (None, (link.host, link.replconf.port))
        is_level = link.has_acknowledged and link.offset == self._feed.history.offset
        return is_wanted and is_level and self._durability.counts_as_replica(link)

    def _switch(self, target: tuple[str, int]) -> None:
        self.state, self._plan = SWITCHING, None
        self._follow(*target).on_handed_over = self._hear_outcome

    def _hear_outcome(self, problem: str | None) -> None:
        if problem is None:
            self._end()
        else:
            self.abort(f"Failover target rejected psync request: {problem}")

    def _end(self) -> None:
        self.state, self._plan = IDLE, None
        self._node.pauses.end(_PAUSE)
