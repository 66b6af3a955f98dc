"""A client as the fields of its line in CLIENT LIST."""

from collections.abc import Mapping
from time import monotonic
from typing import Final

from slotwise_kit.resp.words import to_text
from slotwise_kit.server.client import CHANNEL, PATTERN, SHARD, BaseClient

_FLAG_ORDER: Final = "OSMPxbtRBdcUreT"


def client_fields(client: BaseClient, more_flags: Mapping[str, bool] | None = None) -> dict[str, object]:
    """Fields for buffers and features that a server lacks are there for parsers, and say "none"."""
    connection = client.connection
    now_s = monotonic()
    is_unix = client.local[0] not in ("", "?") and client.local[1] == 0
    flags = {"P": client.subscribed, "c": connection.closing, "U": is_unix, **(more_flags or {})}
    return {
        "id": client.id,
        "addr": client.address(),
        "laddr": client.local_address(),
        "fd": connection.fd,
        "name": to_text(client.name),
        "age": int(now_s - client.created_s),
        "idle": int(now_s - client.last_active_s),
        "flags": "".join(filter(flags.get, _FLAG_ORDER)) or "N",
        "db": 0,
        "sub": len(client.subscriptions[CHANNEL]),
        "psub": len(client.subscriptions[PATTERN]),
        "ssub": len(client.subscriptions[SHARD]),
        "multi": -1,
        "qbuf": client.parser.held_bytes(),
        **dict.fromkeys(("qbuf-free", "argv-mem", "multi-mem", "rbs", "rbp", "obl", "oll"), 0),
        "omem": connection.pending_bytes,
        "tot-mem": client.input_bytes() + connection.pending_bytes,
        "events": "rw" if connection in connection.hub.congested else "r",
        "cmd": "NULL" if client.last_command is None else client.last_command.name,
        "user": "(superuser)" if client.trusted else to_text(client.user.name),
        "redir": -1,
        "resp": 3 if client.out.resp3 else 2,
        "lib-name": to_text(client.library_name),
        "lib-ver": to_text(client.library_version),
    }
