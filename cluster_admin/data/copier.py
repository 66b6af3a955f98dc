"""Copying keys and functions into a cluster, by DUMP and RESTORE."""

from collections import defaultdict
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from typing import Any

from cluster_admin.errors import AdminError
from cluster_admin.execute.progress import Progress
from cluster_admin.model.slots import ALL_SLOTS, name_slots
from cluster_admin.model.topology import Topology
from cluster_admin.plans.repair import require_primaries
from cluster_admin.remote.functions import library_codes, load_library
from cluster_admin.remote.peers import Command, Peer, Peers
from cluster_admin.remote.redirects import MAX_REDIRECTS, parse_redirect
from cluster_admin.remote.waiting import gather
from slotwise_kit.addresses import Address
from slotwise_kit.cluster.slots import key_slot
from slotwise_kit.net.link import ReplyError
from slotwise_kit.resp.words import quote

KEYS_PER_SCAN = 500
_NO_EXPIRY = -1

_Restore = tuple[bytes, Command]


@dataclass
class Tally:
    copied: int = 0
    kept: int = 0
    """Keys that the cluster had already, and that were left as they were."""
    libraries: int = 0


class Copier:
    """Without `replace`, whatever the cluster has stays. Either way a second run is harmless."""

    def __init__(self, peers: Peers, topology: Topology, replace: bool, timeout_s: float) -> None:
        require_primaries(topology)
        if uncovered := ALL_SLOTS - topology.covered:
            raise AdminError(
                f"no node owns {name_slots(uncovered)}; run `cluster-admin create` or `fix` first"
            )
        self.tally = Tally()
        self._peers = peers
        self._primaries = [shard.primary.address for shard in topology.shards]
        self._owners = {slot: primary.address for primary in topology.primaries for slot in primary.slots}
        self._replace = ["REPLACE"] if replace else []
        self._timeout_s = timeout_s
        self._libraries_seen: set[bytes] = set()

    async def copy(self, source: Peer, database: int, expected_keys: int, progress: Progress) -> None:
        await self._copy_functions(source)
        if database:
            await source.call("SELECT", database)
        done = 0
        async for restores in self._read(source):
            by_owner: dict[Address, list[_Restore]] = defaultdict(list)
            for key, command in restores:
                by_owner[self._owners[key_slot(key)]].append((key, command))
            await gather(lambda item: self._write(*item), by_owner.items())
            done += len(restores)
            progress.advance(done, max(done, expected_keys))

    async def _read(self, source: Peer) -> AsyncIterator[list[_Restore]]:
        # Before Redis 7 only the time left can be asked for, and the copy then lives a moment longer.
        (known,) = await source.try_all([("COMMAND", "INFO", "PEXPIRETIME")])
        is_absolute = isinstance(known, list) and known != [None]
        ask_expiry, options = ("PEXPIRETIME", ["ABSTTL"]) if is_absolute else ("PTTL", [])
        cursor = None
        while cursor != b"0":
            cursor, keys = await source.call("SCAN", cursor or 0, "COUNT", KEYS_PER_SCAN)
            commands = [(name, key) for key in keys for name in ("DUMP", ask_expiry)]
            replies = await source.call_all(commands, self._timeout_s)
            yield [
                (key, ["RESTORE", key, max(0, expiry_ms), payload, *options, *self._replace])
                for key, payload, expiry_ms in zip(keys, replies[::2], replies[1::2], strict=True)
                if payload is not None and (expiry_ms > 0 or expiry_ms == _NO_EXPIRY)
            ]

    async def _write(self, owner: Address, restores: Sequence[_Restore]) -> None:
        replies = await self._peers.node(owner).try_all([command for _, command in restores], self._timeout_s)
        for (key, command), first_reply in zip(restores, replies, strict=True):
            reply = await self._follow(owner, key, command, first_reply)
            if not isinstance(reply, ReplyError):
                self.tally.copied += 1
            elif reply.code == "BUSYKEY":
                self.tally.kept += 1
            else:
                raise AdminError(f"the cluster refused the key {quote(key).decode()}: {reply}")

    async def _follow(self, address: Address, key: bytes, command: Command, reply: Any) -> Any:
        for _ in range(MAX_REDIRECTS):
            redirect = parse_redirect(reply, address)
            if redirect is None:
                break
            address = redirect.address
            if not redirect.is_ask:
                self._owners[key_slot(key)] = address
            commands = [["ASKING"], command] if redirect.is_ask else [command]
            reply = (await self._peers.node(address).try_all(commands, self._timeout_s))[-1]
        return reply

    async def _copy_functions(self, source: Peer) -> None:
        for code in await library_codes(source) - self._libraries_seen:
            self._libraries_seen.add(code)
            for address in self._primaries:
                await load_library(self._peers.node(address), code, bool(self._replace))
            self.tally.libraries += 1
