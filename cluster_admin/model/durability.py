"""Sync mode as a cluster's members and sentinels describe it: who is in which mode, and who is in sync."""

from collections.abc import Iterator, Sequence

from cluster_admin.model.sentinels import SentinelView, Watch
from cluster_admin.model.topology import Member, Shard, Topology


def mixed_modes(members: Sequence[Member]) -> Iterator[str]:
    """One sentence, if the nodes that answer do not all run in one mode."""
    live = [member for member in members if member.is_up]
    in_async = [member for member in live if member.durability == "async"]
    if 0 < len(in_async) < len(live):
        mode = "async" if 2 * len(in_async) <= len(live) else "sync"
        fewer = ", ".join(str(member) for member in live if member.durability == mode)
        yield (
            f"the nodes differ in 'replication-durability', which is {mode} only on {fewer}, so a failover "
            "can lose acknowledged writes; `cluster-admin set-durability` gives all of them one mode"
        )


def durability_problems(topology: Topology) -> Iterator[str]:
    """In sync mode: primaries that cannot serve, and replicas that could not take over."""
    for shard in topology.shards:
        yield from shard_problems(shard)


def shard_problems(shard: Shard) -> Iterator[str]:
    primary = shard.primary
    if primary.slots and primary.is_unconfirmed:
        yield why_unconfirmed(primary)
    elif primary.is_stuck:
        yield why_stuck(primary)
    for replica in shard.replicas:
        if "insync_copy_id" in replica.info and primary.has_in_sync(replica) is False:
            yield f"{replica} is not yet in the in-sync set of {primary}"


def why_unconfirmed(primary: Member) -> str:
    if primary.is_excluded:
        return f"{primary} serves no data: it is not in the in-sync set, so it may lack acknowledged writes"
    if primary.is_stuck:
        return f"{primary} serves no data, as {why_stuck(primary)}"
    heard = primary.number("insync_sentinels")
    return f"{primary} serves no data until a majority of its sentinels confirm it; it hears {heard}"


def why_stuck(primary: Member) -> str:
    return (
        f"the in-sync set of {primary} is stuck: too few of the sentinels that store it answer "
        f"({primary.number('insync_voters_heard')}). Start every sentinel and member; "
        f"if some are gone for good, run `cluster-admin accept-loss {primary}`"
    )


def is_in_sync_set(node: Member, shard: Shard, sentinels: Sequence[SentinelView]) -> bool | None:
    """Whether the shard's in-sync set names this node. None if there is no set, or no one can say."""
    if (answer := shard.primary.has_in_sync(node)) is not None:
        return answer
    watch = newest_watch(shard, sentinels)
    if watch is None or not node.is_up or (shard.primary.is_up and shard.primary.durability == "async"):
        return None
    return node.info.get("insync_copy_id") in watch.in_sync_copies


def newest_watch(shard: Shard, sentinels: Sequence[SentinelView]) -> Watch | None:
    watches = (watch for view in sentinels for watch in view.watches_of(shard) if watch.in_sync_copies)
    return max(watches, key=lambda watch: watch.in_sync_rank, default=None)
