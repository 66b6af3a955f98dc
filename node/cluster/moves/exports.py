"""The source's side of a move.

Until it has sent TAKE, the source may give up by itself. From then on only the target's shard knows who has
the slots, so they stay sealed, with their keys kept, until that shard says.
"""

from dataclasses import dataclass
from typing import Final

from node.cluster.moves import move as words
from node.cluster.moves.ledger import NOBODY, Entry, Ledger, Step, format_slots
from node.cluster.moves.move import Limits, Move, Outlet, Shard, State
from node.cluster.protocol import names, slot_sets
from node.cluster.protocol.context import Context
from node.cluster.protocol.operations import Operations
from node.cluster.protocol.topology import Member

ASK_INTERVAL_MS: Final = 200
ANSWER_TIMEOUT_MS: Final = 2000
STALE_CLAIM_MS: Final = 1000  # For messages on their way, and for the slots' previous owner to let go.
LOST_TARGET: Final = "Connection lost to target"
NOT_OWNED: Final = "Slots are no longer owned by myself"

_IN_DOUBT: Final = (State.OFFERED, State.RESOLVING)


@dataclass(eq=False)
class Export(Move):
    outlet: Outlet | None = None
    dialled: Member | None = None
    dialled_ms: int = 0
    answer: str = ""  # The target's last word in the present state.
    sealed_in_epoch: int = -1
    orphaned_ms: int = 0  # Since when the target's shard has had no members.


