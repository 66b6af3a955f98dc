"""The target's side of a move.

The move is decided here, by whether COMMIT or ABORT is in the ledger. The target may give up at any time
before COMMIT, since the source keeps the keys until it hears the outcome. It does so whenever the connection
is lost.
"""

from dataclasses import dataclass
from typing import Final

from node.cluster.moves import move as words
from node.cluster.moves.ledger import Entry, Ledger, Step
from node.cluster.moves.move import Barrier, Channel, Limits, Move, Shard, State
from node.cluster.protocol.context import Context
from node.cluster.protocol.operations import Operations

LOST_SOURCE: Final = "Connection lost to source"
FAILED_OVER: Final = "A failover occurred during slot import"


@dataclass(eq=False)
class Import(Move):
    channel: Channel | None = None
    offered_epoch: int | None = None
    has_claimed: bool = False


@dataclass(eq=False)
class _Question:
    name: str
    slots: int
    channel: Channel
    barrier: Barrier | None = None


class Imports:
    def __init__(
        self, context: Context, operations: Operations, ledger: Ledger, shard: Shard, limits: Limits
    ) -> None:
        self._context = context
        self._topology = context.topology
        self._operations = operations
        self._ledger = ledger
        self._shard = shard
        self._limits = limits
        self.running: dict[str, Import] = {}
        self.ended: list[Move] = []  # For `Mover` to collect.
        self.questions: list[_Question] = []

    def begin(self, name: str, slots: int, source_id: str, shard_id: str, channel: Channel) -> Import | None:
        if name in self.running:
            channel.close()
            return None
        for earlier in list(self.running.values()):
            if earlier.slots & slots and earlier.state is not State.ON_PRIMARY:
                self.give_up(earlier, "A later move has replaced this one")
        move = self._add(Entry(Step.IMPORT, slots, name, source_id, shard_id), State.WAITING)
        move.channel = channel
        return move

    def resolve(self, name: str, slots: int, shard_id: str, channel: Channel) -> None:
        myself = self._context.myself
        if not myself.is_primary or myself.shard_id != shard_id:
            channel.close()
            return
        if name in self.running:
            self.give_up(self.running[name], LOST_SOURCE)
        self.questions.append(_Question(name, slots, channel))

    def hear(self, move: Import, message: list[str]) -> None:
        """Take a message, once all the data that came before it has been written."""
        now_ms = self._context.now_ms
        if message[0] == words.SYNC and move.state is State.RECEIVING:
            move.enter(State.FOLLOWING, now_ms, self._shard.barrier(on_disk=True))
        elif message[0] == words.FINISH and move.state is State.FOLLOWING:
            move.enter(State.FINISHING, now_ms, self._shard.barrier())
        elif message[0] == words.TAKE and move.state is State.READY and message[-1].isdecimal():
            move.offered_epoch = int(message[-1])
        else:
            self.give_up(move, f"{message[0]} was not expected in the state {move.state.value}")

    def lose(self, channel: Channel) -> None:
        self.questions = [question for question in self.questions if question.channel is not channel]
        for move in list(self.running.values()):
            if move.channel is channel:
                self.give_up(move, LOST_SOURCE)

    def give_up(self, move: Import, reason: str) -> None:
        """One that is committed goes on without its source. `advance` records the ABORT of any other."""
        if move.channel is not None:
            move.channel.send(words.FAILED, reason)
        if move.state is State.COMMITTED:
            self._hang_up(move)
        elif move.state is not State.ON_PRIMARY:
            self._end(move, State.FAILED, reason)

    def mirror(self, entry: Entry) -> None:
        """As a replica, show our primary's moves."""
        move = self.running.get(entry.name)
        if move is None and entry.step in (Step.IMPORT, Step.COMMIT):
            self._add(entry, State.ON_PRIMARY)
            self._topology.has_seen_import = True
        elif move is not None and entry.step is Step.SETTLE:
            self._end(move, State.SUCCESS, "")

    def advance(self) -> None:
        is_primary = self._context.myself.is_primary
        for move in list(self.running.values()):
            if move.state is not State.ON_PRIMARY:
                self._advance(move)
            elif is_primary:
                self._inherit(move)
            elif move.name not in self._ledger.imports:
                is_replaced = move.target_id != self._context.myself.shard_primary.id
                self._end(
                    move, State.FAILED, FAILED_OVER if is_replaced else "The move has ended on the primary"
                )
        if is_primary and self._shard.is_in_charge():
            self._close_orphans()
        for question in list(self.questions):
            self._answer(question)

    def _advance(self, move: Import) -> None:
        if not self._context.myself.is_primary:
            self._end(move, State.FAILED, FAILED_OVER)
        elif move.state is not State.WAITING and move.name not in self._ledger.imports:
            self._end(move, State.FAILED, words.FLUSHED)  # Other data was loaded in place of ours.
        elif move.state is not State.COMMITTED and (objection := self._objection(move)):
            self.give_up(move, objection)
        elif self._shard.is_in_charge():
            self._proceed(move)

    def _objection(self, move: Import) -> str:
        topology, now_ms, silence_ms = self._topology, self._context.now_ms, self._limits.silence_ms
        if topology.importing or topology.migrating:
            return f"Slots are being manually {'imported' if topology.importing else 'migrated'}"
        if move.state is State.WAITING:
            if now_ms - move.updated_ms > silence_ms:
                return self._reason_to_wait(move) or "The target is not serving"
        elif not self._is_the_sources(move):
            return "Slots are no longer owned by source node"
        if now_ms - move.heard_ms > silence_ms:
            return words.TIMED_OUT
        if move.barrier and now_ms - move.barrier_ms > silence_ms and not move.barrier():
            return "The target's replicas or its disk did not confirm in time"
        return self._shard.obstacle()

    def _is_the_sources(self, move: Import) -> bool:
        source = self._topology.members.get(move.source_id)
        return source is not None and source is not self._context.myself and not move.slots & ~source.slots

    def _reason_to_wait(self, move: Import) -> str:
        """Each of these passes soon after an earlier move of the same slots."""
        if not self._is_the_sources(move):
            return "Slots are not owned by source node"
        if move.slots & self._ledger.busy or self._shard.has_keys(move.slots):
            return "The target still has keys in these slots"
        return ""

    def _proceed(self, move: Import) -> None:
        now_ms = self._context.now_ms
        if move.state is State.WAITING and not self._reason_to_wait(move):
            self._shard.record(Entry(Step.IMPORT, move.slots, move.name, move.source_id, move.shard_id))
            move.enter(State.RECEIVING, now_ms)
            self._tell(move, words.ACCEPTED)
        elif move.state is State.FOLLOWING and move.has_passed_barrier():
            move.barrier = None
            self._tell(move, words.SYNCED)
        elif move.state is State.FINISHING and move.has_passed_barrier():
            if not self._limits.prevents_takeover:
                move.enter(State.READY, now_ms)
                self._tell(move, words.READY)
        elif move.state is State.READY and move.offered_epoch is not None:
            self._commit(move, self._ledger.imports[move.name]._replace(epoch=move.offered_epoch))
        if move.state is State.COMMITTED and move.has_passed_barrier():
            self._claim(move)

    def _commit(self, move: Import, entry: Entry) -> None:
        owned = entry.slots & self._context.myself.slots
        if owned and owned != entry.slots:  # The claim was made, and the others have moved on since.
            self._shard.record(Entry(Step.DISCARD, entry.slots & ~owned))
            self._shard.record(entry._replace(step=Step.COMMIT, slots=owned))
        elif entry.step is Step.IMPORT:
            self._shard.record(entry.followed_by(Step.COMMIT))
        # A successor without the COMMIT would abort, so the slots are not claimed before there can be none.
        move.enter(State.COMMITTED, self._context.now_ms, self._shard.barrier())

    def _claim(self, move: Import) -> None:
        entry = self._ledger.imports[move.name]
        # Each claim raises the epoch and is announced, so one that cannot be saved is not made at every step.
        if not move.has_claimed or entry.slots & ~self._context.myself.slots:
            move.has_claimed = True
            self._operations.take_slots(entry.slots, entry.shard_id, entry.epoch)
        # The COMMIT stays in the ledger, to have the claim made again, until nodes.conf has it.
        if self._shard.save_topology():
            self._shard.record(entry.followed_by(Step.SETTLE))
            self._tell(move, words.TAKEN)
            self._end(move, State.SUCCESS, "")

    def _inherit(self, move: Import) -> None:
        entry = self._ledger.imports.get(move.name)
        if entry is None or not self._is_decided(entry):
            self._end(move, State.FAILED, FAILED_OVER)
        elif self._shard.is_in_charge():
            self._commit(move, entry)

    def _close_orphans(self) -> None:
        for entry in list(self._ledger.imports.values()):
            if entry.name in self.running:
                continue
            if self._is_decided(entry):
                self._commit(self._add(entry, State.COMMITTED), entry)
            else:
                self._shard.record(entry.followed_by(Step.ABORT))

    def _is_decided(self, entry: Entry) -> bool:
        """In async mode the claim can outlive the COMMIT. The keys that have come are then all we have."""
        return entry.step is Step.COMMIT or entry.slots & self._context.myself.slots != 0

    def _answer(self, question: _Question) -> None:
        myself = self._context.myself
        if myself.is_primary:
            if question.name in self._ledger.imports or not self._shard.is_in_charge():
                return
            # A deposed primary, or an ABORT that a successor lacks, must not make the source serve again.
            question.barrier = question.barrier or self._shard.barrier()
            if not question.barrier():
                return
            if not question.slots & ~myself.slots:
                question.channel.send(words.TAKEN)
            else:
                was_taken = question.name in self._ledger.last_taken.values()
                question.channel.send(words.PASSED_ON if was_taken else words.REFUSED)
        question.channel.close()
        self.questions.remove(question)

    # Bookkeeping

    def _add(self, entry: Entry, state: State) -> Import:
        now_ms, target_id = self._context.now_ms, self._context.myself.shard_primary.id
        times = (now_ms, now_ms, now_ms)
        move = Import(entry.name, entry.slots, entry.node_id, target_id, entry.shard_id, False, state, *times)
        self.running[move.name] = move
        return move

    def _tell(self, move: Import, word: str) -> None:
        if move.channel is not None:
            move.channel.send(word)

    def _hang_up(self, move: Import) -> None:
        if move.channel is not None:
            move.channel.close()
            move.channel = None

    def _end(self, move: Import, state: State, message: str) -> None:
        self._hang_up(move)
        move.enter(state, self._context.now_ms)
        move.message = message
        self.ended.append(self.running.pop(move.name))
