"""Moving slots between two shards by CLUSTER MIGRATESLOTS, one bounded group at a time.

The nodes see to it that a group has one owner whatever fails. So all that is needed here is to wait until
the shards are at rest, look who owns the slots, and ask again for those that have not arrived. A source's own
report only explains a failure: it is lost when the node restarts or is replaced.
"""

import contextlib
from collections.abc import AsyncIterator, Iterator, Mapping
from dataclasses import dataclass, replace

import trio

from cluster_admin.errors import AdminError, RefusedError, UnreachableError
from cluster_admin.execute import conditions
from cluster_admin.execute.meter import Meter
from cluster_admin.execute.progress import Progress
from cluster_admin.execute.running_moves import StalledError, await_moves
from cluster_admin.model.moves import Move
from cluster_admin.model.sizes import Size, total_size
from cluster_admin.model.slots import name_slots, slot_ranges
from cluster_admin.model.topology import Member, Shard, Topology
from cluster_admin.remote.peers import Peers
from cluster_admin.remote.survey import count_keys, describe_node, last_export, survey
from cluster_admin.remote.waiting import cleaning_up, wait_until_clear
from slotwise_kit.net.link import Word

# A group's writes wait on the source until its snapshot has gone, and all pause together at its end.
MAX_SLOTS_PER_MOVE = 1024
MAX_BYTES_PER_MOVE = 64 << 20  # Of memory.
MAX_S_PER_MOVE = 10  # Under a rate limit.
ATTEMPTS = 4
RETRY_S = 0.5
RELINK_S = 10.0  # For a replica to begin its sync, which a primary may put off for five seconds.

# In a node's reason for a failure. With these, MIGRATE may work, since it logs in as the operator.
_NO_LOGIN = ("Failed to AUTH", "NOAUTH", "NOPERM", "WRONGPASS")
_UNSUPPORTED = ("unknown subcommand", "unknown command", "a Redis or an older Slotwise")
_NO_CONNECTION = "Unable to connect to target"
_NO_MEMORY = "(OOM)"
_TOO_MANY_WRITES = "output buffer limit"


@dataclass(frozen=True)
class Ends:
    """The primaries of the two shards, as they are now."""

    topology: Topology
    source: Member
    target: Member

    @property
    def primaries(self) -> tuple[Member, Member]:
        return self.source, self.target


