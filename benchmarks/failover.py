"""How long writes stop when a primary is killed, and whether load alone causes a failover.

python -m benchmarks.failover [--kills 50] [--peer-kills 10] [--cluster-kills 4] [--load-seconds 20]

The time is from `kill -9` to the next acknowledged write of a client that tries every 20 ms. Plain
primaries die ten at a time, under the same three sentinels. A cluster's die one at a time.
"""

import argparse
import statistics
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from benchmarks.harness import scratch_servers
from tests.faults.deployment import Deployment
from tests.faults.hosts import Host, Loopback
from tests.faults.writers import Writer
from tests.support.servers import require_program
from tests.support.waiting import wait_for

DOWN_AFTER_MS = 3000
GROUPS_AT_ONCE = 10
CLUSTER_SHARDS = 3


@contextmanager
def deployed(kind: str, shard_count: int, clustered: bool) -> Iterator[Deployment]:
    with scratch_servers() as servers:
        yield Deployment(
            servers, Loopback(), kind, shard_count, clustered=clustered, down_after_ms=DOWN_AFTER_MS
        )


def kill_together(deployment: Deployment, indexes: list[int]) -> list[float]:
    """Kill these shards' primaries, and return for each the seconds until writes resumed."""
    writers = [Writer(deployment, index, Host()) for index in indexes]
    victims = [deployment.shards[index].primary for index in indexes]
    with ExitStack() as stack:
        for writer in writers:
            writer.start()
            stack.callback(writer.stop)
        wait_for(lambda: all(len(writer.acknowledged) > 20 for writer in writers))
        killed_s = time.monotonic()
        for victim in victims:
            victim.kill()
        dead_s = time.monotonic()
        wait_for(lambda: all(writer.has_written_since(dead_s + 0.5) for writer in writers))
    deployment.start(victims)
    deployment.settle()
    return [writer.longest_gap_s(killed_s) for writer in writers]


def outages_s(kind: str, kills: int, clustered: bool) -> list[float]:
    shard_count = CLUSTER_SHARDS if clustered else min(GROUPS_AT_ONCE, kills)
    outages: list[float] = []
    with deployed(kind, shard_count, clustered) as deployment:
        while len(outages) < kills:
            indexes = [len(outages) % shard_count] if clustered else range(shard_count)
            outages += kill_together(deployment, list(indexes)[: kills - len(outages)])
    return outages


def suspicions_under_load(seconds: int) -> tuple[int, int]:
    """Saturate a cluster. Count the times a primary was thought down, and the failovers."""
    with deployed("slotwise", CLUSTER_SHARDS, clustered=True) as deployment:
        load = [require_program("redis-benchmark"), "--cluster", "-p", str(deployment.nodes[0].port)]
        load += ["-c", "50", "-P", "16", "-r", "100000", "-n", "500000", "-t", "set,get", "-q", "-l"]
        try:
            subprocess.run(load, stdout=subprocess.DEVNULL, timeout=seconds)
        except subprocess.TimeoutExpired:
            logs = "".join(sentinel.log() for sentinel in deployment.sentinels)
            return logs.count("+sdown master"), logs.count("+try-failover") + logs.count("+switch-master")
        raise RuntimeError("redis-benchmark ended early")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name, default in {"kills": 50, "peer-kills": 10, "cluster-kills": 4, "load-seconds": 20}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    print(f"| Set-up | Kills | Median beyond down-after of {DOWN_AFTER_MS / 1000:g} s (s) | Worst (s) |")
    print("| --- | ---: | ---: | ---: |")
    for title, kind, kills, clustered in (
        ("Slotwise, plain", "slotwise", options.kills, False),
        ("Slotwise, cluster", "slotwise", options.cluster_kills, True),
        ("Redis, plain", "redis", options.peer_kills, False),
    ):
        if kills:
            extra_s = [outage - DOWN_AFTER_MS / 1000 for outage in outages_s(kind, kills, clustered)]
            print(
                f"| {title} | {kills} | {statistics.median(extra_s):.2f} | {max(extra_s):.2f} |", flush=True
            )
    if options.load_seconds:
        suspicions, failovers = suspicions_under_load(options.load_seconds)
        print(f"\n{options.load_seconds} s of full load: {suspicions} suspicions, {failovers} failovers.")


if __name__ == "__main__":
    main()
