"""Moving a spare replica to an orphaned primary. Redis: `clusterHandleSlaveMigration` in cluster.c."""

from collections import defaultdict
from typing import Final

from node.cluster.protocol.context import Context
from node.cluster.protocol.ownership import Ownership
from node.cluster.protocol.topology import Member

# After a failover the new primary looks orphaned until the other replicas have turned to it.
ORPHAN_DELAY_MS: Final = 5000
SURVEY_INTERVAL_MS: Final = 1000


class ReplicaMigration:
    def __init__(self, context: Context, ownership: Ownership) -> None:
        self._context = context
        self._ownership = ownership
        self._surveyed_at_ms = context.now_ms
        self._orphaned_at_ms: dict[Member, int] = {}

    def tick(self) -> None:
        context = self._context
        if context.now_ms - self._surveyed_at_ms < SURVEY_INTERVAL_MS:
            return
        self._surveyed_at_ms = context.now_ms
        if not (context.myself.primary and context.cluster_ok and context.settings.allow_replica_migration):
            self._orphaned_at_ms.clear()
            return
        working: defaultdict[Member, list[Member]] = defaultdict(list)
        for member in context.topology.members.values():
            if member.primary is not None and not member.is_failing:
                working[member.primary].append(member)
        # A primary that never had a replica was meant to have none.
        self._orphaned_at_ms = {
            owner: self._orphaned_at_ms.get(owner, context.now_ms)
            for owner in context.topology.owners()
            if owner.had_replicas and not owner.is_failing and owner not in working
        }
        due = [each for each, ms in self._orphaned_at_ms.items() if context.now_ms - ms >= ORPHAN_DELAY_MS]
        if due and self._is_my_turn(working):
            context.notice(f"Migrating to orphaned primary {due[0].label}")
            self._ownership.follow(due[0])

    def _is_my_turn(self, working: dict[Member, list[Member]]) -> bool:
        """Every replica picks the same one: the smallest ID in the best supplied shards."""
        most = max(map(len, working.values()))
        spare = [replica.id for replicas in working.values() if len(replicas) == most for replica in replicas]
        barrier = max(self._context.settings.migration_barrier, 1)
        return most > barrier and min(spare) == self._context.myself.id
