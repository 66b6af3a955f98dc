"""A cluster under `replication-durability sync`."""

import pytest

from tests.support.rig import Rig, Writer, admin, at
from tests.support.waiting import is_waiting, wait_for

SYNC = ("--replication-durability", "sync", "--appendonly", "yes")


@pytest.fixture(scope="module")
def cluster(module_servers):
    return Rig(module_servers).form(3, *SYNC, replicas=1, sentinels=3)


def test_create_returns_once_every_replica_is_in_sync(cluster):
    shards = cluster("status", "--json")["shards"]
    assert [[node["state"] for node in shard["nodes"]] for shard in shards] == [["ok", "in sync"]] * 3


@pytest.mark.parametrize("way", [[], ["--key-by-key"]], ids=["atomically", "key by key"])
def test_a_shard_comes_and_goes_under_writes(cluster, way):
    cluster("call", "--primaries", "FLUSHALL")
    (extra,) = cluster.start_nodes(1, *SYNC)
    assert "needs --sentinels" in admin("create", at(extra), "--replicas", 0, status=1)
    expected = cluster.fill(1000)
    with Writer(cluster.client()) as writer:
        cluster("add-node", at(extra))
        cluster("reshard", "--to", at(extra), "--total", 300, *way)
        cluster("del-node", at(extra), "--linger", 0, *way)
    assert writer.errors == []
    cluster.assert_holds(expected | writer.acknowledged)
    cluster("check")


def test_a_message_from_a_transaction_reaches_other_nodes_only_once_its_writes_are_safe(cluster):
    primary, other, replica = cluster.nodes[0], cluster.nodes[1], cluster.nodes[3]
    listener, writer = other.connect(), primary.connect()
    listener("SUBSCRIBE news")
    replica.pause()
    for command in ("MULTI", "SET b 1", "PUBLISH news first"):
        writer(command)
    writer.send("EXEC")
    writer.send("PUBLISH news second")
    is_hidden = is_waiting(listener)
    replica.resume()
    assert is_hidden
    assert [listener.read()[2], listener.read()[2]] == [b"first", b"second"]


def test_an_unconfirmed_primary_does_not_say_that_a_key_is_absent(servers):
    source, target = Rig(servers).form(2, replicas=0, sentinels=0).nodes
    assert source.call("CLUSTER", "SETSLOT", 3300, "MIGRATING", target.call("CLUSTER MYID")) == "OK"
    assert source.call("GET b").message.startswith("ASK")
    source.call("CONFIG SET replication-durability sync")
    for command in ("GET b", "CLUSTER GETKEYSINSLOT 3300 1", "CLUSTER COUNTKEYSINSLOT 3300"):
        assert source.call(command).message.startswith("MASTERDOWN")


def fail_over(source, replica, target):
    assert source.call("MIGRATE", "127.0.0.1", target.port, "b", 0, 30_000, "COPY") == "OK"
    assert replica.call("CLUSTER FAILOVER") == "OK"
    wait_for(lambda: replica.call("GET b") == b"old", ignoring=ConnectionError)  # Promotion drops readers.
    return replica


def time_out(source, replica, target):
    target.pause()
    assert source.call("MIGRATE", "127.0.0.1", target.port, "b", 0, 50).message.startswith("IOERR")
    target.resume()
    return source


@pytest.mark.parametrize("interrupt", [fail_over, time_out])
def test_a_key_that_may_be_on_both_ends_of_a_move_cannot_be_deleted_until_it_is_finished(servers, interrupt):
    rig = Rig(servers).form(3, *SYNC, replicas=1, sentinels=3)
    source, target, _, replica = rig.nodes[:4]
    source.call("MSET b old {b}moved 1 {b}deleted 1")
    target.call("CLUSTER", "SETSLOT", 3300, "IMPORTING", source.call("CLUSTER MYID"))
    source.call("CLUSTER", "SETSLOT", 3300, "MIGRATING", target.call("CLUSTER MYID"))
    assert source.call("MIGRATE", "127.0.0.1", target.port, "{b}moved", 0, 30_000) == "OK"
    assert source.call("DEL {b}deleted") == 1
    source = interrupt(source, replica, target)
    for command in ("DEL b", "EXPIRE b 1", "SET b 1 PX 1", "GETDEL b", "SUNIONSTORE b b", "EVAL x 1 b"):
        assert "move of this key's slot was interrupted" in source.call(command).message
    assert [source.call("SET b new"), source.call("APPEND b er")] == ["OK", 5]
    rig("fix")
    assert [target.call("GETDEL b"), target.call("GET b")] == [b"newer", None]


def test_status_says_why_a_shard_stays_down(cluster):
    for sentinel in cluster.sentinels:
        assert sentinel.call("SENTINEL SET shard-1 down-after-milliseconds 500") == "OK"
    cluster.nodes[0].kill()
    cluster.nodes[3].kill()
    wait_for(lambda: "shard-1 stays down: no in-sync copy" in cluster("status", status=1))
    for sentinel in cluster.sentinels:
        sentinel.kill()
    for sentinel in cluster.sentinels:
        sentinel.start()
    wait_for(lambda: "shard-1 stays down: no in-sync copy" in cluster("status", status=1))
