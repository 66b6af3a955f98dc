"""ECHO, SELECT and RESET. The other commands about a connection are the server core's."""

from node.commands.arguments import database, database_number
from node.core.call import Call
from node.dispatch.table import command
from slotwise_kit.resp.replies import OK, CommandError, Reply, Status
from slotwise_kit.server.command import FAST, NOT_QUEUED, SELECTS_DATABASE, WHILE_SUBSCRIBED
from slotwise_kit.server.declarations import ALWAYS_ALLOWED, ANY_STATE


@command("ECHO", arity=2, flags=ANY_STATE | FAST, group="connection")
def echo(call: Call, args: list[bytes]) -> Reply:
    """Answer with the given message."""
    return args[1]


@command("SELECT", arity=2, flags=ANY_STATE | FAST | SELECTS_DATABASE, group="connection")
def select(call: Call, args: list[bytes]) -> Reply:
    """Switch this connection to another database."""
    number = database_number(args[1])
    if number != 0 and call.node.config.cluster_enabled:
        raise CommandError("ERR SELECT is not allowed in cluster mode")
    call.db = database(call, number)
    return OK


@command("RESET", arity=1, flags=ALWAYS_ALLOWED | NOT_QUEUED | WHILE_SUBSCRIBED, group="connection")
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
