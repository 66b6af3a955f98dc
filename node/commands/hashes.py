"""Hash commands."""

from typing import Final

from node.commands.arguments import NOT_A_FLOAT, checked_sum
from node.commands.collection_parts import ADDED_TO, MEASURED, REMOVED_FROM, UPDATED, remove_named
from node.commands.sampling import check_repeats_fit, count_and_option, sample
from node.core.call import Call
from node.dispatch.table import command
from node.store.hashes import HashValue
from slotwise_kit.resp.numbers import format_int
from slotwise_kit.resp.replies import OK, CommandError, Map, Pairs, Reply
from slotwise_kit.server.arguments import integer, wrong_arity
from slotwise_kit.server.command import DENY_OOM, FAST, READ_ONLY, WRITE
from slotwise_kit.server.declarations import UNORDERED, VARIES
from slotwise_kit.server.key_specs import FIRST_KEY, key_at

_SET: Final = WRITE | DENY_OOM | FAST


@command("HSET", arity=-4, keys=key_at(1, UPDATED), flags=_SET, group="hash")
def hset(call: Call, args: list[bytes]) -> Reply:
    """Set fields, and count the new ones."""
    return _set_fields(call, args)


@command("HMSET", arity=-4, keys=key_at(1, UPDATED), flags=_SET, group="hash")
def hmset(call: Call, args: list[bytes]) -> Reply:
    """Set fields."""
    _set_fields(call, args)
    return OK


@command("HSETNX", arity=4, keys=key_at(1, ADDED_TO), flags=_SET, group="hash")
def hsetnx(call: Call, args: list[bytes]) -> Reply:
    """Set a field, unless it exists."""
    return _set_fields(call, args) if _current_value(call, args[1], args[2]) is None else 0


@command("HINCRBY", arity=4, keys=FIRST_KEY, flags=_SET, group="hash")
def hincrby(call: Call, args: list[bytes]) -> Reply:
    """Add to the integer in a field."""
    key, field, amount = args[1], args[2], integer(args[3])
    # What follows can fail only if the field exists, so it never leaves a new hash empty.
    value = call.db.lookup_or_create(key, HashValue)
    current = value.get(field)
    total = (
        amount
        if current is None
        else checked_sum(integer(current, "ERR hash value is not an integer"), amount)
    )
    value.put(field, format_int(total))
    call.db.changed(key, value, b"hincrby")
    return total


@command("HINCRBYFLOAT", arity=4, keys=FIRST_KEY, flags=_SET, group="hash")
def hincrbyfloat(call: Call, args: list[bytes]) -> Reply:
    """Add to the floating-point number in a field."""
    from node.store.long_double import add_long_doubles, parse_long_double  # Slow to import.

    key, field, amount = args[1], args[2], parse_long_double(args[3])
    if amount is None:
        raise CommandError(NOT_A_FLOAT)
    if isinstance(amount, float):
        raise CommandError("ERR value is NaN or Infinity")
    text = _current_value(call, key, field)
    current = parse_long_double(b"0" if text is None else text)
    if current is None:
        raise CommandError("ERR hash value is not a float")
    total = add_long_doubles(current, amount)
    value = call.db.lookup_or_create(key, HashValue)
    value.put(field, total)
    call.db.changed(key, value, b"hincrbyfloat")
    # Another machine's long double may have another width, so replicas get the result.
    call.replicate_as(b"HSET", key, field, total)
    return total


@command("HDEL", arity=-3, keys=key_at(1, REMOVED_FROM), flags=WRITE | FAST, group="hash")
def hdel(call: Call, args: list[bytes]) -> Reply:
    """Remove fields."""
    return remove_named(call, args, HashValue, b"hdel")


@command("HGET", arity=3, keys=FIRST_KEY, flags=READ_ONLY | FAST, group="hash")
def hget(call: Call, args: list[bytes]) -> Reply:
    """Give a field's value."""
    value = call.db.lookup_read_as(args[1], HashValue)
    return None if value is None else value.get(args[2])


@command("HMGET", arity=-3, keys=FIRST_KEY, flags=READ_ONLY | FAST, group="hash")
def hmget(call: Call, args: list[bytes]) -> Reply:
    """Give the values of several fields."""
    value = call.db.lookup_read_as(args[1], HashValue)
    return [None if value is None else value.get(field) for field in args[2:]]


@command("HGETALL", arity=2, keys=FIRST_KEY, flags=READ_ONLY, group="hash", tips=UNORDERED)
def hgetall(call: Call, args: list[bytes]) -> Reply:
    """Give all fields and their values."""
    value = call.db.lookup_read_as(args[1], HashValue)
    return Map([] if value is None else value.flat())


@command("HKEYS", arity=2, keys=FIRST_KEY, flags=READ_ONLY, group="hash", tips=UNORDERED)
def hkeys(call: Call, args: list[bytes]) -> Reply:
    """Give all fields."""
    value = call.db.lookup_read_as(args[1], HashValue)
    return [] if value is None else value.fields()


@command("HVALS", arity=2, keys=FIRST_KEY, flags=READ_ONLY, group="hash", tips=UNORDERED)
def hvals(call: Call, args: list[bytes]) -> Reply:
    """Give the values of all fields."""
    value = call.db.lookup_read_as(args[1], HashValue)
    return [] if value is None else value.values()


@command("HEXISTS", arity=3, keys=key_at(1, MEASURED), flags=READ_ONLY | FAST, group="hash")
def hexists(call: Call, args: list[bytes]) -> Reply:
    """Say whether a field exists."""
    value = call.db.lookup_read_as(args[1], HashValue)
    return 0 if value is None or value.get(args[2]) is None else 1


@command("HLEN", arity=2, keys=key_at(1, MEASURED), flags=READ_ONLY | FAST, group="hash")
def hlen(call: Call, args: list[bytes]) -> Reply:
    """Count a hash's fields."""
    value = call.db.lookup_read_as(args[1], HashValue)
    return 0 if value is None else len(value)


@command("HSTRLEN", arity=3, keys=key_at(1, MEASURED), flags=READ_ONLY | FAST, group="hash")
def hstrlen(call: Call, args: list[bytes]) -> Reply:
    """Give the length of a field's value."""
    value = call.db.lookup_read_as(args[1], HashValue)
    return 0 if value is None else len(value.get(args[2]) or b"")


@command("HRANDFIELD", arity=-2, keys=FIRST_KEY, flags=READ_ONLY, group="hash", tips=VARIES)
def hrandfield(call: Call, args: list[bytes]) -> Reply:
    """Give fields at random."""
    if len(args) == 2:
        value = call.db.lookup_read_as(args[1], HashValue)
        return None if value is None else value.random_field()
    count, with_values = count_and_option(args, b"WITHVALUES")
    value = call.db.lookup_read_as(args[1], HashValue)
    if value is None:
        return []
    fields = sample(count, len(value), value.random_field, value.fields)
    if not with_values:
        return fields
    flat = value.with_values(fields)
    if count < 0:
        check_repeats_fit(flat)
    return Pairs(flat)


def _current_value(call: Call, key: bytes, field: bytes) -> bytes | None:
    """A field's value, for a command that may go on to change it."""
    value = call.db.lookup_write_as(key, HashValue)
    return None if value is None else value.get(field)


def _set_fields(call: Call, args: list[bytes]) -> int:
    if len(args) % 2:
        raise wrong_arity(call.command)
    value = call.db.lookup_or_create(args[1], HashValue)
    added = int(value.put(args[2], args[3])) if len(args) == 4 else value.put_many(args[2:])
    call.db.changed(args[1], value, b"hset", len(args) // 2 - 1)
    return added
