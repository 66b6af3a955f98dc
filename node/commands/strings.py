"""Reading and replacing whole strings, and counting with them."""

from typing import Final

from node.commands.arguments import NOT_A_FLOAT, checked_sum
from node.commands.deadlines import expire_at, parse_deadline
from node.core.call import Call
from node.dispatch.table import command
from node.store.events import GENERIC
from node.store.keyspace import KEEP, NEVER
from node.store.strings import StringBuffer, as_bytes
from slotwise_kit.resp.numbers import INT64_MIN, format_int
from slotwise_kit.resp.replies import OK, CommandError, Reply
from slotwise_kit.server.arguments import SYNTAX_ERROR, integer, wrong_arity
from slotwise_kit.server.command import DENY_OOM, FAST, READ_ONLY, WRITE
from slotwise_kit.server.key_specs import (
    ACCESS,
    ALL_KEYS,
    DELETE,
    FIRST_KEY,
    INSERT,
    OW,
    RW,
    UPDATE,
    key_at,
    key_range,
    key_used_variously,
)

_GROWS: Final = WRITE | DENY_OOM
_REPLACED_KEY: Final = key_at(1, OW | UPDATE)
_TIME_OPTIONS: Final = (b"EX", b"PX", b"EXAT", b"PXAT")
_REPLACED_KEYS: Final = key_range(1, OW | UPDATE, step=2)
_ON_THEIR_SHARDS: Final = "request_policy:multi_shard response_policy:all_succeeded"


class _Options:
    """Those of SET and GETEX: at most one about existence, and one about expiry."""

    def __init__(self, args: list[bytes], start: int, for_set: bool) -> None:
        self.condition = b""
        self.expiry = b""
        self.returns_old = False
        self._amount = b""
        position = start
        while position < len(args):
            option = args[position].upper()
            position += 1
            if for_set and option in (b"NX", b"XX") and self.condition in (b"", option):
                self.condition = option
            elif for_set and option == b"GET":
                self.returns_old = True
            elif self.expiry not in (b"", option):
                raise CommandError(SYNTAX_ERROR)
            elif option == (b"KEEPTTL" if for_set else b"PERSIST"):
                self.expiry = option
            elif option in _TIME_OPTIONS and position < len(args):
                self.expiry = option
                self._amount = args[position]
                position += 1
            else:
                raise CommandError(SYNTAX_ERROR)

    def deadline(self, call: Call) -> int:
        if self.expiry not in _TIME_OPTIONS:
            return KEEP if self.expiry == b"KEEPTTL" else NEVER
        unit_ms = 1 if self.expiry.startswith(b"P") else 1000
        return parse_deadline(call, self._amount, unit_ms, relative=not self.expiry.endswith(b"AT"))


@command("GET", arity=2, keys=FIRST_KEY, flags=READ_ONLY | FAST, group="string")
def get(call: Call, args: list[bytes]) -> Reply:
    """Give a string."""
    return _read(call, args[1])


def _access_of_set(args: list[bytes]) -> int:
    return RW | ACCESS | UPDATE if any(word.upper() == b"GET" for word in args[3:]) else OW | UPDATE


def _sets_deadline(args: list[bytes]) -> bool:
    return any(word.upper() in (b"EX", b"PX", b"EXAT", b"PXAT") for word in args[3:])


def _never(args: list[bytes]) -> bool:
    return False


@command(
    "SET",
    arity=-3,
    keys=key_used_variously(1, _access_of_set),
    flags=_GROWS,
    group="string",
    deletes=_sets_deadline,
)
def set_(call: Call, args: list[bytes]) -> Reply:
    """Store a string, whatever the key held."""
    key = args[1]
    if len(args) == 3:
        _store(call, key, args[2], NEVER)
        return OK
    options = _Options(args, 3, for_set=True)
    deadline_ms = options.deadline(call)
    old = _read(call, key) if options.returns_old else None
    if options.condition and (call.db.lookup_write(key) is None) != (options.condition == b"NX"):
        return old
    _store(call, key, args[2], deadline_ms)
    if deadline_ms >= 0 and options.expiry != b"PXAT":
        _replicate_with_deadline(call, key, args[2], deadline_ms)
    elif options.returns_old:
        call.replicate_as(*args[:3], *[word for word in args[3:] if word.upper() != b"GET"])
    return old if options.returns_old else OK


@command("SETNX", arity=3, keys=key_at(1, OW | INSERT), flags=_GROWS | FAST, group="string", deletes=_never)
def setnx(call: Call, args: list[bytes]) -> Reply:
    """Store a string unless the key exists."""
    if call.db.lookup_write(args[1]) is not None:
        return 0
    _store(call, args[1], args[2], NEVER)
    return 1


@command("SETEX", arity=4, keys=_REPLACED_KEY, flags=_GROWS, group="string")
def setex(call: Call, args: list[bytes]) -> Reply:
    """Store a string that expires after some seconds."""
    return _store_for(call, args, unit_ms=1000)


@command("PSETEX", arity=4, keys=_REPLACED_KEY, flags=_GROWS, group="string")
def psetex(call: Call, args: list[bytes]) -> Reply:
    """Store a string that expires after some milliseconds."""
    return _store_for(call, args, unit_ms=1)


@command("GETSET", arity=3, keys=FIRST_KEY, flags=_GROWS | FAST, group="string")
def getset(call: Call, args: list[bytes]) -> Reply:
    """Store a string and give the old one."""
    old = _read(call, args[1])
    _store(call, args[1], args[2], NEVER)
    call.replicate_as(b"SET", args[1], args[2])
    return old


