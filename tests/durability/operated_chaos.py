"""An operator's sequences against a shard and its real sentinels. None may strand it or cost a write.

`python -m tests.durability.operated_chaos FIRST COUNT` runs a range of seeds.
"""

import random

from sentinel.core.group import Mode
from tests.durability.copies import BrokenPromiseError
from tests.durability.operated_shard import OperatedShard
from tests.simulation.sentinel_chaos import TICK_MS
from tests.simulation.sentinel_world import DOWN_AFTER_MS
from tests.support.seeds import main, naming_seed

EPISODES = 3
RECOVERY_LIMIT_MS = 40_000


class StrandedError(AssertionError):
    pass


class Operator:
    def __init__(self, world):
        self.world, self.network, self.draw = world, world.network, world.network.random

    def run(self):
        episodes = [
            self.make_sentinels_forget,
            self.spend_time_in_async_mode,
            self.fail_over,
            self.replace_primary,
        ]
        for episode in self.draw.choices(episodes, [3, 4, 1, 1], k=EPISODES):
            episode()
            self.wait_for(self.world.all_agree)

    def wait_for(self, condition):
        deadline_ms = self.network.now_ms + RECOVERY_LIMIT_MS
        while not condition():
            if self.network.now_ms > deadline_ms:
                raise StrandedError("the shard did not recover by itself")
            self.network.run(20)

    def make_sentinels_forget(self):
        """One at a time, each as soon as the last says that it is a voter, and with a replica down."""
        world, replica = self.world, self._any_replica()
        self.network.crash(replica)
        for name in self.draw.choices(list(world.saved), k=self.draw.randint(1, 5)):
            self.draw.choice([world.wipe_sentinel, world.wipe_sentinel, world.reset_sentinel])(name)
            self.wait_for(lambda name=name: world.is_voter(name))
        shown = len(world.shard.shown)
        self.wait_for(
            lambda: len(world.shard.shown) > shown and not world.shard.is_member(world.copies[replica])
        )
        self.network.restart(replica)

    def spend_time_in_async_mode(self):
        world = self.world
        self._set_mode_everywhere(False)
        self.network.run(self.draw.choice([100, 3 * DOWN_AFTER_MS]))
        faults = [self.fail_over, self.replace_primary, self.wipe_replica, self.wipe_sentinel]
        for fault in self.draw.choices(faults, k=self.draw.randint(0, 4)):
            self.wait_for(world.all_agree)
            fault()
        self.wait_for(world.all_agree)
        if self.draw.random() < 0.5:
            self.network.isolate(self._any_replica())
            self.network.run(DOWN_AFTER_MS)
        written = set(world.primary.data)
        self._set_mode_everywhere(True)
        self.network.run(DOWN_AFTER_MS)
        self.network.reconnect()
        self.wait_for(world.all_agree)
        if not written <= world.primary.data:
            raise BrokenPromiseError("turning sync mode on cost writes")

    def fail_over(self):
        """By a sentinel, or by the FAILOVER command."""
        if self.draw.random() < 0.5:
            self.world.request_failover(self.draw.choice(list(self.world.saved)), "main", Mode.PLANNED)
        else:
            self.world[self.world.primary.name].obey(("FAILOVER", "TO", self.world.ips[self._any_replica()]))
        self.network.run(DOWN_AFTER_MS)

    def replace_primary(self):
        old = self.world.primary.name
        self.network.crash(old)
        self.wait_for(self.world.primaries)
        self.network.restart(old)

    def wipe_replica(self):
        self.world.lose_data(self._any_replica())

    def wipe_sentinel(self):
        self.world.wipe_sentinel(self.draw.choice(list(self.world.saved)))

    def _set_mode_everywhere(self, is_sync):
        for name in self.draw.sample(list(self.world.copies), len(self.world.copies)):
            self.world.set_mode(name, is_sync)
            self.network.run(self.draw.choice([0, 100, 2 * DOWN_AFTER_MS]))

    def _any_replica(self):
        return self.draw.choice([name for name in self.world.copies if name != self.world.primary.name])


def run_seed(seed, rules=None):
    """Run one seed, and return its world."""
    shape = random.Random(seed)
    with naming_seed(seed):
        world = OperatedShard(shape.choice([3] * 4 + [5]), shape.choice([1, 1, 2]), seed, TICK_MS, rules)
        world.settle()
        Operator(world).run()
    return world


if __name__ == "__main__":
    main(
        run_seed,
        lambda world: {"promotions": world.count("+promoted-slave"), "lapses": world.count("+insync-lapsed")},
    )
