"""The CLUSTER subcommands that assign slots, open and close their migration, and look inside them."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Final

from node.cluster.migration.incoming import IncomingTransfers
from node.cluster.protocol import slot_sets
from node.commands.cluster.common import CHANGES, DESCRIBES, in_cluster, slot_number
from node.core.call import Call
from node.dispatch.table import command
from slotwise_kit.cluster.slots import SLOT_COUNT, key_slot
from slotwise_kit.resp.replies import OK, CommandError, Reply
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.arguments import either, integer, subcommand_syntax_error, wrong_arity
from slotwise_kit.server.command import (
    ADMIN,
    NAMES_SLOT,
    NO_ASYNC_LOADING,
    REVEALS_DATA,
    STALE,
    WAITS_FOR_MIGRATE,
    WRITE,
)
from slotwise_kit.server.declarations import VARIES
from slotwise_kit.server.given import given

if TYPE_CHECKING:
    from node.cluster.service import Cluster

_SLOT_LIST: Final = "<slot> [<slot> ...]"
_RANGE_LIST: Final = "<first> <last> [<first> <last> ...]"
_SETSLOT_WORDS: Final = {b"MIGRATING": 5, b"IMPORTING": 5, b"NODE": 5, b"STABLE": 4}


@command("CLUSTER ADDSLOTS", arity=-3, flags=CHANGES, group="cluster", usage=_SLOT_LIST)
@in_cluster
def addslots(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """Assign unowned slots to this node."""
    return _reassign(cluster, map(slot_number, args[2:]), adding=True)


@command("CLUSTER DELSLOTS", arity=-3, flags=CHANGES, group="cluster", usage=_SLOT_LIST)
@in_cluster
def delslots(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """Make this node forget who owns some slots."""
    return _reassign(cluster, map(slot_number, args[2:]), adding=False)


@command("CLUSTER ADDSLOTSRANGE", arity=-4, flags=CHANGES, group="cluster", usage=_RANGE_LIST)
@in_cluster
def addslotsrange(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """Assign ranges of unowned slots to this node."""
    return _reassign(cluster, _slots_in_ranges(call, args), adding=True)


@command("CLUSTER DELSLOTSRANGE", arity=-4, flags=CHANGES, group="cluster", usage=_RANGE_LIST)
@in_cluster
def delslotsrange(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """Make this node forget who owns ranges of slots."""
    return _reassign(cluster, _slots_in_ranges(call, args), adding=False)


@command("CLUSTER FLUSHSLOTS", arity=2, flags=CHANGES, group="cluster")
@in_cluster
def flushslots(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """Give up all of this node's slots. It must hold no keys."""
    if call.db.key_count():
        raise CommandError("ERR DB must be empty to perform CLUSTER FLUSHSLOTS.")
    with cluster.operating() as operations:
        operations.delete_slots(cluster.topology.myself.slots)
    return OK


