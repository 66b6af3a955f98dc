"""Changing a cluster's mode, accepting a loss, and keeping other plans within sync mode's promise."""

from collections.abc import Iterator, Sequence

from cluster_admin.errors import AdminError
from cluster_admin.model.durability import is_in_sync_set, mixed_modes, why_stuck, why_unconfirmed
from cluster_admin.model.sentinels import SentinelView, shard_name
from cluster_admin.model.topology import Member, Shard, Topology
from cluster_admin.plans import steps
from cluster_admin.plans.steps import Plan
from cluster_admin.plans.watches import plan_watches


def plan_set_durability(topology: Topology, mode: str, sentinels: Sequence[SentinelView]) -> Plan:
    """No primary is ever in sync mode with a replica that is not, which would leave it the only copy.

    Nodes that have the mode are told too, since an interrupted run may not have saved it.
    """
    if reasons := list(_obstacles_to_mode(topology, mode, sentinels)):
        raise AdminError("\n  ".join([f"cannot change to {mode} mode, and nothing was changed:", *reasons]))
    nodes = [node for node in topology.live if "replication_durability" in node.info]
    replicas = tuple(node for node in nodes if not node.is_primary)
    primaries = tuple(node for node in nodes if node.is_primary)
    plan = Plan()
    for group in filter(None, (replicas, primaries) if mode == "sync" else (primaries, replicas)):
        plan.steps.append(steps.SetDurability(group, mode))
    plan.steps.append(
        steps.AwaitDurability(mode, tuple(view.address for view in sentinels if not view.error))
    )
    if mode == "async":
        plan.warnings += [
            f"no sentinel has confirmed that {node} has every acknowledged write, yet it will serve its data"
            for node in primaries
            if node.slots and node.is_unconfirmed
        ]
    else:
        plan.warnings += [
            f"{node} has no AOF, so a crash costs it its data and its place in the in-sync set"
            for node in nodes
            if node.info.get("aof_enabled") == "0"
        ]
    return plan


def _obstacles_to_mode(topology: Topology, mode: str, sentinels: Sequence[SentinelView]) -> Iterator[str]:
    for node in topology.members:
        if not node.is_up:
            yield f"{node} is down, and would come back in its old mode; start it, or run `del-node`"
        elif mode == "sync" and "replication_durability" not in node.info:
            yield f"{node} is not a Slotwise node"
        elif mode == "async" and node.is_excluded:
            yield f"{why_unconfirmed(node)}; wait for a failover, or run `cluster-admin accept-loss {node}`"
    if mode == "async":
        return
    if not sentinels:
        yield "sync mode needs sentinels; name them with --sentinels"
    yield from (f"sentinel {view.address} is down: {view.error}" for view in sentinels if view.error)
    for shard in topology.shards:
        for view in sentinels:
            if shard.primary.slots and not view.error and not view.watches_of(shard):
                yield f"sentinel {view.address} does not watch {shard.primary}; run `cluster-admin fix`"


def plan_accept_loss(topology: Topology, name: str, sentinels: Sequence[SentinelView], force: bool) -> Plan:
    """Have a shard go on with the named node or, given the shard's name or a dead node, its best live one."""
    shard = next((each for each in topology.shards if shard_name(each, sentinels) == name), None)
    named = None if shard else topology.find(name)
    shard = shard or topology.shard_of(topology.find(name))
    primary = shard.primary
    told = next(((view, watch) for view in sentinels for watch in view.watches_of(shard)), None)
    if told is None:
        raise AdminError(f"no sentinel that answers watches {primary}; name them with --sentinels")
    if not told[1].is_in_sync_mode:
        raise AdminError(f"the shard of {primary} is not in sync mode; `failover --force` promotes a replica")
    members = [node for node in shard.members if node.is_up and is_in_sync_set(node, shard, sentinels)]
    survivor = named if named is not None and named.is_up else _best_survivor(shard, members)
    if survivor.durability != "sync":
        raise AdminError(f"{survivor} is in async mode; set 'replication-durability sync' on it first")
    if primary.is_up and not (primary.is_unconfirmed or primary.is_stuck):
        if survivor is primary or survivor is not named:
            return Plan()
        raise AdminError(
            f"{primary} serves the shard, so no write need be lost; `failover` changes primaries"
        )
    lacks_voters = primary.is_stuck or any(w.lacks_voters for v in sentinels for w in v.watches_of(shard))
    if members and not force and not (lacks_voters and survivor in members):
        raise AdminError(
            f"{members[0]} is in the in-sync set and alive, so no write need be lost; --force insists"
        )
    step = steps.AcceptLoss(told[0].address, told[1].name, survivor)
    warning = f"acknowledged writes that {survivor} lacks are lost, and the other nodes will copy it"
    # Sentinels that have lost their state must watch the shard again, to make a majority.
    return plan_watches([shard], sentinels) + Plan(
        [step, steps.AwaitServing(survivor), steps.Settle()], [warning]
    )


