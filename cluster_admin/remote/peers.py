"""Connections to servers, opened on first use and again after a failure."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import Any, Self

import trio

from cluster_admin.errors import RefusedError, UnreachableError
from cluster_admin.remote.access import Access
from slotwise_kit.addresses import Address
from slotwise_kit.net.link import Link, ReplyError, Word
from slotwise_kit.net.stream import LinkError
from slotwise_kit.resp.words import to_text

Command = Sequence[Word]

REPLY_TIMEOUT_S = 10.0
_NO_PASSWORD_NEEDED = "without any password configured"


class Peer:
    """One server. Raises UnreachableError when it does not answer, and RefusedError when it says no."""

    def __init__(self, address: Address, access: Access, timeout_s: float = REPLY_TIMEOUT_S) -> None:
        self.address = address
        self.access = access
        self.timeout_s = timeout_s
        self.login: list[str] = []
        """The AUTH arguments that this server took, for a third party that must reach it."""
        self.ip = address.host
        self._link: Link | None = None
        self._lock = trio.Lock()

    async def call(self, *words: Word) -> Any:
        (reply,) = await self.call_all([words])
        return reply

    async def call_all(self, commands: Sequence[Command], timeout_s: float | None = None) -> list[Any]:
        """Send the commands together. The first error among the replies is raised."""
        replies = await self.try_all(commands, timeout_s)
        for command, reply in zip(commands, replies, strict=True):
            if isinstance(reply, ReplyError):
                raise self.refusal(command, reply)
        return replies

    async def try_all(self, commands: Sequence[Command], timeout_s: float | None = None) -> list[Any]:
        """Send the commands together. Errors come back as ReplyError values."""
        async with self.link() as link:
            link.timeout_s = timeout_s or self.timeout_s
            return await link.pipeline(commands)

    @asynccontextmanager
    async def link(self) -> AsyncIterator[Link]:
        """Have the connection to oneself. Any exception closes it, since a reply may be on its way."""
        async with self._lock:
            try:
                if self._link is None:
                    self._link = await self._connect()
                yield self._link
            except BaseException as error:
                self.close()
                if isinstance(error, LinkError):
                    named = str(self.address.port) in str(error)
                    raise UnreachableError(str(error) if named else f"{self.address}: {error}") from None
                raise

    def refusal(self, command: Command, reply: ReplyError) -> RefusedError:
        # Only the command's name is shown: its arguments may hold passwords or data.
        name = " ".join(map(str, command[: 2 if command[0] in ("CLUSTER", "SENTINEL") else 1]))
        hint = " (give --password, or set SLOTWISE_PASSWORD)" if reply.code == "NOAUTH" else ""
        return RefusedError(f"{self.address} refused {name}: {reply}{hint}", str(reply))

    def close(self) -> None:
        link, self._link = self._link, None
        if link is not None:
            link.close()

    async def _connect(self) -> Link:
        tls = self.access.tls.context if self.access.tls else None
        self._link = link = await Link.connect(*self.address, timeout_s=self.timeout_s, tls=tls)
        self.login = self.access.login
        try:
            self.ip = link.stream.sock.getpeername()[0]
        except OSError:
            raise LinkError("connection closed by the peer") from None
        try:
            await link.authenticate(self.access.user, self.access.password)
        except ReplyError as error:
            if _NO_PASSWORD_NEEDED not in str(error):
                raise self.refusal(["AUTH"], error) from None
            self.login = []
        return link


class Peers:
    """One Peer for each address. Must be closed inside trio."""

    def __init__(
        self, access: Access, sentinel_access: Access | None = None, timeout_s: float = REPLY_TIMEOUT_S
    ) -> None:
        self.access = access
        self.sentinel_access = sentinel_access or access
        self.timeout_s = timeout_s
        self._peers: dict[Address, Peer] = {}

    def node(self, address: Address) -> Peer:
        return self._peer(address, self.access)

    def sentinel(self, address: Address) -> Peer:
        return self._peer(address, self.sentinel_access)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for peer in self._peers.values():
            peer.close()

    def _peer(self, address: Address, access: Access) -> Peer:
        if address not in self._peers:
            self._peers[address] = Peer(address, access, self.timeout_s)
        return self._peers[address]


def text_fields(flat: Sequence[Any]) -> dict[str, str]:
    """A reply of names and values in turn, as text."""
    words = [to_text(item) if isinstance(item, bytes) else str(item) for item in flat]
    return dict(zip(words[::2], words[1::2], strict=True))
