"""Random runs of the sentinels: faults, then healing, after which all must agree.

`python -m tests.simulation.sentinel_chaos FIRST COUNT` runs a range of seeds. Every tenth seed is a
cluster with sentinels, where both kinds of election compete.
"""

import itertools
import random

from sentinel.core.group import Mode
from tests.simulation.cluster_chaos import ClusterChaos
from tests.simulation.network import Chaos
from tests.simulation.sentinel_roaming import STRANGER, RoamingWorld
from tests.simulation.sentinel_world import DOWN_AFTER_MS, WatchedCluster
from tests.support.seeds import main, naming_seed

FAULTS_PER_RUN = 7
CLUSTER_EVERY = 10
OPERATOR_PATIENCE_MS = 12_000
RECOVERY_LIMIT_MS = 60_000
# Half as many ticks as a real sentinel takes, which makes a run much cheaper.
TICK_MS = 200


class SentinelChaos(Chaos):
    """Adds faults aimed at elections to the network's."""

    def __init__(self, world, group_names):
        super().__init__(world.network, list(world.network.hosts), DOWN_AFTER_MS)
        self.world, self.group_names, self.draw = world, group_names, world.network.random
        self.faults += [self.kill_named_primary, self.kill_named_primary, self.split_sentinels]
        self.faults += [self.bounce_sentinel, self.kill_next_leader, self.request_failover]

    def jump_clock(self):
        """A sentinel reads only the monotonic clock, which can leap ahead but never goes back."""
        name, by_ms = self.victim(), self.draw.choice([-1, 1]) * self._duration_ms()
        self.network.jump_clock(name, abs(by_ms) if name in self.world.saved else by_ms)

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


class RoamingChaos(SentinelChaos):
    """Adds faults aimed at who is who, and at which history is the newest."""

    def __init__(self, world):
        super().__init__(world, ["main"])
        self.names.remove(STRANGER)
        self.faults += [self.wipe_disk, self.double_address, self.change_address, self.swap_addresses]
        self.faults += [self.reuse_address, self.bring_back_stale_primary, self.make_primary_follow_itself]
        self.faults.append(self.displace_next_primary)

    def open(self):
        """Some runs begin with one fault in calm weather, which must be dealt with in good time."""
        world, network = self.world, self.network
        fault = self.draw.choice(self.faults)
        if fault not in (self.kill_named_primary, self.make_primary_follow_itself):
            return
        network.run(2 * DOWN_AFTER_MS)
        fault()
        network.run(4 * DOWN_AFTER_MS)
        if fault == self.kill_named_primary:
            assert world.primaries(), "a dead primary was not replaced"
        else:
            assert world.primaries() == ["n0"], "the primary was left following itself"

    def wipe_disk(self):
        name = self._any_member()
        self.world.folders[name].wipe()
        self.network.restart(name)

    def double_address(self):
        self.world.announce_another_address(self._any_member())

    def change_address(self):
        self.world.move(self._any_member())

    def swap_addresses(self):
        self.world.swap(*self.draw.sample(self.world.members, 2))

    def reuse_address(self):
        self.world.displace(self._any_member())

    def displace_next_primary(self):
        """A stranger takes a new primary's address before the replicas that were sent there have synced."""
        seen = self.world.count("+slave-reconf-sent")
        self.kill_named_primary()
        for _ in range(3 * DOWN_AFTER_MS // 50):
            self.network.run(50)
            if self.world.count("+slave-reconf-sent") > seen and (primaries := self.world.primaries()):
                self.world.displace(primaries[0])
                return

    def bring_back_stale_primary(self):
        """The primary is replaced while it is down, and returns once its successor has died."""
        world, network = self.world, self.network
        dead = [name for name in world.members if name in world.primaries() or self.draw.random() < 0.25]
        for name in dead:
            network.crash(name)
        network.run(4 * DOWN_AFTER_MS)
        self.kill_named_primary()
        if self.draw.random() < 0.5:
            for name in world.saved:
                network.restart(name)
        for name in dead:
            network.restart(name)
        network.run(3 * DOWN_AFTER_MS)

    def make_primary_follow_itself(self):
        for name in self.world.primaries()[:1]:
            self.world[name].follow(self.world.ips[name], "operator")

    def recover(self):
        """End the faults. An operator steps in only where the sentinels cannot know what to do."""
        world, network = self.world, self.network
        network.heal()
        world.give_addresses_back()
        started_ms = asked_ms = network.now_ms
        while not world.all_agree():
            assert network.now_ms - started_ms < RECOVERY_LIMIT_MS, "the group did not recover"
            network.run(100)
            if network.now_ms - asked_ms >= OPERATOR_PATIENCE_MS:
                asked_ms = network.now_ms
                world.call_operator()

    def _any_member(self):
        return self.draw.choice(self.world.members)


def _run_plain(seed, only):
    shape = random.Random(seed)
    count = shape.choice([3, 3, 3, 4, 5])
    quorum = shape.choice([1, count // 2 + 1, count // 2 + 1])
    setup = {
        "spellings": shape.choice([1, 1, 1, count]),
        "has_aof": shape.random() < 0.7,
        "can_rewrite_config": shape.random() < 0.8,
    }
    world = RoamingWorld(count, quorum, shape.choice([1, 2, 2]), seed, TICK_MS, **setup)
    world.settle()
    chaos = RoamingChaos(world)
    chaos.faults = [fault for fault in chaos.faults if not only or fault.__name__ in only]
    chaos.open()
    chaos.run(FAULTS_PER_RUN)
    chaos.recover()
    return world


def _run_cluster(seed):
    world = WatchedCluster(3, random.Random(seed).choice([1, 1, 2]), seed, tick_ms=TICK_MS)
    world.settle()
    chaos, operator = SentinelChaos(world, list(world.cluster.layout)), ClusterChaos(world.cluster)
    spare_ips = (f"10.0.1.{number}" for number in itertools.count(1))

    def change_address():
        world.readdress({chaos.draw.choice(world.cluster.names): next(spare_ips)})

    def swap_addresses():
        one, other = chaos.draw.sample(world.cluster.names, 2)
        world.readdress({one: world.ips[other], other: world.ips[one]})

    chaos.faults += [operator.fail_over, operator.lose_keys, change_address, swap_addresses]
    chaos.run(FAULTS_PER_RUN)
    operator.heal()
    return world


def run_seed(seed, only=()):
    """Run one seed, and return its world. `only` names the faults to choose from, in a plain group."""
    with naming_seed(seed):
        world = _run_plain(seed, only) if only or seed % CLUSTER_EVERY else _run_cluster(seed)
        world.settle()
    return world


if __name__ == "__main__":
    main(run_seed, lambda world: {"promotions": world.count("+promoted-slave")})
