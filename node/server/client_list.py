"""A client as one line of CLIENT LIST."""

from time import monotonic

from node.core.client import CHANNEL, PATTERN, SHARD, Client
from node.server.client_buffers import client_memory
from node.server.tracking import Tracker, Tracking
from slotwise_kit.addresses import format_address
from slotwise_kit.resp.words import to_text


def client_kind(client: Client) -> str:
    """`primary`, `replica`, `pubsub` or `normal`."""
    if client.is_primary:
        return "primary"
    if client.is_replica:
        return "replica"
    return "pubsub" if client.subscribed else "normal"


def local_address(client: Client) -> str:
    return format_address(*client.local)


def describe_client(tracking: Tracking, client: Client) -> str:
    """Fields for buffers that Redis has and this server lacks are there for parsers, and are zero."""
    connection, transaction = client.connection, client.transaction
    tracker = tracking.trackers.get(client.id)
    now_s = monotonic()
    fields = {
        "id": client.id,
        "addr": client.address(),
        "laddr": local_address(client),
        "fd": connection.fd,
        "name": to_text(client.name),
        "age": int(now_s - client.created_s),
        "idle": int(now_s - client.last_active_s),
        "flags": _flags(client, tracker),
        "db": client.call.db.index,
        "sub": len(client.subscriptions[CHANNEL]),
        "psub": len(client.subscriptions[PATTERN]),
        "ssub": len(client.subscriptions[SHARD]),
        "multi": -1 if transaction is None else len(transaction.queued),
        "qbuf": client.parser.held_bytes(),
        "qbuf-free": 0,
        "argv-mem": 0,
        "multi-mem": 0 if transaction is None else transaction.queued_bytes,
        "rbs": 0,
        "rbp": 0,
        "obl": 0,
        "oll": 0,
        "omem": connection.pending_bytes,
        "tot-mem": client_memory(client),
        "events": "rw" if connection in connection.hub.congested else "r",
        "cmd": "NULL" if client.last_command is None else client.last_command.name,
        "user": "(superuser)" if client.trusted else to_text(client.user.name),
        "redir": -1 if tracker is None else tracker.redirect_id,
        "resp": 3 if client.out.resp3 else 2,
        "lib-name": to_text(client.library_name),
        "lib-ver": to_text(client.library_version),
    }
    return " ".join(f"{name}={value}" for name, value in fields.items())


def _flags(client: Client, tracker: Tracker | None) -> str:
    letters = {
        "O": client.is_monitor,
        "S": client.is_replica,
        "M": client.is_primary,
        "P": client.subscribed,
        "x": client.transaction is not None,
        "b": client.block is not None or client.postponed is not None,
        "t": tracker is not None,
        "R": tracker is not None and tracker.redirect_broken,
        "B": tracker is not None and tracker.broadcast,
        "d": client.watch.spoiled,
        "c": client.connection.closing,
        "U": client.local[0] not in ("", "?") and client.local[1] == 0,
        "r": client.reads_from_replica,
        "e": client.no_evict,
        "T": client.no_touch,
    }
    return "".join(letter for letter, is_set in letters.items() if is_set) or "N"
