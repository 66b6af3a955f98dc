"""Commands that save the data, load it again, or fingerprint it."""

from typing import Final

from node.core.call import Call
from node.dispatch.table import command
from node.persistence.digest import keyspace_digest, value_digest
from node.persistence.errors import CorruptDataError
from node.persistence.service import Persistence
from node.persistence.startup import reload_aof, reload_snapshot
from slotwise_kit.process.log import log
from slotwise_kit.resp.replies import OK, CommandError, Reply, Status
from slotwise_kit.server.arguments import SYNTAX_ERROR, integer
from slotwise_kit.server.command import FAST, NO_MULTI, PROTECTED, STALE
from slotwise_kit.server.declarations import ANY_STATE, DATA_OPERATOR, DEBUGGING, VARIES
from slotwise_kit.server.given import given

_RELOADING: Final = DATA_OPERATOR | STALE | PROTECTED
_ALREADY_SAVING: Final = "ERR Background save already in progress"


@command("SAVE", arity=1, flags=DATA_OPERATOR | NO_MULTI, group="server")
@given(Persistence)
def save(persistence: Persistence, call: Call, args: list[bytes]) -> Reply:
    """Write a snapshot to disk, while all clients wait."""
    if persistence.is_saving:
        raise CommandError(_ALREADY_SAVING)
    _save(persistence)
    return OK


@command("BGSAVE", arity=-1, flags=DATA_OPERATOR, group="server")
@given(Persistence)
def bgsave(persistence: Persistence, call: Call, args: list[bytes]) -> Reply:
    """Write a snapshot to disk in the background."""
    options = [word.upper() for word in args[1:]]
    if options not in ([], [b"SCHEDULE"]):
        raise CommandError(SYNTAX_ERROR)
    if persistence.is_saving:
        raise CommandError(_ALREADY_SAVING)
    if persistence.in_transaction() or (persistence.children.busy and options):
        persistence.saver.scheduled = True
        return Status("Background saving scheduled")
    if persistence.children.busy:
        raise CommandError(
            "ERR Another child process is active (AOF?): can't BGSAVE right now. "
            "Use BGSAVE SCHEDULE in order to schedule a BGSAVE whenever possible."
        )
    try:
        persistence.saver.start(persistence.current_position())
    except OSError as error:
        raise CommandError(f"ERR Can't save in background: {error.strerror}") from None
    return Status("Background saving started")


@command(
    "LASTSAVE",
    arity=1,
    flags=ANY_STATE | FAST,
    group="server",
    categories="admin dangerous",
    tips=VARIES,
)
@given(Persistence)
def lastsave(persistence: Persistence, call: Call, args: list[bytes]) -> Reply:
    """Give the Unix time of the last snapshot that was saved."""
    return persistence.saver.last_save_s


@command("BGREWRITEAOF", arity=1, flags=DATA_OPERATOR, group="server")
@given(Persistence)
def bgrewriteaof(persistence: Persistence, call: Call, args: list[bytes]) -> Reply:
    """Replace the append-only file with a compact one, in the background."""
    aof = persistence.aof
    if aof.attempts.child is not None:
        raise CommandError("ERR Background append only file rewriting already in progress")
    if persistence.children.busy or persistence.in_transaction():
        aof.scheduled = True
        return Status("Background append only file rewriting scheduled")
    try:
        aof.start_rewrite()
    except OSError:
        raise CommandError(
            "ERR Can't execute an AOF background rewriting. "
            "Please check the server logs for more information."
        ) from None
    return Status("Background append only file rewriting started")


@command("DEBUG RELOAD", arity=-2, flags=_RELOADING, group="server", usage="[MERGE] [NOFLUSH] [NOSAVE]")
@given(Persistence)
def debug_reload(persistence: Persistence, call: Call, args: list[bytes]) -> Reply:
    """Save a snapshot, and replace the data with what is loaded from it."""
    options = {word.upper() for word in args[2:]}
    if options - {b"MERGE", b"NOFLUSH", b"NOSAVE"}:
        raise CommandError("ERR DEBUG RELOAD only supports the MERGE, NOFLUSH and NOSAVE options.")
    if b"NOSAVE" not in options:
        _save(persistence)
    try:
        reload_snapshot(persistence, flush=b"NOFLUSH" not in options, merge=b"MERGE" in options)
    except (CorruptDataError, OSError) as error:
        log.warning("DEBUG RELOAD failed: %s", error)
        raise CommandError("ERR Error trying to load the RDB dump, check server logs.") from None
    return OK


@command("DEBUG LOADAOF", arity=2, flags=_RELOADING | NO_MULTI, group="server")
@given(Persistence)
def debug_loadaof(persistence: Persistence, call: Call, args: list[bytes]) -> Reply:
    """Replace the data with what is loaded from the append-only file."""
    try:
        reload_aof(persistence)
    except (CorruptDataError, OSError) as error:
        log.warning("DEBUG LOADAOF failed: %s", error)
        raise CommandError("ERR Error trying to load the AOF files, check server logs.") from None
    return OK


@command("DEBUG DIGEST", arity=2, flags=DEBUGGING, group="server")
def debug_digest(call: Call, args: list[bytes]) -> Reply:
    """Give a fingerprint of all keys and values."""
    return Status(keyspace_digest(call.node.keyspace))


@command("DEBUG DIGEST-VALUE", arity=-2, flags=DEBUGGING, group="server", usage="[<key> ...]")
def debug_digest_value(call: Call, args: list[bytes]) -> Reply:
    """Give a fingerprint of each key's value."""
    return [Status(value_digest(call.db, key)) for key in args[2:]]


@command("DEBUG SET-SKIP-CHECKSUM-VALIDATION", arity=3, flags=DEBUGGING, group="server", usage="<0|1>")
@given(Persistence)
def debug_skip_checksums(persistence: Persistence, call: Call, args: list[bytes]) -> Reply:
    """Accept snapshots and RESTORE payloads whatever their checksum."""
    persistence.progress.verifies_checksums = not integer(args[2])
    return OK


def _save(persistence: Persistence) -> None:
    try:
        persistence.saver.save(None if persistence.in_transaction() else persistence.current_position())
    except OSError as error:
        raise CommandError(f"ERR Failed saving the DB: {error.strerror}") from None
