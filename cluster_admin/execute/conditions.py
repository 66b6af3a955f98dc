"""What the executor waits for. Each function yields the reasons why it must wait longer."""

from collections.abc import Iterator, Sequence

from cluster_admin.errors import AdminError
from cluster_admin.model.durability import durability_problems, why_stuck, why_unconfirmed
from cluster_admin.model.health import disagreements, missing_voter
from cluster_admin.model.sentinels import SentinelView
from cluster_admin.model.slots import name_slots
from cluster_admin.model.topology import Member, Shard, Topology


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


def head_of(topology: Topology, shard: Shard) -> Member:
    """Who leads a shard of an earlier survey now. A shard that has lost its last slot has only replicas."""
    members = [topology.by_id[member.id] for member in shard.members if member.id in topology.by_id]
    if not members:
        raise AdminError(f"the shard of {shard.primary} has left the cluster")
    return max(members, key=lambda member: (member.is_primary, member.entry.config_epoch, member.is_up))


def unrested(topology: Topology, source: Member, target: Member, slots: frozenset[int]) -> Iterator[str]:
    """What keeps us from knowing who owns the slots, or from moving those that the target lacks."""
    for end in (target,) if slots <= target.slots else (source, target):
        if not end.is_up:
            yield (
                f"{end} is down, and no replica has taken over ({end.error}). Each slot is whole on one "
                "shard; start the node or promote its replica, and run this again"
            )
        elif end.is_unconfirmed:
            yield why_unconfirmed(end)
    yield from disagreements(topology)


def cut_off_replicas(topology: Topology, ends: Sequence[Member]) -> Iterator[str]:
    """In async mode an atomic move waits for every live replica, so also for one that will never sync."""
    for end in (end for end in ends if end.durability == "async"):
        for replica in topology.shard_of(end).replicas:
            if replica.is_up and not (replica.is_following or replica.number("master_sync_in_progress")):
                yield f"{replica} has no link to its primary {end}, and an atomic move would wait for it"


def target_failure(topology: Topology, target: Member) -> str | None:
    """What has happened to a move's target, since the plan was made, that may have cost it keys."""
    now = topology.by_id[target.id]
    if not now.is_up:
        return None
    if not now.is_primary:
        return f"{target} was replaced"
    return f"{target} restarted" if now.info.get("run_id") != target.info.get("run_id") else None


def unmoved(topology: Topology, source: Member, target: Member, slots: frozenset[int]) -> Iterator[str]:
    """Every live node must give the slots to the target, and all must agree on the roles."""
    for end in (topology.primary_of(topology.by_id[source.id]), topology.by_id[target.id]):
        if not end.is_up:
            yield f"{end} is down, so the move cannot be verified: {end.error}"
        elif still_open := slots.intersection([*end.entry.migrating, *end.entry.importing]):
            yield f"{end} still has {name_slots(still_open)} open"
    for member in topology.live:
        if target.id in member.table and (missing := slots - member.table[target.id].slots):
            yield f"{member} does not give {name_slots(missing)} to {target}"
    yield from disagreements(topology)


def not_serving(node: Member) -> Iterator[str]:
    if not node.is_primary:
        yield f"{node} is still a replica; its log and the sentinels' say why"
    elif node.slots and node.is_unconfirmed:
        yield why_unconfirmed(node)
    elif node.is_stuck:
        yield why_stuck(node)


def not_in_sync(topology: Topology, node_id: str) -> Iterator[str]:
    node = topology.by_id[node_id]
    primary = topology.primary_of(node)
    if primary.slots and primary.durability == "sync" and not primary.has_in_sync(node):
        yield f"{node} is not yet in the in-sync set of {primary}"


def not_in_mode(topology: Topology, mode: str, views: Sequence[SentinelView]) -> Iterator[str]:
    for member in topology.members:
        if not member.is_up:
            yield f"{member} is down: {member.error}"
        elif member.durability != mode:
            yield f"{member} is in {member.durability} mode again, as if it had restarted"
    yield from durability_problems(topology)
    for view in views:
        for watch in (watch for shard in topology.shards for watch in view.watches_of(shard)):
            if watch.is_in_sync_mode != (mode == "sync"):
                yield f"sentinel {view.address} has not seen the new mode of {watch.name}"
    if mode == "sync":
        yield from unready_sentinels(topology, views)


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
