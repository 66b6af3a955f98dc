"""The CLUSTER subcommands that move whole slots atomically. Their syntax and replies are Valkey 9.1's."""

from typing import TYPE_CHECKING, Final

from node.cluster.protocol import slot_sets
from node.commands.cluster.common import CHANGES, in_cluster, slot_number
from node.commands.server.debug import debug_command
from node.core.call import Call
from node.dispatch.table import command
from slotwise_kit.resp.numbers import parse_int
from slotwise_kit.resp.replies import NO_REPLY, OK, CommandError, Reply, fields
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.arguments import SYNTAX_ERROR, integer, integer_between
from slotwise_kit.server.command import (
    ADMIN,
    ALLOW_BUSY,
    LOADING,
    NO_MULTI,
    NO_SCRIPT,
    SKIP_MONITOR,
    SKIP_SLOWLOG,
    STALE,
)
from slotwise_kit.server.declarations import VARIES

if TYPE_CHECKING:
    from node.cluster.moves.move import Move
    from node.cluster.protocol.topology import Member
    from node.cluster.service import Cluster

_NODE_ID_CHARS: Final = 40
_MAX_RATE: Final = 2**62


@command(
    "CLUSTER MIGRATESLOTS",
    arity=-4,
    flags=CHANGES | NO_SCRIPT,
    group="cluster",
    usage="SLOTSRANGE <first> <last> [<first> <last> ...] NODE <node-id> [RATE <bytes>] [SLOTSRANGE ...]",
)
@in_cluster
def migrateslots(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """Begin to move groups of slots to other primaries, each atomically."""
    mover, rest = cluster.moves.mover, args[:1:-1]
    orders: list[tuple[int, Member, int]] = []
    with cluster.operating():
        mover.check_may_start()
        while rest:
            if rest.pop().upper() != b"SLOTSRANGE":
                raise CommandError(SYNTAX_ERROR)
            slots = _take_slots(cluster, rest)
            mover.check_source(slots)
            if any(slots & earlier for earlier, _, _ in orders):
                raise CommandError("ERR Slot ranges in migrations overlap")
            target = _take_target(cluster, rest)
            mover.check_target(target)
            orders.append((slots, target, _take_rate(rest)))
        for order in orders:
            cluster.moves.start(*order)
    return OK


@command("CLUSTER CANCELSLOTMIGRATIONS", arity=2, flags=CHANGES | NO_SCRIPT, group="cluster")
@in_cluster
def cancelslotmigrations(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """Call off the moves of which this node is the source, unless their target is already taking over."""
    with cluster.operating():
        cluster.moves.mover.cancel()
    return OK


@command("CLUSTER GETSLOTMIGRATIONS", arity=2, flags=ADMIN | STALE, group="cluster", tips=VARIES)
@in_cluster
def getslotmigrations(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """Describe this node's moves, running and ended, the newest first."""
    moves = sorted(cluster.moves.known(), key=lambda move: move.created_ms)
    return [_describe(cluster, move) for move in reversed(moves)]


@command(
    "CLUSTER SYNCSLOTS",
    arity=-3,
    flags=ADMIN | STALE | LOADING | ALLOW_BUSY | NO_SCRIPT | NO_MULTI | SKIP_MONITOR | SKIP_SLOWLOG,
    group="cluster",
    usage="<message> [<word> ...]",
)
@in_cluster
def syncslots(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """Carry a move from its source to its target. For nodes only."""
    cluster.moves.receive(call.client, args[2:])
    return NO_REPLY


@debug_command(
    "SLOTMIGRATION",
    arity=4,
    usage="<PREVENT-PAUSE|PREVENT-FAILOVER> <0|1> | <STOP-BEFORE|STOP-AFTER> <step|NONE>",
)
@in_cluster
def debug_slotmigration(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """Hold moves before the source pauses or the target is ready, or have this process stop at a step."""
    limits, option = cluster.moves.mover.limits, args[2].upper()
    if option == b"PREVENT-PAUSE":
        limits.prevents_pause = integer(args[3]) != 0
    elif option == b"PREVENT-FAILOVER":
        limits.prevents_takeover = integer(args[3]) != 0
    elif option in (b"STOP-BEFORE", b"STOP-AFTER"):
        cluster.moves.stops.arm(to_text(args[3].lower()), sends_first=option == b"STOP-AFTER")
    else:
        raise CommandError(SYNTAX_ERROR)
    return OK


def _take_slots(cluster: "Cluster", rest: list[bytes]) -> int:
    """`rest` has the arguments in reverse."""
    topology, slots = cluster.topology, 0
    ranges: list[tuple[int, int]] = []
    while rest and parse_int(rest[-1]) is not None:
        first = slot_number(rest.pop())
        if not rest:
            raise CommandError("ERR No end slot for final slot range")
        last = slot_number(rest.pop())
        if first > last:
            raise CommandError(f"ERR Start slot number {first} is greater than end slot number {last}")
        span = slot_sets.span(first, last)
        if unserved := span & ~topology.assigned:
            raise CommandError(f"ERR Slot {next(slot_sets.each(unserved))} has no node served")
        if slots & span:
            low, high = next(each for each in ranges if each[0] <= last and first <= each[1])
            raise CommandError(f"ERR Slot range {first}-{last} overlaps with previous range {low}-{high}")
        slots |= span
        ranges.append((first, last))
    if not slots:
        raise CommandError("ERR No slot ranges specified")
    if sum(owner.slots & slots != 0 for owner in topology.owners()) > 1:
        raise CommandError("ERR Requested slots span multiple shards")
    return slots


def _take_target(cluster: "Cluster", rest: list[bytes]) -> "Member":
    if len(rest) < 2 or rest.pop().upper() != b"NODE":
        raise CommandError(SYNTAX_ERROR)
    node_id = to_text(rest.pop()[:128])
    if len(node_id) != _NODE_ID_CHARS:
        raise CommandError(f"ERR Invalid node name: {node_id}")
    if node_id not in cluster.topology.members:
        raise CommandError(f"ERR Unknown node name: {node_id}")
    return cluster.topology.members[node_id]


def _take_rate(rest: list[bytes]) -> int:
    if len(rest) < 2 or rest[-1].upper() != b"RATE":
        return 0
    rest.pop()
    return integer_between(rest.pop(), 0, _MAX_RATE)


def _describe(cluster: "Cluster", move: "Move") -> Reply:
    return fields(
        {
            "name": move.name,
            "operation": "EXPORT" if move.is_export else "IMPORT",
            "slot_ranges": " ".join(f"{first}-{last}" for first, last in slot_sets.ranges(move.slots)),
            "target_node": move.target_id,
            "source_node": move.source_id,
            "create_time": move.created_ms // 1000,
            "last_update_time": move.updated_ms // 1000,
            "last_ack_time": move.heard_ms // 1000,
            "state": move.state.value,
            "message": move.message,
            "cow_size": move.copy_on_write_bytes,
            "remaining_repl_size": cluster.moves.backlog_bytes(move),
            "total_keys": move.total_keys,
            "copied_keys": move.copied_keys,
            "copied_bytes": move.copied_bytes,
        }
    )
