"""Which node answers what. The tests share one cluster, and leave its slots where they found them."""

from contextlib import contextmanager

import pytest

from slotwise_kit.cluster.slots import key_slot
from tests.support.clusters import (
    cluster_client,
    form,
    key_in,
    node_id,
    share,
    start_nodes,
    wait_until_settled,
    write_replicated,
)
from tests.support.resp import Error
from tests.support.waiting import wait_for

KEY = key_in(share(0, 3))
SLOT = key_slot(KEY.encode())
NEIGHBOUR = f"{{{KEY}}}neighbour"


@pytest.fixture(scope="module")
def shared_nodes(module_servers):
    return form(start_nodes(module_servers, 4, timeout_ms=30_000), shards=3)


@pytest.fixture
def nodes(shared_nodes):
    """Three primaries, and a replica of the first."""
    yield shared_nodes
    for node in shared_nodes:
        node.close_clients()
    for node in shared_nodes[:3]:
        assert node.call("FLUSHALL") == "OK"


def redirect(kind, node):
    return Error(f"{kind} {SLOT} 127.0.0.1:{node.port}")


def open_migration(source, target, slot=SLOT):
    assert target.call("CLUSTER", "SETSLOT", slot, "IMPORTING", node_id(source)) == "OK"
    assert source.call("CLUSTER", "SETSLOT", slot, "MIGRATING", node_id(target)) == "OK"


def move_slot(nodes, source, target, slot=SLOT):
    open_migration(source, target, slot)
    if keys := source.call("CLUSTER", "GETKEYSINSLOT", slot, 100):
        assert source.call("MIGRATE", "127.0.0.1", target.port, "", 0, 30_000, "KEYS", *keys) == "OK"
    for node in (target, source):
        assert node.call("CLUSTER", "SETSLOT", slot, "NODE", node_id(target)) == "OK"
    wait_until_settled(nodes)


@contextmanager
def slot_moved_away(nodes):
    move_slot(nodes, nodes[0], nodes[1])
    yield
    move_slot(nodes, nodes[1], nodes[0])


@pytest.mark.parametrize("resp", [2, 3])
def test_redis_py_spreads_keys_over_the_shards(nodes, resp):
    with cluster_client(nodes[0], protocol=resp) as client:
        client.mset_nonatomic({f"k{n}": n for n in range(300)})
        assert client.mget_nonatomic([f"k{n}" for n in range(300)]) == [b"%d" % n for n in range(300)]
    assert all(node.call("DBSIZE") > 50 for node in nodes[:3])


def test_another_nodes_key_is_redirected(nodes):
    assert nodes[1].call("SET", KEY, 1) == redirect("MOVED", nodes[0])


def test_keys_of_one_request_must_share_a_slot(nodes):
    assert nodes[0].call("MSET", KEY, 1, NEIGHBOUR, 2) == "OK"
    assert nodes[0].call("MGET", KEY, key_in(share(0, 3), "other")).message.startswith("CROSSSLOT")


def test_keys_of_one_transaction_must_share_a_slot(nodes):
    client = nodes[0].connect()
    replies = [client("MULTI"), client("SET", KEY, 1), client("SET", key_in(share(0, 3), "other"), 1)]
    assert replies == ["OK", "QUEUED", "QUEUED"]
    assert client("EXEC").message.startswith("CROSSSLOT")
    assert client("DBSIZE") == 0


def test_a_replica_serves_reads_only_after_readonly(nodes):
    write_replicated(nodes[0], "SET", KEY, "value")
    client = nodes[3].connect()
    assert client("GET", KEY) == redirect("MOVED", nodes[0])
    assert [client("READONLY"), client("GET", KEY)] == ["OK", b"value"]
    assert client("SET", KEY, 2) == redirect("MOVED", nodes[0])
    assert [client("READWRITE"), client("GET", KEY)] == ["OK", redirect("MOVED", nodes[0])]


