"""Keeps a deleted key from coming back out of a migration that was cut short.

After a MIGRATE with no answer, or a failover of its source, a key may be on both nodes. The source's copy
counts. Were it removed, clients would be sent on to the target's. So until it has moved, such a key can be
read and added to but not removed. A source that has restarted or been promoted does not know which keys these
are, and in sync mode treats all of the slot's so. Redis has no counterpart.
"""

from collections.abc import Collection, Iterable
from typing import Final

from node.cluster.migration.held_keys import requests_in
from node.core.client import Client
from slotwise_kit.server.command import Command
from slotwise_kit.server.refusal import Reason, Refusal

MAY_HAVE_STALE_COPY: Final = Refusal(
    Reason.MOVE_PENDING,
    "TRYAGAIN The move of this key's slot was interrupted. "
    "Until 'cluster-admin fix' finishes it, nothing may delete or expire the key",
)


class StaleCopies:
    def __init__(self) -> None:
        self.clean_moves: set[int] = set()  # Migrating slots that this process opened.
        self._copied: dict[int, set[bytes]] = {}  # By slot: keys that are here, and may be on the target too.

    def note_copies(self, slot: int, keys: Iterable[bytes]) -> None:
        self._copied.setdefault(slot, set()).update(keys)

    def note_moved(self, slot: int, keys: Iterable[bytes]) -> None:
        self._copied.get(slot, set()).difference_update(keys)

    def keep_only(self, owned_slots: int, migrating: Collection[int]) -> None:
        self.clean_moves.intersection_update(migrating if owned_slots else ())
        self._copied = {slot: keys for slot, keys in self._copied.items() if owned_slots >> slot & 1}

    def refusal(self, client: Client, command: Command, args: list[bytes], slot: int) -> Refusal | None:
        """For a request whose keys are all here, in a migrating slot."""
        is_unknown = self._is_unknown(client, slot)
        copied = self._copied.get(slot, set())
        if not is_unknown and not copied:
            return None
        for each, its_args in requests_in(client, command, args):
            if each.may_delete(its_args) and (is_unknown or not copied.isdisjoint(each.keys_in(its_args))):
                return MAY_HAVE_STALE_COPY
        return None

    def may_be_in(self, client: Client, slot: int) -> bool:
        """Whether any key of a migrating slot may be on both nodes."""
        return self._is_unknown(client, slot) or bool(self._copied.get(slot))

    def _is_unknown(self, client: Client, slot: int) -> bool:
        return slot not in self.clean_moves and client.config.replication_durability == "sync"