@command(
    "CLUSTER FLUSHSLOT",
    arity=-3,
    flags=WRITE | ADMIN | NO_ASYNC_LOADING | NAMES_SLOT,
    group="cluster",
    categories="keyspace",
    usage="<slot> [SYNC|ASYNC]",
)
@in_cluster
def flushslot(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """Delete the keys that this node holds in a slot."""
    if len(args) > 4:
        raise subcommand_syntax_error(args)
    slot = slot_number(args[2])
    if len(args) == 4:
        either(args[3], b"sync", b"async")  # Large values are freed in steps either way.
    return cluster.flusher.flush(call, slot)


@command(
    "CLUSTER SETSLOT",
    arity=-4,
    flags=CHANGES | WAITS_FOR_MIGRATE,
    group="cluster",
    usage="<slot> (IMPORTING <node-id>|MIGRATING <node-id>|STABLE|NODE <node-id>)",
)
@given(IncomingTransfers)
@in_cluster
def setslot(cluster: "Cluster", incoming: IncomingTransfers, call: Call, args: list[bytes]) -> Reply:
    """Open, cancel or finish the migration of a slot."""
    action, node_id = args[3].upper(), to_text(args[-1])
    if call.client.is_primary:
        cluster.mirror.hear(b" ".join([args[2], action, *args[4:]]))  # As release 0.1.0 says it.
        return OK
    if cluster.topology.myself.is_replica:
        raise CommandError("ERR Please use SETSLOT only with masters.")
    slot = slot_number(args[2])
    if _SETSLOT_WORDS.get(action) != len(args):
        raise CommandError("ERR Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP")
    if call.node.state.unconfirmed and action == b"NODE":
        raise CommandError(call.node.state.unconfirmed)  # Keys that we lack may be on the true primary.
    with cluster.operating() as operations:
        cluster.moves.mover.check_may_set_slot()
        if action == b"MIGRATING":
            is_new = slot not in cluster.topology.migrating
            operations.start_migrating(slot, node_id)
            if is_new:
                cluster.redirects.stale_copies.clean_moves.add(slot)
        elif action == b"IMPORTING":
            operations.start_importing(slot, node_id)
        elif action == b"STABLE":
            operations.close_slot(slot)
        else:
            operations.give_slot(slot, node_id, holds_keys=call.db.count_in_slot(slot) > 0)
            cluster.mirror.note_new_owner(slot)
    if action in (b"STABLE", b"NODE"):
        incoming.fence(slot)
    call.client.connection.reveals_data = True  # In sync mode, the reply waits until the replicas know.
    return OK


@command("CLUSTER KEYSLOT", arity=3, flags=DESCRIBES, group="cluster", usage="<key>")
@in_cluster
def keyslot(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """Return the slot that a key belongs to."""
    return key_slot(args[2])


@command("CLUSTER COUNTKEYSINSLOT", arity=3, flags=STALE | REVEALS_DATA, group="cluster", usage="<slot>")
@in_cluster
def countkeysinslot(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """Count the keys that this node holds in a slot, those that an atomic move is bringing too."""
    slot = integer(args[2])
    if not 0 <= slot < SLOT_COUNT:
        raise CommandError("ERR Invalid slot")
    return 0 if cluster.moves.ledger.leftovers >> slot & 1 else call.db.stored_in_slot(slot)


@command(
    "CLUSTER GETKEYSINSLOT",
    arity=4,
    flags=STALE | REVEALS_DATA,
    group="cluster",
    usage="<slot> <count>",
    tips=VARIES,
)
@in_cluster
def getkeysinslot(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """List some of the keys that this node holds in a slot."""
    slot, count = integer(args[2]), integer(args[3])
    if not 0 <= slot < SLOT_COUNT or count < 0:
        raise CommandError("ERR Invalid slot or number of keys")
    return call.db.keys_in_slot(slot, count)


def _slots_in_ranges(call: Call, args: list[bytes]) -> Iterable[int]:
    if len(args) % 2:
        raise wrong_arity(call.command)
    for first, last in zip(map(slot_number, args[2::2]), map(slot_number, args[3::2]), strict=True):
        if first > last:
            raise CommandError(f"ERR start slot number {first} is greater than end slot number {last}")
        yield from range(first, last + 1)


def _reassign(cluster: "Cluster", slots: Iterable[int], adding: bool) -> Reply:
    assigned = slot_sets.lookup_table(cluster.topology.assigned)
    chosen: set[int] = set()
    for slot in slots:
        if assigned[slot] == adding:
            raise CommandError(f"ERR Slot {slot} is already {'busy' if adding else 'unassigned'}")
        if slot in chosen:
            raise CommandError(f"ERR Slot {slot} specified multiple times")
        chosen.add(slot)
    with cluster.operating() as operations:
        (operations.add_slots if adding else operations.delete_slots)(slot_sets.from_slots(chosen))
    return OK