def test_during_a_migration_each_key_is_served_by_the_side_that_holds_it(nodes):
    source, target = nodes[0].connect(), nodes[1].connect()
    source("MSET", KEY, "moved", NEIGHBOUR, "stays")
    source("PEXPIRE", KEY, 500_000)
    open_migration(nodes[0], nodes[1])
    assert source("MIGRATE", "127.0.0.1", nodes[1].port, KEY, 0, 30_000) == "OK"
    assert source("GET", NEIGHBOUR) == b"stays"
    assert source("GET", KEY) == redirect("ASK", nodes[1])
    assert source("MGET", KEY, NEIGHBOUR).message.startswith("TRYAGAIN")
    assert [target("ASKING"), target("GET", KEY)] == ["OK", b"moved"]
    assert target("GET", KEY) == redirect("MOVED", nodes[0])
    assert [target("ASKING"), target("MGET", KEY, NEIGHBOUR).message[:8]] == ["OK", "TRYAGAIN"]
    assert "still hold keys" in source("CLUSTER", "SETSLOT", SLOT, "NODE", node_id(nodes[1])).message
    with slot_moved_away(nodes):
        assert target("MGET", KEY, NEIGHBOUR) == [b"moved", b"stays"]
        assert 0 < target("PTTL", KEY) <= 500_000
        assert nodes[2].call("GET", KEY) == redirect("MOVED", nodes[1])


def test_blocked_clients_and_shard_subscribers_are_told_when_their_slot_moves(nodes):
    blocked = nodes[0].connect()
    blocked.send("BLPOP", KEY, 0)
    subscribers = [nodes[0].connect(), nodes[3].connect()]
    for subscriber in subscribers:
        assert subscriber("SSUBSCRIBE", KEY)[0] == b"ssubscribe"
    wait_for(lambda: nodes[0].info("clients")["blocked_clients"] == "1")
    with slot_moved_away(nodes):
        assert blocked.read() == redirect("MOVED", nodes[1])
        assert [subscriber.read() for subscriber in subscribers] == [[b"sunsubscribe", KEY.encode(), 0]] * 2


def test_keys_of_a_slot_that_was_taken_away_are_dropped_on_primary_and_replica(nodes):
    # Not SLOT: a node that has only just imported a slot keeps it against its source.
    key = key_in(share(0, 3), prefix="taken").encode()
    write_replicated(nodes[0], "SET", key, 1)
    nodes[1].call("CLUSTER BUMPEPOCH")
    assert nodes[1].call("CLUSTER", "SETSLOT", key_slot(key), "NODE", node_id(nodes[1])) == "OK"
    wait_for(lambda: nodes[0].call("DBSIZE") == nodes[3].call("DBSIZE") == 0)
    move_slot(nodes, nodes[1], nodes[0], key_slot(key))


def test_a_message_reaches_every_node_once(nodes):
    subscribers = [node.connect() for node in nodes]
    for subscriber in subscribers:
        subscriber("SUBSCRIBE news")
    large = b"x" * 300_000
    assert [nodes[0].call("PUBLISH", "news", payload) for payload in (b"", large, b"last")] == [1, 1, 1]
    for subscriber in subscribers:
        assert [subscriber.read()[2] for _ in range(3)] == [b"", large, b"last"]


def test_a_shard_message_stays_in_its_shard(nodes):
    subscriber = nodes[3].connect()
    subscriber("SSUBSCRIBE", KEY)
    assert nodes[1].call("SPUBLISH", KEY, "hello") == redirect("MOVED", nodes[0])
    assert nodes[0].call("SPUBLISH", KEY, "hello") == 0
    assert subscriber.read() == [b"smessage", KEY.encode(), b"hello"]
    assert b"publishshard_received" not in nodes[1].call("CLUSTER INFO")


def test_slots_and_shards_list_the_replica_with_its_primary(nodes):
    ids = [node_id(node).encode() for node in nodes]
    wait_for(lambda: len(nodes[2].call("CLUSTER SLOTS")[0]) == 4)
    servers = [[b"127.0.0.1", nodes[n].port, ids[n], []] for n in (0, 3)]
    assert nodes[2].call("CLUSTER SLOTS")[0] == [0, 5460, *servers]
    (shard,) = [each for each in nodes[2].connect(3)("CLUSTER SHARDS") if each[b"slots"] == [0, 5460]]
    described = [(each[b"id"], each[b"role"], each[b"health"]) for each in shard[b"nodes"]]
    assert described == [(ids[0], b"master", b"online"), (ids[3], b"replica", b"online")]


@pytest.mark.parametrize(
    ("preferred", "host"), [("hostname", "?"), ("unknown-endpoint", ""), ("ip", "127.0.0.1")]
)
def test_redirects_use_the_preferred_kind_of_endpoint(nodes, preferred, host):
    nodes[1].call("CONFIG", "SET", "cluster-preferred-endpoint-type", preferred)
    reply = nodes[1].call("GET", KEY)
    nodes[1].call("CONFIG SET cluster-preferred-endpoint-type ip")
    assert reply == Error(f"MOVED {SLOT} {host}:{nodes[0].port}")
