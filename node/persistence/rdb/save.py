"""Writing a whole keyspace as an RDB file."""

from collections.abc import Callable
from typing import Final

from node.persistence.rdb import format as rdb
from node.persistence.rdb.writer import Writer
from node.persistence.value_types.registry import type_of
from node.store.keyspace import NEVER, Database, Keyspace

_HEADER: Final = b"REDIS%04d" % rdb.WRITTEN_VERSION
_KEYS_PER_REPORT: Final = 128


def write_rdb(
    writer: Writer,
    aux: dict[bytes, bytes],
    functions: list[bytes],
    keyspace: Keyspace | None,
    on_keys: Callable[[int], None],
    hidden_too: bool = False,
) -> None:
    """Write a complete file. Now and then `on_keys` is told how many more keys have been written."""
    writer.raw(_HEADER)
    for name, text in aux.items():
        writer.byte(rdb.AUX)
        writer.string(name)
        writer.string(text)
    write_functions(writer, functions)
    if keyspace is not None:
        for db in keyspace.databases:
            if db.key_count() or (hidden_too and db.hides_slots()):
                _write_database(writer, db, on_keys, hidden_too)
    writer.byte(rdb.END_OF_FILE)
    writer.finish()


def write_functions(writer: Writer, functions: list[bytes]) -> None:
    for source in functions:
        writer.byte(rdb.FUNCTION)
        writer.string(source)


def _write_database(writer: Writer, db: Database, on_keys: Callable[[int], None], hidden_too: bool) -> None:
    writer.byte(rdb.SELECT_DB)
    writer.length(db.index)
    writer.byte(rdb.RESIZE_DB)
    writer.length(db.key_count())
    writer.length(db.deadline_count())
    usage = db.keyspace.usage
    any_deadlines = db.deadline_count() > 0 or hidden_too
    unreported = 0
    for key, value in db.items(hidden_too):
        if any_deadlines and (expires_at_ms := db.deadline(key)) != NEVER:
            writer.byte(rdb.EXPIRES_AT_MS)
            writer.signed(expires_at_ms, 8)
        if usage is not None and usage.by_frequency:
            writer.byte(rdb.FREQUENCY)
            writer.byte(db.frequency(key))
        elif usage is not None:
            writer.byte(rdb.IDLE)
            writer.length(db.idle_ms(key) // 1000)
        if isinstance(value, bytes):  # Most keys: worth sparing the calls through their record.
            writer.byte(rdb.STRING)
            writer.string(key)
            writer.string(value)
        else:
            record = type_of(value)
            writer.byte(record.rdb_codes[0])
            writer.string(key)
            record.write(writer, value)
        unreported += 1
        if unreported == _KEYS_PER_REPORT:
            on_keys(unreported)
            unreported = 0
    on_keys(unreported)
