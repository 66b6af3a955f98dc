"""The shell's cluster client: follows redirects, and repeats AUTH and SELECT on each new connection."""

from collections.abc import AsyncGenerator, Sequence
from typing import Any
from weakref import WeakKeyDictionary

from cluster_admin.errors import AdminError
from cluster_admin.remote.peers import Command, Peers
from cluster_admin.remote.redirects import MAX_REDIRECTS, parse_redirect
from slotwise_kit.addresses import Address
from slotwise_kit.net.link import Link, ReplyError

STREAMING = frozenset({b"SUBSCRIBE", b"PSUBSCRIBE", b"SSUBSCRIBE", b"MONITOR"})
_REMEMBERED = frozenset({b"AUTH", b"SELECT", b"READONLY", b"READWRITE"})


class Conversation:
    def __init__(self, peers: Peers, addresses: Sequence[Address]) -> None:
        self.address = addresses[0]
        self.queued: int | None = None
        """The number of commands since MULTI, or None outside a transaction."""
        self._peers = peers
        self._fallbacks = list(addresses)
        self._is_watching = False
        self._setup: list[Command] = []
        self._setup_sent: WeakKeyDictionary[Link, int] = WeakKeyDictionary()

    async def send(self, words: Sequence[bytes]) -> Any:
        """Run a command on the node that serves it, and stay with that node. Waits without a deadline."""
        name = words[0].upper()
        try:
            reply = await self._follow(words)
        except BaseException as error:
            self.queued, self._is_watching = None, False  # They ended with the connection.
            if isinstance(error, AdminError):
                self._fallbacks.append(self._fallbacks.pop(0))
                self.address = self._fallbacks[0]
            raise
        self._track(name, words, failed=isinstance(reply, ReplyError))
        return reply

    async def messages(self) -> AsyncGenerator[Any, None]:
        """What follows the reply to a STREAMING command."""
        async with self._peers.node(self.address).link() as link:
            while True:
                yield await link.receive()

    async def _follow(self, words: Sequence[bytes]) -> Any:
        reply = await self._exchange([words])
        for _ in range(MAX_REDIRECTS):
            redirect = parse_redirect(reply, self.address)
            # A transaction lives on one node, and can move only while it is empty.
            if redirect is None or self.queued or self._is_watching:
                break
            prefix: list[Command] = [["ASKING"]] if redirect.is_ask else []
            if self.queued is not None:
                await self._exchange([["DISCARD"]])
                prefix.append(["MULTI"])
            self.address = redirect.address
            reply = await self._exchange([*prefix, words])
        return reply

    async def _exchange(self, commands: Sequence[Command]) -> Any:
        async with self._peers.node(self.address).link() as link:
            batch = [*self._setup[self._setup_sent.get(link, 0) :], *commands]
            self._setup_sent[link] = len(self._setup)
            await link.send(*batch)
            return [await link.receive() for _ in batch][-1]

    def _track(self, name: bytes, words: Sequence[bytes], failed: bool) -> None:
        if name == b"RESET":
            self._setup.clear()
            self._setup_sent.clear()
        if name == b"RESET" or (self.queued is not None and name in (b"EXEC", b"DISCARD")):
            self.queued, self._is_watching = None, False
        elif self.queued is not None:
            self.queued += 1
        elif failed:
            return
        elif name == b"MULTI":
            self.queued = 0
        elif name in (b"WATCH", b"UNWATCH"):
            self._is_watching = name == b"WATCH"
        elif name in _REMEMBERED:
            self._setup.append(words)
