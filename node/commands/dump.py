"""DUMP and RESTORE: one key's value, in the form that Redis uses too."""

from functools import partial
from typing import Final

from node.cluster.migration.dialects import OPTION
from node.cluster.migration.incoming import IncomingTransfers
from node.commands.options import read_options
from node.core.call import Call
from node.dispatch.table import command
from node.persistence.errors import BadFooterError, CorruptDataError, UnsupportedDataError
from node.persistence.payload import dump_value, restore_value
from node.persistence.rdb.load import UNSET
from node.persistence.service import Persistence
from node.store import events
from node.store.keyspace import NEVER, NO_EVENT
from node.store.value import Stored
from slotwise_kit.process.log import VERBOSE, log
from slotwise_kit.resp.numbers import INT64_MAX, format_int
from slotwise_kit.resp.replies import OK, CommandError, Reply
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.arguments import SYNTAX_ERROR, integer, integer_between
from slotwise_kit.server.command import ASKING, DENY_OOM, READ_ONLY, REVEALS_DATA, WRITE
from slotwise_kit.server.declarations import VARIES
from slotwise_kit.server.given import given
from slotwise_kit.server.key_specs import FIRST_KEY, OW, UPDATE, key_at

_RESTORING: Final = WRITE | DENY_OOM
_MAX_FREQUENCY: Final = 255
_MAX_TIMEOUT_MS: Final = 10**9

_restore_command = partial(command, arity=-4, keys=key_at(1, OW | UPDATE), categories="keyspace dangerous")


class _Options:
    def __init__(self, words: list[bytes]) -> None:
        self.replaces = False
        self.absolute = False
        self.idle_s = UNSET
        self.frequency = UNSET
        for word, values in read_options(words, {b"REPLACE": 0, b"ABSTTL": 0, b"IDLETIME": 1, b"FREQ": 1}):
            if word == b"REPLACE":
                self.replaces = True
            elif word == b"ABSTTL":
                self.absolute = True
            else:
                self._take_number(word, values[0])

    def _take_number(self, word: bytes, text: bytes) -> None:
        if word == b"IDLETIME" and self.frequency == UNSET:
            self.idle_s = integer(text)
            if self.idle_s < 0:
                raise CommandError("ERR Invalid IDLETIME value, must be >= 0")
        elif word == b"FREQ" and self.idle_s == UNSET:
            self.frequency = integer(text)
            if not 0 <= self.frequency <= _MAX_FREQUENCY:
                raise CommandError("ERR Invalid FREQ value, must be >= 0 and <= 255")
        else:
            raise CommandError(SYNTAX_ERROR)


@command("DUMP", arity=2, keys=FIRST_KEY, flags=READ_ONLY, group="generic", tips=VARIES)
def dump(call: Call, args: list[bytes]) -> Reply:
    """Give a key's value in the form that RESTORE takes."""
    value = call.db.lookup_read(args[1])
    return None if value is None else dump_value(value, call.node.config.rdbcompression)


def _migration_step(args: list[bytes]) -> bytes:
    return args[5].upper() if len(args) > 5 and not args[3] and args[4].upper() == OPTION else b""


def _flags_for(call: Call, args: list[bytes]) -> int:
    """MIGRATE's CONFIRM and UNDO steps must work even when its keys have filled the memory."""
    return {b"CONFIRM": 0, b"UNDO": WRITE}.get(_migration_step(args), _RESTORING) | REVEALS_DATA


@_restore_command("RESTORE", flags=_RESTORING, flags_for=_flags_for, group="generic")
@_restore_command(
    "RESTORE-ASKING",
    flags=_RESTORING | ASKING,
    flags_for=lambda call, args: _flags_for(call, args) | ASKING,
    group="server",
    summary="RESTORE into a slot that is being imported, for MIGRATE.",
)
@given(IncomingTransfers, Persistence)
def restore(incoming: IncomingTransfers, persistence: Persistence, call: Call, args: list[bytes]) -> Reply:
    """Create a key from what DUMP gave."""
    db, key = call.db, args[1]
    if step := _migration_step(args):
        return _take_step(call, incoming, key, step, args[6:])
    options = _Options(args[4:])
    exists = db.lookup_write(key) is not None
    incoming.admit(call, key, options.replaces)
    if exists and not options.replaces:
        raise CommandError("BUSYKEY Target key name already exists.")
    deadline_ms = _deadline(call, integer(args[2]), options.absolute)
    value = _decode(args[3], persistence.progress.verifies_checksums)
    if 0 <= deadline_ms <= call.now_ms and not call.client.trusted and not call.node.state.is_replica:
        if db.delete(key):
            call.replicate_as(b"UNLINK" if call.node.config.lazyfree_lazy_server_del else b"DEL", key)
        return OK
    db.put(key, value, NO_EVENT, deadline_ms)
    incoming.restored(call, key, exists)
    if options.idle_s != UNSET or (options.frequency != UNSET and call.node.keyspace.usage is not None):
        db.restore_usage(key, options.idle_s, options.frequency)
    db.notify(events.GENERIC, b"restore", key)
    if deadline_ms != NEVER and not options.absolute:
        # A lagging replica would start a relative TTL late, so it gets the deadline.
        call.replicate_as(args[0], key, format_int(deadline_ms), *args[3:], b"ABSTTL")
    return OK


def _take_step(call: Call, incoming: IncomingTransfers, key: bytes, step: bytes, words: list[bytes]) -> Reply:
    if step == b"BEGIN" and len(words) in (0, 2):
        sender_id, term = (to_text(words[0]), integer(words[1])) if words else ("", 0)
        return incoming.begin(call.client, key, sender_id, term)
    if step == b"CONFIRM" and len(words) == 1:
        return incoming.confirm(call, integer_between(words[0], 1, _MAX_TIMEOUT_MS))
    if step == b"UNDO" and not words:
        return incoming.undo(call)
    raise CommandError(SYNTAX_ERROR)


def _deadline(call: Call, ttl_ms: int, absolute: bool) -> int:
    if ttl_ms < 0:
        raise CommandError("ERR Invalid TTL value, must be >= 0")
    if ttl_ms == 0:
        return NEVER
    return ttl_ms if absolute else min(call.now_ms + ttl_ms, INT64_MAX)


def _decode(payload: bytes, verifies_checksum: bool) -> Stored:
    try:
        return restore_value(payload, verifies_checksum)
    except BadFooterError:
        raise CommandError("ERR DUMP payload version or checksum are wrong") from None
    except UnsupportedDataError as error:
        raise CommandError(f"ERR Bad data format: {error}") from None
    except CorruptDataError as error:
        log.log(VERBOSE, "A RESTORE payload's integrity check failed: %s", error)
        raise CommandError("ERR Bad data format") from None
