"""Random faults against a shard and its real sentinels.

`python -m tests.durability.watched_chaos FIRST COUNT` runs a range of seeds.
"""

import random

from tests.durability.watched_shard import WatchedShard
from tests.simulation.sentinel_chaos import TICK_MS, SentinelChaos
from tests.support.seeds import main, naming_seed

FAULTS_PER_RUN = 7
OPERATOR_PATIENCE_MS = 6000
RECOVERY_LIMIT_MS = 60_000


class WatchedChaos(SentinelChaos):
    """Adds faults aimed at the in-sync set to those aimed at elections."""

    def __init__(self, world):
        super().__init__(world, ["main"])
        self.faults += [self.wipe_node, self.restore_backup, self.wipe_sentinel, self.break_link]
        self.faults += [self.strand_primary, self.strand_primary, self.drop_replica_then_fail]
        self.faults += [self.forget_role, self.misdirect, self.freeze_disk, self.diverge]

    def wipe_node(self):
        self.world.lose_data(self._any_node())

    def restore_backup(self):
        name = self._any_node()
        backup = set(self.world.copies[name].data)
        self.network.run(self._duration_ms() // 4)
        self.world.lose_data(name, backup)

    def wipe_sentinel(self):
        """One at a time: the promise needs a majority of the sentinels to keep their state."""
        world = self.world
        stores = [group.in_sync.store for group in world.groups("main")]
        if len(stores) == len(world.saved) and all(stores):
            voters = {store.register.voter for store in stores}
            if all(store.register.stored and set(store.register.stored.voters) == voters for store in stores):
                world.wipe_sentinel(self._any_sentinel())

    def forget_role(self):
        """A node that has no config file to rewrite restarts in the role that it first had."""
        name = self._any_node()
        self.world.disks[name].follows = None if name == "n0" else "n0"
        self.network.restart(name)

    def misdirect(self):
        """An operator sends REPLICAOF, with any node or NO ONE."""
        name, other = self._any_node(), self._any_node()
        if self.world[name] and not self.network.hosts[name].paused:
            self.world[name].follow(None if other == name else other)

    def freeze_disk(self):
        self.world.copies[self._any_node()].freeze_disk()

    def diverge(self):
        self.world.copies[self._any_node()].fails_next_write = True

    def break_link(self):
        self.world.copies[self._any_node()].disconnect()

    def strand_primary(self):
        """It loses its replicas, and asks to drop them just as some sentinels lose sight of it."""
        for primary in self.world.primaries()[:1]:
            self.network.reconnect()
            self.network.isolate(primary, self._any_sentinel())
            self.network.run(self._duration_ms() // 2)
            self._isolate_from_nodes(primary)

    def drop_replica_then_fail(self):
        """One sentinel misses the removal of a replica, which is back when the primary dies."""
        self.network.reconnect()
        self.network.isolate(self._any_node(), self._any_sentinel())
        self.network.run(self._duration_ms())
        self.kill_named_primary()
        self.network.reconnect()

    def recover(self):
        """End the faults. An operator may accept a loss only if no node is sure to be a member."""
        world, network = self.world, self.network
        network.heal()
        for copy in world.copies.values():
            copy.mend_disk()
            copy.fails_next_write = False
        started_ms = asked_ms = network.now_ms
        while not world.all_agree():
            assert network.now_ms - started_ms < RECOVERY_LIMIT_MS, "the shard did not recover"
            network.run(100)
            if network.now_ms - asked_ms >= OPERATOR_PATIENCE_MS and not world.sure_members():
                asked_ms = network.now_ms
                world.accept_loss(self._any_sentinel())

    def _isolate_from_nodes(self, name):
        self.network.reconnect()
        for other in self.world.copies.keys() - {name}:
            self.network.cut(name, other)
            self.network.cut(other, name)

    def _any_node(self):
        return self.draw.choice(list(self.world.copies))

    def _any_sentinel(self):
        return self.draw.choice(list(self.world.saved))


def run_seed(seed, rules=None):
    """Run one seed, and return its world."""
    shape = random.Random(seed)
    with naming_seed(seed):
        world = WatchedShard(shape.choice([3] * 7 + [5]), shape.choice([1, 1, 2]), seed, TICK_MS, rules)
        world.settle()
        chaos = WatchedChaos(world)
        chaos.run(FAULTS_PER_RUN)
        chaos.recover()
    return world


if __name__ == "__main__":
    main(
        run_seed,
        lambda world: {
            "promotions": world.count("+promoted-slave"),
            "accepted losses": world.count("+accept-loss"),
        },
    )
