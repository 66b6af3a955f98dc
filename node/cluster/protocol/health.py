"""Whether this node may serve keys (`cluster_state`). Redis: `clusterUpdateState` in cluster.c."""

from typing import Final

from node.cluster.protocol.context import Context
from node.cluster.protocol.messages import FAIL
from node.cluster.protocol.restart_check import RestartCheck
from node.cluster.protocol.slot_sets import ALL_SLOTS

MIN_REJOIN_DELAY_MS: Final = 500
MAX_REJOIN_DELAY_MS: Final = 5000


class Health:
    def __init__(self, context: Context, restart_check: RestartCheck) -> None:
        self._context = context
        self._restart_check = restart_check
        self._revision = -1
        self._covered = False
        self._has_majority = False
        self._cut_off = False
        self._cut_off_at_ms = 0

    def update(self) -> None:
        context = self._context
        if self._cut_off:
            self._cut_off_at_ms = context.now_ms
        if self._revision != context.topology.revision:
            self._survey()
        ok = self._covered and self._has_majority and not self._restart_check.is_pending
        if ok and not context.cluster_ok and context.myself.is_primary:
            # Back from a minority, wait to be told whether our slots are still ours.
            delay_ms = min(max(context.settings.node_timeout_ms, MIN_REJOIN_DELAY_MS), MAX_REJOIN_DELAY_MS)
            ok = context.now_ms - self._cut_off_at_ms >= delay_ms
        if ok != context.cluster_ok:
            context.cluster_ok = ok
            context.topology.touch()
            (context.notice if ok else context.warn)(f"Cluster state changed: {'ok' if ok else 'fail'}")

    def _survey(self) -> None:
        context, topology = self._context, self._context.topology
        self._revision = topology.revision
        owners = topology.owners()
        self._covered = not context.settings.require_full_coverage or (
            topology.assigned == ALL_SLOTS and not any(owner.flags & FAIL for owner in owners)
        )
        self._has_majority = sum(not owner.is_failing for owner in owners) >= topology.quorum()
        # Only a node with slots can have been replaced. Under sync durability it then acknowledges nothing.
        at_risk = context.myself.slots != 0 and not context.settings.sync_durability
        self._cut_off = at_risk and not self._has_majority
