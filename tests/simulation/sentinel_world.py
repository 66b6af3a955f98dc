"""Simulated sentinels over a plain group or a cluster, with their invariants checked after every step."""

from collections import defaultdict
from functools import partial

from sentinel.core import failover
from sentinel.core.group import Mode
from tests.simulation.cluster_node import PORT
from tests.simulation.cluster_world import ClusterWorld
from tests.simulation.network import Network
from tests.simulation.sentinel_nodes import PlainDisk, PlainNode, WatchedClusterNode
from tests.simulation.sentinel_process import SENTINEL_PORT, SimulatedSentinel, brisk_timing

DOWN_AFTER_MS = 1000
FAILOVER_TIMEOUT_MS = 3000
NODE_TICK_MS = 400


class SentinelWorld:
    """Sentinels named `s0`, `s1` and so on, which know each other from the start."""

    def __init__(self, seed):
        self.network = Network(seed, self.check)
        self.make_timing = brisk_timing
        self.saved = {}
        self.ips, self.names_by_ip = {}, {}
        self.events = []  # Each a sentinel's name and an Event.
        self.leaders = {}  # By group and epoch.
        self.requests_sent = 0
        # Off once an operator has asked for a failover that needs no majority.
        self.leaders_are_unique = True
        self._votes = defaultdict(dict)  # By voter and group, then by epoch: the candidate.
        self._epochs = {}

    def __getitem__(self, name):
        return self.network.hosts[name].process

    def add_sentinels(self, primaries, count, quorum, down_after_ms=DOWN_AFTER_MS, tick_ms=100):
        """`primaries` gives the name of each group's primary."""
        draw = self.network.random
        ids = {f"s{index}": f"{draw.getrandbits(160):040x}" for index in range(count)}
        self.assign_ips({name: f"10.1.0.{index + 1}" for index, name in enumerate(ids)})
        for name, my_id in ids.items():
            lines = [("myid", my_id)]
            for group, primary in primaries.items():
                lines.append(("monitor", group, self.ips[primary], PORT, quorum))
                lines.append(("down-after-milliseconds", group, down_after_ms))
                lines.append(("failover-timeout", group, FAILOVER_TIMEOUT_MS))
                lines += [("known-sentinel", group, self.ips[peer], SENTINEL_PORT, ids[peer]) for peer in ids]
            self.saved[name] = [("sentinel", *map(str, line)) for line in lines]
        self._first_saved = dict(self.saved)
        for name in ids:
            self.network.add(name, partial(SimulatedSentinel, self, name), tick_ms)

    def assign_ips(self, ips):
        self.ips |= ips
        self.names_by_ip |= {ip: name for name, ip in ips.items()}

    def groups(self, name):
        """The named group as each running sentinel has it."""
        return [self[sentinel].machine.groups[name] for sentinel in self.saved if self[sentinel]]

    def named_primaries(self, name):
        return {self.names_by_ip.get(group.primary.address.host) for group in self.groups(name)} - {None}

    def count(self, kind):
        return sum(event.kind == kind for _, event in self.events)

    def request_failover(self, sentinel, name, mode):
        """SENTINEL FAILOVER. Returns whether it was accepted."""
        machine = self[sentinel].machine
        machine.set_time(self.network.clock(sentinel))
        if failover.request(machine.groups[name], mode):
            return False
        self.leaders_are_unique &= mode is Mode.COORDINATED
        self[sentinel].commit()
        return True

    def wipe_sentinel(self, name):
        """Restart it from its first configuration. It may then vote a second time in an epoch."""
        self.saved[name] = self._first_saved[name]
        self.leaders_are_unique = False
        for records in (self._votes, self._epochs):
            for key in [key for key in records if key[0] == name]:
                del records[key]
        self.network.restart(name)

    def settle(self, limit_ms=60_000):
        """Run until all agree, and return how long that took."""
        return self.network.run_until(self.all_agree, limit_ms)

    def record(self, sentinel, event):
        self.events.append((sentinel.name, event))
        if event.kind == "+elected-leader" and self.leaders_are_unique:
            name = event.text.split()[1]
            epoch = sentinel.machine.groups[name].voted_epoch
            leader = self.leaders.setdefault((name, epoch), sentinel.name)
            assert leader == sentinel.name, f"{leader} and {sentinel.name} both lead epoch {epoch}"

    def check(self, name):
        if name not in self.saved:
            return
        machine = self[name].machine
        self._never_falls(name, "current epoch", machine.context.current_epoch)
        for group in machine.groups.values():
            self._never_falls(name, group.name, group.config_epoch)
            self._no_vote_is_forgotten(name, group)

    def _never_falls(self, name, what, epoch):
        assert epoch >= self._epochs.get((name, what), 0), f"an epoch of {name} fell: {what}"
        self._epochs[name, what] = epoch

    def _no_vote_is_forgotten(self, name, group):
        votes = self._votes[name, group.name]
        assert not votes or group.voted_epoch >= next(reversed(votes)), f"{name} forgot its vote"
        if group.voted_for:
            backed = votes.setdefault(group.voted_epoch, group.voted_for)
            assert backed == group.voted_for, f"{name} voted twice in epoch {group.voted_epoch}"

    def _is_running_at(self, ip):
        return ip in self.names_by_ip and self[self.names_by_ip[ip]]

    def _agrees_on(self, name, primary, replicas):
        """Whether every sentinel knows the group as it is, and has nothing left to do."""
        running = {self.ips[replica] for replica in replicas}
        return self.named_primaries(name) == {primary} and all(
            group.failover is None
            and group.primary.is_reachable
            and running
            == {node.address.host for node in group.replicas if self._is_running_at(node.address.host)}
            for group in self.groups(name)
        )


