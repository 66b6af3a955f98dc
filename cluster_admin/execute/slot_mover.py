"""Moving slots key by key, and stray keys, between two primaries while clients use them.

The order within a batch is what makes it safe to stop anywhere: the target is told to import before the
source sends anyone there, and it owns a slot before the source lets go of it. Redis: `clusterManagerMoveSlot`
in redis-cli.c.
"""

from collections.abc import Iterator, Mapping, Sequence

import trio

from cluster_admin.errors import RefusedError
from cluster_admin.execute.dropped_copies import DroppedCopies
from cluster_admin.execute.meter import Meter
from cluster_admin.execute.progress import Progress
from cluster_admin.model.topology import Member
from cluster_admin.remote.functions import library_codes, load_library
from cluster_admin.remote.peers import Command, Peers
from slotwise_kit.net.link import ReplyError, Word

# Multi-key commands get TRYAGAIN while their slot is open, so a batch is kept short.
MAX_SLOTS_PER_BATCH = 64
MAX_KEYS_PER_BATCH = 500
# Writes to the keys of a MIGRATE wait for its end, and a Redis source serves nobody meanwhile.
KEYS_PER_MIGRATE = 100
MAX_BYTES_PER_MIGRATE = 32 << 20  # Of memory.
WAITS_PER_MIGRATE = 4  # For the source to encode a key, the target and its replicas to load it, and an undo.
SLOWEST_BYTES_PER_S = 2 << 20  # Of memory, when a key is encoded or loaded. Each wait is that much longer.
ATTEMPTS = 3
RETRY_S = 1.0


