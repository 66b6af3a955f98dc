"""DEBUG: for tests. Persistence, replication and the cluster declare their own subcommands."""

import os
import signal
import time
from collections.abc import Callable
from typing import Final

from node.commands.arguments import NO_SUCH_KEY, double, non_negative
from node.commands.server.config import rewrite_config_file
from node.core.call import Call
from node.core.housekeeping import Housekeeping
from node.dispatch.table import Handler, command
from node.persistence.payload import serialized_bytes
from node.scripting.engine import Scripting
from node.server.shutdown import Shutdown
from node.store.keyspace import NO_EVENT
from node.store.value import encoding
from slotwise_kit.process.log import log
from slotwise_kit.resp import replies
from slotwise_kit.resp.replies import FALSE, OK, TRUE, CommandError, Reply, Status, encode
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.arguments import SYNTAX_ERROR, integer, wrong_arity
from slotwise_kit.server.declarations import DEBUGGING
from slotwise_kit.server.given import given

_LRU_CLOCK_MASK: Final = (1 << 24) - 1
_MAX_SLEEP_S: Final = 1e6
_BIG_NUMBER: Final = b"1234567999999999999999999999999999999"
_ATTRIBUTE: Final = b"|1\r\n" + encode("key-popularity") + encode(["key:123", 90])
_AFTER_ATTRIBUTE: Final = encode("Some real reply following the attribute")
# The values are Redis's, because the tests of client libraries compare with them.
_SAMPLE_REPLIES: Final[dict[bytes, Reply]] = {
    b"string": "Hello World",
    b"integer": 12345,
    b"double": 3.141,
    b"bignum": replies.Encoded(encode(_BIG_NUMBER), b"(%b\r\n" % _BIG_NUMBER),
    b"null": None,
    b"array": [0, 1, 2],
    b"set": replies.Members([0, 1, 2]),
    b"map": replies.Map([0, FALSE, 1, TRUE, 2, FALSE]),
    b"attrib": replies.Encoded(_AFTER_ATTRIBUTE, _ATTRIBUTE + _AFTER_ATTRIBUTE),
    b"push": "Some real reply following the push reply",
    b"verbatim": replies.Verbatim("This is a verbatim\nstring"),
    b"true": TRUE,
    b"false": FALSE,
}


def debug_command(name: str, *, arity: int, usage: str = "") -> Callable[[Handler], Handler]:
    """Declare a subcommand of DEBUG, which `enable-debug-command` guards."""
    return command(f"DEBUG {name}", arity=arity, flags=DEBUGGING, group="server", usage=usage)


@command("DEBUG", arity=-2, flags=DEBUGGING, group="server")
def debug(call: Call, args: list[bytes]) -> Reply:
    """Holds subcommands for testing."""
    raise wrong_arity(call.command)


@debug_command("SLEEP", arity=3, usage="<seconds>")
def debug_sleep(call: Call, args: list[bytes]) -> Reply:
    """Stop the whole node for a time."""
    time.sleep(min(max(double(args[2]), 0.0), _MAX_SLEEP_S))
    return OK


@debug_command("SEGFAULT", arity=2)
def debug_segfault(call: Call, args: list[bytes]) -> Reply:
    """Crash the process."""
    log.warning("Crashed by signal %d, as DEBUG SEGFAULT asked.", signal.SIGSEGV)
    os.kill(os.getpid(), signal.SIGSEGV)
    return OK


@debug_command("RESTART", arity=-2, usage="[<milliseconds>]")
@given(Shutdown)
def debug_restart(shutdown: Shutdown, call: Call, args: list[bytes]) -> Reply:
    """After any delay, rewrite the config file, shut down, and start again under the same process ID."""
    if len(args) > 3:
        raise wrong_arity(call.command)
    if not call.can_block:
        raise CommandError("ERR DEBUG RESTART would save half of a transaction")
    delay_ms = integer(args[2]) if len(args) == 3 else 0
    if call.node.config.file_path:
        rewrite_config_file(call.node)
    time.sleep(min(max(delay_ms / 1000, 0.0), _MAX_SLEEP_S))
    return shutdown.request(call.client, frozenset({"now", "restart"}))


