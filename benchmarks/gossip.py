"""How the cluster protocol scales, in simulated time: `python -m benchmarks.gossip [NODES ...]`.

Each cluster has one replica per primary, a node timeout of 5 s and 1 to 5 ms of delay. No sentinel helps,
and the crashed host falls silent without closing its connections.
The figures depend on the seed alone, not on the machine.
"""

import sys

from tests.simulation.cluster_world import ClusterWorld

SIZES = (6, 60, 200)
NODE_TIMEOUT_MS = 5000
IDLE_MS = 10_000
LIMIT_MS = 120_000


def form(world: ClusterWorld) -> int:
    """Join blank nodes as `redis-cli --cluster create` does, and return the time until all agree."""
    network, started_ms = world.network, world.network.now_ms
    for number, name in enumerate(world.names, 1):
        world[name].operate("set_config_epoch", number)
    for shard, primary in enumerate(world.layout):
        world[primary].operate("add_slots", world.share_of_slots(shard))
    for name in world.names[1:]:
        world[name].operate("meet", world.address(world.names[0]))
    network.run_until(
        lambda: all(len(node.links) == len(world.names) - 1 for node in world.running()), LIMIT_MS
    )
    for primary, (replica,) in world.layout.items():
        world[replica].operate("replicate", world[primary].myself.id)
    world.settle()
    return network.now_ms - started_ms


def measure(node_count: int) -> str:
    world = ClusterWorld(node_count // 2, formed=False, encoded=False, node_timeout_ms=NODE_TIMEOUT_MS)
    world.network.check = lambda name: None
    forming_ms = form(world)
    world.network.run(NODE_TIMEOUT_MS)

    before = world.messages_sent
    world.network.run(IDLE_MS)
    idle_rate = (world.messages_sent - before) / node_count / (IDLE_MS / 1000)

    before = world.messages_sent
    world.network.crash("p0")
    promotion_ms = world.network.run_until(lambda: world["r0a"].serves_writes, LIMIT_MS, step_ms=10)
    agreement_ms = promotion_ms + world.network.run_until(world.all_agree, LIMIT_MS, step_ms=10)
    failover_messages = (world.messages_sent - before) / node_count
    cells = (
        node_count,
        f"{forming_ms / 1000:.1f} s",
        f"{idle_rate:.1f}",
        f"{promotion_ms / 1000:.2f} s",
        f"{agreement_ms / 1000:.2f} s",
        f"{failover_messages:.0f}",
    )
    return "| " + " | ".join(map(str, cells)) + " |"


def main(sizes: list[int]) -> None:
    print(
        "| Nodes | First MEET to agreement | Idle messages sent per node per second "
        "| Crash to promotion | Crash to agreement | Messages per node meanwhile |"
    )
    print("| --- " * 6 + "|")
    for node_count in sizes:
        print(measure(node_count), flush=True)


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or list(SIZES))
