"""The table of shards that `status` and `top` show, and its JSON form."""

from collections.abc import Callable, Iterator, Mapping, Sequence

from rich.table import Table
from rich.text import Text

from cluster_admin.cli.output import plain, table
from cluster_admin.model.moves import Move
from cluster_admin.model.sentinels import SentinelView, shard_name
from cluster_admin.model.sizes import format_bytes
from cluster_admin.model.slots import format_slots, slot_ranges
from cluster_admin.model.topology import Member, Shard, Topology

ID_DIGITS_SHOWN = 8
RANGES_IN_A_CELL = 3
_NUMERIC = ("Keys", "Memory", "Req/s", "Lag")

Column = Callable[[Member], object]


def shard_table(
    topology: Topology, sentinels: Sequence[SentinelView], extra: Mapping[str, Column] | None = None
) -> Table:
    extra = extra or {}
    rows = [
        [
            (shard_name(shard, sentinels) or "-") if member is shard.primary else "",
            member,
            member.id[:ID_DIGITS_SHOWN],
            role(member),
            _slots_cell(member),
            f"{member.keys:,}" if member.is_up else "",
            format_bytes(member.number("used_memory")) if member.is_up else "",
            *(column(member) if member.is_up else "" for column in extra.values()),
            "" if (lag := lag_bytes(member, shard)) is None else format_bytes(lag),
            _verdict(state(member, shard)),
        ]
        for shard in _every_shard(topology)
        for member in shard.members
    ]
    return table(
        ["Shard", "Node", "ID", "Role", "Slots", "Keys", "Memory", *extra, "Lag", "State"], rows, _NUMERIC
    )


def sentinel_table(sentinels: Sequence[SentinelView]) -> Table:
    rows = [
        [
            view.address,
            " ".join(watch.name for watch in view.watches),
            _verdict("down" if view.error else "ok"),
        ]
        for view in sentinels
    ]
    return table(["Sentinel", "Watches", "State"], rows)


def overview_document(topology: Topology, sentinels: Sequence[SentinelView]) -> dict[str, object]:
    return {
        "shards": [
            {
                "name": shard_name(shard, sentinels),
                "slots": slot_ranges(shard.primary.slots),
                "nodes": [_node_document(member, shard) for member in shard.members],
            }
            for shard in _every_shard(topology)
        ],
        "sentinels": [
            {
                "address": str(view.address),
                "watches": [watch.name for watch in view.watches],
                "error": view.error,
            }
            for view in sentinels
        ],
        "moves": [_move_document(topology, move) for move in topology.moves],
    }


def role(member: Member) -> str:
    return "primary" if member.is_primary else "replica"


def state(member: Member, shard: Shard) -> str:
    if not member.is_up:
        return "down"
    if member.divergence:
        return "diverged"
    if "insync_halted" in member.info:
        return "halted"
    if member.is_unconfirmed:
        return member.info["insync_state"]
    if member.is_stuck:
        return "set stuck"
    if any(move.is_resolving for move in member.moves):
        return "resolving"
    if member.is_primary:
        is_moving = member.is_moving or member.entry.migrating or member.entry.importing
        return "moving slots" if is_moving else "ok"
    if not member.is_following:
        return "syncing" if member.number("master_sync_in_progress") else "link down"
    return {None: "ok", True: "in sync", False: "not in sync"}[shard.primary.has_in_sync(member)]


def lag_bytes(member: Member, shard: Shard) -> int | None:
    """How far a replica is behind. The two offsets are not read at the same instant."""
    return (
        max(0, shard.primary.offset - member.offset) if member.is_following and shard.primary.is_up else None
    )


def _every_shard(topology: Topology) -> Iterator[Shard]:
    """All members: shards by first slot, then those without slots, then replicas that we cannot place."""
    primaries = sorted(
        topology.primaries, key=lambda primary: (not primary.slots, min(primary.slots, default=0))
    )
    yield from map(topology.shard_of, primaries)
    yield from (Shard(member) for member in topology.members if not topology.primary_of(member).is_primary)


def _slots_cell(member: Member) -> str:
    return f"{format_slots(member.slots, RANGES_IN_A_CELL)} ({len(member.slots)})" if member.slots else ""


def _verdict(text: str) -> Text:
    return plain(text, {"ok": "green", "in sync": "green", "down": "bold red"}.get(text, "yellow"))


def _node_document(member: Member, shard: Shard) -> dict[str, object]:
    return {
        "id": member.id,
        "address": str(member.address),
        "role": role(member),
        "state": state(member, shard),
        "durability": member.durability if member.is_up else None,
        "keys": member.keys if member.is_up else None,
        "memory_bytes": member.number("used_memory") if member.is_up else None,
        "lag_bytes": lag_bytes(member, shard),
        "error": member.error,
    }


def _move_document(topology: Topology, move: Move) -> dict[str, object]:
    return {
        "source": str(topology.by_id.get(move.source_id, move.source_id)),
        "target": str(topology.by_id.get(move.target_id, move.target_id)),
        "slots": slot_ranges(move.slots),
        "state": move.state,
        "total_keys": move.total_keys if move.is_export else None,
        "copied_keys": move.copied_keys if move.is_export else None,
        "copied_bytes": move.copied_bytes,
    }
