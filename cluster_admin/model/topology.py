"""A cluster as its members describe it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from cluster_admin.errors import AdminError
from cluster_admin.model.moves import Move
from cluster_admin.model.node_table import Entry
from cluster_admin.model.slots import ALL_SLOTS
from slotwise_kit.addresses import Address

MIN_ID_PREFIX = 4
RUNNING_MOVES = "cluster_slot_moves_running"


@dataclass(frozen=True)
class InnerAddress:
    """Where other servers reach a node. Behind published ports this is not where we reach it."""

    host: str
    ip: str
    port: int


@dataclass(frozen=True, eq=False)
class Member:
    """One node. If it did not answer, `error` says why and `entry` is what another node says of it."""

    address: Address
    entry: Entry
    inner: InnerAddress
    table: Mapping[str, Entry] = field(default_factory=dict)
    info: Mapping[str, str] = field(default_factory=dict)
    error: str | None = None
    moves: tuple[Move, ...] = ()
    """A primary's atomic moves that have not ended, if our user may list them."""

    def __str__(self) -> str:
        return str(self.address)

    @property
    def id(self) -> str:
        return self.entry.id

    @property
    def slots(self) -> frozenset[int]:
        return self.entry.slots

    @property
    def is_up(self) -> bool:
        return self.error is None

    @property
    def is_primary(self) -> bool:
        return self.entry.primary_id is None

    @property
    def is_following(self) -> bool:
        """Whether this replica has synced and receives its primary's writes."""
        return self.info.get("master_link_status") == "up"

    @property
    def moves_atomically(self) -> bool:
        """Valkey has the commands too, but another protocol between the two ends."""
        return RUNNING_MOVES in self.info

    @property
    def is_moving(self) -> bool:
        """Whether this primary is an end of an atomic move."""
        return self.is_primary and self.number(RUNNING_MOVES) > 0

    @property
    def release(self) -> str:
        if "slotwise_version" in self.info:
            return "Slotwise" if self.moves_atomically else "an older Slotwise"
        name = "Valkey" if "valkey_version" in self.info else "Redis"
        return f"{name} {self.info.get(f'{name.lower()}_version', '')}".strip()

    @property
    def divergence(self) -> str:
        """The write that this node could not apply, or "" if it has none that awaits a full sync."""
        return self.info.get("replica_diverged_reason", "")

    @property
    def is_unconfirmed(self) -> bool:
        """Whether this primary is in sync mode and refuses data commands until sentinels confirm it."""
        return self.is_primary and self.info.get("insync_state", "leading") != "leading"

    @property
    def is_excluded(self) -> bool:
        """Whether this primary has read its shard's in-sync set, and is no member."""
        return self.info.get("insync_state") == "excluded"

    @property
    def is_stuck(self) -> bool:
        """Whether this primary can neither claim nor change its in-sync set, for want of voters."""
        return self.info.get("insync_stuck") == "1"

    @property
    def durability(self) -> str:
        """The node's `replication-durability`. Redis has only the one mode."""
        return self.info.get("replication_durability", "async")

    def has_in_sync(self, replica: "Member") -> bool | None:
        """Whether this primary counts the replica in its in-sync set. None if it cannot be said."""
        if "insync_copies" not in self.info or not replica.is_up:
            return None
        return replica.info.get("insync_copy_id") in self.info["insync_copies"].split(",")

    @property
    def keys(self) -> int:
        counts = self.info.get("db0", "keys=0")
        return int(counts.partition(",")[0].removeprefix("keys="))

    @property
    def offset(self) -> int:
        return self.number("master_repl_offset" if self.is_primary else "slave_repl_offset")

    @property
    def aliases(self) -> set[Address]:
        """Every address by which an operator or a sentinel may know this node."""
        inner = self.inner
        return {
            self.address,
            self.entry.address,
            Address(inner.host, inner.port),
            Address(inner.ip, inner.port),
        }

    def number(self, info_field: str) -> int:
        return int(self.info.get(info_field, 0))


@dataclass(frozen=True)
class Shard:
    primary: Member
    replicas: tuple[Member, ...] = ()

    @property
    def members(self) -> tuple[Member, ...]:
        return (self.primary, *self.replicas)


class Topology:
    """The members, in address order. What a member says of itself overrides what others say of it."""

    def __init__(self, members: Sequence[Member]) -> None:
        self.members = sorted(members, key=lambda member: member.address)
        self.by_id = {member.id: member for member in self.members}

    @property
    def live(self) -> list[Member]:
        return [member for member in self.members if member.is_up]

    @property
    def primaries(self) -> list[Member]:
        return [member for member in self.members if member.is_primary]

    @property
    def shards(self) -> list[Shard]:
        """The shards that own slots or could be given some. A dead primary without slots is neither."""
        return [self.shard_of(primary) for primary in self.primaries if primary.is_up or primary.slots]

    @property
    def covered(self) -> frozenset[int]:
        return frozenset().union(*(primary.slots for primary in self.primaries))

    @property
    def moves(self) -> list[Move]:
        """Each atomic move once. The source's account is the fuller one."""
        reports = (move for member in self.members for move in member.moves)
        return list({move.name: move for move in sorted(reports, key=lambda move: move.is_export)}.values())

    @property
    def moving(self) -> frozenset[int]:
        return frozenset().union(*(move.slots for move in self.moves))

    @property
    def unowned(self) -> frozenset[int]:
        """A slot that moves has an owner, though we may have asked each end at the wrong moment."""
        return ALL_SLOTS - self.covered - self.moving

    def primary_of(self, member: Member) -> Member:
        return self.by_id.get(member.entry.primary_id or member.id, member)

    def shard_of(self, member: Member) -> Shard:
        primary = self.primary_of(member)
        return Shard(primary, tuple(other for other in self.members if other.entry.primary_id == primary.id))

    def owner_of(self, slot: int) -> Member | None:
        """The primary that owns the slot. Of two that claim it, the later config epoch wins, as in gossip."""
        claimants = (primary for primary in self.primaries if slot in primary.slots)
        return max(claimants, key=lambda primary: primary.entry.config_epoch, default=None)

    def search(self, name: str) -> Member | None:
        """The member that has this address, or whose ID starts with this text."""
        found = [member for member in self.members if name in map(str, member.aliases)]
        if not found and len(name) >= MIN_ID_PREFIX:
            found = [member for member in self.members if member.id.startswith(name)]
        if len(found) > 1:
            raise AdminError(f"{name} could be any of {', '.join(member.id for member in found)}")
        return found[0] if found else None

    def find(self, name: str) -> Member:
        member = self.search(name)
        if member is None:
            raise AdminError(f"{name} is not the address or ID of a node in this cluster")
        return member

    def find_primary(self, name: str) -> Member:
        member = self.find(name)
        if not member.is_primary:
            raise AdminError(f"{member} is a replica of {self.primary_of(member)}, not a primary")
        return member
