"""The bus's sockets, which decide nothing. Redis: `clusterReadHandler`, `clusterSendMessage` in cluster.c."""

from collections import Counter
from collections.abc import Iterable
from functools import partial
from time import monotonic, time
from typing import Final, Protocol

import trio

from node.cluster.protocol import codec, names
from node.cluster.protocol.context import Origin
from node.cluster.protocol.messages import Kind, Message
from node.cluster.protocol.topology import Member
from node.core.node import Node
from slotwise_kit.config.syntax import ConfigError
from slotwise_kit.net.connection import Connection, Session
from slotwise_kit.net.listeners import ListenError, endpoints, keep_alive, listen_tcp
from slotwise_kit.net.stream import Stream, resolve_ip
from slotwise_kit.process.log import VERBOSE, log

DROP_NOTHING: Final = -1
DROP_EVERYTHING: Final = -2
# A peer pings as soon as it has connected, so an inbound link that is silent this long is no peer's.
MAX_SILENT_LINK_S: Final = 60
KEEPALIVE_S: Final = 60
MAX_LOOKUPS: Final = 8
# For a sender that has not shown itself to be a member, whatever cluster-link-sendbuf-limit says.
MAX_UNKNOWN_SENDER_BYTES: Final = codec.MAX_CONTROL_BYTES


class Listener(Protocol):
    def link_opened(self, member: Member) -> None: ...

    def link_closed(self, member: Member) -> None: ...

    def receive(self, message: Message, link: "BusLink") -> None: ...


class BusLink(Session):
    """One connection, opened by either side."""

    def __init__(self, bus: "Bus", connection: Connection, dialled: Member | None) -> None:
        assert connection.sock is not None
        peer, local = endpoints(connection.sock)
        self.connection = connection
        self.origin = Origin(peer[0], local[0], dialled)
        self.peer = dialled  # For an inbound link: the member whose message last came on it.
        self.created_ms = int(time() * 1000)
        self.heard_at_s = monotonic()
        self._bus = bus
        self._input = bytearray()
        connection.session = self

    def buffered_bytes(self) -> int:
        return len(self._input) + self.connection.output_bytes()

    def receive(self, data: bytes) -> None:
        self.heard_at_s = monotonic()
        buffer = self._input
        buffer += data
        start = 0
        try:
            while len(buffer) - start >= codec.PREFIX_BYTES and self.connection.is_open:
                end = start + codec.frame_length(buffer, start)
                if end > len(buffer):
                    break
                message = codec.decode(bytes(buffer[start:end]))
                start = end
                if message is not None:
                    self._bus.deliver(message, self)
        except codec.BadMessageError as error:
            log.warning("Closing a cluster bus link with %s: %s.", self.origin.peer_ip, error)
            self.connection.close()
        del buffer[:start]
        if self.peer is None and self.buffered_bytes() > MAX_UNKNOWN_SENDER_BYTES:
            self.connection.close()

    def output_grew(self) -> None:
        self._bus.enforce_limit(self)

    def closed(self) -> None:
        self._bus.forget(self)


