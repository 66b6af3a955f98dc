"""Members chosen at random."""

from typing import Final

from node.commands.arguments import non_negative
from node.commands.collection_parts import TAKEN_FROM, negatable
from node.commands.sampling import sample
from node.core.call import Call
from node.dispatch.table import command
from node.store.events import SET
from node.store.sets import SetValue
from slotwise_kit.resp.replies import CommandError, Members, Reply
from slotwise_kit.server.arguments import SYNTAX_ERROR
from slotwise_kit.server.command import FAST, READ_ONLY, WRITE
from slotwise_kit.server.declarations import VARIES
from slotwise_kit.server.key_specs import FIRST_KEY, key_at

_MEMBERS_PER_SREM: Final = 1024


@command("SRANDMEMBER", arity=-2, keys=FIRST_KEY, flags=READ_ONLY, group="set", tips=VARIES)
def srandmember(call: Call, args: list[bytes]) -> Reply:
    """Give members at random."""
    if len(args) > 3:
        raise CommandError(SYNTAX_ERROR)
    count = negatable(args[2]) if len(args) == 3 else None
    value = call.db.lookup_read_as(args[1], SetValue)
    if count is None:
        return None if value is None else value.random_member()
    return [] if value is None else sample(count, len(value), value.random_member, value.members)


@command("SPOP", arity=-2, keys=key_at(1, TAKEN_FROM), flags=WRITE | FAST, group="set", tips=VARIES)
def spop(call: Call, args: list[bytes]) -> Reply:
    """Take members at random."""
    if len(args) > 3:
        raise CommandError(SYNTAX_ERROR)
    key, count = args[1], non_negative(args[2]) if len(args) == 3 else None
    value = call.db.lookup_write_as(key, SetValue)
    if count is None:
        return None if value is None else _take(call, key, value, [value.random_member()])[0]
    if value is None or count == 0:
        return Members([])
    if count >= len(value):
        return Members(_take_all(call, key, value))
    return Members(_take(call, key, value, sample(count, len(value), value.random_member, value.members)))


def _take(call: Call, key: bytes, value: SetValue, members: list[bytes]) -> list[bytes]:
    for member in members:
        value.remove(member)
    call.db.changed(key, value, b"spop", len(members))
    # A replica would draw other members, so it is told which.
    for start in range(0, len(members), _MEMBERS_PER_SREM):
        call.replicate_as(b"SREM", key, *members[start : start + _MEMBERS_PER_SREM])
    return members


def _take_all(call: Call, key: bytes, value: SetValue) -> list[bytes]:
    members = value.members()
    call.db.notify(SET, b"spop", key)
    call.db.delete(key)
    call.replicate_as(b"UNLINK" if call.node.config.lazyfree_lazy_server_del else b"DEL", key)
    return members
