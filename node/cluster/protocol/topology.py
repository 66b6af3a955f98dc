"""One node's view of members, roles, slots and epochs. Redis: `clusterState`, `clusterNode` in cluster.h."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Final

from node.cluster.protocol.messages import FAIL, HANDSHAKE, PFAIL, PRIMARY, REPLICA, Address, Claim

FIRST_TERM: Final = 1


class LinkState(Enum):
    DOWN = auto()
    DIALLING = auto()
    OPEN = auto()
    VERIFIED = auto()  # The node that we meant has answered on it.


@dataclass(eq=False, slots=True)
class Member:
    """A node of the cluster, as this node knows it. A time of 0 means never."""

    # Kept in nodes.conf
    id: str
    shard_id: str  # Until a primary tells us its shard's ID, its node ID stands in. Redis 7.0 never tells.
    address: Address = field(default_factory=Address)
    flags: int = PRIMARY
    primary: "Member | None" = field(default=None, repr=False)
    slots: int = field(default=0, repr=False)
    config_epoch: int = 0
    term: int = 0
    hostname: str = ""
    nodename: str = ""
    published: str = ""

    # From its latest message
    offset: int = 0
    mflags: int = 0
    named_slots: int = field(default=0, repr=False)  # Its shard's, in its own view.
    reads_details: bool = False
    heard_at_ms: int = 0

    # Our link to it
    link: LinkState = LinkState.DOWN
    link_since_ms: int = 0
    failed_dials: int = 0
    pinged_at_ms: int = 0
    unanswered_since_ms: int = 0
    pong_at_ms: int = 0

    # Failure and failover
    reports: dict[str, int] = field(default_factory=dict)  # When each primary last called it unreachable.
    failed_at_ms: int = 0
    had_replicas: bool = False

    @property
    def is_primary(self) -> bool:
        return self.flags & PRIMARY != 0

    @property
    def is_replica(self) -> bool:
        return self.flags & REPLICA != 0

    @property
    def is_failing(self) -> bool:
        return self.flags & (PFAIL | FAIL) != 0

    @property
    def is_linked(self) -> bool:
        return self.link is LinkState.VERIFIED or self.link is LinkState.OPEN

    @property
    def shard_primary(self) -> "Member":
        """The node whose slots this one serves or replicates."""
        return self.primary or self

    @property
    def label(self) -> str:
        """How logs name it."""
        return f"{self.id} ({self.nodename})"

    def claim(self) -> Claim:
        return Claim(self.id, self.config_epoch, self.slots, self.term)


class Topology:
    """Roles and slots change only through the methods here, which keep them consistent.

    `revision` grows with every change that nodes.conf or routing could show, so that what is derived from
    the topology is derived again only then. Code that sets a member's saved fields calls `touch`.
    """

    def __init__(self, myself: Member) -> None:
        self.myself = myself
        self.members: dict[str, Member] = {myself.id: myself}
        self.current_epoch = 0
        self.last_vote_epoch = 0
        self.assigned = 0
        # Slots whose recorded owner has stopped claiming them, which anyone may therefore take.
        self.disclaimed = 0
        self.migrating: dict[int, Member] = {}
        self.importing: dict[int, Member] = {}
        # By shard ID: the slots that our shard has imported from it, and still has.
        self.imported: dict[str, int] = {}
        self.unreleased: dict[str, int] = {}  # Those of them that its primary may still claim.
        self.exported = 0  # Slots that have left our shard with all their keys, and not come back since.
        self.withheld = 0  # Slots that are ours as far as we know, but that we do not claim: see `moves`.
        self.sealed_in_epoch = -1  # Under this config epoch they are still claimed, as any heir outranks it.
        self.has_seen_import = False  # An atomic one, as a replica in its present shard.
        # Whether this node, as a replica, has ever had a full copy of the shard that it is in now.
        self.holds_data = False
        # Whether it has yet to sync with the primary that it follows now, whose writes it would erase.
        self.is_stale = False
        self.revision = 0

    def touch(self) -> None:
        self.revision += 1

    # Members

    def add(self, member: Member) -> None:
        self.members[member.id] = member
        self.touch()

    def remove(self, member: Member) -> None:
        self.unassign(member.slots)
        del self.members[member.id]
        for other in self.members.values():
            other.reports.pop(member.id, None)
            if other.primary is member:
                other.primary = None
        self.redirect_open_slots(member, None)

    def peers(self) -> Iterator[Member]:
        """Every other node whose ID is known."""
        myself = self.myself
        return (each for each in self.members.values() if each is not myself and not each.flags & HANDSHAKE)

    def replicas_of(self, primary: Member) -> list[Member]:
        return [member for member in self.members.values() if member.primary is primary]

    def owners(self) -> list[Member]:
        """The primaries that have slots. They alone vote."""
        return [member for member in self.members.values() if member.slots]

    def quorum(self) -> int:
        return len(self.owners()) // 2 + 1

    def set_flag(self, member: Member, flag: int, on: bool) -> None:
        flags = member.flags | flag if on else member.flags & ~flag
        if flags != member.flags:
            member.flags = flags
            self.touch()

    # Roles

    def make_primary(self, member: Member) -> None:
        if member.is_replica:
            member.had_replicas = True
        self.is_stale &= member is not self.myself
        member.flags = member.flags & ~REPLICA | PRIMARY
        member.primary = None
        self.touch()

    def make_replica(self, member: Member, primary: Member | None) -> None:
        """`primary` is None while we have not heard of the node that it follows."""
        self.is_stale |= member is self.myself and member.primary is not primary
        self.unassign(member.slots)
        member.flags = member.flags & ~PRIMARY | REPLICA
        member.primary = primary
        member.had_replicas = False
        if primary is not None:
            primary.had_replicas = True
            if primary.shard_id == member.shard_id:
                self.redirect_open_slots(member, primary)
            member.shard_id = primary.shard_id

    def set_shard(self, members: Iterable[Member], shard_id: str) -> None:
        for member in members:
            member.shard_id = shard_id
        for partner in {*self.migrating.values(), *self.importing.values()}:
            if partner.shard_id == shard_id and (successor := self.successor_of(partner)):
                self.redirect_open_slots(partner, successor)
        self.touch()

    def shard_of(self, member: Member) -> list[Member]:
        return [each for each in self.members.values() if each.shard_id == member.shard_id]

    def successor_of(self, member: Member) -> Member | None:
        """The node that has its shard's slots, if that is another."""
        return None if member.slots else next((each for each in self.shard_of(member) if each.slots), None)

    def later_primary(self, member: Member, term: int) -> Member | None:
        """The last of its shard to be promoted, if that was after the term. It need not have slots."""
        mates = [each for each in self.shard_of(member) if each.is_primary and 0 < term < each.term]
        return max(mates, key=lambda each: each.term, default=None)

    def has_replaced_primary(self) -> bool:
        """Whether our shard has a former primary that has yet to step down.

        Then it must not dissolve: only a successor shows that one, and the rest, that its claims are void.
        """
        return sum(member.is_primary for member in self.shard_of(self.myself)) > 1

    # Slots

    def claimed_by(self, owner: Member) -> int:
        withholds = owner is self.myself and owner.config_epoch != self.sealed_in_epoch
        return owner.slots & ~self.withheld if withholds else owner.slots

    def owner_of(self, slot: int) -> Member | None:
        bit = 1 << slot
        return next((member for member in self.members.values() if member.slots & bit), None)

    def assign(self, slots: int, owner: Member) -> None:
        self.unassign(slots)
        owner.slots |= slots
        self.assigned |= slots
        if owner is self.myself.shard_primary:
            self.exported &= ~slots

    def unassign(self, slots: int) -> None:
        if slots & self.assigned:
            kept = ~slots
            for member in self.owners():
                member.slots &= kept
            self.assigned &= kept
            self.disclaimed &= kept
        self.touch()

    def redirect_open_slots(self, old: Member, new: Member | None) -> None:
        """Make migrations to or from `old` go on with `new`, or end them."""
        for partners in (self.migrating, self.importing):
            for slot in [slot for slot, partner in partners.items() if partner is old]:
                if new is None or new is self.myself:
                    del partners[slot]
                else:
                    partners[slot] = new
        self.touch()

    def close_slots(self) -> None:
        self.migrating.clear()
        self.importing.clear()
        self.touch()

    # Epochs

    def observe_epoch(self, epoch: int) -> None:
        if epoch > self.current_epoch:
            self.current_epoch = epoch
            self.touch()

    def next_epoch(self) -> int:
        self.observe_epoch(self.current_epoch + 1)
        return self.current_epoch

    def bump_config_epoch(self) -> None:
        """Outrank every claim that we know of, without asking anyone."""
        self.myself.config_epoch = self.next_epoch()
