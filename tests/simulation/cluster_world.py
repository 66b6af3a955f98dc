"""A cluster of simulated nodes, whose invariants are checked after every step.

Nodes are named for their place at the start: `p0` is the first primary, and `r0a` and `r0b` its replicas.
"""

from dataclasses import replace
from functools import partial
from string import ascii_lowercase

from node.cluster.protocol import codec, names, nodes_conf, slot_sets
from node.cluster.protocol.context import Settings
from node.cluster.protocol.machine import TICK_MS
from node.cluster.protocol.messages import MYSELF, Address
from node.cluster.protocol.topology import FIRST_TERM, Member, Topology
from slotwise_kit.cluster.slots import SLOT_COUNT
from tests.simulation.cluster_invariants import Invariants
from tests.simulation.cluster_node import BUS_PORT, PORT, Disk, SimulatedNode
from tests.simulation.network import Network

TIMEOUT_MS = 1000


class ClusterWorld:
    node_type = SimulatedNode

    def __init__(
        self,
        shards=3,
        replicas=1,
        seed=1,
        *,
        network=None,
        formed=True,
        named=False,
        encoded=True,
        **settings,
    ):
        """`settings` are fields of Settings. Whoever gives a `network` has it call `check`.

        `formed` starts from saved nodes.conf files, `named` has nodes announce hostnames, and `encoded`
        passes every message through the bus format.
        """
        self.network = network or Network(seed, self.check)
        self.settings = Settings(Address(), **{"node_timeout_ms": TIMEOUT_MS} | settings)
        self.named = named
        self.encoded = encoded
        self.invariants = Invariants()
        self.messages_sent = 0
        self.layout = {
            f"p{shard}": [f"r{shard}{letter}" for letter in ascii_lowercase[:replicas]]
            for shard in range(shards)
        }
        self.names = [
            name for primary, its_replicas in self.layout.items() for name in (primary, *its_replicas)
        ]
        self.disks = {name: Disk() for name in self.names}
        self.assign_ips([f"10.0.0.{number}" for number in range(1, len(self.names) + 1)])
        if formed:
            self._write_configs()
        for name in self.names:
            self.network.add(name, partial(self.node_type, self, name), TICK_MS)

    def __getitem__(self, name):
        return self.network.hosts[name].process

    def assign_ips(self, ips):
        self.ips = dict(zip(self.names, ips, strict=True))
        self.names_by_ip = dict(zip(ips, self.names, strict=True))

    def address(self, name):
        return Address(self.ips[name], PORT, BUS_PORT)

    def running(self):
        return [node for name in self.names if (node := self[name]) is not None]

    def configure(self, name, **settings):
        machine = self[name].machine
        machine.configure(replace(machine.context.settings, **settings))

    def share_of_slots(self, shard):
        count = len(self.layout)
        return slot_sets.span(shard * SLOT_COUNT // count, (shard + 1) * SLOT_COUNT // count - 1)

    def check(self, name):
        if name in self.disks:
            self.invariants.check(self[name])

    def transmit(self, message):
        return codec.decode(codec.encode(message)) if self.encoded else message

    def all_agree(self):
        """Whether every running node is up, and sees every other running node as that one sees itself."""
        nodes = self.running()
        if not all(node.machine.context.cluster_ok for node in nodes):
            return False
        if not all(node.myself.is_primary or node.is_in_sync() for node in nodes):
            return False
        truth = {node.myself.id: _standing(node.myself) for node in nodes}
        return all(
            _standing(node.topology.members.get(node_id)) == standing
            for node in nodes
            for node_id, standing in truth.items()
        )

    def settle(self, limit_timeouts=40):
        """Run until all agree, and return how long that took."""
        return self.network.run_until(self.all_agree, limit_timeouts * self.settings.node_timeout_ms)

    def _write_configs(self):
        draw = self.network.random
        members = {name: Member(names.random_id(draw), "", self.address(name)) for name in self.names}
        topology = Topology(members[self.names[0]])
        for shard, (name, its_replicas) in enumerate(self.layout.items()):
            primary = members[name]
            primary.shard_id, primary.config_epoch = names.random_id(draw), shard + 1
            primary.term = FIRST_TERM
            topology.add(primary)
            topology.assign(self.share_of_slots(shard), primary)
            for replica in its_replicas:
                topology.add(members[replica])
                topology.make_replica(members[replica], primary)
        topology.holds_data = True
        for name, member in members.items():
            member.hostname = name if self.named else ""
        for name, member in members.items():
            topology.myself = member
            member.flags ^= MYSELF
            self.disks[name] = Disk(nodes_conf.dump(topology), shard=member.shard_id)
            member.flags ^= MYSELF


def _standing(member):
    if member is None or member.is_failing:
        return None
    return (member.is_primary, member.shard_primary.id, member.slots, member.shard_primary.config_epoch)
