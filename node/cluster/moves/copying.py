"""The keys of some slots as ordinary commands, none of which takes the target long to run."""

from collections.abc import Callable, Iterable
from typing import Final

from node.persistence.payload import dump_value
from node.persistence.value_types.registry import type_of
from node.store.keyspace import NEVER, Database
from node.store.streams import StreamValue
from node.store.strings import StringBuffer, as_bytes
from node.store.value import Stored
from slotwise_kit.resp.numbers import format_int
from slotwise_kit.resp.replies import ReplyBuffer
from slotwise_kit.resp.requests import pack_command

PIECE_BYTES: Final = 64 * 1024

_MAX_BATCHED_BYTES: Final = 512
_KEYS_PER_BATCH: Final = 256
_MAX_WHOLE_STRING_BYTES: Final = 1024 * 1024


def write_slots(
    db: Database, slots: Iterable[int], write: Callable[[bytes], object], on_keys: Callable[[int], None]
) -> None:
    """Expired keys go too: the source alone decides when they are removed."""
    out = ReplyBuffer()
    for slot in slots:
        batch = [b"MSET"]
        for key, value in db.items_in_slot(slot):
            deadline_ms = db.deadline(key)
            if deadline_ms == NEVER and isinstance(value, bytes) and len(value) <= _MAX_BATCHED_BYTES:
                batch.append(key)
                batch.append(value)
                if len(batch) > 2 * _KEYS_PER_BATCH:
                    _add_batch(out, batch, on_keys)
                    batch = [b"MSET"]
            else:
                _add_key(out, key, value, deadline_ms, write)
                on_keys(1)
            _drain(out, write)
        _add_batch(out, batch, on_keys)
    write(out.take())


def _add_batch(out: ReplyBuffer, batch: list[bytes], on_keys: Callable[[int], None]) -> None:
    if len(batch) > 1:
        out.add_request(batch)
        on_keys(len(batch) // 2)


def _add_key(
    out: ReplyBuffer, key: bytes, value: Stored, deadline_ms: int, write: Callable[[bytes], object]
) -> None:
    if isinstance(value, (bytes, StringBuffer)):
        text = as_bytes(value)
        expiry = [] if deadline_ms == NEVER else [b"PXAT", format_int(deadline_ms)]
        out.add_request([b"SET", key, text[:_MAX_WHOLE_STRING_BYTES], *expiry])
        for start in range(_MAX_WHOLE_STRING_BYTES, len(text), PIECE_BYTES):
            out.add_request([b"APPEND", key, text[start : start + PIECE_BYTES]])
            _drain(out, write)
        return
    if isinstance(value, StreamValue) and value.memory() <= PIECE_BYTES:
        # No other command can say when a consumer was last seen.
        out.add_request([b"RESTORE", key, b"0", dump_value(value, False)])
    else:
        for words in type_of(value).as_commands(key, value):
            out.add_encoded(pack_command(words))
            _drain(out, write)
    if deadline_ms != NEVER:
        out.add_request([b"PEXPIREAT", key, format_int(deadline_ms)])


def _drain(out: ReplyBuffer, write: Callable[[bytes], object]) -> None:
    if out.size() >= PIECE_BYTES:
        write(out.take())
