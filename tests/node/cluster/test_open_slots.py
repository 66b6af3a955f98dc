"""A slot's move in an async cluster, against failovers, syncs and replicas of other kinds."""

import pytest

from slotwise_kit.cluster.slots import key_slot
from tests.node.cluster.test_migrate_safety import migration, paused
from tests.support.clusters import form, key_in, node_id, replicate, rows, share, start_nodes
from tests.support.pairs import wait_for_field, wait_until_level
from tests.support.resp import Error
from tests.support.waiting import wait_for

KEY = key_in(share(0, 2))
SLOT = key_slot(KEY.encode())
NEIGHBOUR = f"{{{KEY}}}neighbour"


def open_slot(source, target):
    assert source.call("MSET", KEY, "moved", NEIGHBOUR, "stayed") == "OK"
    assert target.call("CLUSTER", "SETSLOT", SLOT, "IMPORTING", node_id(source)) == "OK"
    assert source.call("CLUSTER", "SETSLOT", SLOT, "MIGRATING", node_id(target)) == "OK"


def take_over(replica):
    assert replica.call("CLUSTER FAILOVER TAKEOVER") == "OK"


def assert_redirected(source, target):
    wait_for(lambda: source.call("GET", KEY) == Error(f"ASK {SLOT} 127.0.0.1:{target.port}"))
    asker = target.connect()
    wait_for(lambda: [asker("ASKING"), asker("GET", KEY)] == ["OK", b"moved"])
    assert source.call("GET", NEIGHBOUR) == b"stayed"


@pytest.fixture
def nodes(servers):
    return form(start_nodes(servers, 4), shards=2)


def test_a_move_outlives_a_full_sync_and_failovers_back_and_forth(servers):
    source, target, next_target, next_source = nodes = start_nodes(servers, 4)
    form(nodes[:2], shards=2)
    open_slot(source, target)
    assert source.call(*migration(target, KEY)) == "OK"
    for replica, primary in ((next_source, source), (next_target, target)):
        replica.call("CLUSTER", "MEET", "127.0.0.1", primary.port)
        replicate(replica, primary)
    for replica, primary in ((next_source, source), (next_target, target)):
        wait_until_level(primary, replica)
        take_over(replica)
    assert_redirected(next_source, next_target)

    wait_for_field(source, "role", "slave")
    next_source.kill()
    take_over(source)
    assert_redirected(source, next_target)


def test_a_redis_replica_follows_a_move_without_an_error(servers):
    source, target, replica = form(start_nodes(servers, ["slotwise", "slotwise", "redis"]), shards=2)
    open_slot(source, target)
    assert source.call(*migration(target, "", "KEYS", KEY, NEIGHBOUR)) == "OK"
    for node in (target, source):
        assert node.call("CLUSTER", "SETSLOT", SLOT, "NODE", node_id(target)) == "OK"
    wait_until_level(source, replica)
    assert (replica.call("DBSIZE"), replica.info("stats")["unexpected_error_replies"]) == (0, "0")


def test_a_move_that_fails_uncovers_no_stale_copy(nodes):
    source, target, source_replica, target_replica = nodes
    with paused(source_replica):
        open_slot(source, target)
        assert "did not confirm the open slot" in source.call(*migration(target, KEY, timeout_ms=300)).message
    wait_until_level(source, source_replica)
    with paused(target_replica):
        assert "linked replicas confirmed" in source.call(*migration(target, KEY, timeout_ms=500)).message
        assert (source.call("DEL", KEY), target.call("DBSIZE")) == (1, 0)

        mover = source.connect()
        mover.send(*migration(target, NEIGHBOUR))
        wait_for(lambda: target.call("DBSIZE") == 1)
        target.call("CLIENT KILL TYPE normal")
        assert mover.read().message.startswith("IOERR")
    assert source.call("DEL", NEIGHBOUR).message.startswith("TRYAGAIN The move of this key's slot")
    assert source.call(*migration(target, NEIGHBOUR, "REPLACE")) == "OK"
    assert source.call("DEL", NEIGHBOUR).message.startswith("ASK")


def test_a_late_restore_is_refused_once_its_sender_is_replaced_or_the_move_has_ended(nodes):
    source, target, heir, _ = nodes
    open_slot(source, target)
    payload = source.call("DUMP", KEY)

    def greeted(sender, term):
        client = target.connect()
        return client, client("RESTORE-ASKING", KEY, 0, "", "MIGRATION", "BEGIN", node_id(sender), term)

    def restore(client):
        return client("RESTORE-ASKING", KEY, 0, payload, "REPLACE")

    first, _ = greeted(source, 1)
    second, _ = greeted(source, 1)
    assert (restore(first).message[:6], restore(second)) == ("FENCED", "OK")

    wait_until_level(source, heir)
    take_over(heir)
    wait_for(lambda: rows(target)[node_id(heir)].slots)
    assert restore(second).message.startswith("FENCED")
    assert greeted(source, 1)[1].message.startswith("FENCED")

    third, _ = greeted(heir, 100)
    assert restore(third) == "OK"
    assert target.call("CLUSTER", "SETSLOT", SLOT, "NODE", node_id(target)) == "OK"
    assert restore(third).message.startswith("FENCED")

    # The move was ended too early, and the source keeps what it had left.
    wait_for(lambda: heir.call("GET", NEIGHBOUR) == Error(f"MOVED {SLOT} 127.0.0.1:{target.port}"))
    assert heir.call("CLUSTER", "COUNTKEYSINSLOT", SLOT) == 2