@debug_command("OBJECT", arity=3, usage="<key>")
def debug_object(call: Call, args: list[bytes]) -> Reply:
    """Describe how a value is kept, even one that has expired."""
    value = call.db.lookup_raw(args[2])
    if value is None:
        raise CommandError(NO_SUCH_KEY)
    line = f"Value at:{id(value):#x} refcount:1 encoding:{encoding(value)}"
    line += f" serializedlength:{serialized_bytes(value, call.node.config.rdbcompression)}"
    usage = call.node.keyspace.recorded_usage()
    if not usage.by_frequency:
        idle_ms = call.db.idle_ms(args[2])
        line += f" lru:{(call.now_ms - idle_ms) // 1000 & _LRU_CLOCK_MASK} lru_seconds_idle:{idle_ms // 1000}"
    return Status(line)


@debug_command("SET-ACTIVE-EXPIRE", arity=3, usage="(0 | 1)")
@given(Housekeeping)
def debug_set_active_expire(housekeeping: Housekeeping, call: Call, args: list[bytes]) -> Reply:
    """With 0, expired keys are removed only when a command asks for them."""
    housekeeping.sweep.enabled = integer(args[2]) != 0
    return OK


@debug_command("PAUSE-CRON", arity=3, usage="(0 | 1)")
@given(Housekeeping)
def debug_pause_cron(housekeeping: Housekeeping, call: Call, args: list[bytes]) -> Reply:
    """With 1, stop the work that is done at every tick."""
    housekeeping.paused = integer(args[2]) != 0
    return OK


@debug_command("SET-DISABLE-DENY-SCRIPTS", arity=3, usage="(0 | 1)")
@given(Scripting)
def debug_set_disable_deny_scripts(scripting: Scripting, call: Call, args: list[bytes]) -> Reply:
    """With 1, scripts may run the commands that are closed to them."""
    scripting.allows_any_command = integer(args[2]) != 0
    return OK


@debug_command("POPULATE", arity=-3, usage="<count> [<prefix> [<size>]]")
def debug_populate(call: Call, args: list[bytes]) -> Reply:
    """Create the missing keys of key:0, key:1 and so on, on this node alone."""
    if len(args) > 5:
        raise CommandError(SYNTAX_ERROR)
    count = non_negative(args[2])
    prefix = args[3] if len(args) > 3 else b"key"
    size = non_negative(args[4]) if len(args) > 4 else 0
    for number in range(count):
        key, value = b"%b:%d" % (prefix, number), b"value:%d" % number
        if call.db.lookup_write(key) is None:
            call.db.put(key, value[:size].ljust(size, b"\0") if size else value, NO_EVENT)
    call.replicate_nothing()
    return OK


@debug_command("PROTOCOL", arity=3, usage="<type>")
def debug_protocol(call: Call, args: list[bytes]) -> Reply:
    """Answer with a sample of one type of reply."""
    kind = args[2].lower()
    if kind not in _SAMPLE_REPLIES:
        kinds = b"|".join(_SAMPLE_REPLIES).decode()
        raise CommandError(f"ERR Wrong protocol type name. Please use one of the following: {kinds}")
    if kind == b"push":
        if not call.client.out.resp3:
            raise CommandError("ERR RESP2 is not supported by this command")
        call.client.push(replies.Push(["server-cpu-usage", 42]), False)
    return _SAMPLE_REPLIES[kind]


@debug_command("LOG", arity=3, usage="<message>")
def debug_log(call: Call, args: list[bytes]) -> Reply:
    """Write a line to the log."""
    log.warning("DEBUG LOG: %s", to_text(args[2]))
    return OK


@debug_command("ERROR", arity=3, usage="<message>")
def debug_error(call: Call, args: list[bytes]) -> Reply:
    """Answer with this error."""
    raise CommandError(to_text(args[2]))


@debug_command("CONFIG-REWRITE-FORCE-ALL", arity=2)
def debug_config_rewrite_force_all(call: Call, args: list[bytes]) -> Reply:
    """CONFIG REWRITE, stating even the directives that are at their defaults."""
    return rewrite_config_file(call.node, states_defaults=True)