class PlainWorld(SentinelWorld):
    """One group, `main`, of nodes named `n0` (the first primary), `n1` and so on."""

    def __init__(self, sentinels=3, quorum=2, replicas=2, seed=1, tick_ms=100):
        super().__init__(seed)
        self.disks = {f"n{index}": PlainDisk("n0" if index else None) for index in range(replicas + 1)}
        self.assign_ips({name: f"10.0.0.{index + 1}" for index, name in enumerate(self.disks)})
        for name in self.disks:
            self.network.add(name, partial(self.boot_node, name), NODE_TICK_MS)
        self.add_sentinels({"main": "n0"}, sentinels, quorum, tick_ms=tick_ms)
        self._primaries_by_epoch = {}

    def boot_node(self, name):
        return PlainNode(self, name)

    def running_nodes(self):
        return [node for name in self.disks if (node := self[name])]

    def primaries(self):
        return [node.name for node in self.running_nodes() if node.follows is None]

    def check(self, name):
        super().check(name)
        if name in self.saved and self.leaders_are_unique:
            group = self[name].machine.groups["main"]
            named = self._primaries_by_epoch.setdefault(group.config_epoch, group.primary.address)
            assert named == group.primary.address, f"two primaries in config epoch {group.config_epoch}"

    def all_agree(self):
        primaries = self.primaries()
        replicas = [node for node in self.running_nodes() if node.follows is not None]
        return (
            len(primaries) == 1
            and all(node.follows == primaries[0] and node.is_linked for node in replicas)
            and self._agrees_on("main", primaries[0], [node.name for node in replicas])
        )


class WatchedCluster(SentinelWorld):
    """A ClusterWorld whose shards are watched, each under the name of its first primary."""

    def __init__(
        self, shards=3, replicas=1, seed=1, sentinels=3, down_after_ms=DOWN_AFTER_MS, tick_ms=100, **settings
    ):
        super().__init__(seed)
        settings = {"node_timeout_ms": 2 * down_after_ms, "encoded": False} | settings
        self.cluster = ClusterWorld(shards, replicas, network=self.network, **settings)
        self.assign_ips(self.cluster.ips)
        for name in self.cluster.names:
            self.network.hosts[name].boot = partial(WatchedClusterNode, self, name)
            self.network.restart(name)
        primaries = {name: name for name in self.cluster.layout}
        self.add_sentinels(primaries, sentinels, sentinels // 2 + 1, down_after_ms, tick_ms)

    def readdress(self, ips):
        """Restart some nodes on other addresses."""
        for name in ips:
            del self.names_by_ip[self.ips[name]]
        self.assign_ips(ips)
        self.cluster.assign_ips([self.ips[name] for name in self.cluster.names])
        for name in ips:
            self.network.restart(name)

    def check(self, name):
        super().check(name)
        self.cluster.check(name)

    def all_agree(self):
        if not self.cluster.all_agree():
            return False
        nodes = self.cluster.running()
        for shard, name in enumerate(self.cluster.layout):
            slots = self.cluster.share_of_slots(shard)
            members = [node for node in nodes if node.myself.shard_primary.slots & slots]
            owner = next((node.name for node in members if node.myself.is_primary), None)
            if not self._agrees_on(name, owner, [node.name for node in members if node.name != owner]):
                return False
        return True
