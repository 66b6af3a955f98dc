"""Replication among simulated nodes: lagging replicas, full syncs, barriers, and sync mode's members."""

from dataclasses import dataclass

from node.cluster.protocol.messages import FAIL
from tests.simulation.atomic_data import Kind, Record

DROP_AFTER_MS = 400


@dataclass
class InSyncSet:
    """What the sentinels store. tests/durability shows that they keep it as if in one place."""

    leader: str
    members: set[str]


class Barrier:
    """As `ReplicaBarrier`, and the gate that a reply passes in sync mode."""

    def __init__(self, node):
        self._node, self._history = node, node.feed.history
        self.record = node.write(Record(Kind.ROUND))
        self.has_passed = False

    def __call__(self):
        node = self._node
        if not self.has_passed and node.myself.is_primary and node.feed.history is self._history:
            self.has_passed = node.feed.confirms(self.record)
        return self.has_passed


class Feed:
    """One process's part, as primary or replica."""

    def __init__(self, node):
        self._node, self._world, self._network = node, node.world, node.network
        self.history = object()  # The replication ID. An append-only file has neither that nor an offset.
        self.ancestry = {self.history}
        self.base = len(node.log.records)
        self.acknowledged = {}  # By the name of each linked replica: how many records.
        self.members = None  # The other members, once the sentinels have confirmed this primary.
        self.source = None  # The process that this replica is linked to.
        self.synced_at_ms = 0
        self._heard_ms = {}
        self._is_pulling = False

    # As a primary

    def branch(self):
        self.history, self.source = object(), None
        self.ancestry = self.ancestry | {self.history}
        self.step_down()

    def step_down(self):
        self.acknowledged, self.members, self._heard_ms = {}, None, {}

    def publish(self):
        for name in self.acknowledged:
            if replica := self._world[name]:
                replica.feed.pull_soon()

    def confirms(self, record):
        node = self._node
        if self._world.is_sync:
            return self.members is not None and all(self._has(name, record) for name in self.members)
        replicas = {self._world.name_of(each): each for each in node.topology.replicas_of(node.myself)}
        failed = {name for name, replica in replicas.items() if replica.flags & FAIL}
        return all(self._has(name, record) for name in {*replicas, *self.acknowledged} - failed)

    def tend(self):
        node, now_ms = self._node, self._network.now_ms
        for name in [name for name, ms in self._heard_ms.items() if now_ms - ms > DROP_AFTER_MS]:
            del self._heard_ms[name], self.acknowledged[name]
        stored = self._world.in_sync.get(node.myself.shard_id)
        if stored is None or stored.leader != node.name or node.name not in stored.members:
            return
        if self._world.reaches_sentinels(node.name):
            if self.members is None:
                self._confirmed_ms = now_ms
            elif now_ms - self._confirmed_ms > DROP_AFTER_MS:
                stored.members &= {node.name, *self.acknowledged}
            stored.members |= {name for name in self.acknowledged if self._may_join(name)}
            self.members = stored.members - {node.name}

    def _may_join(self, name):
        replica = self._world[name]
        return bool(
            replica and replica.feed.source is self._node and self._has(name, self._node.log.records[-1])
        )

    def _has(self, name, record):
        return self.acknowledged.get(name, 0) > record.index

    def _hear(self, name, history, count):
        if self._node.is_awake and history is self.history and self._node.myself.is_primary:
            is_news = self.acknowledged.get(name) != count
            self.acknowledged[name] = max(count, self.acknowledged.get(name, 0))
            self._heard_ms[name] = self._network.now_ms
            if is_news:
                self._node.turn()
                if count < len(self._node.log.records) and (replica := self._world[name]):
                    replica.feed.pull_soon()

    # As a replica

    def pull_soon(self):
        if not self._is_pulling:
            self._is_pulling = True
            self._network.after(self._world.delay_ms(), self._pull_now)

    def _pull_now(self):
        self._is_pulling = False
        if self._node.is_awake:
            self._node.turn(self.pull)

    def pull(self):
        node, world = self._node, self._world
        primary = node.myself.primary and world[world.name_of(node.myself.primary)]
        if (
            not primary
            or not primary.is_awake
            or node.is_loading()
            or (primary.name, node.name) in world.data_cuts
        ):
            return
        is_answered = (node.name, primary.name) not in world.data_cuts
        is_linked = self.source is primary and self.history is primary.feed.history
        if not primary.myself.is_primary or not (is_linked or (is_answered and self._link_to(primary))):
            return
        self.synced_at_ms = self._network.now_ms
        if news := primary.log.records[len(node.log.records) :]:
            for record in news[: self._network.random.choice([1, 2, len(news), len(news)])]:
                node.replay(record)
            node.log.sync()
        if is_answered:
            count = len(node.log.records)
            self._network.after(world.delay_ms(), primary.feed._hear, node.name, self.history, count)

    def _link_to(self, primary):
        node, theirs = self._node, primary.feed
        if primary.is_loading() or primary.machine.restart_check.is_pending:
            return False
        records = node.log.records
        can_resume = self.history in theirs.ancestry and records and records[-1].is_in(primary.log.records)
        if not can_resume:
            stored = self._world.in_sync.get(primary.myself.shard_id)
            if stored and (stored.leader != primary.name or theirs.members is None):
                return False  # Only the primary that holds the set may overwrite a copy.
            node.copy(primary)
        self.source, self.history, self.base = primary, theirs.history, theirs.base
        self.ancestry = theirs.ancestry
        return True
