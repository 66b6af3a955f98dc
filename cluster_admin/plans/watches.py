"""Keeping the sentinels' list of shards in step with the cluster."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import count

from cluster_admin.model.sentinels import SentinelView, shard_name
from cluster_admin.model.topology import Shard
from cluster_admin.plans.steps import Plan, StartWatching, Step, StopWatching
from slotwise_kit.addresses import Address

DEFAULT_DOWN_AFTER_MS = 3000


def plan_watches(
    shards: Sequence[Shard], sentinels: Sequence[SentinelView], down_after_ms: int | None = None
) -> Plan:
    """Have every sentinel watch each shard once, under one name.

    New watches copy the settings of the other shards. Watches on other servers are left alone,
    since the sentinels may serve other clusters too.
    """
    live = [view for view in sentinels if view.error is None]
    plan = Plan(warnings=[_skipped(view) for view in sentinels if view.error is not None])
    taken = {watch.name for view in live for watch in view.watches}
    free_names = (name for number in count(1) if (name := f"shard-{number}") not in taken)
    model = next((watch for shard in shards for view in live for watch in view.watches_of(shard)), None)
    quorum = model.quorum if model else len(sentinels) // 2 + 1
    down_after_ms = down_after_ms or (model.down_after_ms if model else DEFAULT_DOWN_AFTER_MS)
    for shard in shards:
        name = shard_name(shard, live) or next(free_names)
        plan.steps += _stop_watching(shard, live, keep=name)
        lacking = []
        for view in live:
            if all(watch.name != name for watch in view.watches):
                lacking.append(view.address)
            elif all(watch.name != name for watch in view.watches_of(shard)):
                plan.warnings.append(f"sentinel {view.address} uses the name {name} for another server")
        if lacking:
            plan.steps.append(StartWatching(tuple(lacking), name, shard.primary, quorum, down_after_ms))
    return plan


def plan_unwatch(shard: Shard, sentinels: Sequence[SentinelView]) -> Plan:
    """Remove a shard that ceases to exist."""
    return Plan(_stop_watching(shard, sentinels, keep=None))


def _stop_watching(shard: Shard, sentinels: Sequence[SentinelView], keep: str | None) -> list[Step]:
    holders: dict[str, list[Address]] = defaultdict(list)
    for view in sentinels:
        for watch in view.watches_of(shard):
            if watch.name != keep:
                holders[watch.name].append(view.address)
    return [StopWatching(tuple(addresses), name) for name, addresses in holders.items()]


def _skipped(view: SentinelView) -> str:
    return f"sentinel {view.address} is down ({view.error}); run `cluster-admin fix` when it is back"
