"""What replicas send: SYNC, PSYNC and REPLCONF."""

import re
from typing import Final

from node.core.call import Call
from node.dispatch.table import command
from node.replication.handover import IDLE
from node.replication.history import Position
from node.replication.info import origin
from node.replication.insync.term import parse_term
from node.replication.manager import Replication
from node.replication.replica_link import ReplconfOptions
from slotwise_kit.process.log import log
from slotwise_kit.resp.info import format_info
from slotwise_kit.resp.numbers import parse_int
from slotwise_kit.resp.replies import NO_REPLY, OK, CommandError, Reply
from slotwise_kit.resp.words import to_text
from slotwise_kit.server.arguments import SYNTAX_ERROR, integer, integer_between
from slotwise_kit.server.command import ALLOW_BUSY, NO_MULTI
from slotwise_kit.server.declarations import DATA_OPERATOR, OPERATOR
from slotwise_kit.server.given import given

_SYNC_FLAGS: Final = DATA_OPERATOR | NO_MULTI
_MAX_HOST_BYTES: Final = 255
# Both end up in INFO, where a comma or a space would start another field.
_HOST: Final = rb"[^\x00-\x20,=\x7f-\xff]*"
_COPY_ID: Final = rb"[0-9a-zA-Z]{1,40}"


@command("SYNC", arity=1, flags=_SYNC_FLAGS, group="server")
@given(Replication)
def sync(replication: Replication, call: Call, args: list[bytes]) -> Reply:
    """Receive a snapshot, and then every write."""
    return _become_replica(call, replication, uses_psync=False, position=None)


@command("PSYNC", arity=-3, flags=_SYNC_FLAGS, group="server")
@given(Replication)
def psync(replication: Replication, call: Call, args: list[bytes]) -> Reply:
    """Resume the replication stream from an offset, or failing that receive a snapshot first."""
    replication_id = to_text(args[1][:41])
    next_byte = integer(args[2])
    if len(args) > 3 and args[3].lower() == b"failover" and not call.client.is_replica:
        if not replication.is_replica or call.node.config.cluster_enabled:
            raise CommandError("ERR PSYNC FAILOVER can't be sent to a master.")
        if replication_id != replication.feed.history.replication_id:
            raise CommandError("ERR PSYNC FAILOVER replid must match my replid.")
        if replication.identity.divergence:
            raise CommandError(
                "ERR PSYNC FAILOVER refused: this replica has diverged, and needs a full sync."
            )
        replication.promote()
        log.info("MASTER MODE enabled (failover request from '%s')", call.client.address())
    position = None if replication_id == "?" else Position(replication_id, next_byte - 1)
    return _become_replica(call, replication, uses_psync=True, position=position)


def _become_replica(
    call: Call, replication: Replication, uses_psync: bool, position: Position | None
) -> Reply:
    client = call.client
    if client.is_replica or client.is_monitor or client.trusted:
        return NO_REPLY
    if replication.handover.state != IDLE:
        raise CommandError("NOMASTERLINK Can't SYNC while failing over")
    if replication.is_replica and not replication.link_up:
        raise CommandError("NOMASTERLINK Can't SYNC while not connected with my master")
    if replication.identity.divergence:  # It was restarted as a primary, which its replicas never chose.
        raise CommandError("NOMASTERLINK Can't SYNC: my data has diverged. REPLICAOF NO ONE makes it stand")
    if refusal := replication.sync_refusal():
        raise CommandError(refusal)
    if client.connection.pending_bytes or client.connection.reveals_data or client.subscribed:
        raise CommandError("ERR SYNC and PSYNC are invalid with pending output")
    replication.requests.serve(client, uses_psync, position)
    return NO_REPLY


@command("REPLCONF", arity=-1, flags=OPERATOR | ALLOW_BUSY, group="server")
@given(Replication)
def replconf(replication: Replication, call: Call, args: list[bytes]) -> Reply:
    """Exchange settings and offsets between a replica and its primary."""
    if len(args) % 2 == 0:
        raise CommandError(SYNTAX_ERROR)
    for index in range(1, len(args), 2):
        option, value = args[index].lower(), args[index + 1]
        if option == b"ack":
            return _take_acknowledgement(call, replication, args[index:])
        if option == b"getack":
            return _take_request_to_acknowledge(call, replication, value)
        if option == b"describe":
            return format_info(origin(call.node, replication))
        if option == b"confirm":
            return _confirm(call, replication, to_text(value))
        _take_option(replication.requests.replconf_options(call.client), option, value)
    return OK


def _take_acknowledgement(call: Call, replication: Replication, words: list[bytes]) -> Reply:
    link, offset = replication.feed.links.get(call.client.id), parse_int(words[1])
    if link is not None and offset is not None:
        fsynced = parse_int(words[3]) if len(words) > 3 and words[2].lower() == b"fack" else None
        if len(words) > 5 and words[4].lower() == b"copy" and not link.has_acknowledged:
            _take_option(link.replconf, b"copy-id", words[5])  # A full sync may have made it a new copy.
        replication.feed.acknowledge(link, offset, fsynced or 0)
    return NO_REPLY


def _take_request_to_acknowledge(call: Call, replication: Replication, argument: bytes) -> Reply:
    if call.client.trusted and replication.feed.on_logged_notice(argument, call.client.is_primary):
        call.replicate_as(b"REPLCONF", b"GETACK", argument)
    if replication.acknowledger is not None and call.client.is_primary:
        replication.acknowledger.is_asked = True
        if (term := parse_term(argument)) is not None:
            replication.identity.see_term(term)
        for hook in replication.feed.on_notice:
            hook(argument)
    return NO_REPLY


def _confirm(call: Call, replication: Replication, replication_id: str) -> Reply:
    """The offset, in a reply that waits at the gate. So it tells a replica how much of its data is safe."""
    if call.node.state.unconfirmed or replication_id != replication.feed.history.replication_id:
        return None
    call.client.connection.reveals_data = True
    if replication.durability.leader is not None:
        replication.durability.leader.exempt_from_round(call.client)  # A replica's reads may be stale.
    return replication.offset


def _take_option(replconf: ReplconfOptions, option: bytes, value: bytes) -> None:
    if option == b"listening-port":
        replconf.port = integer(value)
    elif option == b"ip-address":
        replconf.host = _host(value)
    elif option == b"capa":
        replconf.reads_end_mark |= value.lower() == b"eof"
        replconf.follows_new_ids |= value.lower() == b"psync2"
        replconf.follows_slot_moves |= value.lower() == b"slot-moves"
    elif option == b"rdb-only":
        replconf.wants_stream = not integer_between(value, 0, 1)
    elif option == b"rdb-filter-only":
        for kind in value.lower().split():
            if kind != b"functions":
                raise CommandError(f"ERR Unsupported rdb-filter-only option: {to_text(kind)}")
        replconf.wants_keys, replconf.wants_functions = False, bool(value.split())
    elif option == b"copy-id" and re.fullmatch(_COPY_ID, value):
        replconf.copy_id = value.decode()
    elif option == b"copy-term" and (term := parse_term(value)):
        replconf.term = term
    else:
        raise CommandError(f"ERR Unrecognized REPLCONF option: {to_text(option)}")


def _host(value: bytes) -> str:
    if len(value) > _MAX_HOST_BYTES:
        raise CommandError(
            f"ERR REPLCONF ip-address provided by replica instance is too long: {len(value)} bytes"
        )
    if not re.fullmatch(_HOST, value):
        raise CommandError("ERR REPLCONF ip-address provided by replica instance is not a host name")
    return value.decode()