def _best_survivor(shard: Shard, members: Sequence[Member]) -> Member:
    live = [node for node in shard.members if node.is_up]
    if not live:
        raise AdminError(
            f"no node of the shard of {shard.primary} is alive; start one, "
            "or give its keys up with `del-node --accept-data-loss`"
        )
    return max(live, key=lambda node: (node in members, node.keys > 0, not node.divergence, node.offset))


def check_new_node_mode(topology: Topology, node: Member) -> None:
    modes = {member.durability for member in topology.live if member.id != node.id}
    if modes and node.durability not in modes:
        (mode,) = modes
        raise AdminError(
            f"{node} is in {node.durability} mode, and the cluster in {mode} mode; "
            f"start the node with 'replication-durability {mode}'"
        )


def check_successor(node: Member, shard: Shard, sentinels: Sequence[SentinelView], is_takeover: bool) -> Plan:
    """Refuse a promotion after which the node would serve nothing, or less than was acknowledged."""
    primary = shard.primary
    membership = is_in_sync_set(node, shard, sentinels)
    if membership is False and is_takeover and node.durability == "sync":
        # It finds that out for itself and serves nothing, so the operator's last resort costs no data.
        return Plan(
            warnings=[
                f"{node} is not in the in-sync set, so it will serve no data until a member returns to "
                f"replace it, or you run `cluster-admin accept-loss {node}`"
            ]
        )
    if membership is False or (primary.durability == "sync" and node.durability == "async"):
        raise AdminError(
            f"{node} is not in the in-sync set, so it may lack acknowledged writes; wait until it is, "
            f"or if no member will come back, run `cluster-admin accept-loss {node}`"
        )
    if primary.is_stuck:
        raise AdminError(f"no sentinel could confirm {node}, as {why_stuck(primary)}")
    if membership is None and node.durability == "sync":
        return Plan(warnings=[f"cannot tell whether {node} is in the in-sync set; if not, it will not serve"])
    return Plan()


def check_sync_safety(plan: Plan, members: Sequence[Member]) -> Plan:
    """Refuse steps that take keys out of sync mode or rest on an excluded node. Warn of mixed modes."""
    if any(isinstance(step, steps.SetDurability) for step in plan.steps):
        return plan
    for step in plan.steps:
        match step:
            case steps.MoveSlots(source, target) | steps.ReturnKeys(source, target):
                _refuse_excluded(source, target)
                if (source.durability, target.durability) == ("sync", "async"):
                    raise AdminError(
                        f"keys would go from {source} in sync mode to {target} in async mode; "
                        "first give all nodes one mode with `cluster-admin set-durability`"
                    )
            case steps.AssignSlots(node) | steps.CloseSlots(node) | steps.Replicate(_, node):
                _refuse_excluded(node)
    doubts = [why_unconfirmed(node) for node in members if node.slots and node.is_unconfirmed]
    doubts += [why_stuck(node) for node in members if node.is_stuck and not node.is_unconfirmed]
    is_mending = any(isinstance(step, steps.AcceptLoss | steps.Promote) for step in plan.steps)
    return plan + Plan(warnings=[*mixed_modes(members), *([] if is_mending else doubts)])


def _refuse_excluded(*nodes: Member) -> None:
    for node in nodes:
        if node.is_excluded:
            raise AdminError(
                f"{why_unconfirmed(node)}; wait for a failover, or run `cluster-admin accept-loss`"
            )
