"""One command: its declaration, and the counters of its use."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Final

from node.core.docstrings import first_line_of_docstring
from node.core.key_specs import Keys
from slotwise_kit.resp.replies import Reply

if TYPE_CHECKING:
    from node.core.call import Call

# Redis's flags, in the order in which COMMAND lists them.
WRITE: Final = 1 << 0
READ_ONLY: Final = 1 << 1
DENY_OOM: Final = 1 << 2
ADMIN: Final = 1 << 3
PUBSUB: Final = 1 << 4
NO_SCRIPT: Final = 1 << 5
BLOCKING: Final = 1 << 6
LOADING: Final = 1 << 7  # Allowed while data loads.
STALE: Final = 1 << 8  # Allowed on a replica that refuses to serve stale data.
SKIP_MONITOR: Final = 1 << 9
SKIP_SLOWLOG: Final = 1 << 10
ASKING: Final = 1 << 11
FAST: Final = 1 << 12
NO_AUTH: Final = 1 << 13
NO_MANDATORY_KEYS: Final = 1 << 14
NO_ASYNC_LOADING: Final = 1 << 15
NO_MULTI: Final = 1 << 16
ALLOW_BUSY: Final = 1 << 17
# Flags that COMMAND does not list.
MAY_REPLICATE: Final = 1 << 18  # Not a write, yet held back when writes are paused.
PROTECTED: Final = 1 << 19  # Off unless `enable-debug-command` or its like turns it on.
NOT_QUEUED: Final = 1 << 20  # Runs at once inside MULTI.
WHILE_SUBSCRIBED: Final = 1 << 21  # Allowed to a RESP2 subscriber.
REVEALS_DATA: Final = 1 << 22  # Its reply waits for the gate. Implied by keys, WRITE and READ_ONLY.

FLAG_NAMES: Final = (
    *("write", "readonly", "denyoom", "admin", "pubsub", "noscript", "blocking", "loading", "stale"),
    *("skip_monitor", "skip_slowlog", "asking", "fast", "no_auth", "no_mandatory_keys", "no_async_loading"),
    *("no_multi", "allow_busy"),
)

_CATEGORY_OF_GROUP: Final = {
    "generic": "keyspace",
    "sorted-set": "sortedset",
    "transactions": "transaction",
    "server": "",
    "cluster": "",
}
_CATEGORIES_OF_FLAG: Final = {
    WRITE: "write",
    ADMIN: "admin dangerous",
    PUBSUB: "pubsub",
    BLOCKING: "blocking",
}
_EXACT_DURATIONS_US: Final = 64


class Command:
    """See `node.commands.table.command` for the meaning of the declaration's parts."""

    def __init__(
        self,
        name: str,
        handler: "Callable[[Call, list[bytes]], Reply]",
        arity: int,
        flags: int,
        keys: Keys,
        group: str,
        categories: str | None,
    ) -> None:
        self.name = name  # In lower case: `get`, `client|list`.
        self.handler = handler
        self.arity = arity
        self.flags = flags | REVEALS_DATA if keys or flags & (WRITE | READ_ONLY) else flags
        self.keys = keys
        self.group = group
        self.categories = _categories(flags, group, categories)
        self.declared_summary = ""
        self.usage = ""
        self.tips = ""
        self.flags_for: Callable[[Call, list[bytes]], int] | None = None
        self.subcommands: dict[bytes, Command] = {}
        # The position of the key, if there is always just one; else 0. Spares routing a list.
        self.only_key = 0
        if len(keys) == 1 and not (keys[0].keyword or keys[0].counted or keys[0].last):
            self.only_key = keys[0].start
        self.calls = 0
        self.total_us = 0
        self.rejected_calls = 0
        self.failed_calls = 0
        self._short_durations = [0] * _EXACT_DURATIONS_US
        self._long_durations: dict[int, int] = {}

    @property
    def summary(self) -> str:
        return self.declared_summary or first_line_of_docstring(self.handler)

    def accepts(self, argument_count: int) -> bool:
        return argument_count == self.arity or 0 < -self.arity <= argument_count

    def keys_in(self, args: list[bytes]) -> list[bytes]:
        return [args[position] for spec in self.keys for position in spec.positions(args)]

    def key_accesses(self, args: list[bytes]) -> list[tuple[bytes, str]]:
        """Each key with Redis's flags for what is done to it."""
        default = self.default_access()
        return [
            (args[at], spec.access_in(args) or default) for spec in self.keys for at in spec.positions(args)
        ]

    def default_access(self) -> str:
        return "RW access update" if self.flags & WRITE else "RO access"

    def record_duration(self, duration_us: int) -> None:
        if duration_us < _EXACT_DURATIONS_US:
            self._short_durations[duration_us] += 1
        else:
            coarseness = duration_us.bit_length() - 6
            rounded = duration_us >> coarseness << coarseness
            self._long_durations[rounded] = self._long_durations.get(rounded, 0) + 1

    def durations(self) -> list[tuple[int, int]]:
        """Microseconds, to within 3%, and how many calls took that long; shortest first."""
        short = [(us, count) for us, count in enumerate(self._short_durations) if count]
        return short + sorted(self._long_durations.items())

    def reset_statistics(self) -> None:
        self.calls = self.total_us = self.rejected_calls = self.failed_calls = 0
        self._short_durations = [0] * _EXACT_DURATIONS_US
        self._long_durations = {}


def _categories(flags: int, group: str, declared: str | None) -> frozenset[str]:
    names = (_CATEGORY_OF_GROUP.get(group, group) if declared is None else declared).split()
    for flag, implied in _CATEGORIES_OF_FLAG.items():
        if flags & flag:
            names += implied.split()
    if flags & READ_ONLY and "scripting" not in names:
        names.append("read")
    return frozenset([*names, "fast" if flags & FAST else "slow"])
