"""One node's whole part in atomic slot moves.

It runs between the `begin` and `finish` of the cluster's machine, which gives it the time and takes its logs.
Messages and commands only note what has happened. `advance` alone writes to the ledger, and must follow them.
"""

from node.cluster.moves import move as words
from node.cluster.moves.exports import Export, Exports
from node.cluster.moves.imports import Imports
from node.cluster.moves.ledger import Entry, Ledger, Step, format_slots
from node.cluster.moves.move import Limits, Move, Shard, State
from node.cluster.protocol import slot_sets
from node.cluster.protocol.context import Context
from node.cluster.protocol.operations import Operations, RefusedError
from node.cluster.protocol.topology import Member


class Mover:
    def __init__(self, context: Context, operations: Operations, shard: Shard) -> None:
        self._context = context
        self._topology = context.topology
        self._operations = operations
        self._shard = shard
        self.ledger = Ledger()
        self.limits = Limits()
        self.exports = Exports(context, operations, self.ledger, shard, self.limits)
        self.imports = Imports(context, operations, self.ledger, shard, self.limits)
        self.history: list[Move] = []  # Those that have ended, the latest last.

    @property
    def has_work(self) -> bool:
        ledger = self.ledger
        is_owed = self._context.myself.is_primary and bool(
            ledger.seal or ledger.imports or self._topology.withheld
        )
        return is_owed or bool(self.exports.running or self.imports.running or self.imports.questions)

    def closed_slots(self) -> tuple[int, bool]:
        """The slots of ours that take no writes, and whether they may be read.

        After a crash the claim to an import can be ahead of its COMMIT, and the keys still hidden.
        """
        myself = self._context.myself
        if not myself.is_primary:
            return 0, False
        unready = self.ledger.staged & myself.slots
        return self.ledger.sealed | unready, self.exports.still_serves_reads and not unready

    def running(self) -> list[Move]:
        return [*self.exports.running.values(), *self.imports.running.values()]

    def advance(self) -> None:
        self.imports.advance()
        self.exports.advance()
        self.collect()
        self._withhold()

    def collect(self) -> None:
        for ended in (self.exports.ended, self.imports.ended):
            for move in ended:
                self._context.notice(
                    f"Slot {'export' if move.is_export else 'import'} {move.name} of "
                    f"{format_slots(move.slots)}: {move.state.value}. {move.message}".rstrip()
                )
            self.history += ended
            ended.clear()

    # The ledger

    def hear(self, entry: Entry) -> None:
        """An entry from our primary, which may die before its gossip tells us of a new owner."""
        self.ledger.apply(entry)
        self.imports.mirror(entry)
        self._withhold()
        if self._follow_owner(entry):
            self._shard.save_topology()

    def listing(self) -> list[Entry]:
        """For a snapshot: the ledger, and what the moves that have ended did to this shard's slots."""
        topology, slots = self._topology, self._context.myself.shard_primary.slots
        entries = self.ledger.listing()
        for shard_id in self.ledger.last_taken:
            if taken := topology.imported.get(shard_id, 0) & slots:
                entries.append(Entry(Step.TOOK, taken, shard_id=shard_id))
        given = topology.exported & ~slots
        return entries + ([Entry(Step.GAVE, given)] if given else [])

    def restore(self, entries: list[Entry], is_from_primary: bool) -> None:
        """The data has been replaced, and this is the listing that came with it."""
        for entry in [Entry(Step.RESET), *entries]:
            self.ledger.apply(entry)
        if self._context.myself.is_replica:
            # A file of our own may be older than nodes.conf.
            if is_from_primary and sum(map(self._follow_owner, entries)):
                self._shard.save_topology()
            self._withhold()
            for entry in self.ledger.imports.values():
                self.imports.mirror(entry)

    def note_loaded(self) -> None:
        """Start-up has rebuilt the ledger, which nodes.conf may lag behind."""
        self._withhold()

    def note_flush(self) -> None:
        for export in list(self.exports.running.values()):
            self.exports.cancel(export, words.FLUSHED, State.FAILED)
        for move in list(self.imports.running.values()):
            if move.state is not State.COMMITTED:
                self.imports.give_up(move, words.FLUSHED)

    # Commands. Each raises RefusedError, with Valkey's text.

    def check_may_start(self) -> None:
        if not self._context.myself.is_primary:
            raise RefusedError("Slot migration can only be used on primary nodes.")
        if self._topology.importing:
            raise RefusedError("Slots are being manually imported.")
        if self._topology.migrating:
            raise RefusedError("Slots are being manually migrated.")

    def check_source(self, slots: int) -> None:
        if slots & ~self._context.myself.slots:
            raise RefusedError("Slots are not served by this node.")
        taken = self.ledger.busy
        for move in self.running():
            taken |= move.slots if move.is_export else 0
        if slots & taken:
            raise RefusedError(f"I am already migrating slot {next(slot_sets.each(slots & taken))}.")

    def check_target(self, target: Member) -> None:
        if target is self._context.myself:
            raise RefusedError("Target node can not be this node.")
        if not target.is_primary or target.shard_id == self._context.myself.shard_id:
            raise RefusedError("Target node is not a primary of another shard.")
        if obstacle := self._shard.obstacle():
            raise RefusedError(f"{obstacle}.")

    def start(self, slots: int, target: Member) -> Export:
        self.check_may_start()
        self.check_source(slots)
        self.check_target(target)
        return self.exports.start(slots, target)

    def cancel(self) -> None:
        """A move that has been offered cannot be called back, and runs to its end."""
        if not self.exports.running:
            raise RefusedError("No migrations ongoing.")
        for move in list(self.exports.running.values()):
            self.exports.cancel(move, "Cancelled by an operator", State.CANCELLED)

    def check_may_set_slot(self) -> None:
        """A move key by key, or a forced owner, would undo what the two ends have agreed."""
        if not self._context.myself.is_primary:
            return
        if self.imports.running or any(each.step is Step.COMMIT for each in self.ledger.imports.values()):
            raise RefusedError("Slot import in progress.")
        if any(move.state is not State.RESOLVING for move in self.exports.running.values()):
            raise RefusedError("Slot export in progress.")

    def _follow_owner(self, entry: Entry) -> bool:
        """Return whether the entry tells of a change of owner."""
        if entry.step in (Step.SETTLE, Step.TOOK) and entry.slots:
            self._operations.take_slots(entry.slots, entry.shard_id, entry.epoch)
        elif entry.step in (Step.RELEASE, Step.GAVE):
            self._operations.give_slots(entry.slots, entry.node_id)
        else:
            return False
        return True

    def _withhold(self) -> None:
        """A new epoch must not come with a claim to slots that may have gone, and gone further.

        The target would outbid that claim, but a shard that had them from the target would drop their keys.
        """
        topology, seal = self._topology, self.ledger.seal
        move = self.exports.running.get(seal.name) if seal else None
        epoch = move.sealed_in_epoch if move and move.state is not State.RESOLVING else -1
        if (topology.withheld, topology.sealed_in_epoch) != (self.ledger.sealed, epoch):
            topology.withheld, topology.sealed_in_epoch = self.ledger.sealed, epoch
            topology.touch()
            if seal is not None:
                self._operations.offer_slots(seal.slots, seal.shard_id)
