"""A simulated cluster node: the real protocol machine, with pretend links, disk and replication."""

import random
from dataclasses import dataclass, replace

from node.cluster.protocol import nodes_conf
from node.cluster.protocol.context import Origin
from node.cluster.protocol.machine import Machine, new_topology
from node.cluster.protocol.messages import Address
from node.cluster.protocol.open_slots import NoticeTracker, apply_notice, listing

PORT, BUS_PORT = 6379, 16379


@dataclass
class Disk:
    """What outlives a process. The keys are reduced to the shard that they belong to and an offset."""

    nodes_conf: str | None = None
    is_full: bool = False
    shard: str | None = None
    offset: int = 0
    has_log: bool = True

    def lose_keys(self):
        self.shard, self.offset, self.has_log = None, 0, False


@dataclass(eq=False)
class Link:
    """A TCP connection, except that what is sent on it may be lost or reordered."""

    member: object
    target: str
    target_boots: int
    inbound: Origin
    outbound: Origin


class SimulatedNode:
    def __init__(self, world, name):
        self.world, self.network, self.name = world, world.network, name
        self.disk = world.disks[name]
        self.links = {}
        self.synced_with = None
        rng = random.Random(self.network.random.getrandbits(64))
        self.topology = nodes_conf.load(self.disk.nodes_conf) if self.disk.nodes_conf else new_topology(rng)
        self.topology.holds_data &= not self.is_empty()
        self.myself = self.topology.myself
        settings = replace(
            world.settings, address=Address("", PORT, BUS_PORT), hostname=name if world.named else ""
        )
        self._came_from_log = self.disk.has_log and not self.is_empty()
        self.machine = Machine(self.topology, settings, self, rng, self.network.clock(name))
        self.notices = []  # Of open slots, as the replication stream carries them.
        self.heard_notices = (None, 0)  # From which process, and how many.
        self.dropped_slots = 0
        self._tracker = NoticeTracker(self.topology)
        self._saved_revision = -1
        self._save()

    # For tests

    @property
    def serves_writes(self):
        machine = self.machine
        return bool(self.myself.slots) and machine.context.cluster_ok and not machine.handover.pauses_writes

    def cluster_nodes(self):
        """The text of CLUSTER NODES."""
        return "".join(
            nodes_conf.node_line(self.topology, each) + "\n" for each in self.topology.members.values()
        )

    def operate(self, operation, *args):
        """Run a method of `Operations`, such as `fail_over` or `take_over`. It may raise RefusedError."""
        self.machine.begin(self.network.clock(self.name))
        try:
            return getattr(self.machine.operations, operation)(*args)
        finally:
            self.notices += self._tracker.news()
            self._apply(self.machine.finish())
            self.network.check(self.name)

    # DataSet

    def offset(self):
        return self.disk.offset

    def is_loading(self):
        return False

    def is_in_sync(self):
        return self.synced_with is not None and self.synced_with is self.myself.primary

    def has_diverged(self):
        return False

    def is_empty(self):
        return self.disk.shard is None

    def came_from_log(self):
        return self._came_from_log

    # Process

    def tick(self, now_ms):
        if self.myself.primary is not None:
            self._replicate(self.myself.primary)
        elif self.serves_writes:
            self.disk.shard = self.disk.shard or self.myself.shard_id
            self.disk.offset += 1
        self._apply(self.machine.tick(now_ms))
        if self._saved_revision != self.topology.revision:
            self.notices += self._tracker.news()
            self._save()

    def receive(self, now_ms, source, packet):
        what, link, message = packet
        if what == "dial" or what == "request":
            if link.target_boots != self.network.hosts[self.name].boots:
                self.network.send(self.name, source, ("reset", link, None))
            elif what == "dial":
                self.network.send(self.name, source, ("accept", link, None))
            else:
                effects = self.machine.receive(now_ms, self.world.transmit(message), link.inbound)
                self._apply(effects, source, "reply", link)
        elif self.links.get(link.member) is link:
            if what == "accept":
                self._apply(self.machine.link_opened(now_ms, link.member))
            elif what == "reset":
                del self.links[link.member]
                self._apply(self.machine.link_closed(now_ms, link.member))
            else:
                effects = self.machine.receive(now_ms, self.world.transmit(message), link.outbound)
                self._apply(effects, source, "request", link)

    def _apply(self, effects, source=None, way=None, link=None):
        self.dropped_slots |= effects.lost_slots
        saved = effects.must_save and self._save()
        if effects.must_save:
            self.machine.note_save(saved)
        for member in effects.hang_ups:
            self.links.pop(member, None)
        for member, host in effects.dials:
            self._dial(member, host)
        for member, message in effects.sends_once_saved if saved else ():
            self.world.invariants.sent(self, member, message)
            self._send(member, message)
        for message in effects.replies:
            self.world.messages_sent += 1
            self.network.send(self.name, source, (way, link, message))
        for member, message in effects.sends:
            self._send(member, message)

    def _save(self):
        if not self.disk.is_full:
            self.disk.nodes_conf = nodes_conf.dump(self.topology)
            self._saved_revision = self.topology.revision
        return not self.disk.is_full

    def _send(self, member, message):
        if link := self.links.get(member):
            self.world.messages_sent += 1
            if message.details and not member.reads_details:
                message = replace(message, details=None)
            self.network.send(self.name, link.target, ("request", link, message))

    def _dial(self, member, host):
        ip, own_ip = self.world.ips.get(host, host), self.world.ips[self.name]
        target = self.world.names_by_ip.get(ip)
        if target is not None:
            boots = self.network.hosts[target].boots
            link = Link(member, target, boots, Origin(own_ip, ip), Origin(ip, own_ip, member))
            self.links[member] = link
            self.network.send(self.name, target, ("dial", link, None))

    def _replicate(self, primary):
        """Copy the primary's data, if a real replica could reach it and would be served."""
        network, name = self.network, self.world.names_by_ip.get(primary.address.ip)
        host = network.hosts.get(name)
        self.synced_with = None
        if host is None or host.process is None or host.paused:
            return
        source = host.process
        reachable = network.reaches(self.name, name) and network.reaches(name, self.name)
        willing = source.myself.is_primary and not source.machine.restart_check.is_pending
        if reachable and willing and source.myself.id == primary.id:
            self.synced_with = primary
            self.disk.shard, self.disk.offset = source.disk.shard or primary.shard_id, source.disk.offset
            teller, count = self.heard_notices
            for notice in source.notices[count:] if teller is source else listing(source.topology):
                apply_notice(self.machine.operations, notice)
            self.heard_notices = (source, len(source.notices))