class AtomicMover:
    def __init__(
        self, peers: Peers, source: Shard, target: Shard, timeout_s: float, progress: Progress
    ) -> None:
        self._peers = peers
        self._shards = (source, target)
        self._timeout_s = timeout_s
        self._progress = progress
        self.successors: dict[str, Member] = {}
        """By the ID of each primary that has been replaced since the plan was made."""

    async def await_rest(self, slots: frozenset[int]) -> Ends:
        """Wait until each shard has a primary that serves, neither has a move, and all nodes agree."""
        topology: Topology
        busy: Member | None = None

        async def obstacle() -> str | None:
            nonlocal topology, busy
            topology = await survey(self._peers, [n.address for shard in self._shards for n in shard.members])
            ends = [conditions.head_of(topology, shard) for shard in self._shards]
            busy = next((end for end in ends if end.is_moving), None)
            return None if busy else next(conditions.unrested(topology, ends[0], ends[1], slots), None)

        await wait_until_clear(obstacle, self._timeout_s)
        while busy is not None:
            await await_moves(self._peers, topology, busy, self._timeout_s)
            await wait_until_clear(obstacle, self._timeout_s)
        source, target = (conditions.head_of(topology, shard) for shard in self._shards)
        if not target.is_primary or not slots <= source.slots | target.slots:
            raise AdminError(
                f"the shards of {source} and {target} have changed since the plan was made; run this again"
            )
        for shard, head in zip(self._shards, (source, target), strict=True):
            self.successors.pop(head.id, None)
            if head.is_primary and head.id != shard.primary.id:
                self.successors[shard.primary.id] = head
        return Ends(topology, source, target)

    async def move_slots(
        self, ends: Ends, sizes: Mapping[int, Size], meter: Meter
    ) -> tuple[Ends, str | None]:
        """Returns the ends as all live nodes see them, and why any slots that are left need MIGRATE."""
        slots = frozenset(sizes)
        give_up_s = trio.current_time() + RELINK_S
        while slots and (reason := next(conditions.cut_off_replicas(ends.topology, ends.primaries), None)):
            if trio.current_time() > give_up_s:
                return ends, reason
            await trio.sleep(RETRY_S)
            ends = await self.await_rest(slots)
        # A move would wait for the target's stray keys to go. MIGRATE merges them.
        counts = await count_keys(self._peers, ends.target, sorted(slots - ends.target.slots))
        littered = frozenset(slot for slot, keys in counts.items() if keys)
        max_bytes = min(MAX_BYTES_PER_MOVE, meter.max_bytes_per_s * MAX_S_PER_MOVE or MAX_BYTES_PER_MOVE)
        max_slots, failures = MAX_SLOTS_PER_MOVE, 0
        while left := slots - ends.target.slots - littered:
            group = next_group({slot: sizes[slot] for slot in left}, max_slots, max_bytes, ends.target)
            await meter.wait_for_turn()
            async with self._cancelling_on_error(ends.source):
                report = await self._attempt(ends, group, meter)
                ends = await self._look(ends, slots, report, is_last=group == left)
            if group <= ends.target.slots:
                size, failures = total_size(sizes[slot] for slot in group), 0
                is_counted = report.state == "success"
                meter.add(report.total_keys if is_counted else size.keys, report.copied_bytes)
                continue
            failures += 1
            if reason := _why_not_atomic(ends, report.message, failures):
                return ends, reason
            if _TOO_MANY_WRITES in report.message and len(group) > 1:
                max_slots, failures = max(1, len(group) // 4), 0
            self._retry_or_fail(ends, group, report, failures, len(left))
            await trio.sleep(RETRY_S * failures)
            ends = await self.await_rest(slots)
        return ends, f"{ends.target} holds stray keys of {name_slots(littered)}" if littered else None

    @contextlib.asynccontextmanager
    async def _cancelling_on_error(self, source: Member) -> AsyncIterator[None]:
        """Leave no move running behind us, after Ctrl-C or when we give up."""
        try:
            yield
        except BaseException as error:
            with cleaning_up(), contextlib.suppress(AdminError):
                await self._peers.node(source.address).call("CLUSTER", "CANCELSLOTMIGRATIONS")
            if isinstance(error, StalledError) and error.can_be_cancelled:
                raise AdminError(
                    f"{error}. It was called off, and running this again goes on from there"
                ) from None
            raise

    async def _attempt(self, ends: Ends, group: frozenset[int], meter: Meter) -> Move:
        """The source's account of one move, or else one that says why there is none."""
        source, rate = self._peers.node(ends.source.address), meter.max_bytes_per_s
        unknown = Move("", True, group, ends.source.id, ends.target.id, "unknown")
        ranges = [end for each in slot_ranges(group) for end in each]
        order: list[Word] = ["SLOTSRANGE", *ranges, "NODE", ends.target.id, "RATE", rate]

        def show(move: Move) -> None:
            meter.show(move.copied_keys, move.copied_bytes)

        try:
            await source.call("CLUSTER", "MIGRATESLOTS", *order)
            await await_moves(self._peers, ends.topology, ends.source, self._timeout_s, show)
            report = await last_export(source, group)
        except (RefusedError, UnreachableError) as error:
            return replace(unknown, message=str(error))
        return report or replace(unknown, message=f"{ends.source} has no record of the move")

    async def _look(self, ends: Ends, slots: frozenset[int], report: Move, is_last: bool) -> Ends:
        """Between two groups that go well, the target's word is enough."""
        if report.state == "success" and not is_last:
            with contextlib.suppress(AdminError):
                target = await describe_node(self._peers, ends.target.address)
                if target.id == ends.target.id and report.slots <= target.slots:
                    return replace(ends, target=target)
        return await self.await_rest(slots)

    def _retry_or_fail(
        self, ends: Ends, group: frozenset[int], report: Move, failures: int, left: int
    ) -> None:
        reason = report.message or "the source was interrupted"
        failure = f"{name_slots(group)} did not move: {reason}"
        if report.state == "cancelled" or _NO_MEMORY in reason or failures == ATTEMPTS:
            raise AdminError(
                f"{failure}. No key is lost and nothing needs repair: {ends.source} serves the {left} slots "
                "that are left, and running this again goes on from there"
            )
        self._progress.warn(f"{failure}; trying again")


def _why_not_atomic(ends: Ends, message: str, failures: int) -> str | None:
    if "NOPERM" in message and " refused CLUSTER " in message:
        return message  # It is our own user that may not.
    if any(sign in message for sign in _NO_LOGIN):
        return (
            f"{ends.source} cannot log in to {ends.target} ({message}); for atomic moves, give it a "
            "masteruser and masterauth with +cluster|syncslots"
        )
    is_unsupported = any(sign.lower() in message.lower() for sign in _UNSUPPORTED)
    # We reach the target, so the source may lack only a way to the address that the bus gave it.
    return message if is_unsupported or (_NO_CONNECTION in message and failures == ATTEMPTS) else None


def next_group(sizes: Mapping[int, Size], max_slots: int, max_bytes: int, target: Member) -> frozenset[int]:
    """The lowest slots that fit the bounds. One that exceeds them goes alone.

    A shard without slots first gets only the emptiest. Until it owns one, clients do not know of it and its
    replicas cannot take over, so its failure in mid-move would hold up the whole group.
    """
    if not target.slots:
        return frozenset([min(sorted(sizes), key=lambda slot: sizes[slot].memory_bytes)])

    def fitting() -> Iterator[int]:
        total = 0
        for index, slot in enumerate(sorted(sizes)[:max_slots]):
            total += sizes[slot].memory_bytes
            if index and total > max_bytes:
                return
            yield slot

    return frozenset(fitting())