class SlotMover:
    def __init__(
        self, peers: Peers, source: Member, target: Member, timeout_s: float, dropped: DroppedCopies
    ) -> None:
        self._dropped = dropped
        self._source = source
        self._target = target
        self._from = peers.node(source.address)
        self._to = peers.node(target.address)
        self._timeout_s = timeout_s

    async def move_slots(self, key_counts: Mapping[int, int], progress: Progress, meter: Meter) -> None:
        if not self._target.slots:
            await self._copy_functions(progress)
        for batch in batches(key_counts):
            await meter.wait_for_turn()  # Better before the slots are open than after.
            await self._to.call_all(set_slots(batch, "IMPORTING", self._source.id), self._timeout_s)
            await self._from.call_all(set_slots(batch, "MIGRATING", self._target.id), self._timeout_s)
            await self._drain(batch, progress, meter)
            await self._hand_over(batch)

    async def return_keys(self, slots: frozenset[int], progress: Progress) -> None:
        """Send keys from a node that does not own their slots. The owner keeps those that it has."""
        for done, slot in enumerate(sorted(slots), start=1):
            # A node runs MIGRATE on a slot that is not its own only while it imports that slot.
            await self._from.call_all(
                [*set_slots([slot], "STABLE"), *set_slots([slot], "IMPORTING", self._target.id)]
            )
            while keys := (await self._list_keys([slot]))[0]:
                await self._offer(keys, progress)
            await self._from.call_all(set_slots([slot], "STABLE"))
            progress.advance(done, len(slots))

    async def _copy_functions(self, progress: Progress) -> None:
        """Clients load functions on the primaries that own slots, so a new shard has missed them all."""
        try:
            for code in await library_codes(self._from):
                await load_library(self._to, code)
        except RefusedError as error:
            progress.warn(f"{self._target} may lack functions, so load them on it yourself: {error}")

    async def _drain(self, slots: Sequence[int], progress: Progress, meter: Meter) -> None:
        while slots:
            listings = await self._list_keys(slots)
            for keys in filter(None, listings):
                for group, size in await self._in_groups(keys):
                    await meter.wait_for_turn()
                    timeout_s = self._timeout_s + size / SLOWEST_BYTES_PER_S
                    if not await self._send(group, timeout_s):
                        # A copy on the target was left by a MIGRATE that was cut, or by a failover here.
                        await self._dropped.save_differing(
                            await self._still_here(group),
                            self._to,
                            self._from,
                            timeout_s,
                            progress.warn,
                        )
                        await self._send(group, timeout_s, "REPLACE")
                    meter.add(len(group), size)
            slots = [slot for slot, keys in zip(slots, listings, strict=True) if keys]

    async def _list_keys(self, slots: Sequence[int]) -> list[list[bytes]]:
        commands = [("CLUSTER", "GETKEYSINSLOT", slot, KEYS_PER_MIGRATE) for slot in slots]
        return await self._from.call_all(commands, self._timeout_s)

    async def _still_here(self, keys: Sequence[bytes]) -> list[bytes]:
        replies = await self._from.try_all([("EXISTS", key) for key in keys], self._timeout_s)
        has_left = (
            reply == 0 or (isinstance(reply, ReplyError) and reply.code == "ASK") for reply in replies
        )
        return [key for key, left in zip(keys, has_left, strict=True) if not left]

    async def _in_groups(self, keys: Sequence[bytes]) -> list[tuple[list[bytes], int]]:
        """Large keys go alone, or together they would overrun the timeouts and the replicas' buffers."""
        sizes = await self._from.try_all([("MEMORY", "USAGE", key) for key in keys], self._timeout_s)
        size_of = {key: size if isinstance(size, int) else 0 for key, size in zip(keys, sizes, strict=True)}
        return list(grouped(size_of))

    async def _hand_over(self, slots: Sequence[int]) -> None:
        commands = set_slots(slots, "NODE", self._target.id)
        await self._to.call_all(commands, self._timeout_s)
        for command, reply in zip(commands, await self._from.try_all(commands, self._timeout_s), strict=True):
            # A source that hears by gossip that its last slot is gone has already become a replica.
            if isinstance(reply, ReplyError) and "only with masters" not in str(reply):
                raise self._from.refusal(command, reply)

    async def _offer(self, keys: Sequence[bytes], progress: Progress) -> None:
        if refused := [key for key in keys if not await self._send([key], self._timeout_s)]:
            await self._dropped.save_differing(refused, self._from, self._to, self._timeout_s, progress.warn)
            await self._from.call_all([each for key in refused for each in (("ASKING",), ("DEL", key))])

    async def _send(self, keys: Sequence[bytes], timeout_s: float, *options: Word) -> bool:
        """Returns False if the target had some of the keys already, which then have not moved."""
        command = self._migrate(keys, timeout_s, *options)
        for attempts_left in reversed(range(ATTEMPTS)):
            (reply,) = await self._from.try_all([command], WAITS_PER_MIGRATE * timeout_s)
            if not isinstance(reply, ReplyError):
                return True
            if "BUSYKEY" in str(reply):
                return False
            if reply.code != "NOREPLICAS" or not attempts_left:
                break
            await trio.sleep(RETRY_S)  # A replica has hung or left. If it took over, the next try says so.
        raise self._from.refusal(command, reply)

    def _migrate(self, keys: Sequence[bytes], timeout_s: float, *options: Word) -> Command:
        inner, login = self._target.inner, self._to.login
        auth = ["AUTH2" if len(login) == 2 else "AUTH", *login] if login else []
        timeout_ms = int(timeout_s * 1000)
        return ["MIGRATE", inner.ip, inner.port, "", 0, timeout_ms, *options, *auth, "KEYS", *keys]


def set_slots(slots: Sequence[int], *state: Word) -> list[Command]:
    return [("CLUSTER", "SETSLOT", slot, *state) for slot in slots]


def grouped(sizes: Mapping[bytes, int]) -> Iterator[tuple[list[bytes], int]]:
    """Groups of keys, each with its size."""
    group: list[bytes] = []
    total = 0
    for key, size in sizes.items():
        if group and total + size > MAX_BYTES_PER_MIGRATE:
            yield group, total
            group, total = [], 0
        group.append(key)
        total += size
    yield group, total


def batches(key_counts: Mapping[int, int]) -> Iterator[list[int]]:
    """Group the slots. The emptiest goes first and alone, since clients cannot find a shard with no slot."""
    emptiest = min(key_counts, key=key_counts.__getitem__)
    yield [emptiest]
    batch: list[int] = []
    keys = 0
    for slot, count in key_counts.items():
        if slot == emptiest:
            continue
        if batch and (len(batch) == MAX_SLOTS_PER_BATCH or keys + count > MAX_KEYS_PER_BATCH):
            yield batch
            batch, keys = [], 0
        batch.append(slot)
        keys += count
    if batch:
        yield batch
