"""The outbound connection: sends commands to another server and reads its replies."""

import math
import ssl
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Final, Self, TypeAlias

import hiredis
import trio

from slotwise_kit.net.stream import LinkError, Stream
from slotwise_kit.resp.requests import pack_command

Word: TypeAlias = bytes | str | int

_NOT_YET: Final = object()


class ReplyError(Exception):
    """The peer answered with an error. The link is still good."""

    @property
    def code(self) -> str:
        return str(self).partition(" ")[0]


class Link:
    """A RESP2 connection. Replies are bytes, ints, None and lists of these.

    A LinkError, a timeout among them, closes the link: a late reply would answer the wrong request.
    """

    def __init__(self, stream: Stream, name: str, timeout_s: float = math.inf) -> None:
        self.stream = stream
        self.name = name
        self.timeout_s = timeout_s
        self._reader = hiredis.Reader(protocolError=LinkError, replyError=ReplyError, notEnoughData=_NOT_YET)

    @classmethod
    async def connect(
        cls,
        host: str,
        port: int,
        *,
        timeout_s: float = math.inf,
        tls: ssl.SSLContext | None = None,
        source: str | None = None,
    ) -> Self:
        """Connect. `timeout_s` bounds this, and afterwards each `call` and `pipeline`."""
        with trio.move_on_after(timeout_s):
            return cls(await Stream.connect(host, port, tls=tls, source=source), f"{host}:{port}", timeout_s)
        raise LinkError(f"cannot connect to {host}:{port}: no answer in {timeout_s:g} s")

    async def call(self, *words: Word) -> Any:
        """Send one command and return its reply. Raises ReplyError if that is an error."""
        (reply,) = await self.pipeline([words])
        if isinstance(reply, ReplyError):
            raise reply
        return reply

    async def pipeline(self, commands: Sequence[Sequence[Word]]) -> list[Any]:
        """Send commands together and return their replies, errors as ReplyError values."""
        with self._closing_on_failure(), trio.move_on_after(self.timeout_s):
            await self.send(*commands)
            return [await self.receive() for _ in commands]
        self.close()
        raise LinkError(f"{self.name} gave no answer in {self.timeout_s:g} s")

    async def authenticate(self, user: str | None, password: str | None) -> None:
        """Log in, if there is a password."""
        if password:
            await self.call("AUTH", *([user] if user else []), password)

    async def send(self, *commands: Sequence[Word]) -> None:
        await self.stream.send_all(b"".join(map(pack_command, commands)))

    async def receive(self) -> Any:
        """Wait, with no deadline, for the next reply or message. An error is returned, not raised."""
        while (reply := self._reader.gets()) is _NOT_YET:
            self._reader.feed(await self.stream.receive_some())
        return reply

    def close(self) -> None:
        self.stream.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def _closing_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.close()
            raise
