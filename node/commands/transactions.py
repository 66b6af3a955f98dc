"""MULTI, EXEC and WATCH."""

from typing import Final

from node.core.call import Call
from node.core.client import Client, Transaction
from node.core.node import Node
from node.dispatch.table import command
from slotwise_kit.resp.replies import NO_REPLY, NULL_ARRAY, OK, CommandError, Encoded, Reply
from slotwise_kit.server.command import (
    ALLOW_BUSY,
    FAST,
    NOT_QUEUED,
    RUNS_TRANSACTION,
    SKIP_SLOWLOG,
    STARTS_TRANSACTION,
    Command,
)
from slotwise_kit.server.declarations import UNSCRIPTED
from slotwise_kit.server.key_specs import RO, key_range

_CONTROL: Final = UNSCRIPTED | FAST | ALLOW_BUSY
_LOST_PERMISSION: Final = {
    "command": "no permission to execute the command or subcommand",
    "key": "no permission to touch the specified keys",
    "channel": "no permission to access one of the channels used as arguments",
}


@command("MULTI", arity=1, flags=_CONTROL | NOT_QUEUED | STARTS_TRANSACTION, group="transactions")
def multi(call: Call, args: list[bytes]) -> Reply:
    """Start queueing commands for EXEC."""
    if call.client.transaction is not None:
        raise CommandError("ERR MULTI calls can not be nested")
    call.client.transaction = Transaction()
    return OK


@command("DISCARD", arity=1, flags=_CONTROL | NOT_QUEUED, group="transactions")
def discard(call: Call, args: list[bytes]) -> Reply:
    """Drop the queued commands."""
    if call.client.transaction is None:
        raise CommandError("ERR DISCARD without MULTI")
    call.client.end_transaction()
    return OK


@command(
    "EXEC", arity=1, flags=UNSCRIPTED | SKIP_SLOWLOG | NOT_QUEUED | RUNS_TRANSACTION, group="transactions"
)
def exec_(call: Call, args: list[bytes]) -> Reply:
    """Run the queued commands as one, unless a watched key has changed."""
    client = call.client
    transaction = client.transaction
    if transaction is None:
        raise CommandError("ERR EXEC without MULTI")
    if transaction.failed or client.watch.is_spoiled():
        client.end_transaction()
        if transaction.failed:
            raise CommandError("EXECABORT Transaction discarded because of previous errors.")
        client.connection.reveals_data = True
        return NULL_ARRAY
    client.watch.clear()
    could_block, call.can_block = call.can_block, False
    try:
        # Each reply is encoded at once, since a later command may change the protocol.
        header = b"*%d\r\n" % len(transaction.queued)
        client.reply(Encoded(header, header))
        for queued, queued_args in transaction.queued:
            client.reply(_run_queued(call.node, client, queued, queued_args))
    finally:
        call.can_block = could_block
        client.end_transaction()
        call.replicate_nothing()
    return NO_REPLY


def _run_queued(node: Node, client: Client, queued: Command, args: list[bytes]) -> Reply:
    denial = None if client.trusted else node.access.denial(client, queued, args)
    if denial is None:
        return node.executor.run(client, queued, args)
    return node.failure(
        "NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC call. "
        f"This command is no longer allowed for the following reason: {_LOST_PERMISSION[denial.reason]}"
    )


@command("WATCH", arity=-2, keys=key_range(1, RO), flags=_CONTROL | NOT_QUEUED, group="transactions")
def watch(call: Call, args: list[bytes]) -> Reply:
    """Make the next EXEC fail if one of these keys changes first."""
    if call.client.transaction is not None:
        raise CommandError("ERR WATCH inside MULTI is not allowed")
    for key in args[1:]:
        call.client.watch.add(call.db, key)
    return OK


@command("UNWATCH", arity=1, flags=_CONTROL, group="transactions")
def unwatch(call: Call, args: list[bytes]) -> Reply:
    """Forget all watched keys."""
    call.client.watch.clear()
    return OK
