"""The CLIENT subcommands that only a node has: pausing, unblocking, and a connection's switches."""

from collections.abc import Callable
from typing import Final

from node.commands.arguments import timeout_from_ms
from node.core.call import Call
from node.dispatch.table import Handler, command
from slotwise_kit.resp.replies import OK, CommandError, Failure, Reply
from slotwise_kit.server.arguments import SYNTAX_ERROR, either, integer
from slotwise_kit.server.command import KEEPS_CACHING
from slotwise_kit.server.declarations import OPERATOR, UNSCRIPTED

_PAUSE: Final = "client_pause"


def client_command(
    name: str, arity: int, usage: str = "", flags: int = UNSCRIPTED, tips: str = ""
) -> Callable[[Handler], Handler]:
    return command(
        f"CLIENT {name}", arity=arity, flags=flags | KEEPS_CACHING, group="connection", usage=usage, tips=tips
    )


@client_command("UNBLOCK", -3, "<id> [TIMEOUT | ERROR]", OPERATOR)
def client_unblock(call: Call, args: list[bytes]) -> Reply:
    """End another connection's wait in a blocking command."""
    if len(args) > 4:
        raise CommandError(SYNTAX_ERROR)
    problem = "ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR"
    with_error = len(args) == 4 and either(args[3], b"error", b"timeout", problem)
    client = call.node.blocking.clients.get(integer(args[2]))
    if client is None or client.block is None:
        return 0
    reply = (
        Failure("UNBLOCKED client unblocked via CLIENT UNBLOCK") if with_error else client.block.timed_out()
    )
    call.node.blocking.release(client, reply)
    return 1


@client_command("PAUSE", -3, "<milliseconds> [WRITE | ALL]", OPERATOR)
def client_pause(call: Call, args: list[bytes]) -> Reply:
    """Hold back all commands, or only writes, for a time."""
    if len(args) > 4:
        raise CommandError(SYNTAX_ERROR)
    problem = "ERR CLIENT PAUSE mode must be WRITE or ALL"
    everything = len(args) == 3 or either(args[3], b"all", b"write", problem)
    call.node.pauses.begin(_PAUSE, timeout_from_ms(call, args[2]), everything)
    return OK


@client_command("UNPAUSE", 2, flags=OPERATOR)
def client_unpause(call: Call, args: list[bytes]) -> Reply:
    """End the pause that CLIENT PAUSE began."""
    call.node.pauses.end(_PAUSE)
    return OK


@client_command("REPLY", 3, "(ON | OFF | SKIP)")
def client_reply(call: Call, args: list[bytes]) -> Reply:
    """Turn this connection's replies on or off, or drop the next one."""
    client = call.client
    if client.transaction is not None:
        # EXEC has announced how many replies follow, and a client would wait for the missing ones.
        raise CommandError("ERR Command not allowed inside a transaction")
    if args[2].lower() == b"skip":
        client.skipped_replies = 2  # This command's and the next one's.
    else:
        client.muted = either(args[2], b"off", b"on")
        client.skipped_replies = 0
    return OK


@client_command("NO-EVICT", 3, "(ON | OFF)", OPERATOR)
def client_no_evict(call: Call, args: list[bytes]) -> Reply:
    """Exempt this connection from maxmemory-clients."""
    call.client.no_evict = either(args[2], b"on", b"off")
    return OK


@client_command("NO-TOUCH", 3, "(ON | OFF)")
def client_no_touch(call: Call, args: list[bytes]) -> Reply:
    """Keep this connection's commands from counting as uses of their keys."""
    call.client.no_touch = either(args[2], b"on", b"off")
    return OK
