"""A simulated sentinel: the real state machine and saved state, with pretend connections."""

import random

from sentinel.config import state
from sentinel.core.address_tracking import describe_primary
from sentinel.core.machine import Sentinel
from sentinel.core.settings import Timing
from slotwise_kit.addresses import Address
from slotwise_kit.config.syntax import Line
from slotwise_kit.failover.insync import encode

SENTINEL_PORT = 26379


def brisk_timing():
    """Short periods, so that a run covers many of them."""
    return Timing(info_period_ms=2000, publish_period_ms=1000, tilt_period_ms=3000, election_timeout_ms=2000)


class Responder:
    """The serving end of sentinels' connections. Unlike TCP, it may get requests late or never."""

    def serve(self, now_ms, source, connection, boots, requests):
        if boots != self.network.hosts[self.name].boots:
            self.network.send(self.name, source, ("broken", connection))
        else:
            replies = [(request, self.answer(now_ms, source, request)) for request in requests]
            self.network.send(self.name, source, ("replies", replies))


class SimulatedSentinel(Responder):
    def __init__(self, world, name):
        self.world, self.network, self.name = world, world.network, name
        self.machine = Sentinel(self.network.clock(name), random.Random(self.network.random.getrandbits(64)))
        self.machine.context.timing = world.make_timing()
        state.restore(self.machine, [Line(name, 0, words, "") for words in world.saved[name]])
        self._dialled = {}  # By connection: the host that had its address, and which of its processes.
        self.commit()

    def tick(self, now_ms):
        self.machine.tick(now_ms)
        self.commit()

    def receive(self, now_ms, source, packet):
        match packet:
            case ("replies", replies):
                for request, reply in replies:
                    self.machine.receive_reply(now_ms, request, reply)
            case ("requests", *rest):
                self.serve(now_ms, source, *rest)
            case ("hello", connection, text) if not connection.is_closed:
                self.machine.receive_hello(now_ms, text, connection)
            case ("broken", connection):
                self.machine.lose_connection(connection)
        self.commit()

    def answer(self, now_ms, source, request):
        match request.words:
            case ("PING",):
                return "PONG"
            case ("PUBLISH", _, text):
                self.machine.receive_hello(now_ms, text)
                return 1
            case ("SENTINEL", "is-master-down-by-addr", host, port, epoch, candidate):
                primary = Address(host, int(port))
                answer = self.machine.answer_peer(now_ms, primary, int(epoch), candidate)
                self.commit()
                return [int(answer.is_down), answer.voted_for, answer.voted_epoch]
            case ("SENTINEL", "MASTER", name):
                group = self.machine.groups[name]
                facts = {"runid": group.primary.report.run_id, "config-epoch": group.config_epoch}
                return [str(word) for pair in (facts | describe_primary(group)).items() for word in pair]
            case ("SENTINEL", "INSYNC", name):
                store = self.machine.groups[name].in_sync.store
                self.commit()
                return None if store is None else encode(store.register).decode()
        raise AssertionError(f"a sentinel was sent {request.words}")

    def commit(self):
        effects = self.machine.take_effects()
        if effects.must_save:
            self.world.saved[self.name] = list(state.describe(self.machine))
        for event in effects.events:
            self.world.record(self, event)
        for connection in effects.closed:
            self._dialled.pop(connection, None)
        batches = {}
        for request in effects.requests:
            batches.setdefault(request.connection, []).append(request)
        for connection, requests in batches.items():
            self._send(connection, requests)

    def _send(self, connection, requests):
        network = self.network
        if connection not in self._dialled and (
            target := self.world.names_by_ip.get(connection.address.host)
        ):
            self._dialled[connection] = (target, network.hosts[target].boots)
        target, boots = self._dialled.get(connection, (self.name, None))
        connection.local_ip = self.world.ips[self.name]
        self.world.requests_sent += len(requests)
        if boots is not None and network.is_up(target):
            network.send(self.name, target, ("requests", connection, boots, requests))
        else:
            network.send(target, self.name, ("broken", connection))