class Exports:
    def __init__(
        self, context: Context, operations: Operations, ledger: Ledger, shard: Shard, limits: Limits
    ) -> None:
        self._context = context
        self._topology = context.topology
        self._operations = operations
        self._ledger = ledger
        self._shard = shard
        self._limits = limits
        self.running: dict[str, Export] = {}
        self.ended: list[Move] = []  # For `Mover` to collect.
        self._withdrawn = ""  # A move that this process sealed and gave up without offering it.

    @property
    def still_serves_reads(self) -> bool:
        """Whether the sealed slots are certain to be ours."""
        seal = self._ledger.seal
        move = self.running.get(seal.name) if seal else None
        return seal is not None and (move.state is State.SEALED if move else seal.name == self._withdrawn)

    def start(self, slots: int, target: Member) -> Export:
        myself = self._context.myself
        name = names.random_id(self._context.rng)
        move = self._add(name, slots, target.id, target.shard_id, State.CONNECTING)
        move.outlet = self._shard.dial(move, target)
        move.outlet.send(words.BEGIN, name, format_slots(slots), myself.id, myself.shard_id)
        return move

    def give_up(self, move: Export, reason: str, state: State = State.FAILED) -> None:
        """One that has been offered goes on, by asking what became of it."""
        if move.state in _IN_DOUBT:
            self._hang_up(move)
            if move.state is State.OFFERED:
                move.message = reason
                move.state, move.updated_ms = State.RESOLVING, self._context.now_ms
            return
        if move.state is State.SEALED:
            self._withdrawn = move.name
        self._end(move, state, reason)

    def cancel(self, move: Export, reason: str, state: State) -> None:
        if move.state not in _IN_DOUBT:
            self.give_up(move, reason, state)

    def hear(self, move: Export, message: list[str]) -> None:
        move.heard_ms = self._context.now_ms
        if message[0] == words.FAILED:
            self.give_up(move, f"{LOST_TARGET}, which gave up: {' '.join(message[1:])}")
        elif message[0] in (words.TAKEN, words.PASSED_ON, words.REFUSED):
            move.answer = message[0]
            self._hang_up(move)
        elif message[0] in (words.ACCEPTED, words.SYNCED, words.READY):
            move.answer = message[0]

    def advance(self) -> None:
        seal = self._ledger.seal
        if not self._context.myself.is_primary:
            self._step_down()
        elif seal and seal.name not in self.running and self._shard.is_in_charge():
            if seal.name == self._withdrawn:
                self._shard.record(seal.followed_by(Step.UNSEAL))
            else:
                self._add(seal.name, seal.slots, seal.node_id, seal.shard_id, State.RESOLVING)
        for move in list(self.running.values()):
            if move.state in _IN_DOUBT:
                self._settle_doubt(move)
            elif objection := self._objection(move):
                self.give_up(move, objection)
            elif self._shard.is_in_charge():
                self._proceed(move)

    # Before the offer

    def _objection(self, move: Export) -> str:
        now_ms, target = self._context.now_ms, self._topology.members.get(move.target_id)
        if move.slots & ~self._context.myself.slots:
            return NOT_OWNED
        if target is None or not target.is_primary:
            return f"{LOST_TARGET}, which is no longer a primary"
        if move.state is State.SEALED and now_ms - move.updated_ms > self._limits.pause_ms:
            return "Unpaused before migration completed"
        if now_ms - move.heard_ms > self._limits.silence_ms:
            return words.TIMED_OUT
        if move.barrier and now_ms - move.barrier_ms > self._limits.silence_ms and not move.barrier():
            return "This node's replicas did not confirm in time"
        return self._shard.obstacle()

    def _proceed(self, move: Export) -> None:
        outlet = move.outlet
        assert outlet is not None
        if move.state is State.CONNECTING and move.answer == words.ACCEPTED:
            self._enter(move, State.COPYING)
            outlet.start_copying()
        if move.state is State.COPYING and outlet.has_sent_snapshot() and self._is_level(outlet):
            # Slow replicas and disks are waited for now, so that the pause finds them up to date.
            outlet.send(words.SYNC)
            move.await_barrier(self._shard.barrier(), self._context.now_ms)
            move.state = State.CATCHING_UP
        elif move.state is State.CATCHING_UP and move.answer == words.SYNCED and self._may_seal(move, outlet):
            self._context.notice(
                f"Pausing writes (remaining_repl_size is {outlet.backlog_bytes()}) to allow slot migration "
                f"{move.name} to finish."
            )
            self._shard.record(Entry(Step.SEAL, move.slots, move.name, move.target_id, move.shard_id))
            move.sealed_in_epoch = self._context.myself.config_epoch
            outlet.stop_copying()
            outlet.send(words.FINISH)
            self._enter(move, State.SEALED)
            move.await_barrier(self._shard.barrier(), self._context.now_ms)
        elif move.state is State.SEALED and move.answer == words.READY and move.has_passed_barrier():
            # Only now would every successor of ours know not to serve the slots.
            outlet.send(words.TAKE, str(self._topology.current_epoch))
            move.state, move.answer = State.OFFERED, ""
            move.dialled, move.dialled_ms = self._topology.members[move.target_id], self._context.now_ms

    def _is_level(self, outlet: Outlet) -> bool:
        return not 0 <= self._limits.backlog_bytes < outlet.backlog_bytes()

    def _may_seal(self, move: Export, outlet: Outlet) -> bool:
        is_free = self._ledger.seal is None and not self._shard.is_migrating_keys()
        is_ready = self._context.cluster_ok and self._is_level(outlet) and move.has_passed_barrier()
        return is_free and is_ready and not self._limits.prevents_pause

    # After it

    def _settle_doubt(self, move: Export) -> None:
        seal = self._ledger.seal
        if seal is None or seal.name != move.name:
            self._end(move, State.FAILED, words.FLUSHED)  # Other data was loaded in place of ours.
            return
        if not self._shard.is_in_charge():
            return
        move.answer = move.answer or self._answer_of_others(move)
        if move.answer in (words.TAKEN, words.PASSED_ON) or not move.slots & self._context.myself.slots:
            self._release(move, seal)
        elif move.answer == words.REFUSED:
            self._shard.record(seal.followed_by(Step.UNSEAL))
            self._end(move, State.FAILED, move.message or "The target did not take the slots")
        else:
            self._ask(move)

    def _answer_of_others(self, move: Export) -> str:
        """A target's shard that is gone cannot answer, but it may have passed the slots on before it went."""
        myself, now_ms = self._context.myself, self._context.now_ms
        move.orphaned_ms = 0 if self._target_shard(move) else move.orphaned_ms or now_ms
        if not move.orphaned_ms or now_ms - move.orphaned_ms <= STALE_CLAIM_MS:
            return ""
        others = [peer for peer in self._topology.peers() if peer.shard_id != myself.shard_id]
        heard = [peer for peer in others if peer.heard_at_ms > move.orphaned_ms + STALE_CLAIM_MS]
        if holders := [peer for peer in heard if peer.named_slots & move.slots]:
            return words.PASSED_ON if any(peer.is_primary for peer in holders) else ""
        # Our view may be old, so a shard that is silent may have them although we know it as empty.
        shards = {peer.shard_id for peer in heard}
        has_heard_all = all(
            peer in heard or (peer.is_failing and not peer.slots and peer.shard_id in shards)
            for peer in others
        )
        return words.REFUSED if has_heard_all else ""

    def _release(self, move: Export, seal: Entry) -> None:
        owner = move.dialled.id if move.dialled else move.target_id
        entry = seal._replace(step=Step.RELEASE, node_id=NOBODY if move.answer == words.PASSED_ON else owner)
        self._operations.give_slots(entry.slots, entry.node_id)
        # Without the keys but with the old nodes.conf, a restart would serve the slots empty.
        if self._shard.save_topology():
            self._shard.record(entry)
            self._end(move, State.SUCCESS, "")
            self._operations.follow_if_empty(entry.node_id)

    def _ask(self, move: Export) -> None:
        now_ms, head = self._context.now_ms, self._target_head(move)
        waited_ms = now_ms - max(move.dialled_ms, move.heard_ms)
        if move.outlet is not None and (head is not move.dialled or waited_ms > ANSWER_TIMEOUT_MS):
            self.give_up(move, words.TIMED_OUT)
        if move.outlet is None and head is not None and now_ms - move.dialled_ms >= ASK_INTERVAL_MS:
            move.outlet, move.dialled, move.dialled_ms = self._shard.dial(move, head), head, now_ms
            move.outlet.send(words.RESOLVE, move.name, format_slots(move.slots), move.shard_id)

    def _target_shard(self, move: Export) -> list[Member]:
        return [peer for peer in self._topology.peers() if peer.shard_id == move.shard_id]

    def _target_head(self, move: Export) -> Member | None:
        primaries = [member for member in self._target_shard(move) if member.is_primary]
        return max(primaries, key=lambda member: member.term, default=None)

    def _step_down(self) -> None:
        self._withdrawn = ""  # Whoever has the seal now answers for it.
        for move in list(self.running.values()):
            owner = self._topology.owner_of(next(slot_sets.each(move.slots)))
            if move.state in _IN_DOUBT and owner is not None and owner.shard_id == move.shard_id:
                self._end(move, State.SUCCESS, "")  # They were our last slots, so we follow their owner.
            else:
                self._end(move, State.FAILED, NOT_OWNED)

    # Bookkeeping

    def _add(self, name: str, slots: int, target_id: str, shard_id: str, state: State) -> Export:
        now_ms, source_id = self._context.now_ms, self._context.myself.id
        move = Export(name, slots, source_id, target_id, shard_id, True, state, now_ms, now_ms, now_ms)
        self.running[name] = move
        return move

    def _enter(self, move: Export, state: State) -> None:
        move.answer = ""
        move.enter(state, self._context.now_ms)

    def _hang_up(self, move: Export) -> None:
        if move.outlet is not None:
            move.outlet.close()
            move.outlet = None

    def _end(self, move: Export, state: State, message: str) -> None:
        self._hang_up(move)
        self._enter(move, state)
        move.message = message
        self.ended.append(self.running.pop(move.name))
