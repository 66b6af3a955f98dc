"""Gives each step its effect. A step that is cut short leaves a state that a new plan can finish."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import singledispatchmethod

import trio

from cluster_admin.errors import AdminError, RefusedError
from cluster_admin.execute import conditions, durability
from cluster_admin.execute.atomic_mover import AtomicMover
from cluster_admin.execute.dropped_copies import DroppedCopies
from cluster_admin.execute.lingering import linger
from cluster_admin.execute.meter import Meter
from cluster_admin.execute.progress import Progress
from cluster_admin.execute.slot_mover import SlotMover, set_slots
from cluster_admin.execute.watching import start_watching, stop_watching
from cluster_admin.model.slots import slot_ranges
from cluster_admin.model.topology import Member, Topology
from cluster_admin.plans import steps
from cluster_admin.remote.peers import Peers
from cluster_admin.remote.sentinels import survey_sentinels
from cluster_admin.remote.slot_stats import slot_sizes
from cluster_admin.remote.survey import count_keys, describe_node, survey
from cluster_admin.remote.waiting import gather, wait_until_clear
from slotwise_kit.addresses import Address
from slotwise_kit.net.link import Word

DEFAULT_TIMEOUT_S = 60.0
MEET_AGAIN_S = 3.0
FAILOVER_AGAIN_S = 6.0  # A node abandons a manual failover after five seconds.


class Executor:
    """Runs plans on the cluster of `members`. No single wait lasts longer than `timeout_s`."""

    def __init__(
        self,
        peers: Peers,
        members: Sequence[Member],
        timeout_s: float = DEFAULT_TIMEOUT_S,
        progress: Progress | None = None,
        dropped: DroppedCopies | None = None,
        max_bytes_per_s: int = 0,
    ) -> None:
        self._peers = peers
        self._planned_on = Topology(members)
        self._successors: dict[str, Member] = {}  # By the ID of a primary that was replaced meanwhile.
        self._max_bytes_per_s = max_bytes_per_s
        self._members = [member for member in members if member.is_up]
        self._timeout_s = timeout_s
        self._unsaved: list[str] = []  # Why nodes could not save their new mode.
        self._progress = progress or Progress()
        self._dropped = dropped or DroppedCopies()

    async def run(self, plan: steps.Plan) -> None:
        for step in plan.steps:
            self._progress.begin(str(step))
            await self._apply(step)

    @singledispatchmethod
    async def _apply(self, step: steps.Step) -> None:
        raise AssertionError(f"no effect for {type(step).__name__}")

    @_apply.register
    async def _set_epoch(self, step: steps.SetEpoch) -> None:
        await self._tell(step.node, "SET-CONFIG-EPOCH", step.epoch)

    @_apply.register
    async def _assign_slots(self, step: steps.AssignSlots) -> None:
        await self._tell(
            step.node, "ADDSLOTSRANGE", *(end for ends in slot_ranges(step.slots) for end in ends)
        )

    @_apply.register
    async def _join(self, step: steps.Join) -> None:
        """Introduce every pair, which is quicker than gossip and shows which pair cannot connect."""
        self._members = list(step.nodes)
        meet_at = trio.current_time()

        async def obstacle() -> str | None:
            nonlocal meet_at
            nodes = await gather(self._describe, step.nodes)
            pairs = list(conditions.unlinked(nodes))
            if trio.current_time() >= meet_at:
                meet_at = trio.current_time() + MEET_AGAIN_S
                for node, other in pairs:
                    if other.id not in node.table:
                        await self._tell(node, "MEET", other.inner.ip, other.inner.port, other.entry.bus_port)
            if not pairs:
                return None
            node, other = pairs[0]
            bus = Address(other.inner.ip, other.entry.bus_port)
            return f"{node} cannot connect to {other} on its bus at {bus}"

        await wait_until_clear(obstacle, self._timeout_s)

    @_apply.register
    async def _replicate(self, step: steps.Replicate) -> None:
        await self._tell(step.node, "REPLICATE", self._successors.get(step.primary.id, step.primary).id)

    @_apply.register
    async def _await_sync(self, step: steps.AwaitSync) -> None:
        def unsynced(topology: Topology) -> Iterator[str]:
            following = {member.id for member in topology.members if member.is_following}
            return (
                f"{node} has not synced with its primary"
                for node in step.replicas
                if node.id not in following
            )

        await self._wait(unsynced)

    @_apply.register
    async def _settle(self, step: steps.Settle) -> None:
        await self._wait(lambda topology: conditions.unsettled(topology, self._members, step.serving))

    @_apply.register
    async def _move_slots(self, step: steps.MoveSlots) -> None:
        rest = step if step.key_by_key else await self._move_atomically(step)
        if rest is not None:
            await self._move_key_by_key(rest)

    async def _move_atomically(self, step: steps.MoveSlots) -> steps.MoveSlots | None:
        """Returns what turns out to need MIGRATE."""
        source, target = (self._planned_on.shard_of(end) for end in (step.source, step.target))
        mover = AtomicMover(self._peers, source, target, self._timeout_s, self._progress)
        ends = await mover.await_rest(step.slots)
        sizes = await slot_sizes(self._peers, ends.source, step.slots - ends.target.slots)
        meter = Meter(self._progress, sum(size.keys for size in sizes.values()), self._max_bytes_per_s)
        ends, reason = await mover.move_slots(ends, sizes, meter)
        self._note_failovers(ends.topology, mover.successors)
        left = step.slots - ends.target.slots
        if moved := step.slots - left:
            meter.conclude(steps.MoveSlots(step.source, ends.target, moved))
        if reason is None:
            return None
        rest = steps.MoveSlots(ends.source, ends.target, left, key_by_key=True)
        self._progress.warn(rest.why_key_by_key(reason))
        return rest

    def _note_failovers(self, topology: Topology, successors: Mapping[str, Member]) -> None:
        """Later steps must neither wait for a primary that died in mid-move, nor send replicas to it."""
        self._successors |= successors
        for old in [member for member in self._members if member.id in successors]:
            if old.id in topology.by_id and not topology.by_id[old.id].is_up:
                self._progress.warn(f"{old} is down, and {successors[old.id]} has taken over")
                self._members.remove(old)

    async def _move_key_by_key(self, step: steps.MoveSlots) -> None:
        def unready(topology: Topology) -> Iterator[str]:
            yield from conditions.unsettled(topology, self._members)
            source, target = topology.by_id[step.source.id], topology.by_id[step.target.id]
            if not (step.slots <= source.slots and target.is_primary):
                raise AdminError(f"the shards of {source} and {target} have changed since the plan was made")
            yield from conditions.unready_to_move(source, target)

        await self._wait(unready)
        counts = await count_keys(self._peers, step.source, sorted(step.slots))
        meter = Meter(self._progress, sum(counts.values()), self._max_bytes_per_s)
        mover = SlotMover(self._peers, step.source, step.target, self._timeout_s, self._dropped)
        await mover.move_slots(counts, self._progress, meter)
        await self._verify_move(step.source, step.target, step.slots)
        meter.conclude(step)

    @_apply.register
    async def _return_keys(self, step: steps.ReturnKeys) -> None:
        await self._settle(steps.Settle())
        mover = SlotMover(self._peers, step.holder, step.owner, self._timeout_s, self._dropped)
        await mover.return_keys(step.slots, self._progress)
        await self._verify_move(step.holder, step.owner, step.slots)

    async def _verify_move(self, source: Member, target: Member, slots: frozenset[int]) -> None:
        """Every reply may have been OK, and yet have come from a node that was replaced meanwhile."""
        topology: Topology

        async def obstacle() -> str | None:
            nonlocal topology
            topology = await self._survey()
            if problem := conditions.target_failure(topology, target):
                raise AdminError(
                    f"{problem} during the move; run `cluster-admin fix`, and this command again"
                )
            return next(conditions.unmoved(topology, source, target, slots), None)

        await wait_until_clear(obstacle, self._timeout_s)
        holder = topology.primary_of(topology.by_id[source.id])
        if holder.id != target.id and any((await count_keys(self._peers, holder, sorted(slots))).values()):
            raise AdminError(f"{holder} still holds keys of the slots that moved; run `cluster-admin fix`")

    @_apply.register
    async def _close_slots(self, step: steps.CloseSlots) -> None:
        await self._peers.node(step.node.address).call_all(set_slots(sorted(step.slots), "STABLE"))

    @_apply.register
    async def _detach(self, step: steps.Detach) -> None:
        peer = self._peers.node(step.node.address)
        await wait_until_clear(
            lambda: linger(peer, bool(step.node.slots), step.linger_s, self._timeout_s, self._progress),
            self._timeout_s,
        )
        self._members = [member for member in self._members if member.id != step.node.id]
        # Should the node have become a primary with keys since the plan was made, it refuses this.
        await self._tell(step.node, "RESET", "SOFT")

    @_apply.register
    async def _forget(self, step: steps.Forget) -> None:
        await gather(
            lambda node: self._tell(node, "FORGET", step.node.id, accept="Unknown node"), self._members
        )

    @_apply.register
    async def _renew_id(self, step: steps.RenewId) -> None:
        await self._tell(step.node, "RESET", "HARD")

    @_apply.register
    async def _promote(self, step: steps.Promote) -> None:
        ask_at = trio.current_time()

        async def obstacle() -> str | None:
            nonlocal ask_at
            if (await self._describe(step.node)).is_primary:
                return None
            if trio.current_time() >= ask_at:
                ask_at = trio.current_time() + FAILOVER_AGAIN_S
                await self._tell(step.node, "FAILOVER", *([step.mode.upper()] if step.mode else []))
            return f"{step.node} is still a replica; its log says why"

        await wait_until_clear(obstacle, self._timeout_s)

    @_apply.register
    async def _await_serving(self, step: steps.AwaitServing) -> None:
        async def obstacle() -> str | None:
            return next(conditions.not_serving(await self._describe(step.node)), None)

        await wait_until_clear(obstacle, self._timeout_s)

    @_apply.register
    async def _await_membership(self, step: steps.AwaitMembership) -> None:
        await self._wait(lambda topology: conditions.not_in_sync(topology, step.node.id))

    @_apply.register
    async def _set_durability(self, step: steps.SetDurability) -> None:
        nodes = [self._peers.node(node.address) for node in step.nodes]
        self._unsaved += filter(None, await gather(lambda node: durability.set_mode(node, step.mode), nodes))

    @_apply.register
    async def _await_durability(self, step: steps.AwaitDurability) -> None:
        async def obstacle() -> str | None:
            views = await survey_sentinels(self._peers, step.sentinels)
            return next(conditions.not_in_mode(await self._survey(), step.mode, views), None)

        await wait_until_clear(obstacle, self._timeout_s)
        if self._unsaved:
            raise durability.unsaved_mode(step.mode, self._unsaved)

    @_apply.register
    async def _accept_loss(self, step: steps.AcceptLoss) -> None:
        await durability.accept_loss(self._peers.sentinel(step.sentinel), step.name, step.survivor.inner)

    @_apply.register
    async def _start_watching(self, step: steps.StartWatching) -> None:
        inner, login = step.primary.inner, self._peers.node(step.primary.address).login
        await gather(
            lambda sentinel: start_watching(
                sentinel, step.name, inner, login, step.quorum, step.down_after_ms
            ),
            map(self._peers.sentinel, step.sentinels),
        )

    @_apply.register
    async def _stop_watching(self, step: steps.StopWatching) -> None:
        await gather(
            lambda sentinel: stop_watching(sentinel, step.name), map(self._peers.sentinel, step.sentinels)
        )

    @_apply.register
    async def _await_sentinels(self, step: steps.AwaitSentinels) -> None:
        topology = await self._survey()

        async def obstacle() -> str | None:
            views = await survey_sentinels(self._peers, step.sentinels)
            return next(conditions.unready_sentinels(topology, views), None)

        await wait_until_clear(obstacle, self._timeout_s)

    async def _tell(self, node: Member, *words: Word, accept: str | None = None) -> None:
        """Send a CLUSTER subcommand, waiting out a load. An error that contains `accept` is no failure."""

        async def obstacle() -> str | None:
            try:
                await self._peers.node(node.address).call("CLUSTER", *words)
            except RefusedError as error:
                if error.reply.startswith("LOADING"):
                    return str(error)
                if accept is None or accept not in error.reply:
                    raise
            return None

        await wait_until_clear(obstacle, self._timeout_s)

    async def _wait(self, reasons: Callable[[Topology], Iterator[str]]) -> None:
        async def obstacle() -> str | None:
            return next(reasons(await self._survey()), None)

        await wait_until_clear(obstacle, self._timeout_s)

    async def _survey(self) -> Topology:
        return await survey(self._peers, [member.address for member in self._members])

    async def _describe(self, node: Member) -> Member:
        return await describe_node(self._peers, node.address)
