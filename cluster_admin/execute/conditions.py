"""What the executor waits for. Each function yields the reasons why it must wait longer."""

from collections.abc import Iterator, Sequence

from cluster_admin.model.health import disagreements, durability_problems, missing_voter, why_unconfirmed
from cluster_admin.model.sentinels import SentinelView
from cluster_admin.model.topology import Member, Topology


def unlinked(nodes: Sequence[Member]) -> Iterator[tuple[Member, Member]]:
    for node in nodes:
        for other in nodes:
            if other.id not in node.table or not node.table[other.id].is_linked:
                yield node, other


def unsettled(topology: Topology, expected: Sequence[Member], serving: bool = False) -> Iterator[str]:
    for member in expected:
        found = topology.by_id.get(member.id)
        if found is None or not found.is_up:
            yield f"{member} is down: {found.error if found else 'no other node knows it'}"
    yield from disagreements(topology)
    if serving:
        down = (member for member in topology.live if member.info.get("cluster_state") != "ok")
        yield from (f"{member} says that the cluster is down" for member in down)
        yield from durability_problems(topology)


def unready_to_move(source: Member, target: Member) -> Iterator[str]:
    """Both ends must serve data, and know each other's config epoch.

    A target claims a slot with an epoch above all that it knows of. Were the source's as high unknown to it,
    a ping still in flight would win the slot back, and the target would delete the keys it had just received.
    """
    yield from (why_unconfirmed(end) for end in (source, target) if end.is_unconfirmed)
    epoch = source.entry.config_epoch
    if target.table[source.id].config_epoch != epoch or target.entry.config_epoch == epoch:
        yield f"{source} and {target} have not settled their config epochs"


def unready_sentinels(topology: Topology, views: Sequence[SentinelView]) -> Iterator[str]:
    for view in views:
        if view.error is not None:
            yield f"sentinel {view.address} is down: {view.error}"
        for shard in topology.shards:
            for watch in view.watches_of(shard):
                if watch.replicas < sum(replica.is_up for replica in shard.replicas):
                    yield f"sentinel {view.address} has not found the replicas of {shard.primary}"
                if watch.other_sentinels < len(views) - 1:
                    yield f"sentinel {view.address} has not met the other sentinels through {shard.primary}"
        yield from missing_voter(view, topology)
