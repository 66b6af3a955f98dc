"""How long writes stop when a primary is killed or paused, and whether load alone causes a failover.

python -m benchmarks.failover [--kills 50] [--peer-kills 10] [--cluster-kills 4] [--load-seconds 20]
                              [--released OLD/bin]

The time is from `kill -9` or SIGSTOP to the next acknowledged write of a client that tries every 20 ms, and
waits 0.5 s for a reply. Plain primaries fail ten at a time, under the same three sentinels. A cluster's fail
one at a time. With `--released`, another install of Slotwise is measured too.
"""

import argparse
import statistics
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from benchmarks.harness import scratch_servers
from tests.faults.deployment import Deployment
from tests.faults.hosts import Host, Loopback
from tests.faults.writers import Writer
from tests.support.servers import require_program
from tests.support.waiting import wait_for

DOWN_AFTER_MS = 3000
GROUPS_AT_ONCE = 10
CLUSTER_SHARDS = 3
FAULTS = ("kill -9", "SIGSTOP")


@contextmanager
def deployed(
    kind: str, shard_count: int, clustered: bool, bin_folder: Path | None = None
) -> Iterator[Deployment]:
    with scratch_servers() as servers:
        yield Deployment(
            servers,
            Loopback(),
            kind,
            shard_count,
            clustered=clustered,
            down_after_ms=DOWN_AFTER_MS,
            bin_folder=bin_folder,
        )


def fail_together(deployment: Deployment, indexes: list[int], fault: str) -> list[float]:
    """Stop these shards' primaries, and return for each the seconds until writes resumed."""
    writers = [Writer(deployment, index, Host()) for index in indexes]
    victims = [deployment.shards[index].primary for index in indexes]
    with ExitStack() as stack:
        for writer in writers:
            writer.start()
            stack.callback(writer.stop)
        wait_for(lambda: all(len(writer.acknowledged) > 20 for writer in writers))
        killed_s = time.monotonic()
        for victim in victims:
            victim.pause() if fault == "SIGSTOP" else victim.kill()
        dead_s = time.monotonic()
        wait_for(lambda: all(writer.has_written_since(dead_s + 0.5) for writer in writers))
    if fault == "SIGSTOP":
        for victim in victims:
            victim.resume()
    else:
        deployment.start(victims)
    deployment.settle()
    return [writer.longest_gap_s(killed_s) for writer in writers]


def outages_s(kind: str, count: int, clustered: bool, bin_folder: Path | None) -> dict[str, list[float]]:
    shard_count = CLUSTER_SHARDS if clustered else min(GROUPS_AT_ONCE, count)
    by_fault: dict[str, list[float]] = {fault: [] for fault in FAULTS}
    with deployed(kind, shard_count, clustered, bin_folder) as deployment:
        for fault, outages in by_fault.items():
            while len(outages) < count:
                indexes = [len(outages) % shard_count] if clustered else range(shard_count)
                outages += fail_together(deployment, list(indexes)[: count - len(outages)], fault)
    return by_fault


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
    parser.add_argument("--released", type=Path)
    options = parser.parse_args()
    print(
        f"| Set-up | Fault | Runs | Median beyond down-after of {DOWN_AFTER_MS / 1000:g} s (s) | Worst (s) |"
    )
    print("| --- | --- | ---: | ---: | ---: |")
    builds = {"Slotwise": None} | ({"Released": options.released} if options.released else {})
    setups = [
        (f"{name}, {shape}", "slotwise", count, shape == "cluster", bin_folder)
        for shape, count in (("plain", options.kills), ("cluster", options.cluster_kills))
        for name, bin_folder in builds.items()
    ]
    for title, kind, count, *rest in [*setups, ("Redis, plain", "redis", options.peer_kills, False, None)]:
        for fault, outages in outages_s(kind, count, *rest).items() if count else ():
            extra_s = [outage - DOWN_AFTER_MS / 1000 for outage in outages]
            median_s = statistics.median(extra_s)
            print(f"| {title} | {fault} | {count} | {median_s:.2f} | {max(extra_s):.2f} |", flush=True)
    if options.load_seconds:
        suspicions, failovers = suspicions_under_load(options.load_seconds)
        print(f"\n{options.load_seconds} s of full load: {suspicions} suspicions, {failovers} failovers.")


if __name__ == "__main__":
    main()
