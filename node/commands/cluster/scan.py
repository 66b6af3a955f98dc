"""CLUSTERSCAN: one cursor for the keys of the whole cluster, slot by slot. Its syntax is Valkey 9.1's."""

from typing import TYPE_CHECKING, Final

from node.cluster.protocol import slot_sets
from node.cluster.scan_cursors import AT_TARGET, START_OR_END, Cursor, parse_cursor, slot_of_pattern
from node.commands.arguments import ScanOptions
from node.commands.cluster.common import in_cluster, slot_number
from node.commands.databases import SCAN_TIPS, chosen_keys
from node.core.call import Call
from node.dispatch.table import command
from node.persistence.value_types.registry import type_names
from slotwise_kit.cluster.slots import SLOT_COUNT
from slotwise_kit.resp.replies import CommandError, Reply
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.command import READ_ONLY, WALKS_SLOTS
from slotwise_kit.server.key_specs import NOT_KEY, key_at

if TYPE_CHECKING:
    from node.cluster.service import Cluster

_WALKER_CHARACTERS: Final = 10


@command(
    "CLUSTERSCAN",
    arity=-2,
    keys=key_at(1, NOT_KEY),
    flags=READ_ONLY | WALKS_SLOTS,
    group="cluster",
    categories="keyspace",
    tips=SCAN_TIPS,
)
@in_cluster
def clusterscan(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """List some of the cluster's keys, and give the cursor to go on from."""
    options, only_slot = _options(args)
    cursor = None if args[1] == START_OR_END else parse_cursor(args[1])
    if cursor is not None and only_slot not in (None, cursor.slot):
        raise CommandError("ERR Cursor slot mismatch with SLOT argument")
    first, end = 0, SLOT_COUNT
    for slot in (only_slot, slot_of_pattern(options.pattern)):
        if slot is not None:
            first, end = max(first, slot), min(end, slot + 1)
    keys: list[bytes] = []
    if cursor is None or cursor.slot < first:
        cursor = Cursor(first)
    elif cursor.slot < end:
        cursor, keys = _step(cluster, call, cursor, end, options.count)
    return [bytes(cursor) if cursor.slot < end else START_OR_END, chosen_keys(call.db, keys, options)]


def _step(cluster: "Cluster", call: Call, cursor: Cursor, end: int, count: int) -> tuple[Cursor, list[bytes]]:
    """Routing has admitted the cursor's slot. The walk goes on only through slots that are wholly here."""
    topology, ledger, slot = cluster.topology, cluster.moves.ledger, cursor.slot
    if ledger.hidden >> slot & 1:  # A replica can hear of the move's end on the bus first.
        raise CommandError("TRYAGAIN The slot is moving, and this node has yet to show its keys")
    served = topology.myself.shard_primary.slots
    whole = served & ~(ledger.hidden | ledger.sealed | slot_sets.from_slots(topology.migrating))
    end = min(end, max(slot + 1, slot_sets.first_missing(whole, slot)))
    walker = (b"" if served >> slot & 1 else AT_TARGET) + call.node.run_id[:_WALKER_CHARACTERS].encode()
    position = cursor.position if cursor.walker == walker else 0
    reached, position, keys = call.db.scan_slots(slot, position, end, count)
    if reached < end:
        return Cursor(reached, walker, position), keys
    # Keys go only from source to target, so looking in that order misses none.
    return Cursor(slot, AT_TARGET) if slot in topology.migrating else Cursor(end), keys


def _options(args: list[bytes]) -> tuple[ScanOptions, int | None]:
    """SCAN's options, and the number after SLOT."""
    slot, others = None, []
    for position in range(2, len(args), 2):
        pair = args[position : position + 2]
        if pair[0].upper() != b"SLOT" or len(pair) < 2:
            others += pair
        elif slot is None:
            slot = slot_number(pair[1])
        else:
            raise CommandError("ERR SLOT option can only be specified once")
    options = ScanOptions(others, 0, allows_type=True)
    if options.type_name is not None and (name := to_text(options.type_name)) not in type_names():
        raise CommandError(f"ERR unknown type name '{name[:128]}'")
    return options, slot
