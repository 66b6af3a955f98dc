"""One command: its declaration, and the counters of its use."""

from collections.abc import Callable, Iterable
from typing import Any, Final

from slotwise_kit.resp.replies import Reply
from slotwise_kit.server.docstrings import first_line_of_docstring
from slotwise_kit.server.key_specs import ACCESS, DELETE, NO_KEYS, OW, RO, RW, UPDATE, Keys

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
RUNS_SCRIPT: Final = 1 << 23  # Runs other commands, which may use keys that it does not name.
STARTS_TRANSACTION: Final = 1 << 24  # MULTI.
RUNS_TRANSACTION: Final = 1 << 25  # EXEC: admitted and routed as the queued commands together would be.
SELECTS_DATABASE: Final = 1 << 26  # If it fails, the writes after it would land in the wrong database.
SETS_ASKING: Final = 1 << 27  # ASKING, whose effect must outlast it by one command.
HEALTH_CHECK: Final = 1 << 28  # PING, which fails while the disk does so that monitors notice.
KEEPS_CACHING: Final = 1 << 29  # Does not count as the next command after CLIENT CACHING.
MOVES_KEYS: Final = 1 << 30  # Runs at either end of a migrating slot, whichever of its keys are there.
WAITS_FOR_MIGRATE: Final = 1 << 31  # Postponed while a MIGRATE is under way, whatever its keys.
WALKS_SLOTS: Final = 1 << 32  # What is routed as its key is a cursor, which names the slot to go on from.
NAMES_SLOT: Final = 1 << 33  # It names no key, and acts on those of the slot that follows its name.

NO_ARGUMENTS: Final = slice(0, 0)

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
    "sentinel": "",
}
_CATEGORIES_OF_FLAG: Final = {
    WRITE: "write",
    ADMIN: "admin dangerous",
    PUBSUB: "pubsub",
    BLOCKING: "blocking",
}
_EXACT_DURATIONS_US: Final = 64


class Command:
    """See `CommandTable.command` for the meaning of the declaration's parts.

    Its functions take the program's own kind of call, which the table has checked and this record ignores.
    """

    def __init__(
        self,
        name: str,
        handler: Callable[[Any, list[bytes]], Reply],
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
        self.flags_for: Callable[[Any, list[bytes]], int] | None = None
        self.channels = NO_ARGUMENTS
        self.patterns = NO_ARGUMENTS
        self.secrets: Callable[[Any, list[bytes]], Iterable[int]] | None = None
        self.deletes: Callable[[list[bytes]], bool] | None = None
        self.subcommands: dict[bytes, Command] = {}
        # The position of the key, if there is always just one; else 0. Routing then need not build a list.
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

    def key_accesses(self, args: list[bytes]) -> list[tuple[bytes, int]]:
        """Each key with Redis's flags for what is done to it."""
        default = self.default_access()
        return [
            (args[at], spec.access_in(args) or default) for spec in self.keys for at in spec.positions(args)
        ]

    def default_access(self) -> int:
        return RW | ACCESS | UPDATE if self.flags & WRITE else RO | ACCESS

    def may_delete(self, args: list[bytes]) -> bool:
        """Whether a request may remove a key, now or by a deadline. Errs on the side of yes."""
        if self.deletes is not None:
            return self.deletes(args)
        if not self.flags & (WRITE | MAY_REPLICATE):
            return False
        # What is overwritten can be overwritten with an empty result.
        return not self.flags & DENY_OOM or any(
            access & (DELETE | OW) for _, access in self.key_accesses(args)
        )

    def redacted(self, call: object, args: list[bytes]) -> list[bytes]:
        """A request as MONITOR and SLOWLOG may show it."""
        if self.secrets is None:
            return args
        hidden = set(self.secrets(call, args))
        return [b"(redacted)" if position in hidden else arg for position, arg in enumerate(args)]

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


def with_subcommands(commands: Iterable[Command]) -> list[Command]:
    return [each for top in commands for each in [top, *top.subcommands.values()]]


NO_COMMAND: Final = Command("", lambda call, args: None, 0, 0, NO_KEYS, "", "")  # Before a client's first.
