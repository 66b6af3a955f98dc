"""Adding, removing and looking for members."""

from node.commands.collection_parts import ADDED_TO, MEASURED, REMOVED_FROM, TAKEN_FROM, remove_named
from node.core.call import Call
from node.dispatch.table import command
from node.store.sets import SetValue
from slotwise_kit.resp.replies import Members, Reply
from slotwise_kit.server.command import DENY_OOM, FAST, READ_ONLY, WRITE
from slotwise_kit.server.declarations import UNORDERED
from slotwise_kit.server.key_specs import FIRST_KEY, key_at


@command("SADD", arity=-3, keys=key_at(1, ADDED_TO), flags=WRITE | DENY_OOM | FAST, group="set")
def sadd(call: Call, args: list[bytes]) -> Reply:
    """Add members to a set, and count the new ones."""
    value = call.db.lookup_or_create(args[1], SetValue)
    added = 0
    for position in range(2, len(args)):
        if value.add(args[position]):
            added += 1
    if added:
        call.db.changed(args[1], value, b"sadd", added)
    return added


@command("SREM", arity=-3, keys=key_at(1, REMOVED_FROM), flags=WRITE | FAST, group="set")
def srem(call: Call, args: list[bytes]) -> Reply:
    """Remove members from a set."""
    return remove_named(call, args, SetValue, b"srem")


@command("SMOVE", arity=4, keys=key_at(1, TAKEN_FROM) + key_at(2, ADDED_TO), flags=WRITE | FAST, group="set")
def smove(call: Call, args: list[bytes]) -> Reply:
    """Move a member from one set to another."""
    _, source_key, target_key, member = args
    source = call.db.lookup_write_as(source_key, SetValue)
    if source is None:
        return 0
    if call.db.lookup_write_as(target_key, SetValue) is not None and target_key == source_key:
        return int(source.contains(member))
    if not source.remove(member):
        return 0
    call.db.changed(source_key, source, b"srem")
    target = call.db.lookup_or_create(target_key, SetValue)
    if target.add(member):
        call.db.changed(target_key, target, b"sadd")
    return 1


@command("SISMEMBER", arity=3, keys=key_at(1, MEASURED), flags=READ_ONLY | FAST, group="set")
def sismember(call: Call, args: list[bytes]) -> Reply:
    """Say whether a set has a member."""
    value = call.db.lookup_read_as(args[1], SetValue)
    return 1 if value is not None and value.contains(args[2]) else 0


@command("SMISMEMBER", arity=-3, keys=FIRST_KEY, flags=READ_ONLY | FAST, group="set")
def smismember(call: Call, args: list[bytes]) -> Reply:
    """Say for each of several members whether a set has it."""
    value = call.db.lookup_read_as(args[1], SetValue)
    return [1 if value is not None and value.contains(member) else 0 for member in args[2:]]


@command("SCARD", arity=2, keys=key_at(1, MEASURED), flags=READ_ONLY | FAST, group="set")
def scard(call: Call, args: list[bytes]) -> Reply:
    """Count a set's members."""
    value = call.db.lookup_read_as(args[1], SetValue)
    return 0 if value is None else len(value)


@command("SMEMBERS", arity=2, keys=FIRST_KEY, flags=READ_ONLY, group="set", tips=UNORDERED)
def smembers(call: Call, args: list[bytes]) -> Reply:
    """Give all members of a set."""
    value = call.db.lookup_read_as(args[1], SetValue)
    return Members([] if value is None else value.members())
