"""CLIENT: naming, listing and closing connections."""

from collections.abc import Callable
from typing import Final

from slotwise_kit.resp.numbers import INT64_MAX
from slotwise_kit.resp.replies import OK, CommandError, Reply, Verbatim
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.arguments import SYNTAX_ERROR, either, integer, integer_between
from slotwise_kit.server.client import BaseClient
from slotwise_kit.server.command import KEEPS_CACHING
from slotwise_kit.server.commands.connection import check_client_name
from slotwise_kit.server.commands.table import Call, Handler, command
from slotwise_kit.server.declarations import ON_ALL_NODES, OPERATOR, UNSCRIPTED, VARIES

_KINDS: Final = {
    b"normal": "normal",
    b"master": "primary",
    b"slave": "replica",
    b"replica": "replica",
    b"pubsub": "pubsub",
}

Filter = Callable[[BaseClient], bool]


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
def client_info(call: Call, args: list[bytes]) -> Reply:
    """Describe this connection."""
    return Verbatim(call.server.describe_client(call.client) + "\n")


@client_command("LIST", -2, "[TYPE (NORMAL | MASTER | REPLICA | PUBSUB) | ID <id> ...]", OPERATOR, VARIES)
def client_list(call: Call, args: list[bytes]) -> Reply:
    """Describe all connections, or some."""
    clients = call.server.clients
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
    return Verbatim("".join(call.server.describe_client(client) + "\n" for client in chosen))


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
    doomed = [client for client in call.server.clients.values() if all(passes(client) for passes in filters)]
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
        return lambda client: client.local_address() == to_text(value)
    if option == b"user":
        user = call.server.users.by_name.get(value)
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
    return lambda client: client.kind() == kind
