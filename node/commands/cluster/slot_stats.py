"""CLUSTER SLOT-STATS, with Valkey 9.1's syntax and replies, and Redis 8's `memory-bytes`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Final, TypeAlias

from node.cluster.protocol import slot_sets
from node.commands.cluster.common import DESCRIBES, in_cluster, slot_number, slot_span
from node.commands.options import read_options
from node.core.call import Call
from node.dispatch.table import command
from slotwise_kit.cluster.slots import SLOT_COUNT
from slotwise_kit.resp.replies import CommandError, Reply, ReplyBuffer, Shaped, encode
from slotwise_kit.server.arguments import integer_between, subcommand_syntax_error

if TYPE_CHECKING:
    from node.cluster.service import Cluster

Measure: TypeAlias = Callable[[int], int]

_BAD_LIMIT: Final = f"ERR Limit has to lie in between 1 and {SLOT_COUNT} (maximum number of slots)."


@command(
    "CLUSTER SLOT-STATS",
    arity=-4,
    flags=DESCRIBES,
    group="cluster",
    usage="(SLOTSRANGE <first> <last>|ORDERBY <metric> [LIMIT <count>] [ASC|DESC])",
    tips="nondeterministic_output request_policy:all_shards",
)
@in_cluster
def slot_stats(cluster: "Cluster", call: Call, args: list[bytes]) -> Reply:
    """Give the keys, memory and load of each of this shard's slots."""
    measures, served = _measures(cluster, call), cluster.topology.myself.shard_primary.slots
    if args[2].upper() == b"SLOTSRANGE" and len(args) == 5:
        slots = list(slot_sets.each(served & slot_span(slot_number(args[3]), slot_number(args[4]))))
    elif args[2].upper() == b"ORDERBY":
        measure = measures.get(args[3].lower())
        if measure is None:
            raise CommandError("ERR Unrecognized sort metric for ORDERBY.")
        limit, descends = _order(args[4:])
        slots = sorted(slot_sets.each(served), key=measure, reverse=descends)[:limit]
    else:
        raise subcommand_syntax_error(args)
    return _Rows(slots, measures)


class _Rows(Shaped):
    """Written from a template, since a map for each of 16,384 slots would stall the node."""

    def __init__(self, slots: list[int], measures: dict[bytes, Measure]) -> None:
        self._names = list(measures)
        self._columns = [slots, *(list(map(measure, slots)) for measure in measures.values())]

    def write(self, out: ReplyBuffer) -> None:
        count = len(self._names)
        header = b"%%%%%d\r\n" % count if out.resp3 else b"*%d\r\n" % (2 * count)
        template = b"*2\r\n:%d\r\n" + header + b"".join(encode(name) + b":%d\r\n" for name in self._names)
        out.add_header(b"*", len(self._columns[0]))
        out.add_encoded(b"".join(map(template.__mod__, zip(*self._columns, strict=True))))


def _measures(cluster: "Cluster", call: Call) -> dict[bytes, Measure]:
    db, meter = call.db, cluster.meter
    measures: dict[bytes, Measure] = {
        b"key-count": db.count_in_slot,
        b"memory-bytes": lambda slot: db.memory_in_slot(slot) if db.count_in_slot(slot) else 0,
    }
    if call.node.config.cluster_slot_stats_enabled:
        measures[b"cpu-usec"] = meter.cpu_us.__getitem__
        measures[b"network-bytes-in"] = meter.bytes_in.__getitem__
        measures[b"network-bytes-out"] = meter.bytes_out.__getitem__
    return measures


def _order(words: list[bytes]) -> tuple[int, bool]:
    limits: list[int] = []
    directions: list[bytes] = []
    for option, values in read_options(words, {b"LIMIT": 1, b"ASC": 0, b"DESC": 0}):
        if option == b"LIMIT":
            limits.append(integer_between(values[0], 1, SLOT_COUNT, _BAD_LIMIT))
        else:
            directions.append(option)
        if len(limits) > 1 or len(directions) > 1:
            raise CommandError("ERR Multiple filters of the same type are disallowed.")
    return limits[0] if limits else SLOT_COUNT, directions != [b"ASC"]
