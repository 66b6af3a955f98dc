"""Stream IDs and counters as arguments, and entries as replies."""

from typing import Final

from node.store.stream_blocks import Entry
from node.store.stream_ids import MAX_ID, MAX_PART, format_id, make_id
from slotwise_kit.resp.numbers import INT64_MAX
from slotwise_kit.resp.replies import CommandError, Reply

INVALID_ID: Final = "ERR Invalid stream ID specified as stream command argument"
_MAX_ID_BYTES: Final = 127


def try_id(text: bytes, missing_sequence: int = 0) -> int:
    """`ms-sequence` or `ms` alone; -1 for anything else."""
    if len(text) > _MAX_ID_BYTES:
        return -1
    ms_text, dash, sequence_text = text.partition(b"-")
    ms, sequence = _part(ms_text), _part(sequence_text) if dash else missing_sequence
    return make_id(ms, sequence) if 0 <= ms <= MAX_PART and 0 <= sequence <= MAX_PART else -1


def _part(text: bytes) -> int:
    # As lenient as C's strtoull, which Redis falls back on.
    return int(text) if text.isdigit() or text.lstrip().removeprefix(b"+").isdigit() else -1


def exact_id(text: bytes, missing_sequence: int = 0) -> int:
    entry_id = try_id(text, missing_sequence)
    if entry_id < 0:
        raise CommandError(INVALID_ID)
    return entry_id


def id_or_extreme(text: bytes, missing_sequence: int = 0) -> int:
    return 0 if text == b"-" else MAX_ID if text == b"+" else exact_id(text, missing_sequence)


def range_start(text: bytes) -> int:
    """The lowest ID in a range. A leading `(` leaves the named one out."""
    if not text.startswith(b"("):
        return id_or_extreme(text)
    low = exact_id(text[1:]) + 1
    if low > MAX_ID:
        raise CommandError("ERR invalid start ID for the interval")
    return low


def range_end(text: bytes) -> int:
    if not text.startswith(b"("):
        return id_or_extreme(text, MAX_PART)
    high = exact_id(text[1:], MAX_PART) - 1
    if high < 0:
        raise CommandError("ERR invalid end ID for the interval")
    return high


def capped(counter: int) -> int:
    """A client can set a counter to its maximum. One step further, no snapshot or replica would take it."""
    return min(counter, INT64_MAX)


def entry_replies(entries: list[Entry]) -> list[Reply]:
    return [[format_id(entry_id), fields] for entry_id, fields in entries]
