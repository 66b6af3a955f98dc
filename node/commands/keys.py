"""Commands on keys of any type."""

from typing import Final

from node.commands.arguments import NO_SUCH_KEY, database, database_number
from node.commands.options import read_options
from node.core.call import Call
from node.dispatch.table import command
from node.persistence.value_types.registry import type_of
from node.store.events import GENERIC
from node.store.keyspace import NO_EVENT, Database
from slotwise_kit.resp.replies import OK, CommandError, Reply, Status
from slotwise_kit.server.command import DENY_OOM, FAST, READ_ONLY, WRITE
from slotwise_kit.server.key_specs import ACCESS, DELETE, INSERT, OW, RM, RO, RW, UPDATE, key_at, key_range

_SUMMED: Final = "request_policy:multi_shard response_policy:agg_sum"
_REMOVED_KEYS: Final = key_range(1, RM | DELETE)
_NAMED_KEYS: Final = key_range(1, RO)
_SOURCE: Final = key_at(1, RW | ACCESS | DELETE)
_SAME_OBJECT: Final = "ERR source and destination objects are the same"
_SOURCE_AND_TARGET: Final = key_at(1, RO | ACCESS) + key_at(2, OW | UPDATE)


@command("UNLINK", arity=-2, keys=_REMOVED_KEYS, flags=WRITE | FAST, group="generic", tips=_SUMMED)
@command("DEL", arity=-2, keys=_REMOVED_KEYS, flags=WRITE, group="generic", tips=_SUMMED)
def delete(call: Call, args: list[bytes]) -> Reply:
    """Delete keys. Large values are freed in the background."""
    return sum(call.db.delete(key) for key in args[1:])


@command("EXISTS", arity=-2, keys=_NAMED_KEYS, flags=READ_ONLY | FAST, group="generic", tips=_SUMMED)
def exists(call: Call, args: list[bytes]) -> Reply:
    """Count how many of the keys exist."""
    return sum(call.db.lookup_no_touch(key) is not None for key in args[1:])


@command("TOUCH", arity=-2, keys=_NAMED_KEYS, flags=READ_ONLY | FAST, group="generic", tips=_SUMMED)
def touch(call: Call, args: list[bytes]) -> Reply:
    """Mark keys as used just now, and count those that exist."""
    call.node.keyspace.records_use = True
    count = sum(call.db.lookup_read(key) is not None for key in args[1:])
    call.node.keyspace.records_use = not call.client.no_touch
    return count


@command("TYPE", arity=2, keys=key_at(1, RO), flags=READ_ONLY | FAST, group="generic")
def type_(call: Call, args: list[bytes]) -> Reply:
    """Give the type of a key's value."""
    value = call.db.lookup_no_touch(args[1])
    return Status("none" if value is None else type_of(value).name)


@command("RENAME", arity=3, keys=_SOURCE + key_at(2, OW | UPDATE), flags=WRITE, group="generic")
def rename(call: Call, args: list[bytes]) -> Reply:
    """Give a key another name, replacing whatever had it."""
    _rename(call.db, args[1], args[2], replace=True)
    return OK


@command("RENAMENX", arity=3, keys=_SOURCE + key_at(2, OW | INSERT), flags=WRITE | FAST, group="generic")
def renamenx(call: Call, args: list[bytes]) -> Reply:
    """Give a key another name, unless that is taken."""
    return int(_rename(call.db, args[1], args[2], replace=False))


@command("MOVE", arity=3, keys=key_at(1, RW | ACCESS | UPDATE), flags=WRITE | FAST, group="generic")
def move(call: Call, args: list[bytes]) -> Reply:
    """Move a key to another database, unless it exists there."""
    if call.node.config.cluster_enabled:
        raise CommandError("ERR MOVE is not allowed in cluster mode")
    key, target = args[1], database(call, database_number(args[2]))
    if target is call.db:
        raise CommandError(_SAME_OBJECT)
    if call.db.lookup_write(key) is None or target.lookup_write(key) is not None:
        return 0
    _transfer(call.db, key, target, key)
    call.db.notify(GENERIC, b"move_from", key)
    target.notify(GENERIC, b"move_to", key)
    return 1


@command("COPY", arity=-3, keys=_SOURCE_AND_TARGET, flags=WRITE | DENY_OOM, group="generic")
def copy(call: Call, args: list[bytes]) -> Reply:
    """Copy a key's value and deadline to another key."""
    key, new_key = args[1], args[2]
    target, replace = _copy_options(call, args)
    if target is call.db and key == new_key:
        raise CommandError(_SAME_OBJECT)
    value = call.db.lookup_read(key)
    if value is None or (not replace and target.lookup_write(new_key) is not None):
        return 0
    target.delete(new_key, NO_EVENT)  # So that the copy counts as a new key.
    twin = value if isinstance(value, bytes) else value.copy()
    target.put(new_key, twin, NO_EVENT, call.db.deadline(key))
    target.notify(GENERIC, b"copy_to", new_key)
    return 1


def _copy_options(call: Call, args: list[bytes]) -> tuple[Database, bool]:
    target, replace = call.db, False
    for option, values in read_options(args[3:], {b"REPLACE": 0, b"DB": 1}):
        if option == b"REPLACE":
            replace = True
            continue
        number = database_number(values[0])
        if number != 0 and call.node.config.cluster_enabled:
            raise CommandError("ERR Copying to another database is not allowed in cluster mode")
        target = database(call, number)
    return target, replace


def _rename(db: Database, key: bytes, new_key: bytes, replace: bool) -> bool:
    if db.lookup_write(key) is None:
        raise CommandError(NO_SUCH_KEY)
    if key == new_key or (not replace and db.lookup_write(new_key) is not None):
        return False
    db.delete(new_key, NO_EVENT)  # So that the renamed key counts as new.
    _transfer(db, key, db, new_key)
    db.notify(GENERIC, b"rename_from", key)
    db.notify(GENERIC, b"rename_to", new_key)
    return True


def _transfer(source: Database, key: bytes, target: Database, new_key: bytes) -> None:
    deadline_ms = source.deadline(key)
    value = source.take(key)
    assert value is not None
    target.put(new_key, value, NO_EVENT, deadline_ms)
