"""What goes into the state machines besides messages, and what comes out. Redis has no counterpart."""

import logging
import random
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Protocol

from node.cluster.protocol.messages import (
    FROM_SLOTWISE,
    HOLDS_DATA,
    LOADING,
    READS_EXTENSIONS,
    Address,
    Kind,
    Message,
)
from node.cluster.protocol.topology import Member, Topology


@dataclass(frozen=True)
class Settings:
    """The directives that the protocol obeys."""

    address: Address  # The IP is empty unless one is announced.
    hostname: str = ""
    nodename: str = ""
    published: str = ""
    node_timeout_ms: int = 15000
    ping_interval_ms: int = 0  # 0 means half the node timeout.
    replication_ping_ms: int = 10000
    manual_failover_timeout_ms: int = 5000
    validity_factor: int = 10
    migration_barrier: int = 1
    allow_replica_migration: bool = True
    require_full_coverage: bool = True
    no_failover: bool = False
    allow_stale_promotion: bool = False
    sync_durability: bool = False  # Only sentinels promote, and replicas know of open slots.


class DataSet(Protocol):
    """What the protocol needs to know about this node's keys and its replication."""

    def offset(self) -> int:
        """How much of the shard's write stream this node has applied."""

    def is_loading(self) -> bool: ...

    def is_in_sync(self) -> bool:
        """Whether the link to the primary that the topology names is up, and the first copy done."""

    def has_diverged(self) -> bool:
        """Whether this replica failed to apply a write, and has had no full sync since."""

    def is_empty(self) -> bool: ...

    def came_from_log(self) -> bool:
        """Whether start-up restored the keys from an append-only file, which records no offset."""


@dataclass(frozen=True, slots=True)
class Origin:
    """The link on which a message came. `dialled` is whom we meant to reach, if we opened the link."""

    peer_ip: str
    local_ip: str
    dialled: Member | None = None


@dataclass(slots=True)
class Effects:
    """The outcome of one step, to be carried out in the order of the fields."""

    must_save: bool = False
    hang_ups: list[Member] = field(default_factory=list)
    dials: list[tuple[Member, str]] = field(default_factory=list)  # With the IP or name to connect to.
    # Votes and requests for them. They are dropped if the save fails.
    sends_once_saved: list[tuple[Member, Message]] = field(default_factory=list)
    replies: list[Message] = field(default_factory=list)  # For the link on which the message came.
    sends: list[tuple[Member, Message]] = field(default_factory=list)
    lost_slots: int = 0  # Slots taken from this primary, whose keys must go.
    logs: list[tuple[int, str]] = field(default_factory=list)


class Context:
    """The state that the parts of one machine share, and the methods by which they send and log."""

    def __init__(
        self, topology: Topology, settings: Settings, data: DataSet, rng: random.Random, now_ms: int
    ) -> None:
        self.topology = topology
        self.myself = topology.myself
        self.settings = settings
        self.data = data
        self.rng = rng
        self.now_ms = now_ms
        self.effects = Effects()
        self.cluster_ok = False
        self.mflags = FROM_SLOTWISE | READS_EXTENSIONS

    def set_mflag(self, flag: int, on: bool) -> None:
        """Set or clear a flag on every message from now on."""
        self.mflags = self.mflags | flag if on else self.mflags & ~flag

    def has_shard_data(self) -> bool:
        if self.data.is_loading():
            return False
        return self.myself.is_primary or (self.topology.holds_data and not self.data.has_diverged())

    def is_held_back(self) -> bool:
        return self.topology.is_stale and not self.settings.allow_stale_promotion

    def shard_offset(self) -> int:
        """Our offset, or 0 while it counts the writes of some other shard, or of an earlier primary."""
        return self.data.offset() if self.has_shard_data() and not self.is_held_back() else 0

    def message(self, kind: Kind) -> Message:
        myself, shard_primary = self.myself, self.myself.shard_primary
        return Message(
            kind,
            myself.id,
            self.settings.address,
            myself.flags,
            myself.primary.id if myself.primary else "",
            self.topology.current_epoch,
            shard_primary.config_epoch,
            shard_primary.term,
            self.topology.claimed_by(shard_primary),
            self.shard_offset(),
            self.mflags | self._data_mflags(),
            self.cluster_ok,
        )

    def send(self, members: Iterable[Member], message: Message) -> None:
        self.effects.sends += [(member, message) for member in members if member.is_linked]

    def send_once_saved(self, members: Iterable[Member], message: Message) -> None:
        self.effects.must_save = True
        self.effects.sends_once_saved += [(member, message) for member in members if member.is_linked]

    def notice(self, text: str) -> None:
        self.effects.logs.append((logging.INFO, text))

    def warn(self, text: str) -> None:
        self.effects.logs.append((logging.WARNING, text))

    def _data_mflags(self) -> int:
        if self.data.is_loading():
            return LOADING
        return HOLDS_DATA if self.has_shard_data() else 0
