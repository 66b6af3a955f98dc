"""Whether a request may run now. The order of the checks is Redis's, since clients see it."""

from typing import Final

from node.core.client import Client
from node.core.node import Node
from slotwise_kit.net.listeners import is_local
from slotwise_kit.server import command as flag
from slotwise_kit.server.admission import subscriber_refusal
from slotwise_kit.server.command import Command
from slotwise_kit.server.refusal import Reason, Refusal

OUT_OF_MEMORY: Final = "OOM command not allowed when used memory > 'maxmemory'."
READ_ONLY_REPLICA: Final = "READONLY You can't write against a read only replica."
STALE_REPLICA: Final = "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'."
STILL_LOADING: Final = "LOADING Redis is loading the dataset in memory"

_USES_KEYS: Final = flag.WRITE | flag.READ_ONLY | flag.MAY_REPLICATE
_RESTRICTIONS: Final = flag.DENY_OOM | flag.NO_ASYNC_LOADING | flag.REVEALS_DATA
_PERMISSIONS: Final = flag.LOADING | flag.STALE  # A transaction has these only if all its commands do.


def effective_flags(client: Client, command: Command, args: list[bytes]) -> int:
    """The request's flags. Those of EXEC take in the commands that it will run."""
    flags_for = command.flags_for
    flags = command.flags if flags_for is None else flags_for(client.call, args)
    transaction = client.transaction
    if transaction is not None and command.flags & flag.RUNS_TRANSACTION:
        flags |= transaction.flags_of_any & (_USES_KEYS | _RESTRICTIONS)
        flags &= transaction.flags_of_all | ~_PERMISSIONS
    return flags


def refusal(node: Node, client: Client, command: Command, args: list[bytes], flags: int) -> Refusal | None:
    """None if a top-level request may go ahead."""
    if flags & flag.PROTECTED and not _is_enabled(node, client, command):
        return Refusal(Reason.FORBIDDEN, _disabled(command))
    if flags & flag.NO_MULTI and client.transaction is not None and not client.needs_auth():
        return Refusal(Reason.FORBIDDEN, "ERR Command not allowed inside a transaction")
    if not (client.authenticated and client.user.unrestricted):
        forbidden = node.access.refusal(client, command, args)
        if forbidden is not None:
            return forbidden
    router = node.hooks.router
    if router is not None and (len(command.keys) > 0 or flags & flag.RUNS_TRANSACTION):
        redirection = router.refusal(client, command, args)
        if redirection is not None:
            return redirection
    if node.hooks.make_room is not None and _lacks_memory(node, client, flags):
        return Refusal(Reason.UNAVAILABLE, OUT_OF_MEMORY)
    if flags & flag.WRITE:
        problem = write_error(node)
        if problem:
            return Refusal(Reason.UNAVAILABLE, problem)
    elif flags & flag.HEALTH_CHECK and node.state.disk_error:
        return Refusal(Reason.UNAVAILABLE, node.state.disk_error)
    if client.subscribed:
        forbidden = subscriber_refusal(client, command)
        if forbidden is not None:
            return forbidden
    problem = _unavailable(node, client, flags)
    return Refusal(Reason.UNAVAILABLE, problem) if problem else None


def write_error(node: Node) -> str:
    """The error for any write just now, or "" if the node takes writes."""
    state = node.state
    if state.disk_error:
        return state.disk_error
    if state.too_few_replicas:
        return state.too_few_replicas
    return READ_ONLY_REPLICA if state.read_only else ""


def is_paused(node: Node, client: Client, flags: int) -> bool:
    held = flag.WRITE | flag.MAY_REPLICATE
    if node.pauses.for_handover and node.state.reads_move_offset:
        held |= flag.REVEALS_DATA
    return not client.is_replica and (node.pauses.everything or bool(flags & held))


def _unavailable(node: Node, client: Client, flags: int) -> str:
    state = node.state
    if state.stale and not flags & flag.STALE:
        return STALE_REPLICA
    if state.async_loading:
        if flags & flag.NO_ASYNC_LOADING:
            return STILL_LOADING
    elif state.loading and not flags & flag.LOADING:
        return STILL_LOADING
    if state.busy and not flags & flag.ALLOW_BUSY:
        return state.busy
    if (client.is_replica or client.is_monitor) and flags & _USES_KEYS:
        return "ERR Replica can't interact with the keyspace"
    return state.unconfirmed if flags & flag.REVEALS_DATA else ""


def _lacks_memory(node: Node, client: Client, flags: int) -> bool:
    make_room = node.hooks.make_room
    if make_room is None or node.state.busy:  # An eviction now would land among the script's effects.
        return False
    node.state.out_of_memory = not make_room()
    queues = client.transaction is not None and not flags & flag.NOT_QUEUED
    return node.state.out_of_memory and (queues or bool(flags & flag.DENY_OOM))


def _is_enabled(node: Node, client: Client, command: Command) -> bool:
    setting = node.config.shown(_switch_of(command))
    return setting == "yes" or (setting == "local" and is_local(client.peer[0]))


def _disabled(command: Command) -> str:
    return (
        f"ERR {command.name.partition('|')[0].upper()} command not allowed. If the {_switch_of(command)} "
        'option is set to "local", you can run it from a local connection, otherwise you need to set this '
        "option in the configuration file, and then restart the server."
    )


def _switch_of(command: Command) -> str:
    return f"enable-{command.name.partition('|')[0]}-command"
