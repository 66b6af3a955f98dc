"""TIME, SHUTDOWN, and the commands for what this server lacks: modules and art."""

from time import time_ns

from node.core.call import Call
from node.dispatch.table import command
from node.server.shutdown import Shutdown
from slotwise_kit.resp.replies import OK, CommandError, Reply, Verbatim
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.arguments import SYNTAX_ERROR
from slotwise_kit.server.command import ADMIN, ALLOW_BUSY, FAST, NO_MULTI, NO_SCRIPT, READ_ONLY
from slotwise_kit.server.declarations import ANY_STATE, DATA_OPERATOR, OPERATOR, UNORDERED, VARIES
from slotwise_kit.server.given import given
from slotwise_kit.version import REDIS_VERSION, VERSION


@command("TIME", arity=1, flags=ANY_STATE | FAST, group="server", tips=VARIES)
def time(call: Call, args: list[bytes]) -> Reply:
    """Give the Unix time, as seconds and microseconds."""
    now_us = call.now_ms * 1000 if call.client.is_script else time_ns() // 1000
    return [b"%d" % part for part in divmod(now_us, 1_000_000)]


@command("SHUTDOWN", arity=-1, flags=OPERATOR | NO_MULTI | ALLOW_BUSY, group="server")
@given(Shutdown)
def shutdown_(shutdown: Shutdown, call: Call, args: list[bytes]) -> Reply:
    """Let the replicas catch up, save, and end the process."""
    options = frozenset(to_text(arg).lower() for arg in args[1:])
    if options == {"abort"}:
        if not shutdown.abort():
            raise CommandError("ERR No shutdown in progress.")
        return OK
    if not options <= {"save", "nosave", "now", "force", "failover"} or options >= {"save", "nosave"}:
        raise CommandError(SYNTAX_ERROR)
    if call.node.state.busy and "nosave" not in options:
        raise CommandError(call.node.state.busy)  # A snapshot now would hold half of a script's writes.
    if not call.can_block and "now" not in options:
        raise CommandError("ERR SHUTDOWN without NOW or ABORT isn't allowed for DENY BLOCKING client")
    return shutdown.request(call.client, options)


@command("LOLWUT", arity=-1, flags=READ_ONLY | FAST, group="server")
def lolwut(call: Call, args: list[bytes]) -> Reply:
    """Give the server's version. There is no art."""
    return Verbatim(f"Slotwise {VERSION}, as Redis ver. {REDIS_VERSION}\n")


@command("MODULE LIST", arity=2, flags=ADMIN | NO_SCRIPT, group="server", tips=UNORDERED)
def module_list(call: Call, args: list[bytes]) -> Reply:
    """List the loaded modules: there are never any."""
    return []


@command("MODULE LOAD", arity=-3, flags=DATA_OPERATOR, group="server", usage="<path> [<arg> ...]")
@command("MODULE LOADEX", arity=-3, flags=DATA_OPERATOR, group="server", usage="<path> [<option> ...]")
def module_load(call: Call, args: list[bytes]) -> Reply:
    """Refused: modules are written against Redis's C interface."""
    raise CommandError("ERR Slotwise cannot load Redis modules")


@command("MODULE UNLOAD", arity=3, flags=DATA_OPERATOR, group="server", usage="<name>")
def module_unload(call: Call, args: list[bytes]) -> Reply:
    """Refused: no module is ever loaded."""
    raise CommandError("ERR Error unloading module: no such module with that name")
