"""The SENTINEL subcommands of `replication-durability sync`."""

from sentinel.commands.client import Client
from sentinel.commands.queries import group_named
from sentinel.commands.table import command
from sentinel.core import failover
from sentinel.core.address import parse_address
from sentinel.core.group import Group
from sentinel.core.members import DataNode
from sentinel.insync.exchange import is_in_sync_mode
from sentinel.insync.membership import best_survivor, has_living_member
from slotwise_kit.failover.insync import encode
from slotwise_kit.resp.replies import OK, CommandError, Reply
from slotwise_kit.server.arguments import SYNTAX_ERROR


@command("SENTINEL INSYNC", 3, usage="<name>")
def show_register(client: Client, args: list[str]) -> Reply:
    """Show this sentinel's copy of the in-sync set, as JSON."""
    store = group_named(client, args[0]).in_sync.store
    return None if store is None else encode(store.register)


@command("SENTINEL ACCEPT-LOSS", -3, usage="<name> [<host> <port>]")
def accept_loss(client: Client, args: list[str]) -> Reply:
    """Go on with a node that may lack acknowledged writes, when no in-sync copy will come back."""
    group = group_named(client, args[0])
    if not is_in_sync_mode(group):
        raise CommandError("ERR This master does not run with 'replication-durability sync'")
    failover.accept_loss(group, _choose_survivor(group, args[1:]))
    return OK


def _choose_survivor(group: Group, words: list[str]) -> DataNode:
    if words:
        address = parse_address(*words) if len(words) == 2 else None
        if address is None:
            raise CommandError(SYNTAX_ERROR)
        survivor = group.find_node(address)
    elif has_living_member(group):
        raise CommandError("ERR An in-sync copy is alive, so no write need be lost. Name a node to insist")
    else:
        survivor = best_survivor(group)
    if survivor is None or not survivor.control.is_connected or survivor.wrong_node is not None:
        raise CommandError("NOGOODSLAVE No such node is reachable")
    return survivor
