"""A simulated shard under `replication-durability sync`, running the real state machines.

Failover is played by an adversary. It promotes any node at any time and points any sentinel or replica at
any node, which covers all that sentinels, the cluster and operators can do, right or wrong.
"""

import random

from slotwise_kit.failover.insync import Register, Report
from tests.durability.copies import Copies

DOWN_AFTER_MS = 1500


class Sentinel:
    def __init__(self, shard, watches):
        self.shard, self.watches = shard, watches
        self.wipe()

    def wipe(self):
        self.store = self.shard.rules.store(Register(self.shard.new_id()))

    def restart(self):
        self.store = self.shard.rules.store(self.store.register)

    def report(self):
        return Report(self.store.register, len(self.shard.sentinels), 2, DOWN_AFTER_MS)


class Shard(Copies):
    """Checks the promise after every step."""

    def __init__(self, seed=0, nodes=3, sentinels=3, rules=None):
        super().__init__("abcde"[:nodes], rules)
        self.random = random.Random(seed)
        self.now_ms = 0
        self.in_flight = []  # Between sentinels and nodes; may be lost, late, repeated or reordered.
        self.isolated = set()
        self.sentinels = [Sentinel(self, self.nodes[0]) for _ in range(sentinels)]
        self.make_primary(self.nodes[0])
        self.settle()

    def check(self):
        self.check_promise(sentinel.store.register for sentinel in self.sentinels)

    def make_primary(self, primary):
        """A failover that reaches everyone who is not isolated."""
        primary.promote()
        for node in self.nodes:
            if node is not primary and node not in self.isolated:
                node.follow(primary)
        for sentinel in self.sentinels:
            if sentinel not in self.isolated:
                sentinel.watches = primary

    def settle(self, rounds=12, step_ms=100):
        """Let time pass with every message delivered, on each side of the partition."""
        for _ in range(rounds):
            self.now_ms += step_ms
            for sentinel in self.sentinels:
                self.exchange(sentinel)
            for node in self.nodes:
                self.replicate(node)
                node.tick()
            self.check()

    def exchange(self, sentinel):
        node = sentinel.watches
        if node.roster is not None and self.can_talk(sentinel, node):
            node.hear(sentinel.report())
            sentinel.store.receive(self.now_ms, node.roster.proposer.proposal)
            self.check()

    def replicate(self, node):
        if node.follows is not None and self.can_talk(node, node.follows):
            node.connect()
            while node.connection and (node.connection.to_replica or node.connection.to_primary):
                node.receive_stream()
                node.deliver_acknowledgement()

    def can_talk(self, one, other):
        return (one in self.isolated) == (other in self.isolated)
