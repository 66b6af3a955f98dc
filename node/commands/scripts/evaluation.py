"""EVAL, EVALSHA and SCRIPT."""

from collections.abc import Callable

from node.commands.scripts.declarations import ON_ANY_SHARD, is_flush_mode, runs_lua, subcommand
from node.commands.scripts.session import ScriptSession, kill, request_flags, split_keys
from node.core.call import Call
from node.scripting.cache import Script
from node.scripting.engine import Run, Scripting
from node.scripting.flags import UNDECLARED, read_script_header
from slotwise_kit.resp.replies import OK, CommandError, Reply
from slotwise_kit.server.arguments import integer
from slotwise_kit.server.command import ALLOW_BUSY, REVEALS_DATA, STALE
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


@runs_lua("EVAL", _by_source)
def eval_(scripting: Scripting, call: Call, args: list[bytes]) -> Reply:
    """Run a Lua script."""
    keys, arguments = split_keys(args, integer(args[2]))
    return _run(call, scripting, args, scripting.cache.add(args[1]), keys, arguments)


@runs_lua("EVALSHA", _by_sha)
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
    run = Run(call.client, args, script.sha, script.flags, is_function=False)
    return ScriptSession(call, scripting, run).execute(scripting.cache.code_of(script), keys, arguments)


@subcommand("SCRIPT LOAD", 3, STALE, "<script>", ON_ALL_NODES)
def script_load(scripting: Scripting, call: Call, args: list[bytes]) -> Reply:
    """Cache a script without running it, and give its SHA-1."""
    return scripting.cache.add(args[2]).sha


@subcommand(
    "SCRIPT EXISTS",
    -3,
    usage="<sha1> [<sha1> ...]",
    tips="request_policy:all_shards response_policy:agg_logical_and",
)
def script_exists(scripting: Scripting, call: Call, args: list[bytes]) -> Reply:
    """Say which of these scripts are cached."""
    scripts = scripting.cache.scripts
    return [int(sha.lower() in scripts) for sha in args[2:]]


@subcommand("SCRIPT FLUSH", -2, usage="[ASYNC|SYNC]", tips=ON_ALL_NODES)
def script_flush(scripting: Scripting, call: Call, args: list[bytes]) -> Reply:
    """Forget all cached scripts."""
    if not is_flush_mode(args[2:]):
        raise CommandError("ERR SCRIPT FLUSH only support SYNC|ASYNC option")
    scripting.flush_scripts()
    return OK


@subcommand("SCRIPT KILL", 2, ALLOW_BUSY, tips=ON_ANY_SHARD)
def script_kill(scripting: Scripting, call: Call, args: list[bytes]) -> Reply:
    """Stop the running script, if it has written nothing."""
    kill(scripting, is_function=False)
    return OK


@subcommand("SCRIPT DEBUG", 3, usage="NO")
def script_debug(scripting: Scripting, call: Call, args: list[bytes]) -> Reply:
    """Accept NO, and refuse to start a debugger: there is none."""
    mode = args[2].upper()
    if mode in (b"YES", b"SYNC"):
        raise CommandError("ERR Slotwise has no Lua debugger. Use redis.log() to trace a script.")
    if mode != b"NO":
        raise CommandError("ERR Use SCRIPT DEBUG YES/SYNC/NO")
    return OK
