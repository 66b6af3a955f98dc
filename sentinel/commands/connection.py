"""Commands about connections: logging in, naming, listing and closing them."""

from collections.abc import Callable, Iterable
from typing import Final

from sentinel.commands.client import Client
from sentinel.commands.table import ADMIN, CONNECTION, SYNTAX_ERROR, command, container, wrong_arity
from slotwise_kit.process.log import log
from slotwise_kit.resp.replies import NO_REPLY, OK, CommandError, Reply, Status, Verbatim, fields
from slotwise_kit.resp.words import to_bytes
from slotwise_kit.version import REDIS_VERSION

_FAST: Final = ("fast", "connection")
_CLIENT_TYPES: Final = ("normal", "pubsub", "master", "replica", "slave")


@command("ping", -1, _FAST)
def ping(client: Client, args: list[str]) -> Reply:
    """Answer PONG, or repeat the argument."""
    if len(args) > 1:
        raise wrong_arity("ping")
    if client in client.clients.subscribers and not client.connection.out.resp3:
        return ["pong", "".join(args)]
    return args[0] if args else Status("PONG")


@command("quit", -1, _FAST, is_open=True)
def quit_(client: Client, args: list[str]) -> Reply:
    """Close the connection."""
    client.connection.close_after_reply()
    return OK


@command("shutdown", -1)
def shutdown(client: Client, args: list[str]) -> Reply:
    """End the process."""
    if any(word.lower() not in ("nosave", "save", "now", "force") for word in args):
        raise CommandError(SYNTAX_ERROR)
    log.warning("User requested shutdown...")
    client.service.stop()
    return NO_REPLY


@command("auth", -2, _FAST, is_open=True)
def auth(client: Client, args: list[str]) -> Reply:
    """Log in."""
    if len(args) > 2:
        raise CommandError(SYNTAX_ERROR)
    if len(args) == 1 and client.service.users.default.needs_no_password:
        raise CommandError(
            "ERR AUTH <password> called without any password configured for the default user. "
            "Are you sure your configuration is correct?"
        )
    _log_in(client, args[0] if len(args) == 2 else "default", args[-1])
    return OK


def _log_in(client: Client, name: str, password: str) -> None:
    user = client.service.users.authenticate(to_bytes(name), to_bytes(password))
    if user is None:
        client.record_refusal("auth", b"AUTH", to_bytes(name))
        raise CommandError("WRONGPASS invalid username-password pair or user is disabled.")
    client.user, client.is_authenticated = user, True


@command("hello", -1, _FAST, is_open=True)
def hello(client: Client, args: list[str]) -> Reply:
    """Choose a protocol version, and perhaps log in and take a name."""
    if args and args[0] not in ("2", "3"):
        if args[0].removeprefix("-").isdecimal():
            raise CommandError("NOPROTO unsupported protocol version")
        raise CommandError("ERR Protocol version is not an integer or out of range")
    options, rest = {}, args[1:]
    while rest:
        count = {"auth": 2, "setname": 1}.get(rest[0].lower(), len(rest))
        if count >= len(rest):
            raise CommandError(f"ERR Syntax error in HELLO option '{rest[0]}'")
        options[rest[0].lower()], rest = rest[1 : count + 1], rest[count + 1 :]
    if "auth" in options:
        _log_in(client, *options["auth"])
    if client.is_stranger:
        raise CommandError(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> "
            "AUTH <user> <pass> option can be used to authenticate the client and select the RESP protocol "
            "version at the same time"
        )
    if "setname" in options:
        client_setname(client, options["setname"])
    out = client.connection.out
    if args:
        out.resp3 = args[0] == "3"
    identity: dict[str, Reply] = {"server": "redis", "version": REDIS_VERSION, "proto": 3 if out.resp3 else 2}
    return fields({**identity, "id": client.id, "mode": "sentinel", "modules": []})


container("client", "Inspect and manage connections.")


