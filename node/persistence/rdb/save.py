"""Writing a whole keyspace as an RDB file."""

from collections.abc import Callable
from typing import Final

from node.persistence.rdb import format as rdb
from node.persistence.rdb.encode import type_code, write_value
from node.persistence.rdb.writer import Writer
from node.store.keyspace import Database, Keyspace
from node.store.usage import Usage
from node.store.value import Stored

_HEADER: Final = b"REDIS%04d" % rdb.WRITTEN_VERSION


def write_rdb(
    writer: Writer,
    aux: dict[bytes, bytes],
    functions: list[bytes],
    keyspace: Keyspace | None,
    on_keys: Callable[[int], None],
) -> None:
    """Write a complete file. `on_keys` is told of every few dozen keys, by their number."""
    writer.raw(_HEADER)
    for name, text in aux.items():
        writer.byte(rdb.AUX)
        writer.string(name)
        writer.string(text)
    write_functions(writer, functions)
    if keyspace is not None:
        for db in keyspace.databases:
            if db.keys.size:
                _write_database(writer, db, on_keys)
    writer.byte(rdb.END_OF_FILE)
    writer.finish()


def write_functions(writer: Writer, functions: list[bytes]) -> None:
    for source in functions:
        writer.byte(rdb.FUNCTION)
        writer.string(source)


def _write_database(writer: Writer, db: Database, on_keys: Callable[[int], None]) -> None:
    writer.byte(rdb.SELECT_DB)
    writer.length(db.index)
    writer.byte(rdb.RESIZE_DB)
    writer.length(db.keys.size)
    writer.length(db.deadlines.size)
    for bucket in db.keys.buckets():
        _write_keys(writer, db, bucket)
        on_keys(len(bucket))


def _write_keys(writer: Writer, db: Database, bucket: dict[bytes, Stored]) -> None:
    usage = db.keyspace.usage
    any_deadlines = db.deadlines.size > 0
    for key, value in bucket.items():
        if any_deadlines:
            expires_at_ms = db.deadlines.get(key)
            if expires_at_ms is not None:
                writer.byte(rdb.EXPIRES_AT_MS)
                writer.signed(expires_at_ms, 8)
        if usage is not None:
            _write_usage(writer, usage, db.stamps.get(key), db.keyspace.now_ms)
        if isinstance(value, bytes):
            writer.byte(rdb.STRING)
            writer.string(key)
            writer.string(value)
        else:
            writer.byte(type_code(value))
            writer.string(key)
            write_value(writer, value)


def _write_usage(writer: Writer, usage: Usage, stamp: int | None, now_ms: int) -> None:
    if usage.by_frequency:
        writer.byte(rdb.FREQUENCY)
        writer.byte(usage.frequency(stamp, now_ms))
    else:
        writer.byte(rdb.IDLE)
        writer.length(usage.idle_ms(stamp, now_ms) // 1000)
