"""Forming a cluster, or finishing one half formed. Redis: `clusterManagerCommandCreate` in redis-cli.c."""

from collections.abc import Iterator, Sequence

from cluster_admin.errors import AdminError
from cluster_admin.model.health import risks
from cluster_admin.model.sentinels import SentinelView
from cluster_admin.model.slots import ALL_SLOTS, name_slots
from cluster_admin.model.topology import Member, Shard, Topology
from cluster_admin.plans import steps
from cluster_admin.plans.placement import place_replicas, spread_over_hosts
from cluster_admin.plans.steps import Plan, Step
from cluster_admin.plans.watches import plan_unwatch, plan_watches

# A promotion needs the votes of most primaries, and the failed one counts among them.
MIN_SHARDS_FOR_FAILOVER = 3


def plan_create(
    nodes: Sequence[Member],
    replicas: int,
    sentinels: Sequence[SentinelView] = (),
    down_after_ms: int | None = None,
) -> Plan:
    """Check every node and sentinel, then plan whatever is still missing."""
    _refuse(
        [*_obstacles(nodes), *(f"sentinel {view.address}: {view.error}" for view in sentinels if view.error)]
    )
    if len({node.durability for node in nodes}) > 1:
        _refuse(
            [f"{node} has 'replication-durability {node.durability}'; all need one mode" for node in nodes]
        )
    if not sentinels:
        _refuse([f"{node} is in sync mode, which needs --sentinels" for node in nodes if node.is_unconfirmed])
    topology = Topology(nodes)
    plan = Plan()
    claims = sum(len(node.slots) for node in topology.primaries)
    if len(topology.covered) == claims == len(ALL_SLOTS):
        primaries = [node for node in spread_over_hosts(nodes) if node.slots]
    else:
        primaries = spread_over_hosts(nodes)[: _count_shards(len(nodes), replicas)]
        # Watches on these addresses are left from an earlier cluster, whose epochs would outrank ours.
        everyone = Shard(nodes[0], tuple(nodes[1:]))
        plan += plan_unwatch(everyone, sentinels) + Plan(_assign_slots(nodes, primaries))
        sentinels = [view.without(everyone) for view in sentinels]
    if any(len(node.table) < len(nodes) for node in nodes):
        plan.steps.append(steps.Join(tuple(nodes)))
    spares = [node for node in nodes if node.is_primary and node not in primaries]
    _refuse([f"{node} holds keys but no slots" for node in spares if node.keys])
    shards = place_replicas([topology.shard_of(primary) for primary in primaries], spares)
    plan.steps += attach_replicas(shards)
    plan += plan_watches(shards, sentinels, down_after_ms)
    plan.steps.append(steps.Settle(serving=True))
    if sentinels:
        plan.steps.append(steps.AwaitSentinels(tuple(view.address for view in sentinels)))
    if replicas:
        plan.warnings += risks(shards)
    return plan


def attach_replicas(shards: Sequence[Shard]) -> list[Step]:
    """Point the replicas that follow another node, or none, at their primaries, and wait for them."""
    moves = [
        steps.Replicate(replica, shard.primary)
        for shard in shards
        for replica in shard.replicas
        if replica.entry.primary_id != shard.primary.id
    ]
    return [*moves, steps.AwaitSync(tuple(move.node for move in moves))] if moves else []


def _refuse(reasons: list[str]) -> None:
    if reasons:
        raise AdminError("\n  ".join(["cannot create the cluster, and nothing was changed:", *reasons]))


def _obstacles(nodes: Sequence[Member]) -> Iterator[str]:
    by_id: dict[str, Member] = {}
    for node in nodes:
        if by_id.setdefault(node.id, node) is not node:
            yield f"{by_id[node.id]} and {node} are the same node"
    for node in nodes:
        if outsiders := [entry for entry in node.table.values() if entry.id not in by_id]:
            yield f"{node} is in a cluster with {outsiders[0].address}, which is not among these nodes"


def _count_shards(nodes: int, replicas: int) -> int:
    shards = nodes // (replicas + 1)
    if replicas and shards < MIN_SHARDS_FOR_FAILOVER:
        needed = MIN_SHARDS_FOR_FAILOVER * (replicas + 1)
        _refuse(
            [f"--replicas {replicas} needs at least {needed} nodes, not {nodes}: failover takes three shards"]
        )
    return shards


def _assign_slots(nodes: Sequence[Member], primaries: Sequence[Member]) -> list[Step]:
    bounds = [round(index * len(ALL_SLOTS) / len(primaries)) for index in range(len(primaries) + 1)]
    shares = {
        node.id: frozenset(range(bounds[index], bounds[index + 1])) for index, node in enumerate(primaries)
    }
    _refuse([reason for node in nodes for reason in _not_blank(node, shares.get(node.id, frozenset()))])
    # Distinct epochs spare the nodes a round of settling collisions. Only a lone node takes one.
    epochs = [
        steps.SetEpoch(node, epoch)
        for epoch, node in enumerate(spread_over_hosts(nodes), start=1)
        if node.entry.config_epoch == 0 and len(node.table) == 1
    ]
    slots = [
        steps.AssignSlots(node, missing) for node in primaries if (missing := shares[node.id] - node.slots)
    ]
    return [*epochs, *slots]


def _not_blank(node: Member, share: frozenset[int]) -> Iterator[str]:
    if node.keys:
        yield f"{node} holds {node.keys} keys"
    if node.slots - share:
        yield f"{node} already owns {name_slots(node.slots - share)}; CLUSTER RESET clears that"
    if share and not node.is_primary:
        yield f"{node} is already a replica; CLUSTER RESET clears that"
