"""Adding a node, removing one, and manual failover. Redis: `clusterManagerCommandAddNode` in redis-cli.c."""

from collections.abc import Sequence

from cluster_admin.errors import AdminError
from cluster_admin.model.durability import is_in_sync_set, why_stuck
from cluster_admin.model.sentinels import SentinelView
from cluster_admin.model.slots import name_slots
from cluster_admin.model.topology import Member, Shard, Topology
from cluster_admin.plans import steps
from cluster_admin.plans.create import attach_replicas
from cluster_admin.plans.durability import check_new_node_mode, check_successor
from cluster_admin.plans.placement import place_replicas
from cluster_admin.plans.resharding import is_drained, plan_moves
from cluster_admin.plans.steps import Plan
from cluster_admin.plans.watches import plan_unwatch, plan_watches


def plan_add_primary(topology: Topology, node: Member, sentinels: Sequence[SentinelView] = ()) -> Plan:
    """Add a shard without slots. `rebalance` or `reshard` gives it some."""
    if not node.is_primary:
        raise AdminError(f"{node} is a replica; remove it with `del-node` before adding it as a primary")
    shards = topology.shards if node.id in topology.by_id else [*topology.shards, Shard(node)]
    plan = _join(topology, node) + plan_watches(shards, sentinels) + Plan([steps.Settle()])
    if node.durability == "sync" and not sentinels:
        plan.warnings.append(f"{node} is in sync mode, so it will serve no data until sentinels watch it")
    return plan


def plan_add_replica(
    topology: Topology, node: Member, primary_name: str | None, sentinels: Sequence[SentinelView] = ()
) -> Plan:
    """Add a replica to the named primary, or else to the shard that needs it most."""
    plan = _join(topology, node)
    if node.is_primary and (node.slots or node.keys):
        raise AdminError(f"{node} is a primary with data, so it cannot become a replica")
    others = [shard for shard in topology.shards if shard.primary.id != node.id and shard.primary.is_up]
    if primary_name is not None:
        primary = topology.find_primary(primary_name)
        shards = [Shard(primary, (node,))] if any(shard.primary is primary for shard in others) else []
    else:
        shards = place_replicas(others, [node] if node.is_primary else []) if others else []
    if not shards:
        raise AdminError(f"there is no live primary for {node} to follow")
    if node.is_primary:
        plan += plan_unwatch(Shard(node), sentinels)
    joining = [steps.AwaitMembership(node)] if node.durability == "sync" else []
    return plan + Plan([*attach_replicas(shards), *joining, steps.Settle()])


def plan_del_node(
    topology: Topology,
    node: Member,
    sentinels: Sequence[SentinelView] = (),
    accept_data_loss: bool = False,
    linger_s: float = 0,
) -> Plan:
    """Remove a node. A primary first hands its slots and replicas to the other shards."""
    if _is_last_live_copy(topology, node) and not accept_data_loss:
        raise AdminError(
            f"{node} has the last live copy of its shard; promote it with `failover --force`, "
            "or give the copy up with --accept-data-loss"
        )
    if _is_last_live_member(topology, node, sentinels) and not accept_data_loss:
        raise AdminError(
            f"{node} may be the last live node with every acknowledged write of its shard; "
            "wait until the shard serves again, or give the copy up with --accept-data-loss"
        )
    primary = topology.primary_of(node)
    if primary is not node and primary.is_stuck and primary.has_in_sync(node):
        raise AdminError(f"the shard would stop without {node}, as {why_stuck(primary)}")
    if node.is_primary:
        plan = _remove_shard(topology, node, sentinels, accept_data_loss)
    else:
        # A run that was cut short after the last slot left the node a replica, and its old shard watched.
        watching = plan_watches([topology.shard_of(node)], sentinels).steps
        plan = Plan([step for step in watching if isinstance(step, steps.StopWatching)])
    # Detached before it is forgotten, so that a second run still finds the node in the others' tables.
    plan.steps += (
        [steps.Detach(node, linger_s), steps.Forget(node), steps.RenewId(node)]
        if node.is_up
        else [steps.Forget(node)]
    )
    plan.warnings += [
        f"{other} is down and will remember {node}; run this again when it is back"
        for other in topology.members
        if not other.is_up and other is not node
    ]
    if not node.is_up:
        plan.warnings.append(
            f"{node} is down and keeps its nodes.conf; if it returns, send it CLUSTER RESET HARD"
        )
    return plan


