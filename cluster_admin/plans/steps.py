"""The steps that plans are made of. Each describes itself; `execute` gives it its effect."""

from dataclasses import dataclass, field
from typing import ClassVar

from cluster_admin.model.slots import name_slots
from cluster_admin.model.topology import Member
from slotwise_kit.addresses import Address


class Step:
    touches_data: ClassVar[bool] = False
    """Whether the step moves or removes keys, so that an operator is asked first."""


@dataclass
class Plan:
    steps: list[Step] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __add__(self, other: "Plan") -> "Plan":
        return Plan(self.steps + other.steps, list(dict.fromkeys(self.warnings + other.warnings)))

    @property
    def touches_data(self) -> bool:
        return any(step.touches_data for step in self.steps)


@dataclass(frozen=True)
class SetEpoch(Step):
    node: Member
    epoch: int

    def __str__(self) -> str:
        return f"Give {self.node} config epoch {self.epoch}"


@dataclass(frozen=True)
class AssignSlots(Step):
    node: Member
    slots: frozenset[int]

    def __str__(self) -> str:
        return f"Give {name_slots(self.slots)} to {self.node}"


@dataclass(frozen=True)
class Join(Step):
    nodes: tuple[Member, ...]

    def __str__(self) -> str:
        return f"Connect all {len(self.nodes)} nodes to each other"


@dataclass(frozen=True)
class Replicate(Step):
    node: Member
    primary: Member

    def __str__(self) -> str:
        return f"Make {self.node} a replica of {self.primary}"


@dataclass(frozen=True)
class AwaitSync(Step):
    replicas: tuple[Member, ...]

    def __str__(self) -> str:
        return f"Wait for {', '.join(map(str, self.replicas))} to sync"


@dataclass(frozen=True)
class Settle(Step):
    serving: bool = False
    """Whether every node must also say that the cluster is up."""

    def __str__(self) -> str:
        return "Wait until all nodes agree"


@dataclass(frozen=True)
class MoveSlots(Step):
    """Move slots with their keys. Where both nodes have a key, the source's copy is the one in use."""

    touches_data = True
    source: Member
    target: Member
    slots: frozenset[int]
    is_half_done: bool = False
    """Whether the slots are open, from a MIGRATE that was cut short."""
    key_by_key: bool = False

    def __str__(self) -> str:
        return f"Move {name_slots(self.slots)} ({len(self.slots)}) from {self.source} to {self.target}"

    def why_key_by_key(self, reason: str) -> str:
        return f"keys go from {self.source} to {self.target} one by one, with MIGRATE: {reason}"


@dataclass(frozen=True)
class ReturnKeys(Step):
    """Move stray keys to their slots' owner. Where both nodes have a key, the owner's is the one in use."""

    touches_data = True
    holder: Member
    owner: Member
    slots: frozenset[int]

    def __str__(self) -> str:
        return f"Move the keys of {name_slots(self.slots)} from {self.holder} to their owner {self.owner}"


@dataclass(frozen=True)
class CloseSlots(Step):
    node: Member
    slots: frozenset[int]

    def __str__(self) -> str:
        return f"Mark {name_slots(self.slots)} as stable on {self.node}"


@dataclass(frozen=True)
class Detach(Step):
    """Make a node forget the cluster. A replica drops its copy of the data."""

    touches_data = True
    node: Member
    linger_s: float = 0
    """For how long it must first have redirected no client."""

    def __str__(self) -> str:
        return f"Empty {self.node} and make it forget the cluster"


@dataclass(frozen=True)
class Forget(Step):
    touches_data = True
    node: Member

    def __str__(self) -> str:
        return f"Make every other node forget {self.node}"


@dataclass(frozen=True)
class RenewId(Step):
    """Nodes blacklist a forgotten ID for a minute. With a new one, the node can be added again at once."""

    node: Member

    def __str__(self) -> str:
        return f"Give {self.node} a new ID"


@dataclass(frozen=True)
class Promote(Step):
    node: Member
    mode: str | None = None

    def __str__(self) -> str:
        return f"Promote {self.node}" + (f" ({self.mode})" if self.mode else ", once it has every write")


@dataclass(frozen=True)
class AwaitServing(Step):
    """In sync mode, a new primary serves only once the sentinels have confirmed it."""

    node: Member

    def __str__(self) -> str:
        return f"Wait until {self.node} serves its slots"


@dataclass(frozen=True)
class AwaitMembership(Step):
    node: Member

    def __str__(self) -> str:
        return f"Wait until {self.node} is in the in-sync set"


@dataclass(frozen=True)
class SetDurability(Step):
    nodes: tuple[Member, ...]
    mode: str

    def __str__(self) -> str:
        return f"Put {', '.join(map(str, self.nodes))} in {self.mode} mode, and save that"


@dataclass(frozen=True)
class AwaitDurability(Step):
    mode: str
    sentinels: tuple[Address, ...]

    def __str__(self) -> str:
        return f"Wait until every shard is ready in {self.mode} mode"


@dataclass(frozen=True)
class AcceptLoss(Step):
    touches_data = True
    sentinel: Address
    name: str
    survivor: Member

    def __str__(self) -> str:
        return f"Have {self.name} go on with the data of {self.survivor}"


@dataclass(frozen=True)
class StartWatching(Step):
    sentinels: tuple[Address, ...]
    name: str
    primary: Member
    quorum: int
    down_after_ms: int

    def __str__(self) -> str:
        return f"Have {_count_sentinels(self.sentinels)} watch {self.primary} as {self.name}"


@dataclass(frozen=True)
class StopWatching(Step):
    sentinels: tuple[Address, ...]
    name: str

    def __str__(self) -> str:
        return f"Have {_count_sentinels(self.sentinels)} stop watching {self.name}"


@dataclass(frozen=True)
class AwaitSentinels(Step):
    """Sentinels cannot fail a shard over before they have found its replicas and each other."""

    sentinels: tuple[Address, ...]

    def __str__(self) -> str:
        return "Wait until the sentinels know the replicas and each other"


def _count_sentinels(sentinels: tuple[Address, ...]) -> str:
    return f"sentinel {sentinels[0]}" if len(sentinels) == 1 else f"{len(sentinels)} sentinels"
