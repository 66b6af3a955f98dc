"""Asking the nodes what the cluster looks like. Redis: `clusterManagerLoadInfoFromNode` in redis-cli.c."""

from collections.abc import Sequence
from dataclasses import replace

from cluster_admin.errors import AdminError, RefusedError, UnreachableError
from cluster_admin.model.health import Strays
from cluster_admin.model.moves import Move, has_ended, parse_move
from cluster_admin.model.node_table import Entry, own_entry, parse_node_table
from cluster_admin.model.slots import ALL_SLOTS, parse_slots
from cluster_admin.model.topology import RUNNING_MOVES, InnerAddress, Member, Topology
from cluster_admin.remote.peers import Peer, Peers, text_fields
from cluster_admin.remote.waiting import gather
from slotwise_kit.addresses import Address
from slotwise_kit.resp.info import parse_info
from slotwise_kit.resp.words import to_text

COUNTS_PER_ROUND = 2048


async def describe_node(peers: Peers, address: Address) -> Member:
    """What one node says of itself and the others."""
    peer = peers.node(address)
    member = await _describe(peer)
    if not member.is_moving:
        return member
    moves = await running_moves(peer)
    return replace(await _describe(peer), moves=moves)


async def _describe(peer: Peer) -> Member:
    # Moves are asked about before slots, so that one that ends in between shows in one of the answers.
    cluster_info, nodes, info_text = await peer.call_all(
        [("CLUSTER", "INFO"), ("CLUSTER", "NODES"), ("INFO",)]
    )
    table = parse_node_table(to_text(nodes))
    entry = own_entry(table)
    info = parse_info(info_text) | parse_info(cluster_info)
    # Redis has no internal_* fields, and leaves its own IP blank until it has met another node.
    ip = info.get("internal_ip") or entry.address.host or peer.ip
    port = int(info.get("internal_port") or entry.address.port)
    inner = InnerAddress(info.get("internal_host") or entry.hostname or ip, ip, port)
    return Member(peer.address, entry, inner, table, info)


async def count_running_moves(peer: Peer) -> int:
    return int(parse_info(await peer.call("CLUSTER", "INFO")).get(RUNNING_MOVES, 0))


async def running_moves(peer: Peer) -> tuple[Move, ...]:
    """None are listed if our user, such as one for monitoring, may not ask."""
    try:
        return tuple(parse_move(fields) for fields in await _list_moves(peer) if not has_ended(fields))
    except RefusedError:
        return ()


async def last_export(peer: Peer, slots: frozenset[int]) -> Move | None:
    """The node's newest export, if it is of these slots."""
    fields = next((each for each in await _list_moves(peer) if each["operation"] == "EXPORT"), None)
    return parse_move(fields) if fields and parse_slots(fields["slot_ranges"]) == slots else None


async def _list_moves(peer: Peer) -> list[dict[str, str]]:
    return list(map(text_fields, await peer.call("CLUSTER", "GETSLOTMIGRATIONS")))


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
    """Count the keys that each primary holds outside its own slots, and that no atomic move is bringing."""

    async def count_in(primary: Member, slots: frozenset[int]) -> dict[int, int]:
        counts = await count_keys(peers, primary, sorted(slots))
        return {slot: keys for slot, keys in counts.items() if keys}

    async def count(primary: Member) -> dict[int, int]:
        suspects = (
            await count_in(primary, ALL_SLOTS - primary.slots - topology.moving) if primary.keys else {}
        )
        if not suspects:
            return {}
        # A move may have begun since the survey. By now it is listed, or its keys are owned or gone.
        now = await describe_node(peers, primary.address)
        if now.is_moving and not now.moves:
            return {}
        return await count_in(now, frozenset(suspects).difference(now.slots, *(m.slots for m in now.moves)))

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
