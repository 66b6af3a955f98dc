"""When two nodes hold a key, one copy must go. If they differ, it is first saved to an RDB file."""

import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from cluster_admin.errors import AdminError
from cluster_admin.remote.peers import Command, Peer
from slotwise_kit.net.link import ReplyError, Word
from slotwise_kit.process.files import replace_file
from slotwise_kit.resp.words import to_text

NAMED_KEYS = 5
_NEWEST_RDB_VERSION = 12  # Valkey counts from 80, under another header. The type codes say what matters.
_FOOTER_BYTES = 10
# DUMP lists these in an order of the node's own. With the command that reads one, and the words to an entry.
_UNORDERED: dict[bytes, tuple[str, Sequence[Word], int]] = {
    b"set": ("SMEMBERS", (), 1),
    b"hash": ("HGETALL", (), 2),
    b"zset": ("ZRANGE", (0, -1, "WITHSCORES"), 2),
}


class Copy(NamedTuple):
    key: bytes
    payload: bytes
    ttl_ms: int
    kind: bytes


@dataclass
class DroppedCopies:
    """Writes one file for each group of copies, and lists them in `saved`."""

    folder: Path = Path()
    saved: list[dict[str, object]] = field(default_factory=list)

    async def save_differing(
        self, keys: Sequence[bytes], loser: Peer, keeper: Peer, timeout_s: float, warn: Callable[[str], None]
    ) -> None:
        """Call this before the loser's copies are removed or overwritten. Raises AdminError."""
        differing = []
        for key in keys:
            copy = await _fetch(loser, key, timeout_s)
            if copy is not None and not await _has_equal(keeper, loser, copy, timeout_s):
                differing.append(copy)
        if not differing:
            return
        path, names = self._write(differing), [to_text(copy.key) for copy in differing]
        self.saved.append({"file": str(path), "node": str(loser.address), "keys": names})
        more = f" and {len(names) - NAMED_KEYS} more" if names[NAMED_KEYS:] else ""
        warn(
            f"{loser.address} and {keeper.address} held different copies of {', '.join(names[:NAMED_KEYS])}"
            f"{more}. Those that clients were served stay, and those of {loser.address} are saved in {path}; "
            "`cluster-admin import --replace` with that file puts them in their place"
        )

    def _write(self, copies: Sequence[Copy]) -> Path:
        name = f"dropped-keys-{time.strftime('%Y%m%d-%H%M%S')}-{os.urandom(4).hex()}.rdb"
        path = self.folder.absolute() / name
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            replace_file(str(path), as_rdb(copies, int(time.time() * 1000)))
        except OSError as error:
            raise AdminError(
                f"two nodes hold different copies of {to_text(copies[0].key)}, and the one to drop cannot be "
                f"saved in {path.parent} ({error.strerror}), so both stay; use --save-dir"
            ) from None
        return path


def as_rdb(copies: Sequence[Copy], now_ms: int) -> bytes:
    """A DUMP payload is a type code, the value as an RDB holds it, the RDB version and a checksum."""
    version = max(int.from_bytes(copy.payload[-_FOOTER_BYTES:][:2], "little") for copy in copies)
    parts = [b"REDIS%04d\xfe\x00" % min(version, _NEWEST_RDB_VERSION)]
    for key, payload, ttl_ms, _ in copies:
        if ttl_ms >= 0:
            parts.append(b"\xfc" + (now_ms + ttl_ms).to_bytes(8, "little"))
        parts += [payload[:1], b"\x80", len(key).to_bytes(4, "big"), key, payload[1:-_FOOTER_BYTES]]
    return b"".join([*parts, b"\xff", bytes(8)])  # A checksum of zero is none.


async def _ask(peer: Peer, commands: Sequence[Command], timeout_s: float) -> list[Any]:
    """About a key that the node may hold without serving it. None for one that has moved on."""
    replies = await peer.try_all([each for command in commands for each in (["ASKING"], command)], timeout_s)
    for command, reply in zip(commands, replies[1::2], strict=True):
        if isinstance(reply, ReplyError) and reply.code not in ("ASK", "WRONGTYPE"):
            raise peer.refusal(command, reply)
    return [None if isinstance(reply, ReplyError) else reply for reply in replies[1::2]]


async def _fetch(peer: Peer, key: bytes, timeout_s: float) -> Copy | None:
    kind, ttl_ms, payload = await _ask(peer, [(name, key) for name in ("TYPE", "PTTL", "DUMP")], timeout_s)
    return None if payload is None else Copy(key, payload, ttl_ms, kind)


async def _has_equal(keeper: Peer, loser: Peer, copy: Copy, timeout_s: float) -> bool:
    """A transfer shifts a deadline a little, so only having one or not counts."""
    kept = await _fetch(keeper, copy.key, timeout_s)
    if kept is None or kept.kind != copy.kind or (kept.ttl_ms < 0) != (copy.ttl_ms < 0):
        return False
    if kept.payload[:-_FOOTER_BYTES] == copy.payload[:-_FOOTER_BYTES]:
        return True
    if copy.kind not in _UNORDERED:
        return False
    name, options, width = _UNORDERED[copy.kind]

    async def entries(peer: Peer) -> set[tuple[bytes, ...]]:
        (words,) = await _ask(peer, [(name, copy.key, *options)], timeout_s)
        return set(zip(*[iter(words or ())] * width, strict=True))

    return await entries(keeper) == await entries(loser)
