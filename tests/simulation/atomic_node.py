"""A simulated node with the real `Mover`. The rest follows moves/service.py and local_data.py."""

from node.cluster.moves.ledger import Entry, Step
from node.cluster.moves.mover import Mover
from tests.simulation.atomic_data import BLOCKS, Kind, Record, blocks_in, slots_of
from tests.simulation.atomic_links import Outlet
from tests.simulation.atomic_replication import Barrier, Feed
from tests.simulation.cluster_node import SimulatedNode

CHORE_TICKS = 10
PING_TICKS = 5
JUST_LOST_MS = 1000


class CrashedError(Exception):
    """The process dies in the middle of a turn."""


class MovingNode(SimulatedNode):
    def __init__(self, world, name):
        self.log = world.logs[name]
        self.keys = {}
        self.outlets = []
        self.lacks_memory = False
        self.dies_after_save = False
        self.is_alive = True
        self._is_loaded = False
        self._was_flushed = False
        self._owes_save = False
        self._ticks = 0
        self._outbox = []
        self._gated = []  # Replies that wait for a barrier, each with what the client will then know.
        super().__init__(world, name)
        self.host = world.network.hosts[name]
        self.feed = Feed(self)
        self.mover = Mover(self.machine.context, self.machine.operations, self)
        self.ledger = self.mover.ledger
        self.mover.limits.silence_ms, self.mover.limits.pause_ms = world.silence_ms, world.pause_ms
        self._followed = self.myself.primary
        self._loads_at_ms = self.network.now_ms + self.network.random.choice([0, 0, 250])

    @property
    def is_awake(self):
        return self.is_alive and not self.host.paused

    # For clients

    def visible(self, block):
        return () if self.ledger.hidden & BLOCKS[block] else self.keys.get(block, ())

    def served(self, for_writes):
        """The slots for which a command would run now."""
        if not (self.myself.slots and self.machine.context.cluster_ok and self._is_confirmed()):
            return 0
        if for_writes and self.machine.handover.pauses_writes:
            return 0
        closed, serves_reads = self.mover.closed_slots()
        return self.myself.slots if serves_reads and not for_writes else self.myself.slots & ~closed

    def run_write(self, block):
        record = self.write(Record(Kind.WRITE, block, (self.world.promises.next_number(),)))
        for outlet in self.outlets:
            outlet.pass_write(record)
        self._reply(block, record)

    def run_read(self, block):
        if self.world.is_sync:
            self._reply(block, None)

    def run_flush(self):
        """To the shard's own blocks it is one more write, but one that no move passes on."""
        if self.ledger.seal or not self.is_in_charge():
            return
        self._was_flushed, served = True, self.served(for_writes=True)
        for block in blocks_in(self.ledger.hidden):
            self.write(Record(Kind.DELETE, block))
        for block in blocks_in(served):
            self._reply(block, self.write(Record(Kind.WRITE, block, (self.world.promises.next_number(),))))

    def _reply(self, block, record):
        promises, seen = self.world.promises, self.visible(block)
        if self.world.is_sync:
            self._gated.append((Barrier(self), block, seen, promises.known[block]))
        else:
            self.on_commit(promises.acknowledge_at_once, self, record, seen)

    # DataSet

    def offset(self):
        return len(self.log.records) - self.feed.base

    def is_loading(self):
        return not self._is_loaded

    def is_in_sync(self):
        source = self.feed.source
        is_recent = self.network.now_ms - self.feed.synced_at_ms < JUST_LOST_MS
        return source is not None and source.myself.id == self.myself.shard_primary.id and is_recent

    def is_empty(self):
        """Before loading it goes by the log, so that nodes.conf's word for having data stands till then."""
        return not any(map(self.visible, self.keys)) if self._is_loaded else not self.log.records

    # Shard

    def is_in_charge(self):
        machine = self.machine
        return self._is_confirmed() and not (
            machine.handover.pauses_writes or machine.restart_check.is_pending
        )

    def obstacle(self):
        return ""

    def record(self, entry):
        self.ledger.apply(entry)
        self.world.promises.note_entry(self.write(Record(Kind.LEDGER, entry=entry)))
        self.world.note_step(self, entry.step)

    def barrier(self, on_disk=False):
        if on_disk:
            self.log.sync()
        barrier = Barrier(self)
        return barrier if self.world.is_sync else self.world.promises.watch(self, barrier)

    def save_topology(self):
        saved = self._save()
        self.machine.note_save(saved)
        self._owes_save = self.myself.is_replica and not saved
        if self.dies_after_save:
            raise CrashedError
        return saved

    def has_keys(self, slots):
        return bool(slots & slots_of(self.keys))

    def is_migrating_keys(self):
        return False

    def dial(self, move, member):
        self.outlets.append(Outlet(self, move, self.world.name_of(member)))
        return self.outlets[-1]

    # The write stream

    def write(self, record):
        record.change(self.keys)
        self.on_commit(self.feed.publish)
        return self.log.append(record)

    def replay(self, record):
        """From our primary."""
        self.log.records.append(record)
        record.change(self.keys)
        if record.entry is not None:
            self.mover.hear(record.entry)

    def copy(self, primary):
        self.log.records, self.keys = list(primary.log.records), dict(primary.keys)
        self.log.sync()
        self._was_flushed = True
        self.mover.restore(primary.mover.listing(), is_from_primary=True)

    def note_flush(self):
        if self._was_flushed:
            self._was_flushed = False
            self.mover.note_flush()

    # Process

    def turn(self, action=None, *args):
        """Do something, and take a step with the moves. Nothing leaves before the log has it all."""
        self.machine.begin(self.network.clock(self.name))
        length = len(self.log.records)
        try:
            if action is not None:
                action(*args)
            if self._is_loaded and self._has_work() and not self.world.defers_step():
                self._step()
        except CrashedError:
            self.log.cut(min(length, len(self.log.records)))
            self.world.bounce(self.name)
            return
        self._apply(self.machine.finish())
        self._end_turn()
        self.network.check(self.name)

    def on_commit(self, action, *args):
        self._outbox.append((action, args))

    def die(self):
        self.is_alive = False
        if self._owes_save:  # A known limit: see "When something fails" in docs/slot-moves.md.
            self.disk.is_full = False
            self._save()
        for outlet in self.outlets:
            outlet.abandon()

    def tick(self, now_ms):
        self._ticks += 1
        self._apply(self.machine.tick(now_ms))
        self.turn(self._do_chores)

    def receive(self, now_ms, source, packet):
        super().receive(now_ms, source, packet)
        if self._outbox or self._has_work():
            self.turn()

    def _do_chores(self):
        if not self._is_loaded:
            if self.network.now_ms < self._loads_at_ms:
                return
            self._load()
        if self.myself.is_primary:
            self.feed.tend()
        else:
            self.feed.pull()
        if self._ticks % PING_TICKS == 0:
            for outlet in self.outlets:
                outlet.ping()
        if self._ticks % CHORE_TICKS == 0:
            self.log.sync()
            if self._saved_revision != self.topology.revision:
                self._save()

    def _has_work(self):
        mover = self.mover
        has_leftovers = self.ledger.leftovers and self.myself.is_primary
        return mover.has_work or has_leftovers or mover.exports.ended or mover.imports.ended

    def _step(self):
        before = [(move, move.state) for move in self.mover.running()]
        self.note_flush()
        if self.is_in_charge():
            for move in list(self.mover.imports.running.values()):
                if move.channel is not None:
                    move.channel.work()
        self.mover.advance()
        if self.ledger.leftovers and self.is_in_charge():
            self._remove(self.ledger.leftovers, at_once=False)
        for move, state in before:
            if move.state is not state:
                self.world.note_step(self, move.state)

    def _end_turn(self):
        while self._outbox:
            action, args = self._outbox.pop(0)
            action(*args)
        while self._gated and self._gated[0][0]():
            self.world.promises.acknowledge(self, *self._gated.pop(0)[1:])

    def _apply(self, effects, source=None, way=None, link=None):
        super()._apply(effects, source, way, link)
        if self.world.trace is not None:
            self.world.trace += [f"{self.network.now_ms} {self.name}: {text}" for _, text in effects.logs]
        if self._followed is not self.myself.primary:
            self._change_role()
        if self.myself.is_primary and self._is_loaded:
            if regained := self.ledger.leftovers & self.myself.slots:
                self._remove(regained, at_once=True)
            if self.dropped_slots and not self.machine.handover.pauses_writes:
                self._drop_lost_keys()

    def _change_role(self):
        self._followed = self.myself.primary
        self.dropped_slots = 0 if self._followed else self.dropped_slots
        self._gated.clear()
        if self.myself.is_primary:
            self.feed.branch()
        else:
            self.feed.step_down()

    def _is_confirmed(self):
        is_confirmed = self.feed.members is not None or not self.world.is_sync
        return is_confirmed and self.myself.is_primary and self._is_loaded

    def _load(self):
        topology = self.topology
        for record in self.log.records:
            record.change(self.keys)
            if record.entry is not None:
                self.ledger.apply(record.entry)
        self._is_loaded = True
        self.mover.note_loaded()
        self._came_from_log = not self.is_empty()
        topology.holds_data &= not self.is_empty()
        if self.myself.is_replica:
            return
        used = slots_of(filter(self.visible, self.keys))
        stray = used & ~self.myself.slots & ~self.dropped_slots & ~self.ledger.busy
        if stray & topology.exported:
            self.record(Entry(Step.DISCARD, stray & topology.exported))
        stray &= ~topology.exported
        topology.assign(stray & ~topology.assigned, self.myself)
        self.world.promises.note_need_of_fix(self, stray & ~self.myself.slots)

    def _remove(self, slots, at_once):
        blocks = [block for block in blocks_in(slots) if block in self.keys]
        for block in blocks if at_once else blocks[:1]:
            self.write(Record(Kind.DELETE, block))
        if at_once or not blocks:
            self.record(Entry(Step.CLEAR, slots))

    def _drop_lost_keys(self):
        self.dropped_slots &= ~self.myself.slots
        for block in blocks_in(self.dropped_slots & ~self.ledger.busy):
            if block in self.keys:
                self.write(Record(Kind.DELETE, block))
        self.dropped_slots &= self.ledger.sealed
