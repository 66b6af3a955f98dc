"""Setting and reading when keys expire."""

from typing import Final

from node.core.call import Call
from node.dispatch.table import command
from node.store.keyspace import NEVER
from slotwise_kit.resp.numbers import INT64_MAX, INT64_MIN, format_int
from slotwise_kit.resp.replies import CommandError, Reply
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.arguments import integer
from slotwise_kit.server.command import FAST, READ_ONLY, WRITE
from slotwise_kit.server.declarations import VARIES
from slotwise_kit.server.key_specs import FIRST_KEY, RW, UPDATE, key_at

_UPDATED_KEY: Final = key_at(1, RW | UPDATE)


def parse_deadline(call: Call, text: bytes, unit_ms: int, relative: bool = True) -> int:
    """The Unix time in milliseconds that an argument of SET and its kin stands for."""
    amount = integer(text)
    if amount <= 0:
        raise _invalid_time(call)
    return _deadline(call, amount, unit_ms, relative)


def expire_at(call: Call, key: bytes, deadline_ms: int) -> None:
    """Give an existing key a deadline, or delete it if that has passed."""
    # A replica waits for its primary's DEL: by the primary's clock the key may still be alive.
    if deadline_ms <= call.now_ms and not call.client.trusted and not call.node.state.is_replica:
        call.db.delete(key)
        call.replicate_as(b"DEL", key)
    else:
        call.db.set_deadline(key, max(deadline_ms, 0))
        # A lagging replica would start a relative TTL late, so it gets the deadline.
        call.replicate_as(b"PEXPIREAT", key, format_int(deadline_ms))


@command("EXPIRE", arity=-3, keys=_UPDATED_KEY, flags=WRITE | FAST, group="generic")
def expire(call: Call, args: list[bytes]) -> Reply:
    """Have a key expire after some seconds."""
    return _expire(call, args, 1000, relative=True)


@command("PEXPIRE", arity=-3, keys=_UPDATED_KEY, flags=WRITE | FAST, group="generic")
def pexpire(call: Call, args: list[bytes]) -> Reply:
    """Have a key expire after some milliseconds."""
    return _expire(call, args, 1, relative=True)


@command("EXPIREAT", arity=-3, keys=_UPDATED_KEY, flags=WRITE | FAST, group="generic")
def expireat(call: Call, args: list[bytes]) -> Reply:
    """Have a key expire at a Unix time in seconds."""
    return _expire(call, args, 1000, relative=False)


@command("PEXPIREAT", arity=-3, keys=_UPDATED_KEY, flags=WRITE | FAST, group="generic")
def pexpireat(call: Call, args: list[bytes]) -> Reply:
    """Have a key expire at a Unix time in milliseconds."""
    return _expire(call, args, 1, relative=False)


@command("PERSIST", arity=2, keys=_UPDATED_KEY, flags=WRITE | FAST, group="generic")
def persist(call: Call, args: list[bytes]) -> Reply:
    """Take away a key's deadline."""
    if call.db.lookup_write(args[1]) is None or call.db.deadline(args[1]) == NEVER:
        return 0
    call.db.set_deadline(args[1], NEVER)
    return 1


@command("TTL", arity=2, keys=FIRST_KEY, flags=READ_ONLY | FAST, group="generic", tips=VARIES)
def ttl(call: Call, args: list[bytes]) -> Reply:
    """Give the seconds that a key has left."""
    return _time_left(call, args[1], 1000, call.now_ms)


@command("PTTL", arity=2, keys=FIRST_KEY, flags=READ_ONLY | FAST, group="generic", tips=VARIES)
def pttl(call: Call, args: list[bytes]) -> Reply:
    """Give the milliseconds that a key has left."""
    return _time_left(call, args[1], 1, call.now_ms)


@command("EXPIRETIME", arity=2, keys=FIRST_KEY, flags=READ_ONLY | FAST, group="generic")
def expiretime(call: Call, args: list[bytes]) -> Reply:
    """Give a key's deadline as a Unix time in seconds."""
    return _time_left(call, args[1], 1000, 0)


@command("PEXPIRETIME", arity=2, keys=FIRST_KEY, flags=READ_ONLY | FAST, group="generic")
def pexpiretime(call: Call, args: list[bytes]) -> Reply:
    """Give a key's deadline as a Unix time in milliseconds."""
    return _time_left(call, args[1], 1, 0)


def _expire(call: Call, args: list[bytes], unit_ms: int, relative: bool) -> int:
    key = args[1]
    conditions = _conditions(args[3:])
    deadline_ms = _deadline(call, integer(args[2]), unit_ms, relative)
    if call.db.lookup_write(key) is None or (
        conditions and not _holds(conditions, call.db.deadline(key), deadline_ms)
    ):
        return 0
    expire_at(call, key, deadline_ms)
    return 1


def _conditions(words: list[bytes]) -> list[bytes]:
    conditions = [word.upper() for word in words]
    for word, condition in zip(words, conditions, strict=True):
        if condition not in (b"NX", b"XX", b"GT", b"LT"):
            raise CommandError(f"ERR Unsupported option {to_text(word)}")
    if b"NX" in conditions and len(set(conditions)) > 1:
        raise CommandError("ERR NX and XX, GT or LT options at the same time are not compatible")
    if b"GT" in conditions and b"LT" in conditions:
        raise CommandError("ERR GT and LT options at the same time are not compatible")
    return conditions


def _holds(conditions: list[bytes], current_ms: int, new_ms: int) -> bool:
    """No deadline counts as one infinitely far off."""
    if current_ms == NEVER:
        return b"XX" not in conditions and b"GT" not in conditions
    if b"GT" in conditions:
        return new_ms > current_ms
    return new_ms < current_ms if b"LT" in conditions else b"NX" not in conditions


def _deadline(call: Call, amount: int, unit_ms: int, relative: bool) -> int:
    span_ms = amount * unit_ms
    deadline_ms = span_ms + call.now_ms if relative else span_ms
    if span_ms < INT64_MIN or deadline_ms > INT64_MAX:
        raise _invalid_time(call)
    return deadline_ms


def _invalid_time(call: Call) -> CommandError:
    return CommandError(f"ERR invalid expire time in '{call.command.name}' command")


def _time_left(call: Call, key: bytes, unit_ms: int, from_ms: int) -> int:
    if call.db.lookup_no_touch(key) is None:
        return -2
    deadline_ms = call.db.deadline(key)
    return -1 if deadline_ms == NEVER else (max(deadline_ms - from_ms, 0) + unit_ms // 2) // unit_ms
