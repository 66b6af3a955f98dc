"""The histories that a node's data has had, and which primaries may replace it. Redis has no counterpart."""

from collections.abc import Callable, Mapping
from typing import Final

from node.replication.empty_primary import has_lost_its_data
from slotwise_kit.failover.origin import MAX_HISTORY_IDS, Home, Origin, mark, read_origin

# What `master_sync_refused` shows, and what the log says of it.
OBJECTIONS: Final = {
    "empty-primary": "the primary restarted without its data, and this replica holds it",
    "older-primary": "the primary restarted from an older dump, and this replica holds later writes",
    "deposed-primary": "this replica holds a later history, which the primary never had",
    "unrelated-primary": "another node, with an unrelated history, has taken the primary's address",
}
# In place of a node ID: the primary has yet to be met, and must show a history in common.
_SOME_MEMBER: Final = "?"


class Lineage:
    """Has no file, socket or clock. `LineageStore` saves it."""

    def __init__(self, new_id: Callable[[], str]) -> None:
        self._new_id = new_id
        self.has_changed = False  # Since it was last saved.
        self.node_id = mark(new_id())
        # Newest first. The last is kept for good, so copies that were long apart still know each other.
        self.ids = [mark(new_id())]
        # The list came with the data, from a file or a primary, and was not made up at this start.
        self.is_inherited = False
        # The data is older than the list: it came from Redis or 0.1.0, or from before any replication.
        # Another copy of it may then have a list with nothing in common.
        self.is_partial = False
        # Where the data is expected from, and who was last there.
        self.source_address = ""
        self._source_node_id = ""
        self._synced_id = ""
        self._source_home = Home()
        # What `replicaof` said at this start-up, and at the one before.
        self.configured_address = ""
        self._configured_before = ""

    def restore(self, saved: Mapping[str, str], has_data: bool, dump_id: str | None) -> None:
        """`dump_id` is the replication ID in the dump that was loaded, which may be older than `saved`."""
        self._configured_before = saved.get("configured_address", "")
        self.node_id = saved.get("node_id") or self.node_id
        self.source_address = saved.get("source_address", "")
        self._synced_id = saved.get("synced_id", "")
        self._source_node_id = saved.get("source_node_id", "")
        self._source_home = Home(saved.get("source_config_file"), saved.get("source_folder"))
        ids = [each for each in saved.get("history_ids", "").split(",") if each][:MAX_HISTORY_IDS]
        if dump_id is not None:
            if mark(dump_id) in ids:
                ids = ids[ids.index(mark(dump_id)) :]
            else:
                # A full list may have dropped it. Otherwise the dump was brought from elsewhere.
                ids = [mark(dump_id), *ids[MAX_HISTORY_IDS - 1 :]]
        if ids and (has_data or dump_id is not None):
            self.ids, self.is_inherited, self.is_partial = ids, True, "partial" in saved

    def to_save(self) -> dict[str, str]:
        fields = {
            "node_id": self.node_id,
            "history_ids": ",".join(self.ids),
            "configured_address": self.configured_address,
            "source_address": self.source_address,
            "synced_id": self._synced_id,
            "source_node_id": self._source_node_id,
            "source_config_file": self._source_home.config_file,
            "source_folder": self._source_home.folder,
            "partial": "1" if self.is_partial else None,
        }
        return {name: value for name, value in fields.items() if value is not None}

    def describe(self) -> dict[str, object]:
        """Fields of INFO."""
        return {
            "history_ids": ",".join(self.ids),
            "history_inherited": int(self.is_inherited and not self.is_partial),
            "history_node_id": self.node_id,
            **({"history_partial": 1} if self.is_partial else {}),
        }

    def extend(self, replication_id: str) -> None:
        """The data goes on under this ID."""
        if mark(replication_id) not in self.ids:
            self.ids = [mark(replication_id), *self.ids[:-1][: MAX_HISTORY_IDS - 2], self.ids[-1]]
            self.has_changed = True

    def inherit(self, address: str, primary: Mapping[str, str], replication_id: str) -> None:
        """The data is now that of the primary, whose INFO is given."""
        origin, before = read_origin(primary), self.to_save()
        if "history_ids" in primary:
            self.ids = [mark(each) for each in primary["history_ids"].split(",")[:MAX_HISTORY_IDS]]
        elif origin.is_foreign(self.ids, self._source_home) or not self.is_inherited:
            self.ids = [mark(replication_id)]
        self.extend(replication_id)
        self._synced_id = self.ids[0]
        self.is_partial = "history_ids" not in primary or "history_partial" in primary
        self.is_inherited, self._configured_before = True, ""
        if origin.node_id == self.node_id:  # The folder was cloned.
            self.node_id = mark(self._new_id())
        self.source_address, self._source_node_id, self._source_home = address, origin.node_id, origin.home
        self.has_changed |= self.to_save() != before

    def expect(self, address: str) -> None:
        """The same data set is said to be at a new address."""
        if address != self.source_address:
            self.source_address, self._source_node_id, self._source_home = address, _SOME_MEMBER, Home()
            self.has_changed = True

    def objection(
        self, address: str, primary: Mapping[str, str], last_run_id: str, replication_id: str, offset: int
    ) -> str:
        """Why data whose last write is at `offset` should not be overwritten by this primary's, or "".

        The primary is refused if it restarted empty, if another node with an unrelated history has its
        address, if it restarted from a dump that ends before `offset`, or if it shares our history but not
        the latest part. The keys of OBJECTIONS name these four, and docs/replication.md has the remedies.
        """
        if has_lost_its_data(primary, last_run_id, replication_id):
            return "empty-primary"
        # Any other address is an operator's choice.
        if address not in (self.source_address, self._configured_before) or "run_id" not in primary:
            return ""
        origin = read_origin(primary)
        is_same_process = primary["run_id"] == last_run_id
        is_new_there = address == self.source_address and not is_same_process
        is_another = (
            "" not in (origin.node_id, self._source_node_id) and origin.node_id != self._source_node_id
        )
        is_foreign = (
            not origin.shares(self.ids) if is_another else origin.is_foreign(self.ids, self._source_home)
        )
        is_unrelated = origin.node_id != "" and address != self.source_address and not origin.shares(self.ids)
        is_certain = not self.is_partial and "history_partial" not in primary
        if (is_new_there and is_foreign) or (is_unrelated and is_certain):
            return "unrelated-primary"
        # Only a dump says how far it had come. Another node, once promoted, is behind with good reason.
        is_from_dump = mark(primary.get("master_replid2", "")) in self.ids
        if is_new_there and origin.node_id == self._source_node_id != "" and not self._has_led:
            reached = primary.get("master_repl_offset", "")
            is_behind = reached.isdecimal() and len(reached) < 20 and int(reached) < offset
            return "older-primary" if is_behind and (is_from_dump or self._has_outgrown(origin)) else ""
        is_as_before = is_same_process and address == self.source_address and not self._has_led
        return "deposed-primary" if not is_as_before and self._has_outgrown(origin) else ""

    def objection_to_order(self, primary: Mapping[str, str]) -> str:
        """The same after a sentinel's REPLICAOF, which vouches for the group but not for the address."""
        has_replicated = self.is_inherited or len(self.ids) > 1
        if not has_replicated or "history_ids" not in primary or read_origin(primary).shares(self.ids):
            return ""
        return "empty-primary" if primary.get("started_empty") == "1" else "unrelated-primary"

    @property
    def _has_led(self) -> bool:
        """Whether this node has been a primary since its last sync."""
        return self.ids[0] != self._synced_id

    def _has_outgrown(self, primary: Origin) -> bool:
        """Whether the primary is of this family, yet has not had the latest stretch of its history."""
        may_have_forgotten = len(primary.marks) >= MAX_HISTORY_IDS and not primary.shares(self.ids[:-1])
        return primary.shares(self.ids) and self.ids[0] not in primary.marks and not may_have_forgotten