@command("GETDEL", arity=2, keys=key_at(1, RW | ACCESS | DELETE), flags=WRITE | FAST, group="string")
def getdel(call: Call, args: list[bytes]) -> Reply:
    """Give a string and delete it."""
    value = _read(call, args[1])
    if value is not None:
        call.db.delete(args[1])
        call.replicate_as(b"DEL", args[1])
    return value


@command("GETEX", arity=-2, keys=FIRST_KEY, flags=WRITE | FAST, group="string")
def getex(call: Call, args: list[bytes]) -> Reply:
    """Give a string and change its deadline."""
    key = args[1]
    options = _Options(args, 2, for_set=False)
    value = _read(call, key)
    if value is None:
        return None
    deadline_ms = options.deadline(call)
    if deadline_ms != NEVER:
        expire_at(call, key, deadline_ms)
    elif options.expiry and call.db.deadline(key) != NEVER:
        call.db.set_deadline(key, NEVER)
        call.replicate_as(b"PERSIST", key)
    return value


@command(
    "MGET", arity=-2, keys=ALL_KEYS, flags=READ_ONLY | FAST, group="string", tips="request_policy:multi_shard"
)
def mget(call: Call, args: list[bytes]) -> Reply:
    """Give several strings, with a null for each key that holds none."""
    values: list[Reply] = []
    for position in range(1, len(args)):
        value = call.db.lookup_read(args[position])
        values.append(as_bytes(value) if isinstance(value, (bytes, StringBuffer)) else None)
    return values


@command(
    "MSET", arity=-3, keys=_REPLACED_KEYS, flags=_GROWS, group="string", deletes=_never, tips=_ON_THEIR_SHARDS
)
def mset(call: Call, args: list[bytes]) -> Reply:
    """Store several strings at once."""
    if len(args) % 2 == 0:
        raise wrong_arity(call.command)
    _store_pairs(call, args)
    return OK


@command(
    "MSETNX", arity=-3, keys=key_range(1, OW | INSERT, step=2), flags=_GROWS, group="string", deletes=_never
)
def msetnx(call: Call, args: list[bytes]) -> Reply:
    """Store several strings, unless any of the keys exists."""
    if len(args) % 2 == 0:
        raise wrong_arity(call.command)
    if any(call.db.lookup_write(key) is not None for key in args[1::2]):
        return 0
    _store_pairs(call, args)
    return 1


@command("INCR", arity=2, keys=FIRST_KEY, flags=_GROWS | FAST, group="string")
def incr(call: Call, args: list[bytes]) -> Reply:
    """Add one to an integer."""
    return _add(call, args[1], 1)


@command("DECR", arity=2, keys=FIRST_KEY, flags=_GROWS | FAST, group="string")
def decr(call: Call, args: list[bytes]) -> Reply:
    """Take one from an integer."""
    return _add(call, args[1], -1)


@command("INCRBY", arity=3, keys=FIRST_KEY, flags=_GROWS | FAST, group="string")
def incrby(call: Call, args: list[bytes]) -> Reply:
    """Add to an integer."""
    return _add(call, args[1], integer(args[2]))


@command("DECRBY", arity=3, keys=FIRST_KEY, flags=_GROWS | FAST, group="string")
def decrby(call: Call, args: list[bytes]) -> Reply:
    """Take from an integer."""
    amount = integer(args[2])
    if amount == INT64_MIN:
        raise CommandError("ERR decrement would overflow")
    return _add(call, args[1], -amount)


@command("INCRBYFLOAT", arity=3, keys=FIRST_KEY, flags=_GROWS | FAST, group="string")
def incrbyfloat(call: Call, args: list[bytes]) -> Reply:
    """Add to a floating-point number."""
    from node.store.long_double import add_long_doubles, parse_long_double  # Slow to import.

    key = args[1]
    value = call.db.lookup_write(key)
    current = parse_long_double(b"0" if value is None else as_bytes(value))
    amount = parse_long_double(args[2])
    if current is None or amount is None:
        raise CommandError(NOT_A_FLOAT)
    total = add_long_doubles(current, amount)
    call.db.put(key, total, b"incrbyfloat", KEEP)
    # Another machine's long double may have another width, so replicas get the result.
    call.replicate_as(b"SET", key, total, b"KEEPTTL")
    return total


def _read(call: Call, key: bytes) -> bytes | None:
    value = call.db.lookup_read(key)
    return None if value is None else as_bytes(value)


def _store(call: Call, key: bytes, value: bytes, deadline_ms: int) -> None:
    call.db.put(key, value, b"set", deadline_ms)
    if deadline_ms >= 0:
        call.db.notify(GENERIC, b"expire", key)


def _store_for(call: Call, args: list[bytes], unit_ms: int) -> Reply:
    deadline_ms = parse_deadline(call, args[2], unit_ms)
    _store(call, args[1], args[3], deadline_ms)
    _replicate_with_deadline(call, args[1], args[3], deadline_ms)
    return OK


def _replicate_with_deadline(call: Call, key: bytes, value: bytes, deadline_ms: int) -> None:
    """A lagging replica would start a relative TTL late, so it gets the deadline."""
    call.replicate_as(b"SET", key, value, b"PXAT", format_int(deadline_ms))


def _store_pairs(call: Call, args: list[bytes]) -> None:
    for position in range(1, len(args), 2):
        _store(call, args[position], args[position + 1], NEVER)


def _add(call: Call, key: bytes, amount: int) -> int:
    value = call.db.lookup_write(key)
    total = checked_sum(0 if value is None else integer(as_bytes(value)), amount)
    call.db.put(key, format_int(total), b"incrby", KEEP)
    return total
