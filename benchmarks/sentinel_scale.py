"""How sentinels scale with a cluster, in simulated time: `python -m benchmarks.sentinel_scale [NODES ...]`.

Three sentinels watch every shard, with their default periods, a down-after of 3 s and a node timeout of
5 s. Messages take 1 to 5 ms. The figures depend on the seed alone, not on the machine.
"""

import sys

from sentinel.core.settings import Timing
from tests.simulation.sentinel_world import WatchedCluster

SIZES = (6, 60, 200)
DOWN_AFTER_MS = 3000
WARM_UP_MS = 11_000
IDLE_MS = 10_000
LIMIT_MS = 60_000


def measure(node_count: int) -> str:
    world = WatchedCluster(node_count // 2, down_after_ms=DOWN_AFTER_MS, node_timeout_ms=5000)
    network = world.network
    network.check = lambda name: None
    for name in world.saved:
        world[name].machine.context.timing = Timing()
    network.run(WARM_UP_MS)

    requests_before, bus_before = world.requests_sent, world.cluster.messages_sent
    network.run(IDLE_MS)
    node_seconds = node_count * IDLE_MS / 1000
    request_rate = (world.requests_sent - requests_before) / node_seconds
    bus_rate = (world.cluster.messages_sent - bus_before) / node_seconds

    network.crash("p0")
    promotion_ms = network.run_until(lambda: world["r0a"].serves_writes, LIMIT_MS, step_ms=10)
    agreement_ms = promotion_ms + network.run_until(world.all_agree, LIMIT_MS, step_ms=10)
    times = f"{promotion_ms / 1000:.2f} | {agreement_ms / 1000:.2f}"
    return f"| {node_count} | {request_rate:.1f} | {bus_rate:.1f} | {times} |"


def main() -> None:
    print("| Nodes | Sentinel requests/node/s | Bus messages/node/s | Writes resume (s) | All agree (s) |")
    print("| ---: " * 5 + "|")
    for node_count in [int(word) for word in sys.argv[1:]] or SIZES:
        print(measure(node_count), flush=True)


if __name__ == "__main__":
    main()
