"""One node's opinion of the cluster: the text of CLUSTER NODES, parsed."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache

from slotwise_kit.addresses import Address
from slotwise_kit.cluster.node_lines import NodeLine, parse_node_lines

_UNTRUSTED_FLAGS = frozenset({"handshake", "noaddr", "fail?", "fail"})


@dataclass(frozen=True)
class Entry:
    """One line. Only a node's own line has `migrating` and `importing`: slot to the other node's ID."""

    id: str
    address: Address
    bus_port: int = 0
    hostname: str = ""
    flags: frozenset[str] = frozenset()
    primary_id: str | None = None
    has_answered: bool = True
    config_epoch: int = 0
    slots: frozenset[int] = frozenset()
    migrating: Mapping[int, str] = field(default_factory=dict)
    importing: Mapping[int, str] = field(default_factory=dict)

    @property
    def is_linked(self) -> bool:
        """Whether the table's owner has heard from this node over the bus, and trusts it."""
        return "myself" in self.flags or (self.has_answered and not self.flags & _UNTRUSTED_FLAGS)


def parse_node_table(text: str) -> dict[str, Entry]:
    return {line.id: _entry(line) for line in parse_node_lines(text) if "handshake" not in line.flags}


def own_entry(table: Mapping[str, Entry]) -> Entry:
    return next(entry for entry in table.values() if "myself" in entry.flags)


def _entry(line: NodeLine) -> Entry:
    return Entry(
        id=line.id,
        address=Address(line.host.strip("[]"), line.port),
        bus_port=line.bus_port,
        hostname=line.hostname,
        flags=frozenset(line.flags),
        primary_id=line.primary_id,
        has_answered=line.has_answered,
        config_epoch=line.config_epoch,
        slots=_slots_in(line.slot_ranges),
        migrating=line.migrating,
        importing=line.importing,
    )


@lru_cache(maxsize=1024)  # Every node's table repeats the same ranges, so a survey shares one set for each.
def _slots_in(ranges: tuple[tuple[int, int], ...]) -> frozenset[int]:
    return frozenset().union(*(range(first, last + 1) for first, last in ranges))
