"""Commands on whole databases: listing, counting, emptying and swapping."""

from typing import Final

from node.commands.arguments import ScanOptions, database, database_number, scan_cursor
from node.core.call import Call
from node.dispatch.table import command
from node.persistence.value_types.registry import type_of
from node.store.keyspace import Database
from slotwise_kit.resp.glob import Glob
from slotwise_kit.resp.numbers import format_int
from slotwise_kit.resp.replies import OK, CommandError, Reply
from slotwise_kit.server.arguments import SYNTAX_ERROR
from slotwise_kit.server.command import FAST, READ_ONLY, WRITE
from slotwise_kit.server.declarations import ON_ALL_SHARDS

_DANGEROUS: Final = "keyspace dangerous"
# How a cluster client makes one reply from those of the shards.
_SUMMED: Final = "request_policy:all_shards response_policy:agg_sum"
_JOINED: Final = "request_policy:all_shards nondeterministic_output_order"
SCAN_TIPS: Final = "nondeterministic_output request_policy:special response_policy:special"
_PICKED: Final = "request_policy:all_shards response_policy:special nondeterministic_output"


@command("DBSIZE", arity=1, flags=READ_ONLY | FAST, group="server", categories="keyspace", tips=_SUMMED)
def dbsize(call: Call, args: list[bytes]) -> Reply:
    """Count the keys of the database."""
    return call.db.key_count()


@command("KEYS", arity=2, flags=READ_ONLY, group="generic", categories=_DANGEROUS, tips=_JOINED)
def keys(call: Call, args: list[bytes]) -> Reply:
    """List all keys that match a pattern."""
    db = call.db
    found = db.all_keys() if args[1] == b"*" else filter(Glob(args[1]).matches, db.all_keys())
    return [key for key in found if not db.is_expired(key)] if db.deadline_count() else list(found)


@command("SCAN", arity=-2, flags=READ_ONLY, group="generic", tips=SCAN_TIPS)
def scan(call: Call, args: list[bytes]) -> Reply:
    """List some keys, and give the cursor to go on from."""
    cursor = scan_cursor(args[1])
    options = ScanOptions(args, 2, allows_type=True)
    cursor, candidates = call.db.scan(cursor, options.count)
    return [format_int(cursor), chosen_keys(call.db, candidates, options)]


def chosen_keys(db: Database, candidates: list[bytes], options: ScanOptions) -> list[bytes]:
    """Those that have not expired, and pass a scan's MATCH and TYPE."""
    wanted = options.type_name
    found = []
    for key in candidates:
        value = db.lookup_no_stats(key) if options.matches(key) else None
        if value is not None and (wanted is None or wanted == type_of(value).name.encode()):
            found.append(key)
    return found


@command("RANDOMKEY", arity=1, flags=READ_ONLY, group="generic", tips=_PICKED)
def randomkey(call: Call, args: list[bytes]) -> Reply:
    """Give any one key."""
    return call.db.random_key()


@command("FLUSHDB", arity=-1, flags=WRITE, group="server", categories=_DANGEROUS, tips=ON_ALL_SHARDS)
def flushdb(call: Call, args: list[bytes]) -> Reply:
    """Delete every key of the database."""
    _flush(call, args, [call.db])
    return OK


@command("FLUSHALL", arity=-1, flags=WRITE, group="server", categories=_DANGEROUS, tips=ON_ALL_SHARDS)
def flushall(call: Call, args: list[bytes]) -> Reply:
    """Delete every key of every database."""
    _flush(call, args, call.node.keyspace.databases)
    for hook in call.node.hooks.on_flush_all:
        hook()
    return OK


@command("SWAPDB", arity=3, flags=WRITE | FAST, group="server", categories=_DANGEROUS)
def swapdb(call: Call, args: list[bytes]) -> Reply:
    """Exchange the keys of two databases."""
    if call.node.config.cluster_enabled:
        raise CommandError("ERR SWAPDB is not allowed in cluster mode")
    first = database_number(args[1], "ERR invalid first DB index")
    second = database_number(args[2], "ERR invalid second DB index")
    one, other = database(call, first), database(call, second)
    if one is not other:
        one.swap(other)
        call.node.keyspace.on_flushed()  # Whatever clients have cached may now be wrong.
    call.node.keyspace.dirty += 1
    return OK


def _flush(call: Call, args: list[bytes], databases: list[Database]) -> None:
    mode = [word.upper() for word in args[1:]]
    if mode not in ([], [b"SYNC"], [b"ASYNC"]):
        raise CommandError(SYNTAX_ERROR)
    for db in databases:
        db.flush(lazily=mode != [b"SYNC"])
    call.node.keyspace.on_flushed()
    call.replicate_as(*args)  # Even with nothing to delete here, a replica may have something.
