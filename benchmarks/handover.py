"""How long a shard takes no writes in a planned failover, by each route.

python -m benchmarks.handover [--count 5] [--durability sync] [--rest-seconds 11]

A client writes every 5 ms, and turns to the shard's other node whenever it is refused. The gap is the
longest time between two acknowledged writes. It includes the pause while the replica catches up. The
shard rests before each failover, so that the sentinels are back at their slowest pace.
"""

import argparse
import statistics
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import cycle, pairwise

from benchmarks.harness import print_table, scratch_servers
from tests.support.rig import Rig, at
from tests.support.sentinels import NAME, follows, is_in_sync, primary_port, start_group
from tests.support.servers import Server
from tests.support.waiting import wait_for

WRITE_PERIOD_S = 0.005
AFTERMATH_S = 1.0  # Sentinels may still drop the new primary's clients.
KEY = "b"  # In a cluster's first shard.

Route = Callable[[Server, Server], object]  # Given the primary and its replica.


def write_until(done: threading.Event, nodes: Sequence[Server], acknowledged_s: list[float]) -> None:
    for node in cycle(nodes):
        with suppress(OSError), node.connect() as client:
            while not done.is_set() and client("SET", KEY, 1) == "OK":
                acknowledged_s.append(time.monotonic())
                time.sleep(WRITE_PERIOD_S)
        if done.wait(WRITE_PERIOD_S):
            return


def gap_s(route: Route, old: Server, new: Server) -> float:
    done, acknowledged_s = threading.Event(), list[float]()
    writer = threading.Thread(target=write_until, args=(done, (old, new), acknowledged_s))
    writer.start()
    try:
        wait_for(lambda: acknowledged_s)
        route(old, new)
        wait_for(lambda: new.call("SET", KEY, 1) == "OK", "the new primary to serve", ignoring=OSError)
        time.sleep(AFTERMATH_S)
    finally:
        done.set()
        writer.join()
    return max(later - earlier for earlier, later in pairwise([*acknowledged_s, time.monotonic()]))


def measure(
    routes: dict[str, Route],
    pair: list[Server],
    sentinels: Sequence[Server],
    name: str,
    options: argparse.Namespace,
) -> list[list[object]]:
    def is_ready() -> bool:
        old, new = pair
        is_whole = options.durability == "async" or is_in_sync(old.info("replication"))
        is_known = all(primary_port(sentinel, name) == old.port for sentinel in sentinels)
        return bool(is_whole and is_known and follows(new, old))

    rows: list[list[object]] = []
    for title, route in routes.items():
        gaps = []
        for _ in range(options.count):
            wait_for(is_ready, "the shard to be whole", ignoring=OSError)
            time.sleep(options.rest_seconds)
            gaps.append(gap_s(route, *pair))
            pair.reverse()
            if pair[1].process.poll() is not None:
                pair[1].start()
        rows.append([title, len(gaps), f"{statistics.median(gaps):.2f}", f"{max(gaps):.2f}"])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--count", type=int, default=5)
    parser.add_argument("--durability", choices=["sync", "async"], default="sync")
    parser.add_argument("--rest-seconds", type=float, default=11)
    options = parser.parse_args()
    arguments = ("--replication-durability", options.durability, "--appendonly", "yes")
    arguments += ("--shutdown-on-sigterm", "failover")
    with scratch_servers() as servers:
        group = start_group(servers, arguments=arguments)
        plain: dict[str, Route] = {
            "Plain, `FAILOVER`": lambda old, new: old.call("FAILOVER"),
            "Plain, `SENTINEL FAILOVER`": lambda old, new: group.sentinels[0].call(
                "SENTINEL", "FAILOVER", NAME
            ),
            "Plain, SIGTERM": lambda old, new: old.stop(),
        }
        rows = measure(plain, [group.primary, *group.replicas], group.sentinels, NAME, options)
    with scratch_servers() as servers:
        rig = Rig(servers).form(3, *arguments, replicas=1, sentinels=3)
        clustered: dict[str, Route] = {
            "Cluster, `cluster-admin failover`": lambda old, new: rig("failover", at(new)),
            "Cluster, `CLUSTER FAILOVER`": lambda old, new: new.call("CLUSTER FAILOVER"),
            "Cluster, `SENTINEL FAILOVER`": lambda old, new: rig.sentinels[0].call(
                "SENTINEL FAILOVER shard-1"
            ),
            "Cluster, SIGTERM": lambda old, new: old.stop(),
        }
        rows += measure(clustered, [rig.nodes[0], rig.nodes[3]], rig.sentinels, "shard-1", options)
    print_table(["Route", "Failovers", "Median gap (s)", "Worst (s)"], rows)


if __name__ == "__main__":
    main()
