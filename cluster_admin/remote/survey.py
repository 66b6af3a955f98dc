"""Asking the nodes what the cluster looks like. Redis: `clusterManagerLoadInfoFromNode` in redis-cli.c."""

from collections.abc import Sequence

from cluster_admin.errors import AdminError, UnreachableError
from cluster_admin.model.health import Strays
from cluster_admin.model.node_table import Entry, own_entry, parse_node_table
from cluster_admin.model.slots import ALL_SLOTS
from cluster_admin.model.topology import InnerAddress, Member, Topology
from cluster_admin.remote.peers import Peers
from cluster_admin.remote.waiting import gather
from slotwise_kit.addresses import Address
from slotwise_kit.resp.info import parse_info
from slotwise_kit.resp.words import to_text

COUNTS_PER_ROUND = 2048


async def describe_node(peers: Peers, address: Address) -> Member:
    """What one node says of itself and the others."""
    peer = peers.node(address)
    nodes, info_text, cluster_info = await peer.call_all(
        [("CLUSTER", "NODES"), ("INFO",), ("CLUSTER", "INFO")]
    )
    table = parse_node_table(to_text(nodes))
    entry = own_entry(table)
    info = parse_info(info_text) | parse_info(cluster_info)
    # Redis has no internal_* fields, and leaves its own IP blank until it has met another node.
    ip = info.get("internal_ip") or entry.address.host or peer.ip
    port = int(info.get("internal_port") or entry.address.port)
    return Member(
        address, entry, InnerAddress(info.get("internal_host") or entry.hostname or ip, ip, port), table, info
    )


async def describe_nodes(peers: Peers, addresses: Sequence[Address]) -> list[Member]:
    """Describe every one of the nodes, or raise an error that names each one that does not answer."""
    results = await _try_describing(peers, addresses)
    if failures := [str(result) for result in results if isinstance(result, AdminError)]:
        raise UnreachableError("\n  ".join(["not every node can be used:", *failures]))
    return [result for result in results if isinstance(result, Member)]


async def survey(peers: Peers, seeds: Sequence[Address]) -> Topology:
    """Find every node that the best-informed seed knows, or that those know in turn, and ask each."""
    results = await _try_describing(peers, seeds)
    answered = {result.id: result for result in reversed(results) if isinstance(result, Member)}
    if not answered:
        raise UnreachableError(
            str(results[0]) + (f" (nor any of {len(seeds) - 1} more nodes)" if seeds[1:] else "")
        )
    failed = {
        seed: result for seed, result in zip(seeds, results, strict=True) if isinstance(result, AdminError)
    }

    async def visit(entry: Entry) -> Member:
        return answered.get(entry.id) or await _visit(peers, entry, failed)

    start = max(reversed(answered.values()), key=lambda member: len(member.table))
    members = {start.id: start}
    while news := {
        entry.id: entry
        for member in members.values()
        for entry in member.table.values()
        if entry.id not in members
    }:
        members |= {member.id: member for member in await gather(visit, news.values())}
    return Topology(list(members.values()))


async def count_strays(peers: Peers, topology: Topology) -> Strays:
    """Count the keys that each primary holds outside its own slots."""

    async def count(primary: Member) -> dict[int, int]:
        slots = sorted(ALL_SLOTS - primary.slots) if primary.keys else []
        counts = await count_keys(peers, primary, slots)
        return {slot: keys for slot, keys in counts.items() if keys}

    # A primary whose in-sync set is stuck may never reply. Skip it, so that `fix` can restore its sentinels.
    primaries = [
        node for node in topology.primaries if node.is_up and not (node.is_unconfirmed or node.is_stuck)
    ]
    return dict(zip((primary.id for primary in primaries), await gather(count, primaries), strict=True))


async def count_keys(peers: Peers, node: Member, slots: Sequence[int]) -> dict[int, int]:
    counts: list[int] = []
    for start in range(0, len(slots), COUNTS_PER_ROUND):
        commands = [("CLUSTER", "COUNTKEYSINSLOT", slot) for slot in slots[start : start + COUNTS_PER_ROUND]]
        counts += await peers.node(node.address).call_all(commands)
    return dict(zip(slots, counts, strict=True))


async def _try_describing(peers: Peers, addresses: Sequence[Address]) -> list[Member | AdminError]:
    async def attempt(address: Address) -> Member | AdminError:
        try:
            return await describe_node(peers, address)
        except AdminError as error:
            return error

    return await gather(attempt, addresses)


async def _visit(peers: Peers, entry: Entry, failed: dict[Address, AdminError]) -> Member:
    address = entry.address
    if "noaddr" in entry.flags or not address.host:
        problem = "the cluster has lost its address"
    else:
        result = failed.get(address) or (await _try_describing(peers, [address]))[0]
        if isinstance(result, Member) and result.id == entry.id:
            return result
        problem = "another node answers at its address" if isinstance(result, Member) else str(result)
    inner = InnerAddress(entry.hostname or address.host, address.host, address.port)
    return Member(address, entry, inner, error=problem)
