"""ACL LOG: recent refusals, with repeats counted. Redis: `addACLLogEntry` in acl.c."""

from collections import Counter, deque
from collections.abc import Callable, Sequence
from itertools import islice
from time import monotonic
from typing import Final, NamedTuple

from slotwise_kit.resp.numbers import parse_int
from slotwise_kit.resp.replies import OK, CommandError, Reply, fields

_GROUPING_WINDOW_S: Final = 60
_GROUPING_DEPTH: Final = 10
_DEFAULT_COUNT: Final = 10
# Anyone can fail to log in under any name, so what is kept of it must be small.
_MAX_KEPT_BYTES: Final = 1024


class Incident(NamedTuple):
    reason: str
    context: str
    """`toplevel`, `multi` or `lua`."""
    subject: bytes
    user_name: bytes


class _Entry:
    def __init__(self, incident: Incident, entry_id: int, created_ms: int) -> None:
        self.incident = incident
        self.entry_id = entry_id
        self.created_ms = self.updated_ms = created_ms  # Unix times, to be shown.
        self.updated_s = 0.0  # By the monotonic clock, for its age.
        self.count = 0
        self.client_info = ""


class AccessLog:
    def __init__(self, max_entries: int = 128, clock_s: Callable[[], float] = monotonic) -> None:
        self._clock_s = clock_s
        self.totals: Counter[str] = Counter()
        """Refusals by reason, whether or not their entries are still kept."""
        self._entries: deque[_Entry] = deque(maxlen=max_entries)  # Oldest first.
        self._next_id = 0

    def resize(self, max_entries: int) -> None:
        self._entries = deque(self._entries, maxlen=max_entries)

    def record(self, incident: Incident, client_info: str, now_ms: int) -> None:
        now_s = self._clock_s()
        self.totals[incident.reason] += 1
        incident = incident._replace(
            subject=incident.subject[:_MAX_KEPT_BYTES], user_name=incident.user_name[:_MAX_KEPT_BYTES]
        )
        for entry in islice(reversed(self._entries), _GROUPING_DEPTH):
            if entry.incident == incident and now_s - entry.updated_s <= _GROUPING_WINDOW_S:
                self._entries.remove(entry)
                break
        else:
            entry = _Entry(incident, self._next_id, now_ms)
            self._next_id += 1
        entry.count += 1
        entry.updated_ms, entry.updated_s = now_ms, now_s
        entry.client_info = client_info
        self._entries.append(entry)

    def answer(self, arguments: Sequence[bytes]) -> Reply:
        """ACL LOG with no argument, a count or RESET. Raises CommandError."""
        if arguments and arguments[0].lower() == b"reset":
            self._entries.clear()
            return OK
        count = parse_int(arguments[0]) if arguments else _DEFAULT_COUNT
        if count is None:
            raise CommandError("ERR value is not an integer or out of range")
        return [_describe(entry, self._clock_s()) for entry in islice(reversed(self._entries), max(count, 0))]


def _describe(entry: _Entry, now_s: float) -> Reply:
    return fields(
        {
            "count": entry.count,
            "reason": entry.incident.reason,
            "context": entry.incident.context,
            "object": entry.incident.subject,
            "username": entry.incident.user_name,
            "age-seconds": round(now_s - entry.updated_s, 3),
            "client-info": entry.client_info,
            "entry-id": entry.entry_id,
            "timestamp-created": entry.created_ms,
            "timestamp-last-updated": entry.updated_ms,
        }
    )