class Bus:
    def __init__(self, node: Node, port: int, listener: Listener) -> None:
        """Start listening. Raises ConfigError."""
        self._node = node
        self._listener = listener
        self._speaks_tls = node.config.tls_cluster
        self._lookups = trio.CapacityLimiter(MAX_LOOKUPS)
        self._dials: dict[Member, trio.CancelScope] = {}
        self.outbound: dict[Member, BusLink] = {}
        self.inbound: dict[BusLink, None] = {}
        self.sent: Counter[Kind] = Counter()
        self.received: Counter[Kind] = Counter()
        self.limit_exceeded = 0
        self.dropped_kind = DROP_NOTHING  # For tests: DEBUG DROP-CLUSTER-PACKET-FILTER.
        node.config.watch("tls-cluster", self._refuse_tls_change)
        try:
            sockets = listen_tcp(node.config.bind, port, node.config.tcp_backlog)
        except ListenError as error:
            raise ConfigError(f"Cluster bus: {error}") from None
        for sock in sockets:
            node.reactor.listen(sock, self._accept, node.tls.for_bus if self._speaks_tls else None)

    def links(self) -> list[BusLink]:
        return [*self.outbound.values(), *self.inbound]

    def reset_statistics(self) -> None:
        self.sent.clear()
        self.received.clear()
        self.limit_exceeded = 0

    def dial(self, member: Member, host: str) -> None:
        """The listener hears how it went, unless `hang_up` comes first."""
        self._dials[member] = scope = trio.CancelScope()
        self._node.spawn(partial(self._connect, member, host, scope))

    async def open_stream(self, member: Member, ip: str) -> Stream:
        """Raises OSError."""
        source, tls = (
            self._node.config.bind_source_addr or None,
            self._node.tls.outbound(self._node.config.tls_cluster),
        )
        return await Stream.connect(ip, member.address.bus_port, tls=tls, source=source)

    def hang_up(self, member: Member) -> None:
        if (scope := self._dials.pop(member, None)) is not None:
            scope.cancel()
        if (link := self.outbound.pop(member, None)) is not None:
            link.connection.close()

    def send(self, sends: Iterable[tuple[Member, Message]]) -> None:
        """A run of sends of one message, as a broadcast is, encodes it once."""
        previous: Message | None = None
        frames: dict[bool, bytes] = {}
        for member, message in sends:
            if (link := self.outbound.get(member)) is None:
                continue
            if message is not previous:
                previous, frames = message, {}
            if member.reads_details not in frames:
                frames[member.reads_details] = codec.encode(message, member.reads_details)
            link.connection.send_bytes(frames[member.reads_details])
            self.sent[message.kind] += 1

    def reply(self, link: BusLink, message: Message) -> None:
        link.connection.send_bytes(codec.encode(message))
        self.sent[message.kind] += 1

    def close_silent_links(self) -> None:
        limit_s = max(MAX_SILENT_LINK_S, self._node.config.cluster_node_timeout / 1000)
        now_s = monotonic()
        for link in [
            link for link in self.inbound if link.peer is None and now_s - link.heard_at_s > limit_s
        ]:
            link.connection.close()

    def attribute(self, link: BusLink, member: Member | None) -> None:
        """Note whose inbound link this is. A member keeps one link to us, so any earlier one is dead."""
        if link.peer is not member and link in self.inbound:
            for earlier in [each for each in self.inbound if member is not None and each.peer is member]:
                earlier.connection.close()
            link.peer = member

    # For BusLink

    def deliver(self, message: Message, link: BusLink) -> None:
        self.received[message.kind] += 1
        if self.dropped_kind not in (message.kind, DROP_EVERYTHING):
            self._listener.receive(message, link)

    def enforce_limit(self, link: BusLink) -> None:
        if 0 < self._node.config.cluster_link_sendbuf_limit < link.connection.pending_bytes:
            log.warning(
                "Freeing cluster link with %s: it exceeds cluster-link-sendbuf-limit.", link.origin.peer_ip
            )
            self.limit_exceeded += 1
            link.connection.close()

    def forget(self, link: BusLink) -> None:
        member = link.origin.dialled
        if member is None:
            del self.inbound[link]
        elif self.outbound.get(member) is link:
            del self.outbound[member]
            self._listener.link_closed(member)

    def _refuse_tls_change(self) -> None:
        if self._node.config.tls_cluster != self._speaks_tls:
            raise ConfigError("a running cluster bus cannot change between TLS and plain text")

    def _accept(self, connection: Connection) -> None:
        assert connection.sock is not None
        keep_alive(connection.sock, KEEPALIVE_S)
        self.inbound[BusLink(self, connection, None)] = None

    async def _connect(self, member: Member, host: str, scope: trio.CancelScope) -> None:
        """The protocol times a dial out, by hanging up."""
        stream = None
        with scope:
            try:
                stream = await self.open_stream(member, await self._resolve(host))
            except (OSError, UnicodeError) as error:
                log.log(VERBOSE, "Cluster bus: cannot reach %s: %s", host, error)
        if self._dials.get(member) is not scope:
            if stream is not None:
                stream.close()
            return
        del self._dials[member]
        if stream is None:
            self._listener.link_closed(member)
        else:
            self.outbound[member] = BusLink(self, self._node.reactor.adopt(stream.detach()[0]), member)
            self._listener.link_opened(member)

    async def _resolve(self, host: str) -> str:
        """Lookups have threads of their own: stuck ones must not use up those that sync the AOF."""
        return host if names.is_ip(host) else await resolve_ip(host, self._lookups)
