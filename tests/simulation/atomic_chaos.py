"""Atomic slot moves under random faults, which strike as either end takes a step.

`python -m tests.simulation.atomic_chaos FIRST COUNT` runs a range of seeds. `run_seed(seed, trace := [])`
tells what happened in one.
"""

import itertools
import random
from contextlib import suppress

from node.cluster.moves.ledger import Step
from node.cluster.moves.move import State
from node.cluster.protocol.operations import RefusedError
from tests.simulation.atomic_data import BLOCKS, blocks_in
from tests.simulation.atomic_world import TIMEOUT_MS, MovingWorld
from tests.simulation.network import CALM, STORM
from tests.support.seeds import main, naming_seed

FAULTS_PER_ROUND = 4
MOVES_PER_ROUND = 5
LAYOUTS = (
    ([0, 1], [2, 3], [4, 5]),
    ([0, 1, 2], [3], [4, 5]),
    ([0], [1], [2, 3, 4, 5]),
    ([0, 1, 2], [3, 4, 5], []),
    ([0, 1], [2, 3], [4, 5], []),
)
# Most of what can go wrong does so between the seal and the release.
_CLOSE_STEPS = (Step.SEAL, State.READY, State.OFFERED, Step.COMMIT, Step.SETTLE, Step.RELEASE, Step.UNSEAL)