def plan_failover(
    topology: Topology, node: Member, mode: str | None = None, sentinels: Sequence[SentinelView] = ()
) -> Plan:
    """Promote this replica, or the most advanced replica of this primary."""
    shard = topology.shard_of(node)
    if node.is_primary:
        candidates = [replica for replica in shard.replicas if replica.is_up]
        if not candidates:
            raise AdminError(f"{node} has no live replica")
        node = max(
            candidates,
            key=lambda replica: (
                bool(is_in_sync_set(replica, shard, sentinels)),
                not replica.divergence,
                replica.is_following,
                replica.offset,
            ),
        )
    primary = topology.primary_of(node)
    if not node.is_up:
        raise AdminError(f"{node} is down: {node.error}")
    if node.divergence and mode != "takeover":
        raise AdminError(
            f"{node} has diverged from {primary} ({node.divergence}); wait for its full sync, "
            "or --takeover promotes it without the writes that it missed"
        )
    plan = check_successor(node, shard, sentinels, mode == "takeover")
    if mode is None and not (primary.is_up and node.is_following):
        raise AdminError(
            f"{node} cannot catch up with {primary}; --force promotes it with the writes that it has"
        )
    plan.steps.append(steps.Promote(node, mode))
    if node.durability == "sync":
        plan.steps.append(steps.AwaitServing(node))
        if mode is None and primary.durability == "sync":
            plan.steps.append(steps.AwaitMembership(primary))  # Until then the shard may have only one copy.
    return plan + Plan([steps.Settle()])


def _join(topology: Topology, node: Member) -> Plan:
    check_new_node_mode(topology, node)
    if node.id not in topology.by_id:
        if any(known not in topology.by_id and known != node.id for known in node.table):
            raise AdminError(f"{node} is in another cluster")
        if node.slots or node.keys:
            raise AdminError(f"{node} is not empty: it has {len(node.slots)} slots and {node.keys} keys")
    return Plan([steps.Join((*(member for member in topology.live if member.id != node.id), node))])


def _is_last_live_copy(topology: Topology, node: Member) -> bool:
    shard = topology.shard_of(node)
    live = [member for member in shard.members if member.is_up]
    return not node.is_primary and bool(shard.primary.slots) and live == [node]


def _is_last_live_member(topology: Topology, node: Member, sentinels: Sequence[SentinelView]) -> bool:
    shard = topology.shard_of(node)
    primary = shard.primary
    is_served = primary.is_up and not primary.is_unconfirmed
    if node.is_primary or node.durability != "sync" or not primary.slots or is_served:
        return False
    others = (other for other in shard.members if other.is_up and other is not node)
    return is_in_sync_set(node, shard, sentinels) is not False and not any(
        is_in_sync_set(other, shard, sentinels) for other in others
    )


def _remove_shard(
    topology: Topology, node: Member, sentinels: Sequence[SentinelView], accept_data_loss: bool
) -> Plan:
    shard = topology.shard_of(node)
    orphans = [replica for replica in shard.replicas if replica.is_up]
    plan = Plan()
    if node.is_up and (node.slots or node.entry.importing):
        plan = plan_moves(topology, is_drained(node.id), sentinels)
    elif node.is_up and node.keys:
        raise AdminError(f"{node} holds {node.keys} keys but no slots; run `cluster-admin fix` first")
    elif node.slots and orphans:
        raise AdminError(
            f"{node} is down, but {orphans[0]} has its data; promote that with `failover --force`"
        )
    elif lost := node.slots | _slots_bound_for(topology, node):
        if not accept_data_loss:
            raise AdminError(
                f"{node} is down with keys of {name_slots(lost)}; --accept-data-loss gives them up"
            )
        plan.warnings.append(f"its keys of {name_slots(lost)} are given up; run `cluster-admin fix` next")
    if not any(isinstance(step, steps.StopWatching) for step in plan.steps):
        plan += plan_unwatch(shard, sentinels)
    if orphans:
        others = [other for other in topology.shards if other.primary is not node and other.primary.is_up]
        if not others:
            raise AdminError(f"the replicas of {node} have no other primary to follow; remove them first")
        plan.steps += attach_replicas(place_replicas(others, orphans))
    return plan


def _slots_bound_for(topology: Topology, node: Member) -> set[int]:
    return {
        slot for other in topology.live for slot, target in other.entry.migrating.items() if target == node.id
    }
