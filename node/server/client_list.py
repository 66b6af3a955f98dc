"""What a node adds to a client's line in CLIENT LIST."""

from node.core.client import Client
from node.server.client_buffers import client_memory
from node.server.tracking import Tracking
from slotwise_kit.server.client_list import client_fields


def node_client_fields(tracking: Tracking, client: Client) -> dict[str, object]:
    transaction, tracker = client.transaction, tracking.trackers.get(client.id)
    flags = {
        "O": client.is_monitor,
        "S": client.is_replica,
        "M": client.is_primary,
        "x": transaction is not None,
        "b": client.block is not None or client.postponed is not None,
        "t": tracker is not None,
        "R": tracker is not None and tracker.redirect_broken,
        "B": tracker is not None and tracker.broadcast,
        "d": client.watch.spoiled,
        "r": client.reads_from_replica,
        "e": client.no_evict,
        "T": client.no_touch,
    }
    return client_fields(client, flags) | {
        "db": client.call.db.index,
        "multi": -1 if transaction is None else len(transaction.queued),
        "multi-mem": 0 if transaction is None else transaction.queued_bytes,
        "tot-mem": client_memory(client),
        "redir": -1 if tracker is None else tracker.redirect_id,
    }