class MoveChaos:
    def __init__(self, world):
        self.world, self.network, self.draw = world, world.network, world.network.random
        self.ends = []  # The primaries of the latest move.
        self.blocks = []
        self.faults_left = self.moves_left = 0
        self.faults = [self.crash, self.bounce, self.pause, self.partition, self.partition, self.cut_between]
        self.faults += [self.fail_over, self.fail_over, self.depose, self.lose_connections, self.fill_disk]
        self.faults += [self.flush, self.fill_memory, self.cancel, self.die_after_save, self.wipe, self.storm]
        self.faults += [self.bump_epoch, self.strand_source, self.strand_source, self.blind_heir]
        self.faults += [] if world.is_sync else [self.lose_power, self.hand_over]
        world.on_step = self.react

    def run_round(self):
        draw = self.draw
        self.faults_left, self.moves_left = draw.randint(1, FAULTS_PER_ROUND), MOVES_PER_ROUND
        for _ in range(draw.randint(2, 8)):
            if draw.random() < 0.7:
                self.move()
            if draw.random() < 0.15:
                self.strike()
            self.network.run(draw.choice([20, 150, TIMEOUT_MS]))
            self.use()
        self.faults_left = self.moves_left = 0
        self.world.heal()
        self.world.finish()

    def react(self, node, step):
        draw, soon = self.draw, lambda action: self.network.after(self.draw.choice([0, 0, 2, 8]), action)
        if draw.random() < 0.4:
            soon(self.use)
        if self.faults_left and draw.random() < (0.25 if step in _CLOSE_STEPS else 0.04):
            for _ in range(draw.choice([1, 1, 2, 3])):
                soon(self.strike)
        if step is Step.SETTLE and draw.random() < 0.5:
            self.network.after(draw.choice([0, 10, 300]), self.move)

    def use(self):
        block = self.draw.choice(self.blocks or range(len(BLOCKS)))
        self.world.use(block, writes=self.draw.random() < 0.7)

    def move(self):
        """Mostly of the blocks that have just moved, on or back."""
        draw, world = self.draw, self.world
        owners = [node for node in world.awake() if node.myself.slots and not node.is_loading()]
        heirs = [node for node in owners if set(self.blocks) & set(blocks_in(node.myself.slots))]
        if not (owners and self.moves_left):
            return
        source = draw.choice(heirs if heirs and draw.random() < 0.7 else owners)
        targets = [peer for peer in source.topology.peers() if peer.is_primary]
        owned = blocks_in(source.myself.slots)
        again = [block for block in owned if block in self.blocks]
        blocks = draw.choice([again or owned, draw.sample(owned, draw.randint(1, len(owned))), owned[:1]])
        if targets:
            target = world.name_of(draw.choice(targets))
            with suppress(RefusedError):
                world.start_move(source.name, target, blocks)
                self.ends, self.blocks = [source.name, target], blocks
                self.moves_left -= 1

    def strike(self):
        draw, world = self.draw, self.world
        if not self.faults_left:
            return
        self.faults_left -= 1
        name = draw.choice(self.ends or world.names)
        if draw.random() < 0.3:
            name = draw.choice(self._mates(name) or world.names)
        fault = draw.choice(self.faults)
        if (node := world[name]) is not None and node.is_awake:
            world.note("FAULT", fault.__name__, name)
            with suppress(RefusedError):
                fault(node)

    # Faults

    def crash(self, node):
        self.world.crash(node.name)
        self._later(lambda: self.world[node.name] or self.network.restart(node.name))

    def bounce(self, node):
        self.world.bounce(node.name)

    def die_after_save(self, node):
        node.dies_after_save = True

    def lose_power(self, node):
        self.world.lose_power(node.name)
        self.draw.choice([self.bounce, self.crash])(node)

    def wipe(self, node):
        """It restarts without its data, as a node with no append-only file does."""
        world = self.world
        if world.is_sync:
            stored = world.in_sync[node.myself.shard_id]
            if not stored.members - {node.name}:
                return
            stored.members.discard(node.name)
        world.promises.note_wipe(node)
        node.log.cut(0)
        self.bounce(node)

    def pause(self, node):
        self.network.pause(node.name)
        self._later(self.network.resume, node.name)

    def partition(self, node):
        self._cut([node.name], [name for name in self.world.names if name != node.name])

    def cut_between(self, node):
        others = self.draw.choice([self.ends, self._mates(node.name)])
        self._cut([node.name], [name for name in others if name != node.name])

    def lose_connections(self, node):
        for each in self.world.running():
            for outlet in each.outlets:
                outlet.reset()

    def fail_over(self, node):
        if self.world.is_sync:
            self.world.promote_member(node.myself.shard_id)
        else:
            self._ask_replica(node, forced=True)

    def hand_over(self, node):
        self._ask_replica(node, forced=False)

    def depose(self, node):
        self.draw.choice([self.crash, self.pause, self.partition])(node)
        self.network.after(self.draw.choice([0, 30, 300]), self.fail_over, node)

    def strand_source(self, node):
        """The source's shard hears nothing for a while, in which the slots may move on."""
        source = self.world[self.ends[0]] if self.ends else None
        if source is not None:
            shard = [source.name, *self._mates(source.name)]
            self._cut(shard, [name for name in self.world.names if name not in shard], ways=(True, False))
            self.network.after(self.draw.choice([30, 300]), self.move)
            sequel = self.draw.choice([self.fail_over, self.bump_epoch, self.bounce])
            self._later(lambda: source.is_awake and sequel(source))

    def blind_heir(self, node):
        """A replica hears no gossip, restarts, and is promoted. It has only its files and the stream."""
        shard = [each for each in self.world.awake() if each.myself.shard_id == node.myself.shard_id]
        for heir in [each for each in shard if each.myself.primary][:1]:
            for name in self.world.names:
                self.network.cut(name, heir.name)
            heir.disk.is_full = self.draw.random() < 0.3
            self.draw.choice([self.crash, self.pause, self.fill_memory])(heir)
            self.network.after(self.draw.choice([100, 400]), self.world.bounce, heir.name)
            self.network.after(self.draw.choice([700, 1000]), self.fail_over, node)
            self.network.after(1100, self.network.reconnect)

    def bump_epoch(self, node):
        """As the end of an import does, or a tie."""
        for _ in range(self.draw.randint(1, 4) if node.myself.is_primary else 0):
            node.turn(node.topology.bump_config_epoch)

    def fill_disk(self, node):
        node.disk.is_full = True
        self._later(setattr, node.disk, "is_full", False)

    def fill_memory(self, node):
        node.lacks_memory = True
        self._later(setattr, node, "lacks_memory", False)

    def flush(self, node):
        node.turn(node.run_flush)

    def cancel(self, node):
        node.turn(node.mover.cancel)

    def storm(self, node):
        self.network.weather = STORM
        self._later(setattr, self.network, "weather", CALM)

    def _ask_replica(self, node, forced):
        shard = [each for each in self.world.awake() if each.myself.shard_id == node.myself.shard_id]
        if replicas := [each for each in shard if each.myself.primary]:
            replica = self.draw.choice(replicas)
            with suppress(RefusedError):
                replica.turn(replica.machine.operations.fail_over, forced)

    def _cut(self, group, others, ways=None):
        """The bus, the other connections, or both. One way, or both."""
        inbound, outbound = ways or self.draw.choice(
            [(True, True), (True, True), (True, False), (False, True)]
        )
        pairs = list(itertools.product(group, others))
        cuts = {(other, name) for name, other in pairs if inbound} | set(pairs if outbound else ())
        on_bus, on_data = self.draw.choice([(True, True), (True, True), (True, False), (False, True)])
        self.world.note("cut", group, others, f"{inbound=} {outbound=} {on_bus=} {on_data=}")
        if on_bus:
            for cut in cuts:
                self.network.cut(*cut)
            self._later(self.network.reconnect)
        if on_data:
            self.world.data_cuts |= cuts
            self._later(self.world.data_cuts.difference_update, cuts)

    def _mates(self, name):
        if (node := self.world[name]) is None:
            return []
        return [
            self.world.name_of(each)
            for each in node.topology.shard_of(node.myself)
            if each is not node.myself
        ]

    def _later(self, action, *args):
        self.network.after(self.draw.choice([30, 300, 2 * TIMEOUT_MS, 5 * TIMEOUT_MS]), action, *args)


def run_seed(seed, trace=None):
    """Run one seed, and return its world."""
    shape = random.Random(seed)
    shares = shape.choice(LAYOUTS)
    with naming_seed(seed):
        world = MovingWorld(
            shares,
            replicas=shape.choice([0, 1, 1, 1, 1, 1, 2] if len(shares) == 3 else [1]),
            seed=seed,
            sync=seed % 2 == 0,
            trace=trace,
            allow_replica_migration=shape.random() < 0.5,
            require_full_coverage=shape.random() < 0.5,
        )
        world.deferral = shape.choice([0, 0, 0.2])
        world.finish()
        chaos = MoveChaos(world)
        for _ in range(shape.choice([1, 1, 2])):
            chaos.run_round()
    return world


def counted(world):
    outcomes = world.outcomes
    return {
        "slot handovers": outcomes[Step.SETTLE],
        "aborts": outcomes[Step.ABORT],
        "promotions": len(world.invariants.promotions),
        "replies": world.promises.counts["replies"],
        "blocks excused": len(blocks_in(world.promises.weakened)),
    }


if __name__ == "__main__":
    main(run_seed, counted)
