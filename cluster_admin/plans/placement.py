"""Choosing primaries and their replicas. Redis: `clusterManagerOptimizeAntiAffinity` in redis-cli.c."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations, zip_longest

from cluster_admin.model.topology import Member, Shard

# A replica beside its primary is worse than any number of replicas beside each other.
BESIDE_PRIMARY_COST = 1000


def spread_over_hosts(nodes: Sequence[Member]) -> list[Member]:
    """Order the nodes so that any prefix uses as many hosts as it can."""
    by_host: dict[str, list[Member]] = defaultdict(list)
    for node in nodes:
        by_host[node.inner.ip].append(node)
    return [node for row in zip_longest(*by_host.values()) for node in row if node is not None]


def place_replicas(shards: Sequence[Shard], spares: Sequence[Member]) -> list[Shard]:
    """Add each spare to a shard with the fewest replicas, on another host than its primary if possible."""
    groups = [list(shard.members) for shard in shards]
    seats: list[tuple[list[Member], int]] = []
    for spare in spares:
        group = min(groups, key=lambda group: (len(group), _cost([*group, spare])))
        seats.append((group, len(group)))
        group.append(spare)
    # The last spares had no choice. Each swap lowers the total cost, so this ends.
    while any(_swap_if_better(first, second) for first, second in combinations(seats, 2)):
        pass
    return [Shard(group[0], tuple(group[1:])) for group in groups]


def _swap_if_better(first: tuple[list[Member], int], second: tuple[list[Member], int]) -> bool:
    (left, left_seat), (right, right_seat) = first, second
    before = _cost(left) + _cost(right)
    left[left_seat], right[right_seat] = right[right_seat], left[left_seat]
    if _cost(left) + _cost(right) < before:
        return True
    left[left_seat], right[right_seat] = right[right_seat], left[left_seat]
    return False


def _cost(group: Sequence[Member]) -> int:
    primary_host, *hosts = (member.inner.ip for member in group)
    return BESIDE_PRIMARY_COST * hosts.count(primary_host) + len(hosts) - len(set(hosts))
