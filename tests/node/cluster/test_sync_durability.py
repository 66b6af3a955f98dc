"""The cluster's part in `replication-durability sync`."""

import pytest

from slotwise_kit.cluster.slots import key_slot
from tests.faults.detection import quick_sentinels
from tests.support.clusters import form, key_in, node_id, rows, share, start_nodes, wait_until_settled
from tests.support.moves import begin_move, has_stopped, stop_at
from tests.support.pairs import wait_for_field
from tests.support.resp import Error
from tests.support.sentinels import follows, start_sentinels, wait_until_in_sync, watch
from tests.support.waiting import wait_for

SYNC = ("--replication-durability", "sync", "--replication-sync-timeout", 60_000)
KEY = key_in(share(0, 2))
SLOT = key_slot(KEY.encode())
NEIGHBOUR = f"{{{KEY}}}neighbour"
CLOSED_AT_PROMOTION = ConnectionError  # A replica drops the clients whose replies it was holding.


@pytest.fixture
def sentinels(servers):
    return start_sentinels(servers)


@pytest.fixture
def nodes(servers, sentinels):
    """Two primaries and then their replicas, with sentinels that keep the in-sync sets."""
    nodes = form(
        start_nodes(servers, 4, *SYNC, "--appendonly", "yes", timeout_ms=3000), shards=2, settled=False
    )
    for shard, primary in enumerate(nodes[:2]):
        watch(sentinels, primary, replica_count=1, name=f"shard{shard}")
        wait_until_in_sync(primary)
    wait_until_settled(nodes)
    return nodes


@pytest.mark.parametrize("replicas_crash", [False, True])
def test_a_migration_outlives_the_loss_of_both_its_primaries(nodes, sentinels, replicas_crash):
    source, target, next_source, next_target = nodes
    assert source.call("MSET", KEY, "moved", NEIGHBOUR, "stayed") == "OK"
    assert target.call("CLUSTER", "SETSLOT", SLOT, "IMPORTING", node_id(source)) == "OK"
    assert source.call("CLUSTER", "SETSLOT", SLOT, "MIGRATING", node_id(target)) == "OK"
    assert source.call("MIGRATE", "127.0.0.1", target.port, KEY, 0, 30_000) == "OK"
    assert not rows(next_source)[node_id(next_source)].slots
    source.kill()
    target.kill()
    for replica in (next_source, next_target) if replicas_crash else ():
        replica.kill()
        replica.start()

    with quick_sentinels(sentinels, "shard0"), quick_sentinels(sentinels, "shard1"):
        wait_for(lambda: next_source.call("GET", NEIGHBOUR) == b"stayed", ignoring=CLOSED_AT_PROMOTION)
        wait_for(lambda: next_source.call("GET", KEY) == Error(f"ASK {SLOT} 127.0.0.1:{next_target.port}"))
    wait_for_field(next_target, "insync_state", "leading")
    asker = next_target.connect()
    wait_for(lambda: [asker("ASKING"), asker("GET", KEY)] == ["OK", b"moved"])

    source.start()
    target.start()
    wait_for(lambda: follows(source, next_source) and follows(target, next_target))
    assert [node.call("DBSIZE") for node in nodes] == [1] * 4


def test_an_atomic_move_that_is_committed_outlives_both_its_primaries(nodes, sentinels):
    source, target, next_source, next_target = nodes
    assert source.call("SET", KEY, "moved") == "OK"
    stop_at(target, "settle", "BEFORE")
    begin_move(source, target, SLOT)
    wait_for(lambda: has_stopped(target))
    source.kill()
    target.kill()

    with quick_sentinels(sentinels, "shard0"), quick_sentinels(sentinels, "shard1"):
        wait_for(lambda: next_target.call("GET", KEY) == b"moved", ignoring=CLOSED_AT_PROMOTION)
        wait_for(lambda: next_source.call("DBSIZE") == 0, ignoring=CLOSED_AT_PROMOTION)
    assert next_source.call("GET", KEY) == Error(f"MOVED {SLOT} 127.0.0.1:{next_target.port}")


def test_a_manual_failover_hands_the_in_sync_set_over_and_only_to_a_member(nodes):
    primary, _, replica, _ = nodes
    assert primary.call("SET", KEY, "kept") == "OK"
    assert replica.call("CONFIG SET replication-durability async") == "OK"
    wait_for_field(primary, "insync_replicas", 0)
    assert replica.call("CLUSTER FAILOVER") == "OK"
    wait_for(lambda: "the replica is not in the in-sync set" in primary.log())
    assert primary.call("GET", KEY) == b"kept"
    assert replica.call("CONFIG SET replication-durability sync") == "OK"
    wait_for_field(primary, "insync_replicas", 1)
    assert replica.call("CLUSTER FAILOVER") == "OK"
    wait_for(lambda: replica.call("GET", KEY) == b"kept", ignoring=CLOSED_AT_PROMOTION)
    wait_for_field(replica, "insync_replicas", 1)
    assert replica.call("SET", KEY, "new") == "OK"


def test_a_source_sends_nothing_that_its_own_shard_could_lose(nodes):
    source, target, replica, _ = nodes
    assert source.call("MSET", KEY, "safe", NEIGHBOUR, "safe") == "OK"
    assert target.call("CLUSTER", "SETSLOT", SLOT, "IMPORTING", node_id(source)) == "OK"
    assert source.call("CLUSTER", "SETSLOT", SLOT, "MIGRATING", node_id(target)) == "OK"
    client, move = source.connect(), ("MIGRATE", "127.0.0.1", target.port, KEY, 0)

    def transaction(*requests):
        return [client(*request) for request in (("MULTI",), *requests, ("EXEC",))][-1]

    assert "a key that it has written" in transaction(("SET", KEY, "own"), (*move, 30_000))[1].message
    replica.pause()
    client.send(*move, 200)
    wait_for(lambda: source.info("commandstats").get("cmdstat_migrate", "").endswith("failed_calls=2"))
    assert target.info("keyspace") == {}
    replica.resume()
    assert client.read().message.startswith("NOREPLICAS This node's in-sync replicas")
    assert transaction((*move, 30_000)) == ["OK"]

    # The late word of a source that does not greet, once the move has ended.
    payload = source.call("DUMP", NEIGHBOUR)
    assert target.call("CLUSTER", "SETSLOT", SLOT, "NODE", node_id(target)) == "OK"
    assert target.call("RESTORE-ASKING", KEY, 0, payload, "REPLACE").message.startswith("FENCED")
    assert target.call("GET", KEY) == b"own"
