"""A client's session: its identity, its buffers and their limits. Each program adds state of its own."""

from time import monotonic
from typing import Any, Final, Generic, TypeVar

from mypy_extensions import mypyc_attr

from slotwise_kit.acl.users import Users
from slotwise_kit.addresses import format_address
from slotwise_kit.config.directives import ServerConfig
from slotwise_kit.net.connection import Connection, Session
from slotwise_kit.net.listeners import endpoints
from slotwise_kit.net.reactor import Reactor
from slotwise_kit.process.log import log
from slotwise_kit.resp.replies import Reply
from slotwise_kit.resp.requests import RequestParser
from slotwise_kit.server.command import Command
from slotwise_kit.server.stats import Stats

# The kinds of subscription, as indexes of `BaseClient.subscriptions`.
CHANNEL: Final = 0
PATTERN: Final = 1
SHARD: Final = 2

_UNAUTHENTICATED_MAX_INPUT_BYTES: Final = 1024 * 1024
_UNAUTHENTICATED_MAX_OUTPUT_BYTES: Final = 64 * 1024

ClientT = TypeVar("ClientT", bound="BaseClient")


@mypyc_attr(allow_interpreted_subclasses=True)
class RequestRunner(Generic[ClientT]):
    """What a client hands its input to. `Dispatcher` is the implementation."""

    def serve(self, client: ClientT) -> None:
        """Run a client's waiting requests, for a bounded time."""
        raise NotImplementedError


@mypyc_attr(allow_interpreted_subclasses=True)
class Host(Generic[ClientT]):
    """As much of a `Server` as its clients need."""

    def __init__(self, settings: ServerConfig, users: Users) -> None:
        self.settings = settings
        self.users = users
        self.reactor = Reactor()
        self.stats = Stats()
        self.runner: RequestRunner[ClientT] = RequestRunner()
        self.current_client: ClientT | None = None  # Whose top-level command is running.

    def forget(self, client: ClientT) -> None:
        """Follow up the closing of a client's connection."""
        raise NotImplementedError


@mypyc_attr(allow_interpreted_subclasses=True)
class BaseClient(Session):
    def __init__(self, host: Host[Any], connection: Connection, client_id: int) -> None:
        self.host = host
        self.id = client_id
        self.connection = connection
        self.out = connection.out
        self.parser = RequestParser()
        self.parser.max_bulk_bytes = host.settings.proto_max_bulk_len
        sock = connection.sock
        self.peer, self.local = (("", 0), ("", 0)) if sock is None else endpoints(sock)
        self.published = False  # Came in by `published-port`, so it is told addresses that work from outside.

        self.name = b""
        self.library_name = b""
        self.library_version = b""
        self.created_s = monotonic()
        self.last_active_s = self.created_s
        self.last_command: Command | None = None

        self.user = host.users.default
        self.authenticated = False
        self.trusted = False  # Replays what was admitted once, such as a primary's stream, so is not checked.

        self.subscriptions: list[dict[bytes, None]] = [{}, {}, {}]
        self.subscribed = False
        self.awaits_reply = False  # Until `finish` is called, its further requests wait.
        self.later_pushes: list[Reply] = []  # Caused by its own command, so sent after that one's reply.
        self._over_soft_limit_since = 0.0

    def reply(self, reply: Reply) -> None:
        """Answer the running command. The dispatcher has the connection flushed afterwards."""
        self.out.add(reply)

    def finish(self, reply: Reply) -> None:
        """Answer a command whose handler set `awaits_reply`, and go on with the pipeline."""
        self.awaits_reply = False
        self.reply(reply)
        self.connection.flush_soon()
        self.connection.resume_soon()

    def push(self, message: Reply, reveals_data: bool = True) -> None:
        """Send a message that answers no request."""
        if self.connection.closing:
            return
        if reveals_data:
            self.connection.reveals_data = True
        if self.host.current_client is self:
            self.later_pushes.append(message)
        else:
            self.connection.send(message)

    def send_later_pushes(self) -> None:
        for message in self.later_pushes:
            self.out.add(message)
        self.later_pushes = []

    def close(self) -> None:
        """Close now or, if this client's command is running, after its reply."""
        if self.host.current_client is self:
            self.connection.close_after_reply()
        else:
            self.connection.close()

    def needs_auth(self) -> bool:
        if self.authenticated:
            return False
        default = self.host.users.default
        return not (default.enabled and default.needs_no_password)

    def set_authenticated(self, authenticated: bool) -> None:
        self.authenticated = authenticated
        self.parser.unauthenticated = self.needs_auth()

    def address(self) -> str:
        return format_address(self.peer[0], self.peer[1])

    def local_address(self) -> str:
        return format_address(self.local[0], self.local[1])

    def kind(self) -> str:
        """For the TYPE of CLIENT LIST and KILL: `normal` or `pubsub`, or on a node `primary` or `replica`."""
        return "pubsub" if self.subscribed else "normal"

    def context(self) -> str:
        """Where its command runs, for ACL LOG: `toplevel`, `multi` or `lua`."""
        return "toplevel"

    def may_be_silent(self) -> bool:
        """Whether it is listening or waiting, so that `timeout` does not apply."""
        return self.subscribed or self.awaits_reply or bool(self.connection.held)

    def input_bytes(self) -> int:
        return self.parser.buffered_bytes()

    def receive(self, data: bytes) -> None:
        self.parser.feed(data)
        self.host.runner.serve(self)
        waiting = self.input_bytes()
        if waiting and self.connection.is_open:
            self.connection.hub.holding_input.add(self.connection)
        if waiting > _UNAUTHENTICATED_MAX_INPUT_BYTES and (
            self.parser.unauthenticated or waiting > self.host.settings.client_query_buffer_limit
        ):
            log.warning(
                "Closing client that reached max query buffer length: id=%d addr=%s", self.id, self.address()
            )
            self.host.stats.query_buffer_disconnections += 1
            self.connection.close()

    def resume(self) -> None:
        self.host.runner.serve(self)

    def output_grew(self) -> None:
        if not self._is_over_output_limit():
            return
        log.warning(
            "Client id=%d addr=%s closed for overcoming of output buffer limits.", self.id, self.address()
        )
        self.host.stats.output_buffer_disconnections += 1
        self.connection.close()

    def output_drained(self) -> None:
        self._over_soft_limit_since = 0.0

    def closed(self) -> None:
        self.host.forget(self)

    def _is_over_output_limit(self) -> bool:
        limits = self.host.settings.client_output_buffer_limit
        limit = limits.pubsub if self.subscribed else limits.normal
        size = self.connection.output_bytes()
        if 0 < limit.hard_bytes <= size:
            return True
        if self.parser.unauthenticated and size > _UNAUTHENTICATED_MAX_OUTPUT_BYTES:
            return True
        if not 0 < limit.soft_bytes <= size:
            self._over_soft_limit_since = 0.0
            return False
        self._over_soft_limit_since = self._over_soft_limit_since or monotonic()
        return monotonic() - self._over_soft_limit_since > limit.soft_seconds
