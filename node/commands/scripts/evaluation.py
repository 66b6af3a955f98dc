"""EVAL, EVALSHA and SCRIPT."""

from collections.abc import Callable

from node.commands.scripts.declarations import (
    MAY_WRITE,
    ON_ANY_SHARD,
    READ_KEYS,
    READS,
    WRITTEN_KEYS,
    is_flush_mode,
)
from node.commands.scripts.session import ScriptSession, kill, request_flags, split_keys
from node.core.call import Call
from node.dispatch.table import command
from node.scripting.cache import Script
from node.scripting.engine import Scripting
from node.scripting.flags import UNDECLARED, read_script_header
from slotwise_kit.resp.replies import OK, CommandError, Reply
from slotwise_kit.server.arguments import integer
from slotwise_kit.server.command import ALLOW_BUSY, NO_SCRIPT, REVEALS_DATA, STALE
from slotwise_kit.server.declarations import ON_ALL_NODES
from slotwise_kit.server.given import given


def _by_source(flags: int) -> Callable[[Call, list[bytes]], int]:
    def flags_for(call: Call, args: list[bytes]) -> int:
        try:
            return request_flags(flags | REVEALS_DATA, read_script_header(args[1])[0])
        except CommandError:  # The handler will say what is wrong with the shebang.
            return flags | REVEALS_DATA

    return flags_for


def _by_sha(flags: int) -> Callable[[Call, list[bytes]], int]:
    def flags_for(scripting: Scripting, call: Call, args: list[bytes]) -> int:
        script = scripting.cache.scripts.get(args[1].lower())
        return request_flags(flags | REVEALS_DATA, UNDECLARED if script is None else script.flags)

    return given(Scripting)(flags_for)


@command("EVAL_RO", arity=-3, keys=READ_KEYS, flags=READS, flags_for=_by_source(READS), group="scripting")
@command(
    "EVAL", arity=-3, keys=WRITTEN_KEYS, flags=MAY_WRITE, flags_for=_by_source(MAY_WRITE), group="scripting"
)
@given(Scripting)
def eval_(scripting: Scripting, call: Call, args: list[bytes]) -> Reply:
    """Run a Lua script."""
    keys, arguments = split_keys(args, integer(args[2]))
    return _run(call, scripting, args, scripting.cache.add(args[1]), keys, arguments)


@command("EVALSHA_RO", arity=-3, keys=READ_KEYS, flags=READS, flags_for=_by_sha(READS), group="scripting")
@command(
    "EVALSHA", arity=-3, keys=WRITTEN_KEYS, flags=MAY_WRITE, flags_for=_by_sha(MAY_WRITE), group="scripting"
)
@given(Scripting)
def evalsha(scripting: Scripting, call: Call, args: list[bytes]) -> Reply:
    """Run a cached Lua script, named by its SHA-1."""
    keys, arguments = split_keys(args, integer(args[2]))
    script = scripting.cache.scripts.get(args[1].lower())
    if script is None:
        raise CommandError("NOSCRIPT No matching script. Please use EVAL.")
    return _run(call, scripting, args, script, keys, arguments)


def _run(
    call: Call,
    scripting: Scripting,
    args: list[bytes],
    script: Script,
    keys: list[bytes],
    arguments: list[bytes],
) -> Reply:
    session = ScriptSession(call, scripting, args, script.sha, script.flags, is_function=False)
    return session.execute(scripting.cache.code_of(script), keys, arguments)


@command(
    "SCRIPT LOAD", arity=3, flags=NO_SCRIPT | STALE, group="scripting", usage="<script>", tips=ON_ALL_NODES
)
@given(Scripting)
def script_load(scripting: Scripting, call: Call, args: list[bytes]) -> Reply:
    """Cache a script without running it, and give its SHA-1."""
    return scripting.cache.add(args[2]).sha


@command(
    "SCRIPT EXISTS",
    arity=-3,
    flags=NO_SCRIPT,
    group="scripting",
    usage="<sha1> [<sha1> ...]",
    tips="request_policy:all_shards response_policy:agg_logical_and",
)
@given(Scripting)
def script_exists(scripting: Scripting, call: Call, args: list[bytes]) -> Reply:
    """Say which of these scripts are cached."""
    scripts = scripting.cache.scripts
    return [int(sha.lower() in scripts) for sha in args[2:]]


@command(
    "SCRIPT FLUSH", arity=-2, flags=NO_SCRIPT, group="scripting", usage="[ASYNC|SYNC]", tips=ON_ALL_NODES
)
@given(Scripting)
def script_flush(scripting: Scripting, call: Call, args: list[bytes]) -> Reply:
    """Forget all cached scripts."""
    if not is_flush_mode(args[2:]):
        raise CommandError("ERR SCRIPT FLUSH only support SYNC|ASYNC option")
    scripting.flush_scripts()
    return OK


@command("SCRIPT KILL", arity=2, flags=NO_SCRIPT | ALLOW_BUSY, group="scripting", tips=ON_ANY_SHARD)
@given(Scripting)
def script_kill(scripting: Scripting, call: Call, args: list[bytes]) -> Reply:
    """Stop the running script, if it has written nothing."""
    kill(scripting, is_function=False)
    return OK


@command("SCRIPT DEBUG", arity=3, flags=NO_SCRIPT, group="scripting", usage="NO")
def script_debug(call: Call, args: list[bytes]) -> Reply:
    """Accept NO, and refuse to start a debugger: there is none."""
    mode = args[2].upper()
    if mode in (b"YES", b"SYNC"):
        raise CommandError("ERR Slotwise has no Lua debugger. Use redis.log() to trace a script.")
    if mode != b"NO":
        raise CommandError("ERR Use SCRIPT DEBUG YES/SYNC/NO")
    return OK
