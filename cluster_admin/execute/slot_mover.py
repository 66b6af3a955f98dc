"""Moving slots and keys between two primaries while clients use them.

The order within a batch is what makes it safe to stop anywhere: the target is told to import
before the source sends anyone there, and it owns a slot before the source lets go of it.
"""

from collections.abc import Iterator, Mapping, Sequence

from cluster_admin.errors import RefusedError
from cluster_admin.execute.progress import Progress
from cluster_admin.model.topology import Member
from cluster_admin.remote.functions import library_codes, load_library
from cluster_admin.remote.peers import Command, Peers
from cluster_admin.remote.survey import count_keys
from node.wire.link import ReplyError, Word

# Multi-key commands get TRYAGAIN while their slot is open, so a batch is kept short.
MAX_SLOTS_PER_BATCH = 64
MAX_KEYS_PER_BATCH = 500
# The source serves nobody during a MIGRATE.
KEYS_PER_MIGRATE = 100


class SlotMover:
    def __init__(self, peers: Peers, source: Member, target: Member, timeout_s: float) -> None:
        self._peers = peers
        self._source = source
        self._target = target
        self._from = peers.node(source.address)
        self._to = peers.node(target.address)
        self._timeout_s = timeout_s

    async def move_slots(self, slots: frozenset[int], progress: Progress) -> None:
        if not self._target.slots:
            await self._copy_functions(progress)
        counts = await count_keys(self._peers, self._source, sorted(slots))
        done = 0
        for batch in batches(counts):
            await self._to.call_all(set_slots(batch, "IMPORTING", self._source.id))
            await self._from.call_all(set_slots(batch, "MIGRATING", self._target.id))
            await self._drain(batch)
            await self._hand_over(batch)
            done += len(batch)
            progress.advance(done, len(slots))

    async def return_keys(self, slots: frozenset[int], progress: Progress) -> None:
        """Send keys from a node that does not own their slots. The owner keeps those that it has."""
        for done, slot in enumerate(sorted(slots), start=1):
            # A node runs MIGRATE on a slot that is not its own only while it imports that slot.
            await self._from.call_all(
                [*set_slots([slot], "STABLE"), *set_slots([slot], "IMPORTING", self._target.id)]
            )
            while keys := await self._from.call("CLUSTER", "GETKEYSINSLOT", slot, KEYS_PER_MIGRATE):
                await self._offer(keys)
            await self._from.call_all(set_slots([slot], "STABLE"))
            progress.advance(done, len(slots))

    async def _copy_functions(self, progress: Progress) -> None:
        """Clients load functions on the primaries that own slots, so a new shard has missed them all."""
        try:
            for code in await library_codes(self._from):
                await load_library(self._to, code)
        except RefusedError as error:
            progress.warn(f"{self._target} may lack functions, so load them on it yourself: {error}")

    async def _drain(self, slots: Sequence[int]) -> None:
        while slots:
            listings = await self._from.call_all(
                [("CLUSTER", "GETKEYSINSLOT", slot, KEYS_PER_MIGRATE) for slot in slots]
            )
            # REPLACE, because a copy on the target can only be left over from a MIGRATE that was cut.
            commands = [self._migrate(keys, "REPLACE") for keys in listings if keys]
            await self._from.call_all(commands, 2 * self._timeout_s)
            slots = [slot for slot, keys in zip(slots, listings, strict=True) if keys]

    async def _hand_over(self, slots: Sequence[int]) -> None:
        commands = set_slots(slots, "NODE", self._target.id)
        await self._to.call_all(commands)
        for command, reply in zip(commands, await self._from.try_all(commands), strict=True):
            # A source that hears by gossip that its last slot is gone has already become a replica.
            if isinstance(reply, ReplyError) and "only with masters" not in str(reply):
                raise self._from.refusal(command, reply)

    async def _offer(self, keys: Sequence[bytes]) -> None:
        commands = [self._migrate([key]) for key in keys]
        replies = await self._from.try_all(commands, 2 * self._timeout_s)
        for key, command, reply in zip(keys, commands, replies, strict=True):
            if isinstance(reply, ReplyError):
                if "BUSYKEY" not in str(reply):
                    raise self._from.refusal(command, reply)
                await self._from.call_all([("ASKING",), ("DEL", key)])

    def _migrate(self, keys: Sequence[bytes], *options: Word) -> Command:
        inner, login = self._target.inner, self._to.login
        auth = ["AUTH2" if len(login) == 2 else "AUTH", *login] if login else []
        timeout_ms = int(self._timeout_s * 1000)
        return ["MIGRATE", inner.ip, inner.port, "", 0, timeout_ms, *options, *auth, "KEYS", *keys]


def set_slots(slots: Sequence[int], *state: Word) -> list[Command]:
    return [("CLUSTER", "SETSLOT", slot, *state) for slot in slots]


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