def _label(client: Client, label: str, value: str, title: str) -> Reply:
    if not all("!" <= character <= "~" for character in value):
        raise CommandError(f"ERR {title} cannot contain spaces, newlines or special characters.")
    client.labels[label] = value
    return OK


@command("client|setname", 3, CONNECTION, "<name>")
def client_setname(client: Client, args: list[str]) -> Reply:
    """Name this connection."""
    return _label(client, "name", args[0], "Client names")


@command("client|setinfo", 4, CONNECTION, "(LIB-NAME|LIB-VER) <value>")
def client_setinfo(client: Client, args: list[str]) -> Reply:
    """Say which library this connection comes from."""
    if args[0].lower() not in ("lib-name", "lib-ver"):
        raise CommandError(f"ERR Unrecognized option '{args[0]}'")
    return _label(client, args[0].lower(), args[1], args[0])


@command("client|getname", 2, CONNECTION)
def client_getname(client: Client, args: list[str]) -> Reply:
    """Return this connection's name."""
    return client.labels["name"] or None


@command("client|id", 2, CONNECTION)
def client_id(client: Client, args: list[str]) -> Reply:
    """Return this connection's ID."""
    return client.id


@command("client|info", 2, CONNECTION)
def client_info(client: Client, args: list[str]) -> Reply:
    """Describe this connection."""
    return Verbatim(client.describe() + "\n")


@command("client|list", -2, (*ADMIN, "connection"), "[TYPE <type> | ID <id> ...]")
def client_list(client: Client, args: list[str]) -> Reply:
    """Describe the connections."""
    listed: Iterable[Client] = client.clients.by_id.values()
    if len(args) == 2 and args[0].lower() == "type":
        listed = filter(_filter(client, *args), listed)
    elif len(args) > 1 and args[0].lower() == "id":
        listed = [other for other in listed if str(other.id) in args]
    elif args:
        raise CommandError(SYNTAX_ERROR)
    return Verbatim("".join(other.describe() + "\n" for other in listed))


@command(
    "client|kill", -3, (*ADMIN, "connection"), "<ip:port> | (ID|TYPE|USER|ADDR|LADDR|SKIPME) <value> ..."
)
def client_kill(client: Client, args: list[str]) -> Reply:
    """Close the connections that match every filter."""
    is_old_form = len(args) == 1
    words = ["addr", args[0], "skipme", "no"] if is_old_form else ["skipme", "yes", *args]
    if len(words) % 2:
        raise CommandError(SYNTAX_ERROR)
    filters = {
        name.lower(): _filter(client, name, value)
        for name, value in zip(words[::2], words[1::2], strict=True)
    }
    victims = [
        other for other in client.clients.by_id.values() if all(test(other) for test in filters.values())
    ]
    if is_old_form and not victims:
        raise CommandError("ERR No such client")
    disconnect(client, victims)
    return OK if is_old_form else len(victims)


def _filter(client: Client, name: str, value: str) -> Callable[[Client], bool]:
    match name.lower():
        case "id":
            return lambda other: str(other.id) == value
        case "addr":
            return lambda other: other.address == value
        case "laddr":
            return lambda other: other.local_address == value
        case "skipme" if value.lower() in ("yes", "no"):
            return lambda other: other is not client or value.lower() == "no"
        case "type":
            if value.lower() not in _CLIENT_TYPES:
                raise CommandError(f"ERR Unknown client type '{value}'")
            return lambda other: (
                value.lower() == ("pubsub" if other in client.clients.subscribers else "normal")
            )
        case "user":
            if to_bytes(value) not in client.service.users.by_name:
                raise CommandError(f"ERR No such user '{value}'")
            return lambda other: other.user.name == to_bytes(value)
    raise CommandError(SYNTAX_ERROR)


def disconnect(caller: Client, victims: Iterable[Client]) -> None:
    """Close connections. The caller's own still gets its reply."""
    for victim in list(victims):
        if victim is caller:
            victim.connection.close_after_reply()
        else:
            victim.connection.close()
