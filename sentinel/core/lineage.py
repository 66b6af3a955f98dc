"""What a sentinel saves of a group's members and replication history. Redis has no counterpart."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Final

from slotwise_kit.failover.origin import Home, Origin, mark

MAX_MARKS: Final = 48
# Of a replica that was discovered and has yet to report. Only its history can vouch for it.
UNSEEN_HOME: Final = Home("?", "?")


@dataclass
class Identity:
    """Who a member is, wherever it answers."""

    run_id: str = ""
    node_id: str = ""
    cluster_id: str = ""
    home: Home = field(default_factory=Home)
    # It has not synced with the present primary, so it may lack all that was written there.
    is_stale: bool = False


@dataclass
class Lineage:
    """Marks of replication IDs, oldest first."""

    known: list[str] = field(default_factory=list)
    # Those that the primary has written under since it was promoted.
    current: list[str] = field(default_factory=list)

    def learn(self, origin: Origin, history_id: str) -> bool:
        """Take in what the primary says of itself, and return whether any of it was new."""
        is_new_stretch = bool(history_id) and mark(history_id) not in self.current
        if not is_new_stretch and all(each in self.known for each in origin.marks):
            return False
        self.known = _with_newest(self.known, reversed(origin.marks))
        if is_new_stretch:
            self.current = _with_newest(self.current, [mark(history_id)])
        return True

    def recency(self, origin: Origin) -> int:
        """Greater for a copy that has had a later stretch of the history."""
        return max((index for index, each in enumerate(self.known) if each in origin.marks), default=-1)


def _with_newest(marks: list[str], newest: Iterable[str]) -> list[str]:
    added = list(newest)
    return [*(each for each in marks if each not in added), *added][-MAX_MARKS:]
