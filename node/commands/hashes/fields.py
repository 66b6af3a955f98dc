"""Listing, sampling and measuring fields, and floating-point counters."""

from node.commands.arguments import NOT_A_FLOAT
from node.commands.collection_parts import MEASURED
from node.commands.declarations import UNORDERED, VARIES
from node.commands.hashes.common import current_value
from node.commands.sampling import check_repeats_fit, count_and_option, sample
from node.commands.table import command
from node.core.call import Call
from node.core.command import DENY_OOM, FAST, READ_ONLY, WRITE
from node.core.key_specs import FIRST_KEY, key_at
from node.store.hashes import HashValue
from slotwise_kit.resp.replies import CommandError, Pairs, Reply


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


@command("HINCRBYFLOAT", arity=4, keys=FIRST_KEY, flags=WRITE | DENY_OOM | FAST, group="hash")
def hincrbyfloat(call: Call, args: list[bytes]) -> Reply:
    """Add to the floating-point number in a field."""
    from node.store.long_double import add_long_doubles, parse_long_double  # Slow to import.

    key, field, amount = args[1], args[2], parse_long_double(args[3])
    if amount is None:
        raise CommandError(NOT_A_FLOAT)
    if isinstance(amount, float):
        raise CommandError("ERR value is NaN or Infinity")
    text = current_value(call, key, field)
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
