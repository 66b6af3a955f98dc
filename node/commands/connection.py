"""What a client says about its own connection."""

import re
from typing import Final

from node.commands.arguments import database, database_number
from node.core.call import Call
from node.dispatch.table import command
from slotwise_kit.acl.users import DEFAULT_NAME
from slotwise_kit.resp.replies import OK, CommandError, Reply, Status, fields
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.arguments import SYNTAX_ERROR, integer, wrong_arity
from slotwise_kit.server.command import (
    ALLOW_BUSY,
    FAST,
    HEALTH_CHECK,
    LOADING,
    NO_AUTH,
    NO_SCRIPT,
    NOT_QUEUED,
    SELECTS_DATABASE,
    STALE,
    WHILE_SUBSCRIBED,
)
from slotwise_kit.server.declarations import ON_ALL_SHARDS, secrets_after, secrets_from

_PONG: Final = Status("PONG")
_ANY_TIME: Final = NO_SCRIPT | LOADING | STALE | FAST | NO_AUTH | ALLOW_BUSY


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


@command("ECHO", arity=2, flags=LOADING | STALE | FAST, group="connection")
def echo(call: Call, args: list[bytes]) -> Reply:
    """Answer with the given message."""
    return args[1]


@command("SELECT", arity=2, flags=LOADING | STALE | FAST | SELECTS_DATABASE, group="connection")
def select(call: Call, args: list[bytes]) -> Reply:
    """Switch this connection to another database."""
    number = database_number(args[1])
    if number != 0 and call.node.config.cluster_enabled:
        raise CommandError("ERR SELECT is not allowed in cluster mode")
    call.db = database(call, number)
    return OK


@command("QUIT", arity=-1, flags=_ANY_TIME | NOT_QUEUED | WHILE_SUBSCRIBED, group="connection")
def quit_(call: Call, args: list[bytes]) -> Reply:
    """Close the connection."""
    call.client.close()
    return OK


@command("RESET", arity=1, flags=_ANY_TIME | NOT_QUEUED | WHILE_SUBSCRIBED, group="connection")
def reset(call: Call, args: list[bytes]) -> Reply:
    """Put the connection back as it was when new."""
    client, node = call.client, call.node
    if client.is_replica or client.trusted:
        raise CommandError("ERR can only reset normal client connections")
    node.reset_client(client)
    call.db = node.keyspace.databases[0]
    client.name = b""
    client.out.resp3 = client.muted = client.no_touch = client.no_evict = False
    client.asking = client.reads_from_replica = False
    client.skipped_replies = 0
    client.user = node.access.users.default
    client.authenticated = False
    client.set_authenticated(not client.needs_auth())
    return Status("RESET")


@command("AUTH", arity=-2, flags=_ANY_TIME, group="connection", secrets=secrets_from(1))
def auth(call: Call, args: list[bytes]) -> Reply:
    """Log in, as the default user or as a named one."""
    if len(args) > 3:
        raise CommandError(SYNTAX_ERROR)
    if len(args) == 2 and call.node.access.users.default.needs_no_password:
        raise CommandError(
            "ERR AUTH <password> called without any password configured for the default user. "
            "Are you sure your configuration is correct?"
        )
    call.node.access.log_in(call.client, args[1] if len(args) == 3 else DEFAULT_NAME, args[-1])
    return OK


@command("HELLO", arity=-1, flags=_ANY_TIME, group="connection", secrets=secrets_after({b"AUTH": 2}, 1))
def hello(call: Call, args: list[bytes]) -> Reply:
    """Choose the protocol, optionally log in and take a name, and describe the server."""
    client, node = call.client, call.node
    protocol = 3 if client.out.resp3 else 2
    if len(args) > 1:
        protocol = integer(args[1], "ERR Protocol version is not an integer or out of range")
        if protocol not in (2, 3):
            raise CommandError("NOPROTO unsupported protocol version")
    credentials, name = _hello_options(args[2:])
    if credentials:
        node.access.log_in(client, *credentials)
    if client.needs_auth():
        raise CommandError(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> "
            "AUTH <user> <pass> option can be used to authenticate the client and select the RESP protocol "
            "version at the same time"
        )
    if name is not None:
        client.name = name
    client.out.resp3 = protocol == 3
    return fields(
        {
            "server": "redis",
            "version": node.config.announce_redis_version,
            "proto": protocol,
            "id": client.id,
            "mode": "cluster" if node.config.cluster_enabled else "standalone",
            "role": "replica" if node.state.is_replica else "master",
            "modules": [],
        }
    )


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
