"""What is wrong with a cluster, in sentences. Redis: `clusterManagerCheckCluster` in redis-cli.c."""

from collections.abc import Iterator, Mapping, Sequence

from cluster_admin.model.durability import durability_problems, mixed_modes
from cluster_admin.model.moves import Move
from cluster_admin.model.sentinels import SentinelView, shard_name
from cluster_admin.model.sizes import format_bytes
from cluster_admin.model.slots import name_slots
from cluster_admin.model.topology import Member, Shard, Topology

Strays = Mapping[str, Mapping[int, int]]
"""By primary ID, the number of keys that it holds in each slot that it does not own."""


def problems(
    topology: Topology, sentinels: Sequence[SentinelView] = (), strays: Strays | None = None
) -> list[str]:
    """Everything that makes `check` fail."""
    return [
        *(f"{member} is down: {member.error}" for member in topology.members if not member.is_up),
        *slot_problems(topology, strays or {}),
        *(describe_move(topology, move) for move in topology.moves if move.is_resolving),
        *disagreements(topology, ignored=topology.moving),
        *(problem for member in topology.live for problem in _own_problems(member, topology)),
        *mixed_modes(topology.members),
        *durability_problems(topology),
        *dict.fromkeys(_lost_shards(topology, sentinels)),
        *_waiting_shards(topology, sentinels),
        *dict.fromkeys(_wrong_nodes(sentinels)),
        *(problem for view in sentinels for problem in _sentinel_problems(view, topology)),
    ]


def risks(shards: Sequence[Shard]) -> Iterator[str]:
    """Layouts that work, but would not survive the loss of one node or host."""
    hosts = {member.inner.ip for shard in shards for member in shard.members}
    for shard in shards:
        if not shard.replicas:
            yield f"{shard.primary} has no replica"
        elif len(hosts) > 1 and {member.inner.ip for member in shard.members} == {shard.primary.inner.ip}:
            yield f"{shard.primary} has no replica on another host"


def slot_problems(topology: Topology, strays: Strays) -> Iterator[str]:
    """What `fix` repairs."""
    if uncovered := topology.unowned:
        yield f"no node owns {name_slots(uncovered)}"
    yield from open_slot_problems(topology)
    for member in topology.live:
        if unowned := strays.get(member.id):
            yield f"{member} holds {sum(unowned.values())} stray keys of {name_slots(unowned)}"


def open_slot_problems(topology: Topology) -> Iterator[str]:
    for member in topology.live:
        if member.entry.migrating:
            yield f"{member} is still migrating {name_slots(member.entry.migrating)}"
        if member.entry.importing:
            yield f"{member} is still importing {name_slots(member.entry.importing)}"


def moves_under_way(topology: Topology) -> list[str]:
    """The atomic moves that are no problem."""
    return [describe_move(topology, move) for move in topology.moves if not move.is_resolving]


def describe_move(topology: Topology, move: Move) -> str:
    source, target = (topology.by_id.get(each, each) for each in (move.source_id, move.target_id))
    slots = name_slots(move.slots)
    if move.is_resolving:
        return (
            f"{source} cannot serve {slots} until the shard of {target} says how their move ended. That "
            "needs a primary there; if none will return, remove the shard's nodes with `del-node`"
        )
    keys = f"{move.copied_keys:,} of {move.total_keys:,} keys, " if move.is_export else ""
    return f"{source} is moving {slots} to {target} ({move.state}, {keys}{format_bytes(move.copied_bytes)})"


def disagreements(topology: Topology, ignored: frozenset[int] = frozenset()) -> Iterator[str]:
    """Where a node's table differs from what the others say of themselves. Gossip mends these."""
    live = topology.live
    for member in live:
        for other in live:
            seen = member.table.get(other.id)
            if seen is None or not seen.is_linked:
                yield f"{member} has no bus link to {other}"
            elif seen.primary_id != other.entry.primary_id:
                yield f"{member} and {other} disagree about the role of {other}"
            elif seen.slots != other.slots and (disputed := (seen.slots ^ other.slots) - ignored):
                yield f"{member} and {other} disagree about {name_slots(disputed)}"


def _lost_shards(topology: Topology, sentinels: Sequence[SentinelView]) -> Iterator[str]:
    for watch in (
        watch for shard in topology.shards for view in sentinels for watch in view.watches_of(shard)
    ):
        if watch.dead_in_sync_copies is not None:
            yield (
                f"{watch.name} stays down: no in-sync copy ({watch.dead_in_sync_copies}) is alive. "
                f"Start one, or run `cluster-admin accept-loss {watch.name}`"
            )
        elif watch.lacks_voters:
            yield f"{watch.name} stays down until most of the sentinels that store its in-sync set answer"


def _waiting_shards(topology: Topology, sentinels: Sequence[SentinelView]) -> Iterator[str]:
    for shard in topology.shards:
        primary, live = shard.primary, [replica for replica in shard.replicas if replica.is_up]
        if primary.is_up or not live or any(replica.durability == "sync" for replica in live):
            continue
        named = {at for view in sentinels for watch in view.watches_of(shard) for at in watch.stale_replicas}
        if all(each.number("cluster_replica_stale") or named & set(map(str, each.aliases)) for each in live):
            best = max(live, key=lambda replica: (replica.keys > 0, replica.offset))
            name = shard_name(shard, sentinels) or "a shard"
            yield (
                f"{name} waits for its primary {primary}, since no live replica has synced with it. "
                f"Start it, or give up its writes with `cluster-admin failover --force {best}`"
            )


def _wrong_nodes(sentinels: Sequence[SentinelView]) -> Iterator[str]:
    for watch in (watch for view in sentinels for watch in view.watches):
        for address in watch.wrong_nodes:
            yield (
                f"a stranger answers at {address}, where {watch.name} had a member, and is left alone. "
                f"If the member is gone for good, send each sentinel SENTINEL RESET {watch.name}"
            )


def _own_problems(member: Member, topology: Topology) -> Iterator[str]:
    if member.info.get("cluster_state") != "ok":
        yield f"{member} says that the cluster is down"
    if member.info.get("cluster_config_save_status") == "err":
        yield f"{member} cannot save nodes.conf"
    if obstacle := member.info.get("insync_halted"):
        yield f"{member} acknowledges nothing: {obstacle}"
    if member.divergence:
        yield f"{member} has diverged, and cannot take over until a full sync mends it: {member.divergence}"
    if not member.is_primary and not member.is_following:
        reason = f": {error}" if (error := member.info.get("master_sync_last_error")) else ""
        yield f"{member} is not in step with its primary {topology.primary_of(member)}{reason}"


def _sentinel_problems(view: SentinelView, topology: Topology) -> Iterator[str]:
    if view.error is not None:
        yield f"sentinel {view.address} is down: {view.error}"
        return
    for shard in topology.shards:
        watches = view.watches_of(shard)
        if not watches and shard.primary.slots:
            yield f"sentinel {view.address} does not watch {shard.primary}"
        elif len(watches) > 1:
            yield f"sentinel {view.address} watches the shard of {shard.primary} under {len(watches)} names"
    yield from missing_voter(view, topology)


def missing_voter(view: SentinelView, topology: Topology) -> Iterator[str]:
    """In sync mode, a shard can spare a sentinel only when the others all count as its voters."""
    for shard in topology.shards:
        if shard.primary.is_up and any(watch.is_not_voter for watch in view.watches_of(shard)):
            yield f"sentinel {view.address} does not yet store the in-sync set of {shard.primary}"
