"""Slots move while either end fails over, at any step of the move.

No shard may split, and no node may drop or hide the keys. `python -m tests.simulation.move_chaos FIRST COUNT`
runs a range of seeds.
"""

import random
from contextlib import suppress

from node.cluster.protocol import slot_sets
from node.cluster.protocol.operations import RefusedError
from tests.simulation.cluster_world import TIMEOUT_MS, ClusterWorld
from tests.support.seeds import main, naming_seed

MOVES_PER_RUN = 2


class Move:
    """One slot's move by an operator who stops at the first error."""

    def __init__(self, world):
        self.world, self.network, self.draw = world, world.network, world.network.random
        self.source, self.target = self.draw.sample([n for n in world.running() if n.myself.slots], 2)
        self.slot = self.draw.randint(*self.draw.choice(slot_sets.ranges(self.source.myself.slots)))
        self.home = self.source.myself.shard_id  # Where the keys are.
        self.steps = [self.open, self.migrate, lambda: self.give(self.target), lambda: self.give(self.source)]

    def run(self):
        troubled = self.draw.choice([[self.source], [self.target], [self.target], [self.source, self.target]])
        for primary in troubled:
            self.steps.insert(
                self.draw.randint(2, len(self.steps)), lambda primary=primary: self.trouble(primary)
            )
        with suppress(RefusedError):
            for step in self.steps:
                step()
                self.network.run(self.draw.choice([0, 3, 30, 300]))
        self.network.run(self.draw.randint(1, 3) * TIMEOUT_MS)
        if self.draw.random() < 0.5:
            self.restart_running_nodes()
        self.network.heal()
        self.world.settle()
        self.network.run(2 * TIMEOUT_MS)
        self.world.settle()
        self.check()
        self.finish()

    def open(self):
        self.target.operate("start_importing", self.slot, self.source.myself.id)
        self.source.operate("start_migrating", self.slot, self.target.myself.id)

    def migrate(self):
        """MIGRATE waits for the replicas at both ends."""
        self.network.run(300)
        self.home = self.target.myself.shard_id

    def give(self, node):
        host = self.network.hosts[node.name]
        if host.process is not node or host.paused or node.myself.is_replica:
            raise RefusedError("no answer")
        node.operate("give_slot", self.slot, self.target.myself.id, False)

    def trouble(self, primary):
        heir = next(
            node
            for node in self.world.running()
            if node.myself.shard_primary.id == primary.myself.id != node.myself.id
        )
        fault = self.draw.choice(["crash", "pause", "isolate", "estrange", "blind"])
        if fault == "estrange":
            self.network.cut(primary.name, heir.name)
            self.network.cut(heir.name, primary.name)
        elif fault == "blind":
            self.network.isolate(heir.name)
        else:
            getattr(self.network, fault)(primary.name)
        self.network.after(self.draw.choice([0, 20, 600]), heir.operate, "take_over")

    def restart_running_nodes(self):
        """What they know of the move must be in their files."""
        for node in self.world.running():
            self.check_drops(node)
            self.network.restart(node.name)
            self.world.configure(node.name, no_failover=True)

    def check_drops(self, node):
        is_home = node.myself.shard_id == self.home
        assert not (is_home and node.dropped_slots >> self.slot & 1), f"{node.name} dropped the keys"
        node.dropped_slots = 0

    def primaries(self):
        return [node for node in self.world.running() if node.myself.is_primary]

    def check(self):
        by_shard = {node.myself.shard_id: node for node in self.primaries()}
        assert len(self.primaries()) == len(by_shard) == len(self.world.layout), "a shard has split"
        for node in self.world.running():
            self.check_drops(node)
        holder = by_shard[self.home]
        owner = next(node for node in self.primaries() if node.myself.slots >> self.slot & 1)
        partner = owner.topology.migrating.get(self.slot)
        is_sent_on = (
            partner is not None and partner.id == holder.myself.id and self.slot in holder.topology.importing
        )
        assert owner is holder or is_sent_on, "the keys are hidden"

    def finish(self):
        """As `fix` would."""
        holder = next(node for node in self.primaries() if node.myself.shard_id == self.home)
        for node in sorted(self.primaries(), key=lambda node: node is not holder):
            node.operate("give_slot", self.slot, holder.myself.id, False)
        self.world.settle()
        self.network.run(300)


def run_seed(seed):
    shape = random.Random(seed)
    with naming_seed(seed):
        world = ClusterWorld(
            seed=seed, encoded=False, sync_durability=shape.random() < 0.5, allow_replica_migration=False
        )
        world.invariants.epochs_are_unique = False
        for name in world.names:
            world.configure(name, no_failover=True)  # The run says who is promoted, as sentinels do.
        world.settle()
        for _ in range(MOVES_PER_RUN):
            Move(world).run()
    return world


if __name__ == "__main__":
    main(run_seed, lambda world: {"promotions": len(world.invariants.promotions)})
