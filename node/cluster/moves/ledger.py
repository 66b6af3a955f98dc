"""What a shard has decided about its moves.

The ledger is part of the data. Its entries travel in the write stream, and its state in snapshots. So a node
that restarts or is promoted knows as much about a move as it has of the keys, and in sync mode a decision is
as safe as an acknowledged write.
"""

from enum import Enum
from typing import Final, NamedTuple

from node.cluster.protocol import slot_sets
from slotwise_kit.cluster.node_lines import parse_number, parse_slot_range

NOBODY: Final = "-"

_MAX_EPOCH: Final = 2**63


class Step(Enum):
    # At the target
    IMPORT = "import"  # The slots' keys are hidden from here on.
    COMMIT = "commit"  # They are whole and visible, and this shard is to claim the slots.
    SETTLE = "settle"  # It has claimed them.
    ABORT = "abort"  # They are leftovers.
    # At the source
    SEAL = "seal"  # The slots are not served until the target's shard has said whether it took them.
    UNSEAL = "unseal"  # It did not, and never will.
    RELEASE = "release"  # It did. Their keys are leftovers.
    # At either end
    DISCARD = "discard"  # Keys that an old file brought back are leftovers.
    CLEAR = "clear"  # The leftovers are gone.
    RESET = "reset"  # This node has left its shard.
    # In snapshots only, for a replica that a full sync takes past a SETTLE or a RELEASE
    TOOK = "took"
    GAVE = "gave"


class Entry(NamedTuple):
    """`node_id`, `shard_id` and `epoch` are those of the move's other end."""

    step: Step
    slots: int = 0
    name: str = NOBODY
    node_id: str = NOBODY
    shard_id: str = NOBODY
    epoch: int = 0

    def followed_by(self, step: Step) -> "Entry":
        return self._replace(step=step)


def format_slots(slots: int) -> str:
    return "+".join(f"{first}-{last}" for first, last in slot_sets.ranges(slots)) or NOBODY


def parse_slots(text: str) -> int:
    """Raises ValueError."""
    slots = 0
    for word in text.split("+") if text != NOBODY else ():
        slots |= slot_sets.span(*parse_slot_range(word))
    return slots


def format_entries(entries: list[Entry]) -> str:
    return ",".join(
        f"{step.value} {format_slots(slots)} {name} {node_id} {shard_id} {epoch}"
        for step, slots, name, node_id, shard_id, epoch in entries
    )


def parse_entries(text: str) -> list[Entry]:
    """Raises ValueError. Words that a later release adds to an entry are passed over."""
    entries = []
    for words in map(str.split, text.split(",") if text else ()):
        step, slots, name, node_id, shard_id, epoch = words[:6]
        entries.append(
            Entry(Step(step), parse_slots(slots), name, node_id, shard_id, parse_number(epoch, _MAX_EPOCH))
        )
    return entries


class Ledger:
    def __init__(self) -> None:
        self.imports: dict[str, Entry] = {}  # By name: the IMPORT or COMMIT of each that has not ended.
        self.seal: Entry | None = None
        self.leftovers = 0  # Slots whose keys are hidden, and yet to be removed.
        # By the source's shard. A shard has one seal at a time, so it can only ask about its last move here.
        self.last_taken: dict[str, str] = {}

    @property
    def staged(self) -> int:
        """The slots whose keys are still arriving."""
        slots = 0
        for entry in self.imports.values():
            slots |= entry.slots if entry.step is Step.IMPORT else 0
        return slots

    @property
    def hidden(self) -> int:
        return self.staged | self.leftovers

    @property
    def sealed(self) -> int:
        return self.seal.slots if self.seal else 0

    @property
    def busy(self) -> int:
        """The slots that no new import may touch."""
        slots = self.leftovers | self.sealed
        for entry in self.imports.values():
            slots |= entry.slots
        return slots

    def apply(self, entry: Entry) -> None:
        match entry.step:
            case Step.IMPORT | Step.COMMIT:
                self.imports[entry.name] = entry
            case Step.SETTLE:
                self.imports.pop(entry.name, None)
                self.last_taken[entry.shard_id] = entry.name
            case Step.ABORT:
                self.imports.pop(entry.name, None)
                self.leftovers |= entry.slots
            case Step.SEAL:
                self.seal = entry
            case Step.UNSEAL:
                self.seal = None
            case Step.RELEASE:
                self.seal = None
                self.leftovers |= entry.slots
            case Step.DISCARD:
                self.leftovers |= entry.slots
            case Step.CLEAR:
                self.leftovers &= ~entry.slots
            case Step.RESET:
                self.imports, self.seal, self.leftovers, self.last_taken = {}, None, 0, {}

    def listing(self) -> list[Entry]:
        """The entries that bring an empty ledger to this state."""
        entries = [Entry(Step.SETTLE, name=name, shard_id=shard) for shard, name in self.last_taken.items()]
        entries += self.imports.values()
        entries += [self.seal] if self.seal else []
        return entries + ([Entry(Step.DISCARD, self.leftovers)] if self.leftovers else [])
