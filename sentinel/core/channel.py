"""A reconnecting link to one process, and its pings. Redis: `instanceLink` in sentinel.c."""

from collections.abc import Callable
from typing import Final

from sentinel.core.context import NEVER_MS, Context
from sentinel.core.effects import Connection, Refusal, Request, Words
from slotwise_kit.addresses import Address

MAX_PENDING_REQUESTS: Final = 100
REDIAL_INTERVAL_MS: Final = 250
MIN_PATIENCE_MS: Final = 1000
# A server that answers a ping with one of these is alive and will recover by itself.
TOLERATED_REFUSALS: Final = ("LOADING", "MASTERDOWN")


class Channel:
    """Holds at most one connection, and dials a new one when it is next needed."""

    def __init__(
        self,
        context: Context,
        address: Address,
        greeting: Callable[[], list[Words]],
        *,
        is_subscription: bool = False,
        is_pulse: bool = False,
    ) -> None:
        self.context = context
        self.address = address
        self.connection: Connection | None = None
        self._greeting = greeting
        self._is_subscription = is_subscription
        self._is_pulse = is_pulse

    @property
    def is_open(self) -> bool:
        return self.connection is not None and not self.connection.is_closed

    @property
    def is_connected(self) -> bool:
        connection = self.connection
        return connection is not None and not connection.is_closed and connection.heard_ms is not None

    @property
    def pending_count(self) -> int:
        return 0 if self.connection is None else len(self.connection.pending)

    def send(
        self,
        words: Words,
        on_reply: Callable[[object], None] | None = None,
        *,
        needs_saved_state: bool = False,
    ) -> bool:
        """Queue a request, and say whether that was possible. It may still get no reply."""
        connection = self.connection
        if connection is None or connection.is_closed:
            connection = self._dial()
        if connection is None or len(connection.pending) >= MAX_PENDING_REQUESTS:
            return False
        request = Request(connection, words, self.context.now_ms, on_reply, needs_saved_state)
        connection.pending[request] = None
        self.context.effects.requests.append(request)
        return True

    def close(self) -> None:
        if self.connection is not None:
            close_connection(self.context, self.connection)

    def close_if_stalled(self, patience_ms: int) -> None:
        """Give up on a connection whose oldest request is overdue: TCP may be backing off for minutes."""
        connection = self.connection
        if connection is None or not connection.pending:
            return
        if self.context.now_ms - next(iter(connection.pending)).sent_ms > patience_ms:
            self.close()

    def _dial(self) -> Connection | None:
        context, previous = self.context, self.connection
        if previous is not None and context.now_ms - previous.opened_ms < REDIAL_INTERVAL_MS:
            return None
        # The name may have moved since the last connection; the next attempt will know.
        context.look_up(self.address.host)
        ip = context.names.ip(self.address.host)
        if ip is None:
            return None
        target = Address(ip, self.address.port)
        self.connection = Connection(
            target, self._greeting(), context.now_ms, self._is_subscription, self._is_pulse
        )
        return self.connection


def close_connection(context: Context, connection: Connection) -> None:
    if not connection.is_closed:
        connection.is_closed = True
        connection.pending.clear()
        context.effects.closed.append(connection)


def greeting(context: Context, user: str, password: str, purpose: str) -> list[Words]:
    name: Words = ("CLIENT", "SETNAME", f"sentinel-{context.my_id[:8]}-{purpose}")
    if not password:
        return [name]
    return [("AUTH", user, password) if user else ("AUTH", password), name]


class Probe:
    """Pings a process over a channel and remembers since when a valid reply has been outstanding."""

    def __init__(self, channel: Channel, pulse: Channel | None = None) -> None:
        self.channel = channel
        self._pulse = pulse
        now_ms = channel.context.now_ms
        self.silent_since_ms: int | None = now_ms
        self.replied_ms = now_ms
        self.replied_well_ms = now_ms
        self.last_refusal = ""
        self._pinged_ms = NEVER_MS

    def silence_ms(self) -> int:
        if self.silent_since_ms is None:
            return 0
        return self.channel.context.now_ms - max(self.silent_since_ms, self._beat_ms())

    def _beat_ms(self) -> int:
        """When its pulse last beat. A beat excuses silence and BUSY, but not an error such as MISCONF."""
        connection = None if self._pulse is None else self._pulse.connection
        is_refusing = self.last_refusal and not self.last_refusal.startswith(("BUSY", *TOLERATED_REFUSALS))
        return (
            NEVER_MS
            if connection is None or connection.beat_ms is None or is_refusing
            else connection.beat_ms
        )

    def tick(self, down_after_ms: int, ping: str = "PING") -> None:
        channel, context = self.channel, self.channel.context
        now_ms, timing = context.now_ms, context.timing
        if channel.pending_count and now_ms - self._beat_ms() <= down_after_ms:
            return  # The answer will come when the node has time, and on this connection.
        # Not sooner than down-after, or a peer that is slow but in time would never be heard.
        channel.close_if_stalled(max(down_after_ms, MIN_PATIENCE_MS))
        if channel.is_open and now_ms - self._pinged_ms < min(down_after_ms // 2, timing.ping_period_ms):
            return
        if self.silent_since_ms is None:
            self.silent_since_ms = now_ms
        if channel.send((ping,), self._on_pong):
            self._pinged_ms = now_ms

    def _on_pong(self, reply: object) -> None:
        self.replied_ms = self.channel.context.now_ms
        self.last_refusal = reply.text if isinstance(reply, Refusal) else ""
        if reply == "PONG" or self.last_refusal.startswith(TOLERATED_REFUSALS):
            self.replied_well_ms = self.replied_ms
            self.silent_since_ms = None
