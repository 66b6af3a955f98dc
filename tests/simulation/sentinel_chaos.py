"""Random runs of the sentinels: faults, then healing, after which all must agree.

`python -m tests.simulation.sentinel_chaos FIRST COUNT` runs a range of seeds. Every tenth seed is a
cluster with sentinels, where both kinds of election compete.
"""

import random
import sys

from sentinel.core.group import Mode
from tests.simulation.cluster_chaos import ClusterChaos
from tests.simulation.network import Chaos, naming_seed
from tests.simulation.sentinel_world import DOWN_AFTER_MS, PlainWorld, WatchedCluster

FAULTS_PER_RUN = 7
CLUSTER_EVERY = 10
# Half as many ticks as a real sentinel takes, which makes a run much cheaper.
TICK_MS = 200


class SentinelChaos(Chaos):
    """Adds faults aimed at elections to the network's."""

    def __init__(self, world, group_names):
        super().__init__(world.network, list(world.network.hosts), DOWN_AFTER_MS)
        self.world, self.group_names, self.draw = world, group_names, world.network.random
        self.faults += [self.kill_named_primary, self.kill_named_primary, self.split_sentinels]
        self.faults += [self.bounce_sentinel, self.kill_next_leader, self.request_failover]

    def kill_named_primary(self):
        if named := sorted(self.world.named_primaries(self.draw.choice(self.group_names))):
            self.network.crash(named[0])

    def split_sentinels(self):
        """Each side sees the primary die, and holds an election of its own."""
        self.network.reconnect()
        self.network.isolate(self.draw.choice(list(self.world.saved)), self.victim())
        self.kill_named_primary()

    def bounce_sentinel(self):
        self.network.restart(self.draw.choice(list(self.world.saved)))

    def kill_next_leader(self):
        """End a leader within moments of its election, when its orders may be half carried out."""
        seen = len(self.world.events)
        self.kill_named_primary()
        for _ in range(2 * DOWN_AFTER_MS // 10):
            self.network.run(10)
            for name, event in self.world.events[seen:]:
                if event.kind == "+elected-leader":
                    self.network.crash(name)
                    return

    def request_failover(self):
        name = self.draw.choice(list(self.world.saved))
        if self.world[name] and not self.network.hosts[name].paused:
            mode = self.draw.choice([Mode.COORDINATED, Mode.COORDINATED, Mode.PLANNED, Mode.FORCED])
            self.world.request_failover(name, self.draw.choice(self.group_names), mode)


def _run_plain(seed):
    shape = random.Random(seed)
    count = shape.choice([3, 3, 3, 4, 5])
    quorum = shape.choice([1, count // 2 + 1, count // 2 + 1])
    world = PlainWorld(count, quorum, shape.choice([1, 2, 2]), seed, TICK_MS)
    world.settle()
    chaos = SentinelChaos(world, ["main"])

    def wipe_disk():
        name = shape.choice(list(world.disks))
        world.disks[name].offset = 0
        world.network.restart(name)

    chaos.faults.append(wipe_disk)
    chaos.run(FAULTS_PER_RUN)
    world.network.heal()
    return world


def _run_cluster(seed):
    world = WatchedCluster(3, random.Random(seed).choice([1, 1, 2]), seed, tick_ms=TICK_MS)
    world.settle()
    chaos, operator = SentinelChaos(world, list(world.cluster.layout)), ClusterChaos(world.cluster)
    chaos.faults += [operator.fail_over, operator.lose_keys]
    chaos.run(FAULTS_PER_RUN)
    operator.heal()
    return world


def run_seed(seed):
    """Run one seed, and return its world."""
    with naming_seed(seed):
        world = _run_plain(seed) if seed % CLUSTER_EVERY else _run_cluster(seed)
        world.settle()
    return world


def main(first, count):
    promotions = sum(run_seed(seed).count("+promoted-slave") for seed in range(first, first + count))
    print(f"{count} seeds passed, with {promotions} promotions")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
