"""Random runs of the cluster protocol: faults, then healing, after which all must agree.

`python -m tests.simulation.cluster_chaos FIRST COUNT` runs a range of seeds.
"""

import random
from contextlib import suppress

from node.cluster.protocol import slot_sets
from node.cluster.protocol.operations import RefusedError
from tests.simulation.cluster_world import TIMEOUT_MS, ClusterWorld
from tests.simulation.network import Chaos
from tests.support.seeds import main, naming_seed

FAULTS_PER_RUN = 8


class ClusterChaos(Chaos):
    """Adds what operators and disks do to the network's faults."""

    def __init__(self, world):
        super().__init__(world.network, world.names, TIMEOUT_MS)
        self.world = world
        self.draw = world.network.random
        self.latest_primary = {world[name].myself.shard_id: name for name in world.layout}
        if world.settings.sync_durability:
            world.invariants.epochs_are_unique = False
            self.faults += [self.take_over, self.strand_primary, self.bump_epoch]
        else:
            self.faults += [self.kill_primary, self.fail_over, self.race]
            self.faults += [self.lose_keys, self.orphan_blank_replica, self.fill_disk, self.reshard]

    def heal(self):
        for disk in self.world.disks.values():
            disk.is_full = False
        self.network.heal()

    def kill_primary(self):
        if primaries := [node for node in self._awake() if node.myself.slots]:
            self.network.crash(self.draw.choice(primaries).name)

    def fail_over(self):
        for node in self._some_replicas(1):
            with suppress(RefusedError):
                node.operate("fail_over", self.draw.random() < 0.5)

    def race(self):
        """Several replicas ask for the same epoch's votes."""
        for node in self._some_replicas(3):
            with suppress(RefusedError):
                node.operate("fail_over", True)

    def lose_keys(self):
        name = self.victim()
        self.world.disks[name].lose_keys()
        self.network.restart(name)

    def orphan_blank_replica(self):
        """A replica loses its keys, and its primary dies before it has copied them again."""
        for node in self._some_replicas(1):
            node.disk.lose_keys()
            self.network.restart(node.name)
            self.network.crash(self.world.names_by_ip[node.myself.primary.address.ip])

    def fill_disk(self):
        disk = self.world.disks[self.victim()]
        disk.is_full = not disk.is_full

    def reshard(self):
        """Open a slot between two shards, and perhaps finish its move a little later."""
        owners = {node.myself.shard_id: node for node in self._awake() if node.myself.slots}
        if len(owners) < 2:
            return
        source, target = self.draw.sample(list(owners.values()), 2)
        slot = self.draw.randint(*self.draw.choice(slot_sets.ranges(source.myself.slots)))
        with suppress(RefusedError):
            target.operate("start_importing", slot, source.myself.id)
            source.operate("start_migrating", slot, target.myself.id)
            if self.draw.random() < 0.5:
                self.network.after(self.draw.randint(0, TIMEOUT_MS), self._finish_move, slot, source, target)

    def _finish_move(self, slot, source, target):
        self.world.invariants.epochs_are_unique = False
        with suppress(RefusedError):
            for node in (target, source):
                if node not in self._awake() or node.myself.is_replica:
                    return
                node.operate("give_slot", slot, target.myself.id, False)

    def take_over(self):
        """As sentinels do in sync mode: promote a replica that follows the latest primary."""
        for node in self._some_replicas(1):
            latest = self.latest_primary[node.myself.shard_id]
            if (
                self.world.ips[latest] == node.myself.shard_primary.address.ip
                and node.disk.shard == node.myself.shard_id
            ):
                node.operate("take_over")
                self.latest_primary[node.myself.shard_id] = node.name

    def strand_primary(self):
        """A primary is cut off, perhaps replaced, and raises its epoch as the end of a reshard would."""
        name = self.draw.choice(sorted(self.latest_primary.values()))
        self.network.isolate(name)
        self.take_over()
        if (node := self.world[name]) in self._awake():
            node.topology.bump_config_epoch()
            node.topology.bump_config_epoch()

    def bump_epoch(self):
        for node in self._awake():
            if node.myself.slots and self.draw.random() < 0.5:
                node.operate("bump_epoch")

    def _awake(self):
        return [node for node in self.world.running() if not self.network.hosts[node.name].paused]

    def _some_replicas(self, count):
        replicas = [node for node in self._awake() if node.myself.primary]
        return self.draw.sample(replicas, min(count, len(replicas)))


def run_seed(seed):
    """Run one seed, and return its world."""
    shape = random.Random(seed)
    sync = shape.random() < 0.25
    with naming_seed(seed):
        world = ClusterWorld(
            shards=shape.choice([1, 2, 3, 3, 3, 3]),
            replicas=shape.choice([1, 1, 2]),
            seed=seed,
            named=shape.random() < 0.3,
            encoded=shape.random() < 0.1,
            validity_factor=shape.choice([0, 10]),
            sync_durability=sync,
            allow_replica_migration=not sync,
        )
        world.settle()
        chaos = ClusterChaos(world)
        chaos.run(FAULTS_PER_RUN)
        chaos.heal()
        world.settle()
        if sync:
            owners = {node.myself.shard_id: node.name for node in world.running() if node.myself.slots}
            assert owners == chaos.latest_primary, "an earlier promotion won"
    return world


if __name__ == "__main__":
    main(run_seed, lambda world: {"promotions": len(world.invariants.promotions)})
