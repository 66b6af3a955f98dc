"""An atomic slot move as one of its ends reports it: an item of CLUSTER GETSLOTMIGRATIONS."""

from collections.abc import Mapping
from dataclasses import dataclass

from cluster_admin.model.slots import parse_slots

_ENDED = frozenset({"success", "failed", "cancelled"})
_PAST_THE_OFFER = frozenset({"waiting-for-takeover", "resolving", "taking-over"})


@dataclass(frozen=True)
class Move:
    name: str
    is_export: bool
    slots: frozenset[int]
    source_id: str
    target_id: str
    state: str
    message: str = ""
    total_keys: int = 0
    copied_keys: int = 0
    copied_bytes: int = 0

    @property
    def is_resolving(self) -> bool:
        """Whether the source has lost the answer to its offer, and serves the slots to no one."""
        return self.state == "resolving"

    @property
    def is_changing_hands(self) -> bool:
        """Whether both ends may show the keys, and either or neither may claim the slots."""
        return self.state in _PAST_THE_OFFER


def has_ended(fields: Mapping[str, str]) -> bool:
    return fields["state"] in _ENDED


def parse_move(fields: Mapping[str, str]) -> Move:
    return Move(
        name=fields["name"],
        is_export=fields["operation"] == "EXPORT",
        slots=parse_slots(fields["slot_ranges"]),
        source_id=fields["source_node"],
        target_id=fields["target_node"],
        state=fields["state"],
        message=fields["message"],
        total_keys=int(fields["total_keys"]),
        copied_keys=int(fields["copied_keys"]),
        copied_bytes=int(fields["copied_bytes"]),
    )
