"""Repairing what an interrupted move, or a lost shard, left behind.

One rule settles a key that two nodes hold: the copy that clients are being served stays. That is the copy on
the slot's owner, because an owner sends clients on with ASK only for keys it lacks. Redis:
`clusterManagerFixOpenSlot` and `clusterManagerFixSlotsCoverage` in redis-cli.c.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from cluster_admin.errors import AdminError
from cluster_admin.model.health import Strays, describe_move
from cluster_admin.model.sentinels import SentinelView
from cluster_admin.model.slots import ALL_SLOTS, name_slots
from cluster_admin.model.topology import Member, Topology
from cluster_admin.plans.steps import AssignSlots, CloseSlots, MoveSlots, Plan, ReturnKeys, Settle, Step
from cluster_admin.plans.watches import plan_unwatch, plan_watches

_Pairs = dict[tuple[Member, Member], set[int]]


def plan_fix(topology: Topology, strays: Strays, sentinels: Sequence[SentinelView] = ()) -> Plan:
    """Give every slot one owner, finish every move, and bring the sentinels up to date."""
    require_primaries(topology)
    assignments = _adopt_uncovered(topology, strays)
    plan = plan_watches(topology.shards, sentinels)
    if assignments:
        plan.steps += [*assignments, Settle(serving=True)]
    topology = after(topology, assignments)
    repairs = finish_moves(topology, strays)
    _refuse_to_disturb(topology, repairs)
    plan.warnings += [f"left alone: {describe_move(topology, move)}" for move in topology.moves]
    return plan + concluded(topology, repairs, sentinels)


def _refuse_to_disturb(topology: Topology, repairs: Sequence[Step]) -> None:
    """A slot that is open at either end of an atomic move would make that move fail."""
    for step in repairs:
        match step:
            case MoveSlots(source, target) | ReturnKeys(source, target) if (
                source.is_moving or target.is_moving
            ):
                busy = source if source.is_moving else target
                raise AdminError(
                    f"{busy} needs a repair, but is in the middle of a slot move; `status` shows when that "
                    "has ended, and this can run then"
                )


def require_primaries(topology: Topology) -> None:
    """Slots must not change hands while a node that may hold their keys cannot be asked."""
    for primary in topology.primaries:
        if primary.slots and not primary.is_up:
            raise AdminError(
                f"{primary} owns slots and is down ({primary.error}). Restart it, promote its replica with "
                "`failover`, or give its data up with `del-node --accept-data-loss`."
            )


def finish_moves(topology: Topology, strays: Strays) -> list[Step]:
    """Carry each half-done move forward, and return stray keys to their slots' owners."""
    primaries = [primary for primary in topology.primaries if primary.is_up]
    involved = {
        node: {*node.entry.migrating, *node.entry.importing, *strays.get(node.id, ())} for node in primaries
    }
    moves: _Pairs = defaultdict(set)
    returns: _Pairs = defaultdict(set)
    closes: dict[Member, set[int]] = defaultdict(set)
    for slot in sorted(set().union(*involved.values())):
        owner = topology.owner_of(slot)
        if owner is None:
            raise AdminError(f"no node owns {name_slots([slot])}; run `cluster-admin fix`")
        target = _destination(topology, slot, owner)
        if target is not None:
            moves[owner, target].add(slot)
        elif slot in owner.entry.migrating or slot in owner.entry.importing:
            closes[owner].add(slot)
        for holder in primaries:
            if slot in involved[holder] and holder not in (owner, target):
                returns[holder, target or owner].add(slot)
    return [
        *(CloseSlots(node, frozenset(slots)) for node, slots in closes.items()),
        *(
            MoveSlots(source, target, frozenset(slots), is_half_done=True, key_by_key=True)
            for (source, target), slots in moves.items()
        ),
        *(ReturnKeys(holder, owner, frozenset(slots)) for (holder, owner), slots in returns.items()),
    ]


def concluded(topology: Topology, steps: Sequence[Step], sentinels: Sequence[SentinelView]) -> Plan:
    """The steps, and then a wait for gossip to agree.

    A shard is retired as soon as it has lost its last slot. Its primary has then become a replica, which
    sentinels that still watched it would take for a failure.
    """
    plan = Plan()
    result = after(topology, steps)
    last_moves = {step.source.id: step for step in steps if isinstance(step, MoveSlots)}
    for step in steps:
        plan.steps.append(step)
        for source_id, last in last_moves.items():
            if last is step and not result.by_id[source_id].slots:
                plan += plan_unwatch(topology.shard_of(topology.by_id[source_id]), sentinels)
    return plan + Plan([Settle()] if steps else [])


def after(topology: Topology, steps: Sequence[Step]) -> Topology:
    """The topology with the slots where these steps will have put them."""
    slots = {member.id: member.slots for member in topology.members}
    for step in steps:
        if isinstance(step, AssignSlots):
            slots[step.node.id] |= step.slots
        elif isinstance(step, MoveSlots):
            slots[step.source.id] -= step.slots
            slots[step.target.id] |= step.slots
    return Topology(
        [replace(node, entry=replace(node.entry, slots=slots[node.id])) for node in topology.members]
    )


def _destination(topology: Topology, slot: int, owner: Member) -> Member | None:
    """Where the slot was going. Either end may have failed over since, and lost the open slot."""
    named = topology.by_id.get(owner.entry.migrating.get(slot, ""))
    if named is None:
        importers = (node for node in topology.primaries if slot in node.entry.importing)
        return next((node for node in importers if node is not owner), None)
    target = topology.primary_of(named)
    if not target.is_up:
        raise AdminError(
            f"{owner} was moving {name_slots([slot])} to {target}, which is down and may hold some keys. "
            "Restart it, or give those keys up with `del-node --accept-data-loss`."
        )
    return None if target is owner else target


def _adopt_uncovered(topology: Topology, strays: Strays) -> list[Step]:
    """A slot goes to the primary with most of its keys. Slots without keys even out the shares."""
    primaries = [primary for primary in topology.primaries if primary.is_up]
    uncovered = sorted(topology.unowned)
    if uncovered and not topology.covered:
        raise AdminError("no node owns any slot; form the cluster with `cluster-admin create`")
    gains: dict[Member, set[int]] = {primary: set() for primary in primaries}
    keyless = []
    for slot in uncovered:
        counts = {primary: strays.get(primary.id, {}).get(slot, 0) for primary in primaries}
        if any(counts.values()):
            gains[max(counts, key=counts.__getitem__)].add(slot)
        else:
            keyless.append(slot)
    fair_share = -(-len(ALL_SLOTS) // len(primaries)) if primaries else 0
    for primary in sorted(primaries, key=lambda primary: len(primary.slots)):
        room = max(0, fair_share - len(primary.slots) - len(gains[primary]))
        gains[primary].update(keyless[:room])
        del keyless[:room]
    return [AssignSlots(primary, frozenset(slots)) for primary, slots in gains.items() if slots]
