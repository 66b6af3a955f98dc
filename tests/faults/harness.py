"""Faults on real processes while clients write, and an account of what each one cost."""

import random
import time
from contextlib import contextmanager
from dataclasses import dataclass

from tests.faults.deployment import RECOVERY_DEADLINE_S
from tests.faults.resharding import Move
from tests.faults.writers import Writer
from tests.support.waiting import wait_for

# Every fault outlasts both kinds of failure detection by this much.
EXTRA_HOLD_S = 4.0


@dataclass
class Outcome:
    fault: str
    acknowledged: int
    unknown: int
    lost: int
    refused_but_present: int
    longest_gap_s: float


class Harness:
    """Each shard has two writers. The one on `far_host` is cut off with the primary in a partition."""

    def __init__(self, deployment, seed):
        self.deployment = deployment
        self.random = random.Random(seed)
        self.hold_s = deployment.down_after_ms / 1000 + EXTRA_HOLD_S
        self.near_host, self.far_host = (deployment.network.add_host() for _ in range(2))
        hosts, shard_indexes = (self.near_host, self.far_host), range(len(deployment.shards))
        self.writers = [Writer(deployment, index, host) for index in shard_indexes for host in hosts]
        self._wrong_values = set()

    def __enter__(self):
        for writer in self.writers:
            writer.start()
        self._wait_for_writes()
        return self

    def __exit__(self, *_):
        for writer in self.writers:
            writer.stop()

    def inject(self, fault, until=None):
        """Cause a fault by its name in FAULTS, undo it, wait for recovery, and check every value so far.

        The fault lasts for a fixed time, or until a condition holds.
        """
        began_s, before = time.monotonic(), self._counts()
        with FAULTS[fault](self, self.random.choice(self.deployment.shards)):
            wait_for(until, ignoring=ConnectionError) if until else time.sleep(self.hold_s)
        self.deployment.settle()
        self._wait_for_writes()
        acknowledged, unknown = (now - then for now, then in zip(self._counts(), before, strict=True))
        gap_s = max(writer.longest_gap_s(began_s) for writer in self.writers if writer.host is self.near_host)
        return Outcome(fault, acknowledged, unknown, *self._audit(), gap_s)

    def _counts(self):
        return [
            sum(len(getattr(writer, kind)) for writer in self.writers) for kind in ("acknowledged", "unknown")
        ]

    def _wait_for_writes(self):
        now_s = time.monotonic()
        wait_for(
            lambda: all(each.has_written_since(now_s) for each in self.writers), "writes", RECOVERY_DEADLINE_S
        )

    def _audit(self):
        """Count the values newly lost, and the refused ones newly present."""
        acknowledged = {value for writer in self.writers for value in list(writer.acknowledged)}
        refused = {value for writer in self.writers for value in list(writer.refused)}
        stored = {value for key in {writer.key for writer in self.writers} for value in self._read(key)}
        lost, phantoms = acknowledged - stored - self._wrong_values, (refused & stored) - self._wrong_values
        self._wrong_values |= lost | phantoms
        return len(lost), len(phantoms)

    def _read(self, key):
        def from_its_primary():
            self.deployment.settle()  # An election that began during the fault can end after it.
            replies = (shard.primary.call("LRANGE", key, 0, -1) for shard in self.deployment.shards)
            return next((reply for reply in replies if isinstance(reply, list) and reply), None)

        return wait_for(from_its_primary, f"{key} to be readable", ignoring=ConnectionError)


@contextmanager
def _killed(harness, servers):
    for server in servers:
        server.kill()
    yield
    harness.deployment.start(servers)


def kill_primary(harness, shard):
    return _killed(harness, [shard.primary])


def kill_replica(harness, shard):
    return _killed(harness, shard.replicas)


def kill_two_primaries(harness, shard):
    other = harness.random.choice([other for other in harness.deployment.shards if other is not shard])
    return _killed(harness, [shard.primary, other.primary])


def kill_all_sentinels(harness, shard):
    return _killed(harness, harness.deployment.sentinels)


def kill_primary_and_a_sentinel(harness, shard):
    sentinels = harness.deployment.sentinels
    return _killed(harness, [shard.primary, *harness.random.sample(sentinels, min(1, len(sentinels)))])


@contextmanager
def _paused(node):
    node.pause()
    yield
    node.resume()


def pause_primary(harness, shard):
    return _paused(shard.primary)


def pause_replica(harness, shard):
    return _paused(shard.replicas[0])


@contextmanager
def _wiped(harness, node):
    """It restarts at once, as under a supervisor, so that nobody need see it down."""
    node.kill()
    node.wipe()
    harness.deployment.start([node])
    yield


def wipe_primary(harness, shard):
    return _wiped(harness, shard.primary)


def wipe_replica(harness, shard):
    return _wiped(harness, shard.replicas[0])


@contextmanager
def wipe_sentinel_and_kill_primary(harness, shard):
    """The sentinel comes back with no state, and the next failover follows at once."""
    deployment = harness.deployment
    for sentinel in harness.random.sample(deployment.sentinels, min(1, len(deployment.sentinels))):
        sentinel.kill()
        config = sentinel.folder / "server.conf"
        lines = config.read_text().splitlines(keepends=True)
        config.write_text("".join(line for line in lines if not line.startswith("sentinel ")))
        deployment.start([sentinel])
        for each in deployment.shards:
            deployment.monitor(sentinel, each)
    with kill_primary(harness, shard):
        yield


@contextmanager
def kill_during_reshard(harness, shard):
    """A primary at either end dies while a slot is open. The move is then finished, and made back."""
    deployment, key = harness.deployment, harness.deployment.key_for(harness.deployment.shards.index(shard))
    other = harness.random.choice([other for other in deployment.shards if other is not shard])
    there, back = Move(key, shard, other), Move(key, other, shard)
    there.open()
    if harness.random.random() < 0.75:
        there.migrate()
    with kill_primary(harness, harness.random.choice([shard, other])):
        yield
    deployment.settle()
    for move in (there, back):
        move.open()
        move.finish()


@contextmanager
def partition_primary(harness, shard):
    """The primary is cut off together with a client and one sentinel."""
    network = harness.deployment.network
    network.partition(
        [harness.far_host, *(each.host for each in (shard.primary, *harness.deployment.sentinels[:1]))]
    )
    yield
    network.partition([])


@contextmanager
def planned_failover(harness, shard):
    if sentinels := harness.deployment.sentinels:
        wait_for(lambda: sentinels[0].call("SENTINEL", "FAILOVER", shard.name) == "OK")
    else:
        assert shard.replicas[0].call("CLUSTER FAILOVER") == "OK"
    yield


FAULTS = {
    fault.__name__.replace("_", "-"): fault
    for fault in (
        kill_primary,
        kill_replica,
        pause_primary,
        pause_replica,
        partition_primary,
        wipe_primary,
        wipe_replica,
        planned_failover,
        kill_all_sentinels,
        kill_primary_and_a_sentinel,
        wipe_sentinel_and_kill_primary,
        kill_two_primaries,
        kill_during_reshard,
    )
}
CLUSTER_ONLY = ("kill-two-primaries", "kill-during-reshard")
