"""FCALL and FUNCTION."""

from collections.abc import Callable
from typing import Final

from node.commands.scripts.declarations import ON_ANY_SHARD, is_flush_mode, runs_lua, subcommand
from node.commands.scripts.session import ScriptSession, busy_message, kill, request_flags, split_keys
from node.core.call import Call
from node.persistence.errors import BadFooterError, CorruptDataError
from node.persistence.payload import dump_functions, restore_functions
from node.scripting.engine import Run, Scripting
from node.scripting.flags import FLAG_NAMED, UNDECLARED
from node.scripting.libraries import Function, Library, RestorePolicy
from slotwise_kit.resp.glob import Glob
from slotwise_kit.resp.replies import OK, CommandError, Members, Reply, Status, fields
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.arguments import integer, subcommand_syntax_error
from slotwise_kit.server.command import ALLOW_BUSY, DENY_OOM, REVEALS_DATA, WRITE
from slotwise_kit.server.declarations import FROM_EACH_SHARD, ON_ALL_SHARDS, UNORDERED
from slotwise_kit.server.given import given

_POLICIES: Final[dict[bytes, RestorePolicy]] = {b"FLUSH": "flush", b"APPEND": "append", b"REPLACE": "replace"}


def _by_name(flags: int) -> Callable[[Call, list[bytes]], int]:
    def flags_for(scripting: Scripting, call: Call, args: list[bytes]) -> int:
        function = scripting.libraries.functions.get(args[1].lower())
        return request_flags(flags | REVEALS_DATA, UNDECLARED if function is None else function.flags)

    return given(Scripting)(flags_for)


@runs_lua("FCALL", _by_name)
def fcall(scripting: Scripting, call: Call, args: list[bytes]) -> Reply:
    """Run a function from a loaded library."""
    function = scripting.libraries.functions.get(args[1].lower())
    if function is None:
        raise CommandError("ERR Function not found")
    keys, arguments = split_keys(args, integer(args[2], "ERR Bad number of keys provided"))
    run = Run(call.client, args, function.name, function.flags, is_function=True)
    return ScriptSession(call, scripting, run).execute(function.code, keys, arguments)


@subcommand("FUNCTION LOAD", -3, WRITE | DENY_OOM, "[REPLACE] <code>", ON_ALL_SHARDS)
def function_load(scripting: Scripting, call: Call, args: list[bytes]) -> Reply:
    """Add a library, and give its name."""
    options = args[2:-1]
    for option in options:
        if option.upper() != b"REPLACE":
            raise CommandError(f"ERR Unknown option given: {to_text(option)}")
    name = scripting.libraries.load(args[-1], bool(options), timed=not call.client.trusted)
    call.node.keyspace.dirty += 1
    return name


@subcommand("FUNCTION DELETE", 3, WRITE, "<library>", ON_ALL_SHARDS)
def function_delete(scripting: Scripting, call: Call, args: list[bytes]) -> Reply:
    """Remove a library and its functions."""
    scripting.libraries.delete(args[2])
    call.node.keyspace.dirty += 1
    return OK


@subcommand("FUNCTION FLUSH", -2, WRITE, "[ASYNC|SYNC]", ON_ALL_SHARDS)
def function_flush(scripting: Scripting, call: Call, args: list[bytes]) -> Reply:
    """Remove all libraries."""
    if len(args) > 3:
        raise subcommand_syntax_error(args)
    if not is_flush_mode(args[2:]):
        raise CommandError("ERR FUNCTION FLUSH only supports SYNC|ASYNC option")
    scripting.libraries.restore([], "flush")
    call.node.keyspace.dirty += 1
    return OK


@subcommand("FUNCTION DUMP", 2, REVEALS_DATA)
def function_dump(scripting: Scripting, call: Call, args: list[bytes]) -> Reply:
    """Give all libraries as a payload for FUNCTION RESTORE."""
    return dump_functions(scripting.libraries.sources())


@subcommand("FUNCTION RESTORE", -3, WRITE | DENY_OOM, "<payload> [FLUSH|APPEND|REPLACE]", ON_ALL_SHARDS)
def function_restore(scripting: Scripting, call: Call, args: list[bytes]) -> Reply:
    """Load all the libraries in a payload from FUNCTION DUMP, or none."""
    if len(args) > 4:
        raise subcommand_syntax_error(args)
    policy = _POLICIES.get(args[3].upper() if len(args) == 4 else b"APPEND")
    if policy is None:
        raise CommandError("ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.")
    try:
        sources = restore_functions(args[2])
    except BadFooterError:
        raise CommandError("ERR DUMP payload version or checksum are wrong") from None
    except CorruptDataError as error:
        raise CommandError(f"ERR {error}") from None
    scripting.libraries.restore(sources, policy, timed=not call.client.trusted)
    call.node.keyspace.dirty += 1
    return OK


@subcommand("FUNCTION LIST", -2, REVEALS_DATA, "[LIBRARYNAME <pattern>] [WITHCODE]", UNORDERED)
def function_list(scripting: Scripting, call: Call, args: list[bytes]) -> Reply:
    """Describe the libraries and their functions."""
    with_code, pattern = False, None
    options = iter(args[2:])
    for option in options:
        if option.upper() == b"WITHCODE" and not with_code:
            with_code = True
        elif option.upper() == b"LIBRARYNAME" and pattern is None:
            pattern = next(options, None)
            if pattern is None:
                raise CommandError("ERR library name argument was not given")
        else:
            raise CommandError(f"ERR Unknown argument {to_text(option)}")
    glob = Glob(b"*" if pattern is None else pattern.lower())
    libraries = scripting.libraries.by_name.values()
    return [
        _describe_library(library, with_code) for library in libraries if glob.matches(library.name.lower())
    ]


def _describe_library(library: Library, with_code: bool) -> Reply:
    functions = [_describe_function(function) for function in library.functions.values()]
    described: dict[str, Reply] = {"library_name": library.name, "engine": "LUA", "functions": functions}
    if with_code:
        described["library_code"] = library.source
    return fields(described)


def _describe_function(function: Function) -> Reply:
    flags = [Status(name.decode()) for name, flag in FLAG_NAMED.items() if function.flags & flag]
    return fields({"name": function.name, "description": function.description, "flags": Members(flags)})


@subcommand("FUNCTION STATS", 2, ALLOW_BUSY, tips=FROM_EACH_SHARD)
def function_stats(scripting: Scripting, call: Call, args: list[bytes]) -> Reply:
    """Show the running function, and count the libraries and functions."""
    run, libraries = scripting.run, scripting.libraries
    if run is not None and not run.is_function:
        raise CommandError(busy_message(is_function=False))
    running = None
    if run is not None:
        running = fields({"name": run.name, "command": run.request, "duration_ms": run.elapsed_ms()})
    counts = fields({"libraries_count": len(libraries.by_name), "functions_count": len(libraries.functions)})
    return fields({"running_script": running, "engines": fields({"LUA": counts})})


@subcommand("FUNCTION KILL", 2, ALLOW_BUSY, tips=ON_ANY_SHARD)
def function_kill(scripting: Scripting, call: Call, args: list[bytes]) -> Reply:
    """Stop the running function, if it has written nothing."""
    kill(scripting, is_function=True)
    return OK
