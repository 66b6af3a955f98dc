"""What a primary tells its replicas of its slot moves, so that whichever is promoted goes on with them.

A notice is the words of a CLUSTER SETSLOT. The slot `*` closes every slot, before the open ones are listed.
"""

from typing import Final, NamedTuple

from node.cluster.protocol.operations import Operations
from node.cluster.protocol.topology import Topology
from node.wire.slots import SLOT_COUNT

_NO_NODE: Final = "-"


class Notice(NamedTuple):
    slot: str
    action: str
    node_id: str = _NO_NODE

    @property
    def words(self) -> list[str]:
        return [word for word in self if word != _NO_NODE]


CLOSE_ALL: Final = Notice("*", "STABLE")


def format_notices(notices: list[Notice]) -> str:
    return ",".join(" ".join(notice.words) for notice in notices)


def parse_notices(text: str) -> list[Notice]:
    """What a later release may add is passed over."""
    entries = (entry.split() for entry in text.split(","))
    return [Notice(*words) for words in entries if 2 <= len(words) <= 3]


def listing(topology: Topology) -> list[Notice]:
    """All that a replica must know, whatever it knew before."""
    return [CLOSE_ALL, *_marks(topology)]


def apply_notice(operations: Operations, notice: Notice) -> None:
    if notice == CLOSE_ALL:
        operations.close_all_slots()
    if not (notice.slot.isascii() and notice.slot.isdigit() and (slot := int(notice.slot)) < SLOT_COUNT):
        return
    if notice.action == "STABLE":
        operations.close_slot(slot)
    elif notice.action == "NODE":
        operations.mirror_new_owner(slot, notice.node_id)
    elif notice.action in ("MIGRATING", "IMPORTING"):
        operations.mirror_open_slot(slot, notice.node_id, migrating=notice.action == "MIGRATING")


class Herald:
    """Finds the notices that are due. It compares states, since gossip opens and closes slots too."""

    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self._told: list[Notice] = []
        self._reassigned: set[int] = set()

    def note_new_owner(self, slot: int) -> None:
        """SETSLOT NODE may name a slot that was never open."""
        self._reassigned.add(slot)

    def news(self) -> list[Notice]:
        topology, myself = self._topology, self._topology.myself
        marks = _marks(topology) if myself.is_primary else []
        told, self._told = set(self._told), marks
        reassigned, self._reassigned = self._reassigned, set()
        if not myself.is_primary:
            return []
        ended = told.difference(marks)
        for mark in ended:
            if (myself.slots >> int(mark.slot) & 1) == (mark.action == "IMPORTING"):
                reassigned.add(int(mark.slot))
        closed = reassigned | {int(mark.slot) for mark in ended}
        notices = []
        for slot in sorted(closed):
            owner = topology.owner_of(slot) if slot in reassigned else None
            notices.append(Notice(str(slot), "NODE", owner.id) if owner else Notice(str(slot), "STABLE"))
        return notices + [mark for mark in marks if mark not in told or int(mark.slot) in closed]


def _marks(topology: Topology) -> list[Notice]:
    return [
        Notice(str(slot), action, partner.id)
        for action, marks in (("MIGRATING", topology.migrating), ("IMPORTING", topology.importing))
        for slot, partner in marks.items()
    ]
