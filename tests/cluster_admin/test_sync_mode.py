"""A cluster under `replication-durability sync`."""

import pytest

from tests.cluster_admin.rig import Rig, Writer, admin, at
from tests.support.waiting import wait_for

SYNC = ("--replication-durability", "sync", "--appendonly", "yes")


@pytest.fixture(scope="module")
def cluster(module_servers):
    return Rig(module_servers).form(3, *SYNC, replicas=1, sentinels=3)


def test_create_returns_once_every_replica_is_in_sync(cluster):
    shards = cluster("status", "--json")["shards"]
    assert [[node["state"] for node in shard["nodes"]] for shard in shards] == [["ok", "in sync"]] * 3


def test_a_shard_comes_and_goes_under_writes(cluster):
    (extra,) = cluster.start_nodes(1, *SYNC)
    assert "needs --sentinels" in admin("create", at(extra), "--replicas", 0, status=1)
    expected = cluster.fill(1000)
    with Writer(cluster.client()) as writer:
        cluster("add-node", at(extra))
        cluster("reshard", "--to", at(extra), "--total", 300)
        cluster("del-node", at(extra))
    assert writer.errors == []
    cluster.assert_holds(expected | writer.acknowledged)
    cluster("check")


def test_status_says_why_a_shard_stays_down(cluster):
    for sentinel in cluster.sentinels:
        assert sentinel.call("SENTINEL SET shard-1 down-after-milliseconds 500") == "OK"
    cluster.nodes[0].kill()
    cluster.nodes[3].kill()
    wait_for(lambda: "shard-1 stays down: no in-sync copy" in cluster("status", status=1))
