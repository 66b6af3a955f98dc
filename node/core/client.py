"""The state of one client."""

from time import monotonic
from typing import TYPE_CHECKING, Final

from node.core.call import Call
from node.core.write_stream import Batch
from node.store.watches import Watch
from slotwise_kit.addresses import format_address
from slotwise_kit.net.connection import Connection, Session
from slotwise_kit.net.listeners import endpoints
from slotwise_kit.process.log import log
from slotwise_kit.resp.replies import Reply
from slotwise_kit.resp.requests import RequestParser
from slotwise_kit.server.command import Command

if TYPE_CHECKING:
    from node.core.block import Block
    from node.core.node import Node

# The kinds of subscription, as indexes of `Client.subscriptions`.
CHANNEL: Final = 0
PATTERN: Final = 1
SHARD: Final = 2

_STRANGER_MAX_INPUT_BYTES: Final = 1024 * 1024
_STRANGER_MAX_OUTPUT_BYTES: Final = 64 * 1024


class Transaction:
    """What has been queued since MULTI."""

    def __init__(self) -> None:
        self.queued: list[tuple[Command, list[bytes]]] = []
        self.queued_bytes = 0
        self.failed = False
        self.flags_of_any = 0
        self.flags_of_all = -1


class Client(Session):
    def __init__(self, node: "Node", connection: Connection, client_id: int) -> None:
        self.node = node
        self.id = client_id
        self.connection = connection
        self.out = connection.out
        self.parser = RequestParser()
        self.parser.max_bulk_bytes = node.config.proto_max_bulk_len
        self.call = Call(node, self)
        sock = connection.sock
        self.peer, self.local = (("", 0), ("", 0)) if sock is None else endpoints(sock)

        self.name = b""
        self.library_name = b""
        self.library_version = b""
        self.created_s = monotonic()
        self.last_active_s = self.created_s
        self.last_command: Command | None = None

        self.user = node.access.users.default
        self.authenticated = False
        # Replays a primary's stream or a file: never refused, and its keys never count as expired.
        self.trusted = False
        self.is_primary = False  # The link to this node's primary.
        self.is_replica = False
        self.is_monitor = False
        self.is_script = False

        self.muted = False  # Gets no replies.
        self.skipped_replies = 0  # Commands, the running one included, whose replies are dropped.
        self.no_touch = False
        self.no_evict = False
        self.asking = False
        self.reads_from_replica = False  # READONLY.
        self.published = False  # Came in by the listener whose clients are given published addresses.

        self.transaction: Transaction | None = None
        self.watch = Watch()
        self.subscriptions: list[dict[bytes, None]] = [{}, {}, {}]
        self.subscribed = False
        self.block: Block | None = None
        self.postponed: list[bytes] | None = None  # A request that waits for a pause to end.
        self.last_write = Batch()
        self.later_pushes: list[Reply] = []  # Caused by its own command, so sent after that one's reply.
        self._over_soft_limit_since = 0.0

    def reply(self, reply: Reply) -> None:
        """Answer the running command. The dispatcher has the connection flushed afterwards."""
        if not self.muted and not self.skipped_replies:
            self.out.add(reply)

    def push(self, message: Reply, reveals_data: bool = True) -> None:
        """Send a message that answers no request."""
        if self.connection.closing:
            return
        if reveals_data:
            self.connection.reveals_data = True
        if self.node.current_client is self:
            self.later_pushes.append(message)
        else:
            self.connection.send(message)

    def close(self) -> None:
        """Close now or, if this client's command is running, after its reply."""
        if self.node.current_client is self:
            self.connection.close_after_reply()
        else:
            self.connection.close()

    def needs_auth(self) -> bool:
        if self.authenticated:
            return False
        default = self.node.access.users.default
        return not (default.enabled and default.needs_no_password)

    def set_authenticated(self, authenticated: bool) -> None:
        self.authenticated = authenticated
        self.parser.stranger = self.needs_auth()

    def end_transaction(self) -> None:
        self.transaction = None
        if self.watch.keys:
            self.watch.clear()

    def address(self) -> str:
        return format_address(self.peer[0], self.peer[1])

    def input_bytes(self) -> int:
        queued = 0 if self.transaction is None else self.transaction.queued_bytes
        return self.parser.buffered_bytes() + queued

    def receive(self, data: bytes) -> None:
        self.parser.feed(data)
        self.node.executor.serve(self)
        waiting = self.input_bytes()
        if waiting and self.connection.is_open:
            self.connection.hub.holding_input.add(self.connection)
        if waiting > _STRANGER_MAX_INPUT_BYTES and (
            self.parser.stranger or waiting > self.node.config.client_query_buffer_limit
        ):
            log.warning(
                "Closing client that reached max query buffer length: id=%d addr=%s", self.id, self.address()
            )
            self.node.stats.query_buffer_disconnections += 1
            self.connection.close()

    def resume(self) -> None:
        self.node.executor.serve(self)

    def output_grew(self) -> None:
        if self.is_replica or self.is_primary or not self._is_over_output_limit():
            return
        log.warning(
            "Client id=%d addr=%s closed for overcoming of output buffer limits.", self.id, self.address()
        )
        self.node.stats.output_buffer_disconnections += 1
        self.connection.close()

    def output_drained(self) -> None:
        self._over_soft_limit_since = 0.0

    def closed(self) -> None:
        self.node.forget(self)
        self.call.client = self.node.nobody  # The collector never sees old objects, so cycles would leak.

    def _is_over_output_limit(self) -> bool:
        limits = self.node.config.client_output_buffer_limit
        limit = limits.pubsub if self.subscribed else limits.normal
        size = self.connection.output_bytes()
        if 0 < limit.hard_bytes <= size or (self.parser.stranger and size > _STRANGER_MAX_OUTPUT_BYTES):
            return True
        if not 0 < limit.soft_bytes <= size:
            self._over_soft_limit_since = 0.0
            return False
        self._over_soft_limit_since = self._over_soft_limit_since or monotonic()
        return monotonic() - self._over_soft_limit_since > limit.soft_seconds
