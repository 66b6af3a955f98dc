"""The state machine's sockets and name lookups. Redis: `sentinelReconnectInstance` in sentinel.c."""

import ssl
from collections import deque
from collections.abc import Callable
from typing import Final

import trio

from sentinel.core.effects import Connection, Refusal, Request
from sentinel.core.machine import Sentinel
from sentinel.shell.clock import now_ms
from slotwise_kit.addresses import Address
from slotwise_kit.failover.beats import listen_for_beats
from slotwise_kit.net.link import Link, ReplyError
from slotwise_kit.net.stream import resolve_ip
from slotwise_kit.process.log import log
from slotwise_kit.resp.words import to_text

# Shorter than the kernel's own retries, so that a healed partition is noticed soon.
CONNECT_TIMEOUT_S: Final = 2.0
MAX_PARALLEL_LOOKUPS: Final = 32
_MAX_REPLY_DEPTH: Final = 4


class _Wire:
    """One connection's queues."""

    def __init__(self) -> None:
        self.scope = trio.CancelScope()
        self.unsent: list[Request] = []
        self.has_unsent = trio.Event()
        # Replies come in the order of the requests. None stands for a command of the greeting.
        self.awaited: deque[Request | None] = deque()


class Links:
    """Runs a task for each connection. `commit` is called after each input to the machine."""

    def __init__(
        self,
        machine: Sentinel,
        nursery: trio.Nursery,
        commit: Callable[[], object],
        tls: ssl.SSLContext | None,
    ) -> None:
        self._tls = tls
        self._machine = machine
        self._nursery = nursery
        self._commit = commit
        self._wires: dict[Connection, _Wire] = {}
        self._being_resolved: set[str] = set()
        self._lookup_limiter = trio.CapacityLimiter(MAX_PARALLEL_LOOKUPS)

    def send(self, request: Request) -> None:
        connection = request.connection
        if connection.is_closed:
            return
        wire = self._wires.get(connection)
        if wire is None:
            wire = self._wires[connection] = _Wire()
            self._nursery.start_soon(self._run, connection, wire)
        wire.unsent.append(request)
        wire.has_unsent.set()

    def close(self, connection: Connection) -> None:
        if wire := self._wires.pop(connection, None):
            wire.scope.cancel()

    def look_up(self, host: str) -> None:
        if host not in self._being_resolved:
            self._being_resolved.add(host)
            self._nursery.start_soon(self.resolve, host)

    async def resolve(self, host: str) -> bool:
        """Tell the machine a name's address, and return whether it has one."""
        try:
            ip = await resolve_ip(host, self._lookup_limiter)
        except (OSError, ValueError) as error:
            log.debug("Failed to resolve hostname '%s': %s", host, error)
            return False
        finally:
            self._being_resolved.discard(host)
        self._machine.context.names.learn(host, ip)
        return True

    async def dial(self, address: Address) -> Link:
        return await Link.connect(*address, timeout_s=CONNECT_TIMEOUT_S, tls=self._tls)

    async def _run(self, connection: Connection, wire: _Wire) -> None:
        try:
            with wire.scope, await self.dial(connection.address) as link:
                connection.local_ip = link.stream.local_ip()
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._write, connection, wire, link)
                    await self._read(connection, wire, link)
        except* OSError as errors:
            log.debug("Lost the connection to %s: %s", connection.address, errors.exceptions[0])
        except* Exception:
            log.exception("Closing the connection to %s after an internal error.", connection.address)
        self._machine.lose_connection(connection)
        self._commit()

    async def _write(self, connection: Connection, wire: _Wire, link: Link) -> None:
        commands = list(connection.greeting)
        wire.awaited.extend([None] * len(commands))
        while True:
            await wire.has_unsent.wait()
            batch, wire.unsent, wire.has_unsent = wire.unsent, [], trio.Event()
            wire.awaited.extend(batch)
            await link.send(*commands, *(request.words for request in batch))
            commands = []

    async def _read(self, connection: Connection, wire: _Wire, link: Link) -> None:
        while True:
            reply = _plain(await link.receive(), 0)
            if wire.awaited:
                if request := wire.awaited.popleft():
                    self._machine.receive_reply(now_ms(), request, reply)
            elif connection.is_subscription and isinstance(reply, list) and len(reply) == 3:
                self._machine.receive_hello(now_ms(), str(reply[2]), connection)
            else:
                raise OSError("the peer sent a reply to no request")
            self._commit()
            if connection.is_pulse and not wire.awaited:
                await listen_for_beats(link.stream, lambda: self._machine.receive_beat(now_ms(), connection))


def _plain(reply: object, depth: int) -> object:
    if isinstance(reply, bytes):
        return to_text(reply)
    if isinstance(reply, ReplyError):
        return Refusal(str(reply))
    if isinstance(reply, list):
        return [_plain(item, depth + 1) for item in reply] if depth < _MAX_REPLY_DEPTH else None
    return reply
