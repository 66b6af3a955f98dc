"""What a primary tells its replicas of its slot moves, so that whichever is promoted goes on with them.

A notice is the words of a CLUSTER SETSLOT. The slot `*` closes every slot, before the open ones are listed.
Redis has no counterpart: its replicas know nothing of open slots.
"""

from collections.abc import Collection
from typing import Final, NamedTuple

from node.cluster.protocol.operations import Operations
from node.cluster.protocol.topology import Member, Topology
from slotwise_kit.cluster.slots import SLOT_COUNT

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
    """Skips entries of any other form, which a later release may add."""
    entries = (entry.split() for entry in text.split(","))
    return [Notice(*words) for words in entries if 2 <= len(words) <= 3]


def listing(topology: Topology) -> list[Notice]:
    """All that a replica must know, whatever it knew before."""
    return [CLOSE_ALL, *_open_notices(topology, sorted({*topology.migrating, *topology.importing}))]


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


class NoticeTracker:
    """Finds the notices that are due. It compares states, since gossip opens and closes slots too."""

    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self._told: dict[str, dict[int, Member]] = {}
        self._reassigned: set[int] = set()

    def note_new_owner(self, slot: int) -> None:
        """SETSLOT NODE may name a slot that was never open."""
        self._reassigned.add(slot)

    def news(self) -> list[Notice]:
        topology, myself = self._topology, self._topology.myself
        reassigned, self._reassigned = self._reassigned, set()
        if not myself.is_primary:
            self._told = {}
            return []
        changed = set(reassigned)
        for action, partners in _partners_by_action(topology).items():
            told, self._told[action] = self._told.get(action, {}), dict(partners)
            changed.update(slot for slot, _ in told.items() ^ partners.items())
            has_moved = action == "IMPORTING"
            reassigned.update(
                slot for slot in told.keys() - partners if myself.slots >> slot & 1 == has_moved
            )
        notices = []
        for slot in sorted(changed):
            owner = topology.owner_of(slot) if slot in reassigned else None
            notices.append(Notice(str(slot), "NODE", owner.id) if owner else Notice(str(slot), "STABLE"))
            notices += _open_notices(topology, [slot])
        return notices


def _partners_by_action(topology: Topology) -> dict[str, dict[int, Member]]:
    return {"MIGRATING": topology.migrating, "IMPORTING": topology.importing}


def _open_notices(topology: Topology, slots: Collection[int]) -> list[Notice]:
    return [
        Notice(str(slot), action, partners[slot].id)
        for action, partners in _partners_by_action(topology).items()
        for slot in slots
        if slot in partners
    ]
