"""A simulated node's keys and log.

The slots are in six blocks. Each block has one key, a list of the numbers of the writes made to it. So a lost
write leaves a gap, and an old copy that is mixed with a new one shows as a repeat.
"""

from dataclasses import dataclass
from enum import Enum, auto

from node.cluster.moves.ledger import Entry, Step
from node.cluster.protocol import slot_sets

BLOCKS = (*(1 << slot for slot in range(5)), slot_sets.ALL_SLOTS & ~slot_sets.span(0, 4))


def blocks_in(slots):
    return [block for block, its_slots in enumerate(BLOCKS) if slots & its_slots]


def slots_of(blocks):
    return sum(BLOCKS[block] for block in blocks)


class Kind(Enum):
    WRITE = auto()  # A client's, made here or passed on by a source.
    COPY = auto()  # A piece of a snapshot.
    DELETE = auto()
    LEDGER = auto()
    ROUND = auto()  # What a barrier asks the replicas to acknowledge.


@dataclass(eq=False, slots=True)
class Record:
    """One item of the write stream. Logs agree up to a place if they have the same object there."""

    kind: Kind
    block: int = -1
    numbers: tuple[int, ...] = ()
    entry: Entry | None = None
    index: int = -1

    def is_in(self, log):
        return self.index < len(log) and log[self.index] is self

    def change(self, keys):
        if self.numbers:
            keys[self.block] = keys.get(self.block, ()) + self.numbers
        elif self.kind is Kind.DELETE:
            keys.pop(self.block, None)
        elif self.entry is not None and self.entry.step is Step.CLEAR:
            for block in blocks_in(self.entry.slots):
                keys.pop(block, None)


class Log:
    """The append-only file. A crash keeps all of it, and a loss of power what was synced."""

    def __init__(self):
        self.records = []
        self.synced = 0

    def append(self, record):
        record.index = len(self.records)
        self.records.append(record)
        return record

    def sync(self):
        self.synced = len(self.records)

    def cut(self, length):
        """Returns what is lost."""
        lost, self.records = self.records[length:], self.records[:length]
        self.synced = min(self.synced, length)
        return lost
