"""PING, QUIT, AUTH and HELLO."""

import re
from typing import Final

from slotwise_kit.acl.users import DEFAULT_NAME
from slotwise_kit.resp.replies import OK, CommandError, Reply, Status, fields
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.arguments import SYNTAX_ERROR, integer, wrong_arity
from slotwise_kit.server.command import FAST, HEALTH_CHECK, NOT_QUEUED, WHILE_SUBSCRIBED
from slotwise_kit.server.commands.table import Call, command
from slotwise_kit.server.declarations import ALWAYS_ALLOWED, ON_ALL_SHARDS, secrets_after, secrets_from
from slotwise_kit.version import REDIS_VERSION

_PONG: Final = Status("PONG")


def check_client_name(name: bytes, what: str = "Client names") -> None:
    """CLIENT LIST separates its fields with spaces and its clients with newlines."""
    if not re.fullmatch(rb"[!-~]*", name):
        raise CommandError(f"ERR {what} cannot contain spaces, newlines or special characters.")


@command(
    "PING",
    arity=-1,
    flags=FAST | WHILE_SUBSCRIBED | HEALTH_CHECK,
    group="connection",
    tips=ON_ALL_SHARDS,
)
def ping(call: Call, args: list[bytes]) -> Reply:
    """Answer PONG, or the given message."""
    if len(args) > 2:
        raise wrong_arity(call.command)
    if call.client.subscribed and not call.client.out.resp3:
        return [b"pong", b"".join(args[1:])]
    return args[1] if len(args) == 2 else _PONG


@command("QUIT", arity=-1, flags=ALWAYS_ALLOWED | NOT_QUEUED | WHILE_SUBSCRIBED, group="connection")
def quit_(call: Call, args: list[bytes]) -> Reply:
    """Close the connection."""
    call.client.close()
    return OK


@command("AUTH", arity=-2, flags=ALWAYS_ALLOWED, group="connection", secrets=secrets_from(1))
def auth(call: Call, args: list[bytes]) -> Reply:
    """Log in, as the default user or as a named one."""
    if len(args) > 3:
        raise CommandError(SYNTAX_ERROR)
    if len(args) == 2 and call.server.users.default.needs_no_password:
        raise CommandError(
            "ERR AUTH <password> called without any password configured for the default user. "
            "Are you sure your configuration is correct?"
        )
    call.server.access.log_in(call.client, args[1] if len(args) == 3 else DEFAULT_NAME, args[-1])
    return OK


@command("HELLO", arity=-1, flags=ALWAYS_ALLOWED, group="connection", secrets=secrets_after({b"AUTH": 2}, 1))
def hello(call: Call, args: list[bytes]) -> Reply:
    """Choose the protocol, optionally log in and take a name, and describe the server."""
    client, server = call.client, call.server
    protocol = 3 if client.out.resp3 else 2
    if len(args) > 1:
        protocol = integer(args[1], "ERR Protocol version is not an integer or out of range")
        if protocol not in (2, 3):
            raise CommandError("NOPROTO unsupported protocol version")
    credentials, name = _hello_options(args[2:])
    if credentials:
        server.access.log_in(client, *credentials)
    if client.needs_auth():
        raise CommandError(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> "
            "AUTH <user> <pass> option can be used to authenticate the client and select the RESP protocol "
            "version at the same time"
        )
    if name is not None:
        client.name = name
    client.out.resp3 = protocol == 3
    identity: dict[str, Reply] = {
        "server": "redis",
        "version": REDIS_VERSION,
        "proto": protocol,
        "id": client.id,
    }
    return fields({**identity, **server.hello_fields(), "modules": []})


def _hello_options(words: list[bytes]) -> tuple[list[bytes], bytes | None]:
    credentials: list[bytes] = []
    name = None
    position = 0
    while position < len(words):
        option, following = words[position].upper(), len(words) - position - 1
        if option == b"AUTH" and following >= 2:
            credentials = words[position + 1 : position + 3]
            position += 3
        elif option == b"SETNAME" and following >= 1:
            name = words[position + 1]
            check_client_name(name)
            position += 2
        else:
            raise CommandError(f"ERR Syntax error in HELLO option '{to_text(words[position])}'")
    return credentials, name
