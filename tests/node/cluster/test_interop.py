"""Stock redis-cli on our nodes, and clusters that mix them with Redis 7.0."""

import subprocess

import pytest

from tests.faults.detection import quick_nodes
from tests.support.clusters import (
    cluster_client,
    cluster_info,
    form,
    is_primary,
    key_in,
    node_id,
    rows,
    share,
    start_node,
    start_nodes,
    wait_until_settled,
    write_replicated,
)
from tests.support.pairs import Writer
from tests.support.servers import program, require_program
from tests.support.waiting import wait_for

KEY = key_in(share(0, 3))


def redis_cli(*arguments):
    command = [require_program("redis-cli"), "--cluster", *map(str, arguments), "--cluster-yes"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=150, check=False)
    assert result.returncode == 0, result.stdout[-2000:] + result.stderr
    return result.stdout


def address(node):
    return f"127.0.0.1:{node.port}"


def slot_count(node):
    runs = (run.partition("-") for run in rows(node)[node_id(node)].slots)
    return sum(int(last or first) - int(first) + 1 for first, _, last in runs)


@pytest.mark.parametrize("other", ["slotwise", "redis"])
def test_redis_cli_creates_checks_reshards_and_rebalances_under_writes(servers, other):
    nodes = start_nodes(servers, ["slotwise", other] * 3, timeout_ms=30_000)
    redis_cli("create", *map(address, nodes), "--cluster-replicas", 1)
    wait_until_settled(nodes)
    with cluster_client(nodes[0]) as client:
        client.mset_nonatomic({f"old{n}": n for n in range(3000)})
        with Writer(lambda number: client.set(f"new{number}", number)) as writer:
            source, target = ["--cluster-from", node_id(nodes[0])], ["--cluster-to", node_id(nodes[1])]
            redis_cli("reshard", address(nodes[0]), *source, *target, "--cluster-slots", 120)
            wait_until_settled(nodes)
            assert slot_count(nodes[0]) == 5461 - 120
            redis_cli("rebalance", address(nodes[1]), "--cluster-threshold", 1)
        wait_until_settled(nodes)
        assert {slot_count(node) for node in nodes[:3]} <= {5461, 5462}
        assert "All 16384 slots covered" in redis_cli("check", address(nodes[0]))
        for prefix, count in (("old", 3000), ("new", writer.count)):
            keys = [f"{prefix}{n}" for n in range(count)]
            assert client.mget_nonatomic(keys) == [b"%d" % n for n in range(count)]


def test_each_kind_votes_for_follows_and_hands_over_to_the_other(servers):
    kinds = ["slotwise", "redis", "slotwise", "redis"]
    nodes = form(start_nodes(servers, kinds, "--cluster-announce-hostname", "localhost"), shards=3)
    ours, theirs = nodes[0], nodes[3]
    write_replicated(ours, "SET", KEY, "kept")
    for old, new in ((ours, theirs), (theirs, ours)):
        old.kill()
        with quick_nodes([node for node in nodes if node is not old]):
            wait_for(lambda new=new: new.call("GET", KEY) == b"kept")
        old.start()
        wait_until_settled(nodes)
    for new in (theirs, ours):
        assert new.call("CLUSTER FAILOVER") == "OK"
        wait_for(lambda new=new: is_primary(new))
        wait_until_settled(nodes)
    for speaker, listener in ((ours, theirs.connect()), (theirs, ours.connect())):
        listener("SUBSCRIBE", speaker.port)
        speaker.call("PUBLISH", speaker.port, "hello")
        assert listener.read()[2] == b"hello"
    assert rows(theirs)[node_id(ours)].address.endswith(",localhost")
    assert "unknown extension" not in theirs.log()


def test_a_node_can_be_swapped_for_redis_and_back_in_its_own_folder(servers):
    nodes = form(start_nodes(servers, 2, "--save", "3600 1"), shards=2)
    swapped, identity = nodes[0], node_id(nodes[0])
    swapped.call("SET", KEY, "kept")
    arguments = swapped.command[len(program("slotwise")) :]
    for kind in ("redis", "slotwise"):
        swapped.stop()
        swapped.command = program(kind) + arguments
        swapped.start()
        wait_until_settled(nodes)
        assert (node_id(swapped), swapped.call("GET", KEY)) == (identity, b"kept")


def test_redis_py_is_introduced_to_a_new_shard_before_it_is_asked_to_go_there(servers):
    (source,) = form(start_nodes(servers, 1), shards=1)
    target = start_node(servers)
    with cluster_client(source) as client:
        client.set("b", "moves")
        target.call("CLUSTER", "MEET", "127.0.0.1", source.port)
        wait_for(lambda: cluster_info(target)["cluster_state"] == "ok")
        for slot in (0, 3300):
            assert target.call("CLUSTER", "SETSLOT", slot, "IMPORTING", node_id(source)) == "OK"
            assert source.call("CLUSTER", "SETSLOT", slot, "MIGRATING", node_id(target)) == "OK"
        assert source.call("MIGRATE", "127.0.0.1", target.port, "b", 0, 30_000) == "OK"
        assert source.call("GET b").message.startswith("ASK 3300")
        for node in (target, source):
            node.call("CLUSTER", "SETSLOT", 0, "NODE", node_id(target))
        assert client.get("b") == b"moves"
