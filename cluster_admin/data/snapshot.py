"""Fetching a node's data as an RDB file, the way a replica does. Redis: `getRDB` in redis-cli.c."""

import hashlib
import os
from collections.abc import AsyncIterator, Callable
from pathlib import Path

import trio

from cluster_admin.errors import AdminError
from cluster_admin.remote.peers import Peer
from slotwise_kit.net.stream import LinkError, Stream
from slotwise_kit.resp.words import to_text


async def download_snapshot(peer: Peer, path: Path, on_bytes: Callable[[int], None], silence_s: float) -> str:
    """Write the snapshot to a file that only its owner can read, and return its SHA-256."""
    digest = hashlib.sha256()
    await peer.call_all([("REPLCONF", "capa", "eof"), ("REPLCONF", "rdb-only", 1)])
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
        async with peer.link() as link:
            await link.send(["SYNC"])
            with trio.move_on_after(silence_s) as silence:
                while not (header := await link.stream.receive_line()):  # Blank lines mean "still saving".
                    silence.relative_deadline = silence_s
                if not header.startswith(b"$"):
                    raise AdminError(f"{peer.address} refused SYNC: {to_text(header[1:])}")
                async for chunk in _chunks(link.stream, header[1:]):
                    silence.relative_deadline = silence_s
                    file.write(chunk)
                    digest.update(chunk)
                    on_bytes(len(chunk))
            if silence.cancelled_caught:
                raise LinkError(f"sent nothing of its snapshot for {silence_s:g} s")
        peer.close()
        file.flush()
        os.fsync(file.fileno())
    return digest.hexdigest()


async def _chunks(stream: Stream, header: bytes) -> AsyncIterator[bytes]:
    """The header is the length, or `EOF:` and the mark that follows the last byte."""
    if header.startswith(b"EOF:"):
        mark, tail = header.removeprefix(b"EOF:"), b""
        while tail != mark:
            data = tail + await stream.receive_some()
            tail = data[-len(mark) :]
            yield data[: -len(mark)]
        return
    remaining = int(header)
    while remaining:
        chunk = (await stream.receive_some())[:remaining]
        remaining -= len(chunk)
        yield chunk
