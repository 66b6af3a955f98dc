"""Deciding which slots move where.

A request names the end state, never an amount to move, so that repeating it moves nothing more. Redis:
`clusterManagerComputeReshardTable` and `clusterManagerCommandRebalance` in redis-cli.c.
"""

from collections.abc import Callable, Mapping, Sequence
from heapq import heapify, heapreplace

from cluster_admin.errors import AdminError
from cluster_admin.model.sentinels import SentinelView
from cluster_admin.model.slots import ALL_SLOTS, name_slots
from cluster_admin.model.topology import Member, Topology
from cluster_admin.plans.repair import after, concluded, finish_moves, require_primaries
from cluster_admin.plans.steps import MoveSlots, Plan, Step
from cluster_admin.plans.watches import plan_watches

Goal = Callable[[Topology], Plan]
"""The moves that take a topology with no open slots to the wanted state."""


def plan_moves(topology: Topology, goal: Goal, sentinels: Sequence[SentinelView] = ()) -> Plan:
    """Finish any move that was interrupted, then move slots towards the goal."""
    require_primaries(topology)
    if uncovered := topology.unowned:
        raise AdminError(f"no node owns {name_slots(uncovered)}; run `cluster-admin fix` first")
    repairs = finish_moves(topology, {})
    moves = goal(after(topology, repairs))
    plan = plan_watches(topology.shards, sentinels) + Plan(warnings=moves.warnings)
    return plan + concluded(topology, repairs + moves.steps, sentinels)


def owns_slots(target_name: str, slots: frozenset[int]) -> Goal:
    """The target owns these slots."""

    def moves(topology: Topology) -> Plan:
        target = _live_primary(topology, target_name)
        sources = (node for node in topology.primaries if node is not target and node.slots & slots)
        return Plan([MoveSlots(source, target, source.slots & slots) for source in sources])

    return moves


def owns_total(target_name: str, total: int, source_names: Sequence[str] = ()) -> Goal:
    """The target owns this many slots, taken from the fullest of the sources."""

    def moves(topology: Topology) -> Plan:
        target = _live_primary(topology, target_name)
        named = [topology.find_primary(name) for name in source_names] or topology.primaries
        sources = [node for node in dict.fromkeys(named) if node is not target]
        wanted, available = total - len(target.slots), sum(len(source.slots) for source in sources)
        if wanted < 0:
            raise AdminError(
                f"{target} already owns {len(target.slots)} slots; name the node that should gain"
            )
        if wanted > available:
            raise AdminError(f"{target} needs {wanted} more slots, but the sources own only {available}")
        negated = _level([-len(source.slots) for source in sources], wanted)
        return _reach_counts(
            {target: total} | {node: -size for node, size in zip(sources, negated, strict=True)}
        )

    return moves


def weights_of(topology: Topology, weights_by_name: Mapping[str, float]) -> dict[Member, float]:
    """Every primary's weight, which is 1 unless given."""
    weights = {shard.primary: 1.0 for shard in topology.shards}
    for name, weight in weights_by_name.items():
        # A primary that gave up its last slot has become a replica, and that is what 0 asked for.
        if weight or topology.find(name) in weights:
            weights[_live_primary(topology, name)] = weight
    if not any(weights.values()):
        raise AdminError("at least one primary needs a weight above 0")
    return weights


def is_balanced(weights_by_name: Mapping[str, float], threshold_percent: float = 0) -> Goal:
    """Each primary owns slots in proportion to its weight, unless all are within the threshold of that."""

    def moves(topology: Topology) -> Plan:
        weights = weights_of(topology, weights_by_name)
        exact = {node: len(ALL_SLOTS) * weight / sum(weights.values()) for node, weight in weights.items()}
        if all(abs(len(n.slots) - share) <= share * threshold_percent / 100 for n, share in exact.items()):
            return Plan()
        counts = {node: int(share) for node, share in exact.items()}
        # Rounding up favours the nodes that have the slot already, so a balanced cluster stays as it is.
        by_claim = sorted(
            exact, key=lambda node: (exact[node] == counts[node], counts[node] - len(node.slots))
        )
        for node in by_claim[: len(ALL_SLOTS) - sum(counts.values())]:
            counts[node] += 1
        return _reach_counts(counts)

    return moves


def is_drained(node_id: str) -> Goal:
    """The node owns nothing. Its slots go to the emptiest of the other primaries."""

    def moves(topology: Topology) -> Plan:
        node = topology.by_id[node_id]
        others = [shard.primary for shard in topology.shards if shard.primary is not node]
        if not others:
            raise AdminError(f"{node} is the only primary, so its slots have nowhere to go")
        sizes = _level([len(other.slots) for other in others], len(node.slots))
        return _reach_counts({node: 0} | dict(zip(others, sizes, strict=True)))

    return moves


def _live_primary(topology: Topology, name: str) -> Member:
    node = topology.find_primary(name)
    if not node.is_up:
        raise AdminError(f"{node} is down: {node.error}")
    return node


def _level(sizes: list[int], amount: int) -> list[int]:
    """Add `amount` to the sizes, one at a time and always to the smallest."""
    heap = [(size, index) for index, size in enumerate(sizes)]
    heapify(heap)
    for _ in range(amount):
        heapreplace(heap, (heap[0][0] + 1, heap[0][1]))
    return [size for size, _ in sorted(heap, key=lambda pair: pair[1])]


def _reach_counts(counts: Mapping[Member, int]) -> Plan:
    """The fewest moves that leave each node with its count. A giver parts with its highest slots."""
    needs = {node: count - len(node.slots) for node, count in counts.items() if count > len(node.slots)}
    steps: list[Step] = []
    for source, count in counts.items():
        surplus = sorted(source.slots)[count:]
        for target, need in needs.items():
            taken, surplus = surplus[:need], surplus[need:]
            needs[target] -= len(taken)
            if taken:
                steps.append(MoveSlots(source, target, frozenset(taken)))
    return Plan(steps)
