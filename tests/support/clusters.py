"""Real clusters, formed with plain CLUSTER commands."""

from dataclasses import dataclass

import redis

from slotwise_kit.cluster.slots import SLOT_COUNT, key_slot
from slotwise_kit.resp.info import parse_info
from tests.support.waiting import DEADLINE_S, wait_for

NODE_TIMEOUT_MS = 120_000  # No stall may pass for a failure. Tests that cause one use tests.faults.detection.


@dataclass(frozen=True)
class Row:
    """One line of CLUSTER NODES."""

    address: str
    flags: frozenset[str]
    primary_id: str
    link: str
    slots: tuple[str, ...]


def start_node(servers, *arguments, kind="slotwise", timeout_ms=NODE_TIMEOUT_MS, ready=True):
    common = [
        "--cluster-enabled",
        "yes",
        "--cluster-node-timeout",
        timeout_ms,
        "--repl-diskless-sync-delay",
        0,
    ]
    return servers.start(*common, "--enable-debug-command", "yes", *arguments, kind=kind, ready=ready)


def start_nodes(servers, kinds, *arguments, **options):
    """`kinds` is a list of kinds, or a number of Slotwise nodes."""
    kinds = ["slotwise"] * kinds if isinstance(kinds, int) else kinds
    nodes = [start_node(servers, *arguments, kind=kind, ready=False, **options) for kind in kinds]
    wait_for(lambda: all(node.call("PING") == "PONG" for node in nodes), "the nodes", ignoring=OSError)
    return nodes


def node_id(node):
    return node.call("CLUSTER MYID").decode()


def cluster_info(node):
    return parse_info(node.call("CLUSTER INFO"))


def rows(node):
    lines = (line.split() for line in node.call("CLUSTER NODES").decode().splitlines())
    return {f[0]: Row(f[1], frozenset(f[2].split(",")) - {"myself"}, f[3], f[7], tuple(f[8:])) for f in lines}


def is_primary(node):
    return node.call("ROLE")[0] == b"master"


def is_synced(node):
    return node.info("replication").get("master_link_status") == "up"


def key_in(slots, prefix="key"):
    """A key whose slot is in the range."""
    return next(key for n in range(10**6) if key_slot((key := f"{prefix}{n}").encode()) in slots)


def share(shard, shards):
    return range(shard * SLOT_COUNT // shards, (shard + 1) * SLOT_COUNT // shards)


def wait_until_settled(nodes):
    """Wait until every node is up, every replica synced, and all see the nodes' roles and slots alike."""

    def settled():
        ids = [node_id(node) for node in nodes]
        views = [[rows(node).get(each) for each in ids] for node in nodes]
        if not all(
            row and row.link == "connected" and row.flags <= {"master", "slave"} for v in views for row in v
        ):
            return False
        standings = {tuple((row.flags, row.primary_id, row.slots) for row in view) for view in views}
        healthy = all(cluster_info(node)["cluster_state"] == "ok" for node in nodes)
        return len(standings) == 1 and healthy and all(is_primary(node) or is_synced(node) for node in nodes)

    wait_for(settled, "the cluster to settle", ignoring=OSError)


def form(nodes, shards, settled=True):
    """The first `shards` nodes get equal shares of the slots, and the rest become their replicas in turn."""
    for number, node in enumerate(nodes):
        assert node.call("CLUSTER", "SET-CONFIG-EPOCH", number + 1) == "OK"
    for shard, node in enumerate(nodes[:shards]):
        slots = share(shard, shards)
        assert node.call("CLUSTER", "ADDSLOTSRANGE", slots[0], slots[-1]) == "OK"
    for node in nodes[1:]:
        assert node.call("CLUSTER", "MEET", "127.0.0.1", nodes[0].port) == "OK"
    for number, node in enumerate(nodes[shards:]):
        replicate(node, nodes[number % shards])
    if settled:
        wait_until_settled(nodes)
    return nodes


def replicate(node, primary):
    wait_for(
        lambda: node.call("CLUSTER", "REPLICATE", node_id(primary)) == "OK", "the replica to know its primary"
    )


def write_replicated(primary, *command, replicas=1):
    with primary.connect() as client:
        reply = client(*command)
        assert client("WAIT", replicas, DEADLINE_S * 1000) == replicas
    return reply


def cluster_client(node, **options):
    return redis.RedisCluster("127.0.0.1", node.port, socket_timeout=DEADLINE_S, **options)
