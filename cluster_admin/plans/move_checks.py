"""What is settled before any slot moves: which way each move goes, and whether its target has room."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from cluster_admin.errors import AdminError
from cluster_admin.model.sizes import Size, format_bytes
from cluster_admin.model.topology import Member, Topology
from cluster_admin.plans.steps import MoveSlots, Plan


def choose_ways(plan: Plan, topology: Topology, key_by_key: bool) -> Plan:
    """Mark the moves that cannot be atomic, and say why unless the operator asked for that."""
    chosen = Plan(warnings=list(plan.warnings))
    for step in plan.steps:
        if not isinstance(step, MoveSlots) or step.key_by_key:
            chosen.steps.append(step)
            continue
        older = _older_nodes(topology, step)
        chosen.steps.append(replace(step, key_by_key=key_by_key or bool(older)))
        if older and not key_by_key:
            reason = f"{older[0]} runs {older[0].release}, which takes no part in our atomic moves"
            chosen += Plan(warnings=[step.why_key_by_key(reason)])
    return chosen


def _older_nodes(topology: Topology, step: MoveSlots) -> list[Member]:
    members = (member for end in (step.source, step.target) for member in topology.shard_of(end).members)
    return [member for member in members if member.is_up and not member.moves_atomically]


def bound_for_limited_shards(plan: Plan, topology: Topology) -> list[MoveSlots]:
    """The moves whose size matters. One that is half done is finished in any case."""
    return [
        step
        for step in plan.steps
        if isinstance(step, MoveSlots)
        and not step.is_half_done
        and any(member.number("maxmemory") for member in topology.shard_of(step.target).members)
    ]


def check_room(topology: Topology, moves: Sequence[MoveSlots], sizes: Mapping[int, Size]) -> Plan:
    """Refuse to fill a node past `maxmemory`. One that may evict any key is a cache, and gets a warning."""
    arriving: Counter[str] = Counter()
    for move in moves:
        arriving[move.target.id] += sum(sizes[slot].memory_bytes for slot in move.slots)
    plan, refusals = Plan(), []
    for primary, node, needed in _receivers(topology, arriving):
        limit = node.number("maxmemory")
        free = max(0, limit - node.number("used_memory") + node.number("mem_not_counted_for_evict"))
        if not limit or needed <= free:
            continue
        name = str(node) if node is primary else f"{node}, a replica of {primary},"
        shortage = (
            f"{name} would get {format_bytes(needed)}, and has {format_bytes(free)} left "
            f"of its maxmemory of {format_bytes(limit)}"
        )
        is_cache = primary.info.get("maxmemory_policy", "").startswith("allkeys")
        if is_cache and needed < limit and 0 < primary.number("maxmemory") <= limit:
            plan.warnings += [f"{shortage}, so it will evict keys"] if node is primary else []
        else:
            refusals.append(shortage)
    if refusals:
        headline = (
            "there is no room, so nothing was moved; raise maxmemory, or insist with --ignore-maxmemory:"
        )
        raise AdminError("\n  ".join([headline, *refusals]))
    return plan


def _receivers(topology: Topology, arriving: Mapping[str, int]) -> Iterator[tuple[Member, Member, int]]:
    for target_id, needed in arriving.items():
        shard = topology.shard_of(topology.by_id[target_id])
        yield from ((shard.primary, node, needed) for node in shard.members)
