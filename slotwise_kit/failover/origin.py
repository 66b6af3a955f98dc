"""Where a node's data came from, as its INFO tells it. Replicas and sentinels judge a node by this.

A replication ID names one stretch of a history, and changes at each promotion and restart. Redis shows the
last two, and forgets both when it loads an AOF. Slotwise saves a longer list.
"""

from collections.abc import Collection, Mapping
from typing import Final, NamedTuple

MARK_LENGTH: Final = 16
MAX_HISTORY_IDS: Final = 12
_NO_MARK: Final = "0" * MARK_LENGTH


def mark(identifier: str) -> str:
    """The first characters of a replication ID or node ID, which is all that is saved and compared."""
    return identifier[:MARK_LENGTH]


class Home(NamedTuple):
    """Where a node is installed: the last resort for one that has forgotten its history."""

    config_file: str | None = None
    folder: str | None = None  # A digest of the host's name and `dir`. Only Slotwise gives it.

    def differs_from(self, other: "Home") -> bool:
        if self.folder and other.folder:
            return self.folder != other.folder
        return None not in (self.config_file, other.config_file) and self.config_file != other.config_file


class Origin(NamedTuple):
    marks: tuple[str, ...] = ()  # Of every stretch of history that it remembers.
    # Its list of marks is complete, so a history that is missing from it was never its own.
    knows_its_past: bool = False
    node_id: str = ""  # Outlasts a restart, if the folder does.
    home: Home = Home()
    is_linked: bool = False

    def shares(self, marks: Collection[str]) -> bool:
        return any(each in marks for each in self.marks)

    def is_foreign(self, marks: Collection[str], usual_home: Home) -> bool:
        """Whether this is some other node than one which had those marks and that home."""
        if self.shares(marks):
            return False
        # Redis names only the history of the dump that it loaded, which two quick restarts make a new one.
        may_have_forgotten = not (self.node_id or self.is_linked) and bool(
            self.home.config_file and usual_home.config_file
        )
        return self.home.differs_from(usual_home) or (self.knows_its_past and not may_have_forgotten)


def read_origin(info: Mapping[str, str]) -> Origin:
    get = info.get
    earlier = mark(get("master_replid2", _NO_MARK))
    listed = get("history_ids", "").split(",")[:MAX_HISTORY_IDS]
    marks = map(mark, (get("master_replid", ""), earlier, *listed))
    is_linked = get("master_link_status") == "up"
    if "history_inherited" in info:
        knows_its_past = info["history_inherited"] == "1"
    else:
        knows_its_past = earlier != _NO_MARK or is_linked
    return Origin(
        tuple(each for each in dict.fromkeys(marks) if each and each != _NO_MARK),
        knows_its_past,
        get("history_node_id", ""),
        Home(get("config_file"), get("history_folder")),
        is_linked,
    )
