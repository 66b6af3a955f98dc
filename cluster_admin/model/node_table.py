"""One node's opinion of the cluster: the text of CLUSTER NODES, parsed."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache

from cluster_admin.model.address import Address, split_address
from cluster_admin.model.slots import parse_slots

# Every node's table repeats the same ranges, so a survey shares one set for each.
_shared_slots = lru_cache(maxsize=1024)(parse_slots)
_DOUBTS = frozenset({"handshake", "noaddr", "fail?", "fail"})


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
        return "myself" in self.flags or (self.has_answered and not self.flags & _DOUBTS)


def parse_node_table(text: str) -> dict[str, Entry]:
    entries = (_parse_line(line) for line in text.splitlines() if line)
    return {entry.id: entry for entry in entries if "handshake" not in entry.flags}


def own_entry(table: Mapping[str, Entry]) -> Entry:
    return next(entry for entry in table.values() if "myself" in entry.flags)


def _parse_line(line: str) -> Entry:
    node_id, endpoint, flags, primary_id, _, pong_ms, epoch, _, *slots = line.split()
    ports, _, extras = endpoint.partition(",")
    address, _, bus_port = ports.partition("@")
    return Entry(
        id=node_id,
        address=split_address(address),
        bus_port=int(bus_port),
        hostname=extras.partition(",")[0],
        flags=frozenset(flags.split(",")),
        primary_id=None if primary_id == "-" else primary_id,
        has_answered=pong_ms != "0",
        config_epoch=int(epoch),
        slots=_shared_slots(" ".join(word for word in slots if not word.startswith("["))),
        migrating=_marks(slots, "->-"),
        importing=_marks(slots, "-<-"),
    )


def _marks(words: list[str], arrow: str) -> dict[int, str]:
    pairs = (word.strip("[]").split(arrow) for word in words if arrow in word)
    return {int(slot): node_id for slot, node_id in pairs}
