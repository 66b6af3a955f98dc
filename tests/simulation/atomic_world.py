"""A simulated cluster that moves slots atomically, with its clients and, in sync mode, its sentinels."""

from collections import Counter, defaultdict

from node.cluster.protocol import slot_sets
from tests.simulation.atomic_data import BLOCKS, Kind, Log, Record, blocks_in, slots_of
from tests.simulation.atomic_node import MovingNode
from tests.simulation.atomic_promises import Promises
from tests.simulation.atomic_replication import InSyncSet
from tests.simulation.cluster_world import ClusterWorld
from tests.simulation.network import CALM

TIMEOUT_MS = 600
WATCH_INTERVAL_MS = 300
MAX_EPOCH = 200


class MovingWorld(ClusterWorld):
    node_type = MovingNode
    silence_ms = 2000
    pause_ms = 600

    def __init__(self, shares, replicas=1, seed=1, *, sync, trace=None, **settings):
        """`shares` has each shard's blocks. `trace` is a list that gets a line for all that happens."""
        self.shares, self.is_sync, self.trace = shares, sync, trace
        self.logs = defaultdict(Log)
        self.data_cuts = set()  # As the network's cuts, which are the bus's, for moves and replication.
        self.on_step = lambda node, step: None
        self.deferral = 0.0
        self.outcomes = Counter()
        self.promises = Promises(self)
        settings = {"node_timeout_ms": TIMEOUT_MS, "manual_failover_timeout_ms": self.pause_ms} | settings
        super().__init__(len(shares), replicas, seed, encoded=False, sync_durability=sync, **settings)
        self.invariants.epochs_are_unique = False
        self._names_by_id = {self[name].myself.id: name for name in self.names}
        self.in_sync = {}
        self._down_since_ms = {}
        for (primary, its_replicas), blocks in zip(self.layout.items(), shares, strict=True):
            log = self.logs[primary]
            log.append(Record(Kind.ROUND))
            for block in blocks:
                log.append(Record(Kind.COPY, block, self.promises.known[block]))
            for name in (primary, *its_replicas):
                self.logs[name].records = list(log.records)
                self.logs[name].sync()
            if sync:
                self.in_sync[self[primary].myself.shard_id] = InSyncSet(primary, {primary, *its_replicas})
        if sync:
            self._watch()

    def share_of_slots(self, shard):
        return slots_of(self.shares[shard])

    def name_of(self, member):
        return self._names_by_id[member.id]

    def awake(self):
        return [node for node in self.running() if node.is_awake]

    def check(self, name):
        if (node := self[name]) is not None:
            self.invariants.check(node)
            self.promises.check(node)
            assert node.topology.current_epoch < MAX_EPOCH, "the epochs race"

    # For the nodes

    def delay_ms(self):
        return 1 + int(self.network.random.random() * self.network.weather.max_delay_ms)

    def defers_step(self):
        """A real node may take several messages before its next step."""
        return self.network.random.random() < self.deferral

    def note_step(self, node, step):
        self.note(node.name, step)
        self.outcomes[step] += 1
        self.on_step(node, step)

    def note(self, *words):
        if self.trace is not None:
            self.trace.append(" ".join(map(str, (self.network.now_ms, *words))))

    # For operators and faults

    def start_move(self, source, target, blocks):
        """Raises RefusedError."""
        node = self[source]

        def start():
            node.note_flush()
            node.mover.start(slots_of(blocks), node.topology.members[self.id_of(target)])

        self.note("move", blocks, source, target)
        node.turn(start)

    def id_of(self, name):
        return next(node_id for node_id, each in self._names_by_id.items() if each == name)

    def use(self, block, writes):
        """Send a command to each node that would run it."""
        for node in self.awake():
            if node.is_awake and node.served(writes) & BLOCKS[block]:
                node.turn(node.run_write if writes else node.run_read, block)

    def crash(self, name):
        if (node := self[name]) is not None:
            node.die()
            self.network.crash(name)

    def bounce(self, name):
        self.crash(name)
        self.network.restart(name)

    def lose_power(self, name):
        """Its log loses what was not synced. The caller ends the process."""
        log = self.logs[name]
        self.promises.note_power_loss(log.cut(log.synced))

    def heal(self):
        self.note("heal")
        self.data_cuts.clear()
        for disk in self.disks.values():
            disk.is_full = False
        for node in self.running():
            node.lacks_memory = node.dies_after_save = False
        self.network.heal()

    # As the sentinels

    def reaches_sentinels(self, name):
        return sum((name, other) in self.data_cuts for other in self.names) < len(self.names) - 1

    def promote_member(self, shard_id):
        stored = self.in_sync[shard_id]
        able = [
            node
            for node in self.awake()
            if node.name in stored.members and node.myself.shard_id == shard_id and node.myself.primary
            if not node.is_loading() and self.reaches_sentinels(node.name)
        ]
        if able:
            node = self.network.random.choice(able)
            self.note("promote", node.name)
            stored.members -= {stored.leader} - {node.name}
            stored.leader = node.name
            node.turn(node.machine.operations.take_over)

    def _watch(self):
        self.network.after(WATCH_INTERVAL_MS, self._watch)
        for shard_id, stored in self.in_sync.items():
            node = self[stored.leader]
            is_well = node is not None and node.is_awake and node.myself.is_primary
            if is_well and node.name in stored.members and self.reaches_sentinels(node.name):
                self._down_since_ms.pop(shard_id, None)
            elif (
                self.network.now_ms - self._down_since_ms.setdefault(shard_id, self.network.now_ms)
                >= TIMEOUT_MS
            ):
                del self._down_since_ms[shard_id]
                self.promote_member(shard_id)

    # At the end

    def unfinished(self):
        """What has yet to come right, or nothing."""
        nodes = self.running()
        primaries = [node for node in nodes if node.myself.is_primary]
        for node in nodes:
            ledger, mine = node.ledger, node.myself.shard_primary.slots
            if node.mover.running() or ledger.busy or node.topology.withheld:
                return f"{node.name} has not finished a move"
            if stray := slots_of(node.keys) & ~mine:
                return f"{node.name} has stray blocks {blocks_in(stray)}"
            if node.topology.assigned != slot_sets.ALL_SLOTS:
                return f"{node.name} knows no owner of some slots"
            if node.myself.primary and node.keys != self[self.name_of(node.myself.primary)].keys:
                return f"{node.name} differs from its primary"
        if len({node.myself.shard_id for node in primaries}) < len(primaries):
            return "a shard has split"
        if not self.all_agree():
            return "the nodes do not agree"
        served = sum(node.served(for_writes=True) for node in primaries if self.promises.is_head(node))
        return "" if served == slot_sets.ALL_SLOTS else "some slots are not served"

    def finish(self, limit_ms=20_000):
        """With no more faults and no operator, all must come right."""
        assert self.network.weather is CALM
        end_ms = self.network.now_ms + limit_ms
        while problem := self.unfinished():
            assert self.network.now_ms < end_ms, problem
            self.network.run(200)
