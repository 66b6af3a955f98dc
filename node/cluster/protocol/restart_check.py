"""After a restart, a primary checks that it is still the primary and has the shard's data.

It may have been replaced meanwhile, or have come back too quickly for that but without its data. So it serves
neither clients nor replicas until it has heard how the cluster stands. If a replica has more than it does, it
declares itself failed, which makes any replica, Redis's too, hold an ordinary election. Redis has no
counterpart, beyond the two seconds that cluster.c's `clusterUpdateState` waits after a restart.
"""

from typing import Final

from node.cluster.protocol.context import Context
from node.cluster.protocol.failures import Failures
from node.cluster.protocol.messages import HOLDS_DATA, LOADING, NO_FAILOVER, STEPPING_ASIDE
from node.cluster.protocol.topology import Member

FAIL_INTERVAL_MS: Final = 500
# How long a primary that has its data waits for a silent replica, which may be its successor.
REPLICA_WAIT_MS: Final = 2000


class RestartCheck:
    def __init__(self, context: Context, failures: Failures) -> None:
        self._context = context
        self._failures = failures
        self._started_at_ms = context.now_ms
        self._declared_at_ms = 0
        self.is_pending = context.myself.slots != 0

    def advance(self) -> None:
        context = self._context
        if not context.myself.slots:
            self._finish()
        elif context.data.is_loading():
            return
        elif replica := self._replica_ahead():
            self._step_aside(replica)
        elif self._has_heard_enough():
            self._finish()
        else:
            context.set_mflag(STEPPING_ASIDE, False)

    def _replicas(self) -> list[Member]:
        return self._context.topology.replicas_of(self._context.myself)

    def _replica_ahead(self) -> Member | None:
        """A replica that has writes which we lack, and that could take over."""
        context = self._context
        if context.data.came_from_log() or context.settings.sync_durability:
            return None
        able = (each for each in self._replicas() if not each.is_failing and not each.flags & NO_FAILOVER)
        return next(filter(self._is_ahead, able), None)

    def _is_ahead(self, replica: Member) -> bool:
        offset = self._context.data.offset()
        if offset == 0 and self._context.data.is_empty():
            # A replica that has restarted from its own log has data but no offset.
            return replica.offset > 0 or replica.mflags & HOLDS_DATA != 0
        return replica.offset > offset

    def _has_heard_enough(self) -> bool:
        context = self._context
        # A pong comes after any UPDATE that our ping called for.
        heard = sum(owner is context.myself or owner.pong_at_ms != 0 for owner in context.topology.owners())
        if heard < context.topology.quorum():
            return False
        has_waited = context.now_ms - self._started_at_ms > REPLICA_WAIT_MS
        if context.data.came_from_log() and has_waited:
            return True
        # The primary that we replaced was dead when we last knew of it, and may have the only data left.
        others = (each for each in context.topology.shard_of(context.myself) if each is not context.myself)
        if context.data.is_empty() and not has_waited and any(each.is_failing for each in others):
            return False
        awaited = (replica for replica in self._replicas() if not replica.is_failing)
        return all(replica.heard_at_ms and not replica.mflags & LOADING for replica in awaited)

    def _step_aside(self, replica: Member) -> None:
        context = self._context
        if not context.mflags & STEPPING_ASIDE:
            context.warn(
                f"I restarted with less data than my replica {replica.label}. Waiting to be replaced."
            )
            context.set_mflag(STEPPING_ASIDE, True)
        if context.now_ms - self._declared_at_ms >= FAIL_INTERVAL_MS:
            self._declared_at_ms = context.now_ms
            self._failures.broadcast_fail(context.myself)

    def _finish(self) -> None:
        self.is_pending = False
        self._context.set_mflag(STEPPING_ASIDE, False)
