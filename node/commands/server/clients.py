"""CLIENT: naming, listing, closing and pausing connections."""

from collections.abc import Callable
from typing import Final

from node.commands.arguments import timeout_from_ms
from node.commands.connection import check_client_name
from node.core.call import Call
from node.core.client import Client
from node.dispatch.table import Handler, command
from node.server.client_list import client_kind, describe_client, local_address
from node.server.tracking import Tracking
from slotwise_kit.given import given
from slotwise_kit.resp.numbers import INT64_MAX
from slotwise_kit.resp.replies import OK, CommandError, Failure, Reply, Verbatim
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.arguments import SYNTAX_ERROR, either, integer, integer_between
from slotwise_kit.server.command import KEEPS_CACHING
from slotwise_kit.server.declarations import ON_ALL_NODES, OPERATOR, UNSCRIPTED, VARIES

_PAUSE: Final = "client"
_KINDS: Final = {
    b"normal": "normal",
    b"master": "primary",
    b"slave": "replica",
    b"replica": "replica",
    b"pubsub": "pubsub",
}

Filter = Callable[[Client], bool]


def client_command(
    name: str, arity: int, usage: str = "", flags: int = UNSCRIPTED, tips: str = ""
) -> Callable[[Handler], Handler]:
    return command(
        f"CLIENT {name}", arity=arity, flags=flags | KEEPS_CACHING, group="connection", usage=usage, tips=tips
    )


@client_command("ID", 2)
def client_id(call: Call, args: list[bytes]) -> Reply:
    """Give this connection's ID."""
    return call.client.id


@client_command("GETNAME", 2)
def client_getname(call: Call, args: list[bytes]) -> Reply:
    """Give this connection's name."""
    return call.client.name or None


@client_command("SETNAME", 3, "<name>", tips=ON_ALL_NODES)
def client_setname(call: Call, args: list[bytes]) -> Reply:
    """Name this connection."""
    check_client_name(args[2])
    call.client.name = args[2]
    return OK


@client_command("SETINFO", 4, "(LIB-NAME | LIB-VER) <value>", tips=ON_ALL_NODES)
def client_setinfo(call: Call, args: list[bytes]) -> Reply:
    """Say which client library this connection uses."""
    option = to_text(args[2])
    is_name = either(args[2], b"lib-name", b"lib-ver", f"ERR Unrecognized option '{option}'")
    check_client_name(args[3], option)
    if is_name:
        call.client.library_name = args[3]
    else:
        call.client.library_version = args[3]
    return OK


@client_command("INFO", 2, tips=VARIES)
@given(Tracking)
def client_info(tracking: Tracking, call: Call, args: list[bytes]) -> Reply:
    """Describe this connection."""
    return Verbatim(describe_client(tracking, call.client) + "\n")


@client_command("LIST", -2, "[TYPE (NORMAL | MASTER | REPLICA | PUBSUB) | ID <id> ...]", OPERATOR, VARIES)
@given(Tracking)
def client_list(tracking: Tracking, call: Call, args: list[bytes]) -> Reply:
    """Describe all connections, or some."""
    clients = call.node.clients
    option = b"".join(args[2:3]).lower()
    if len(args) == 2:
        chosen = list(clients.values())
    elif option == b"type" and len(args) == 4:
        chosen = list(filter(_of_kind(args[3]), clients.values()))
    elif option == b"id" and len(args) > 3:
        ids = [integer(word, "ERR Invalid client ID") for word in args[3:]]
        chosen = [clients[each] for each in ids if each in clients]
    else:
        raise CommandError(SYNTAX_ERROR)
    return Verbatim("".join(describe_client(tracking, client) + "\n" for client in chosen))


@client_command("KILL", -3, "<ip:port> | (ID | TYPE | USER | ADDR | LADDR | SKIPME) <value> ...", OPERATOR)
def client_kill(call: Call, args: list[bytes]) -> Reply:
    """Close the connections that pass every filter."""
    if len(args) == 3:
        if not _kill(call, [_filter(call, b"addr", args[2])]):
            raise CommandError("ERR No such client")
        return OK
    filters = {b"skipme": _filter(call, b"skipme", b"yes")}
    for position in range(2, len(args), 2):
        if position + 1 == len(args):
            raise CommandError(SYNTAX_ERROR)
        option = args[position].lower()
        filters[option] = _filter(call, option, args[position + 1])
    return _kill(call, list(filters.values()))


def _kill(call: Call, filters: list[Filter]) -> int:
    doomed = [client for client in call.node.clients.values() if all(passes(client) for passes in filters)]
    for client in doomed:
        client.close()
    return len(doomed)


def _filter(call: Call, option: bytes, value: bytes) -> Filter:
    if option == b"id":
        wanted_id = integer_between(value, 1, INT64_MAX, "ERR client-id should be greater than 0")
        return lambda client: client.id == wanted_id
    if option == b"type":
        return _of_kind(value)
    if option == b"addr":
        return lambda client: client.address() == to_text(value)
    if option == b"laddr":
        return lambda client: local_address(client) == to_text(value)
    if option == b"user":
        user = call.node.access.users.by_name.get(value)
        if user is None:
            raise CommandError(f"ERR No such user '{to_text(value)}'")
        return lambda client: client.user is user and not client.trusted
    if option == b"skipme":
        spared = call.client if either(value, b"yes", b"no") else None
        return lambda client: client is not spared
    raise CommandError(SYNTAX_ERROR)


def _of_kind(word: bytes) -> Filter:
    kind = _KINDS.get(word.lower())
    if kind is None:
        raise CommandError(f"ERR Unknown client type '{to_text(word)}'")
    return lambda client: client_kind(client) == kind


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
