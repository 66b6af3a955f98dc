"""MIGRATE between plain servers: what waits for it, and what the target's replicas have to do with it."""

import re
import time
from contextlib import contextmanager

import pytest

from tests.support.pairs import start_primary, start_replica, wait_for_field
from tests.support.resp import Error
from tests.support.waiting import wait_for

LONG_MS = 60_000


@pytest.fixture(scope="module")
def shards(module_servers):
    """A primary and its replica, of each kind."""
    primaries = {kind: start_primary(module_servers, kind=kind) for kind in ("slotwise", "valkey")}
    return {kind: (each, start_replica(module_servers, each, kind=kind)) for kind, each in primaries.items()}


def emptied(shard):
    with shard[0].connect() as client:
        assert [client("FLUSHALL"), client("WAIT", 1, LONG_MS)] == ["OK", 1]
    return shard


@pytest.fixture(params=["slotwise", "valkey"])
def shard(request, shards):
    return emptied(shards[request.param])


@pytest.fixture
def own_shard(shards):
    return emptied(shards["slotwise"])


def migration(target, key="k", *options, timeout_ms=LONG_MS):
    return "MIGRATE", "127.0.0.1", target.port, key, 0, timeout_ms, *options


@contextmanager
def paused(server):
    server.pause()
    try:
        yield
    finally:
        server.resume()


@contextmanager
def in_flight(node, shard):
    """The key `k` is on the target, whose replica has yet to confirm it. Yields the client of MIGRATE."""
    target, replica = shard
    with paused(replica):
        mover = node.connect()
        mover.send(*migration(target))
        wait_for(lambda: target.call("EXISTS k") == 1 and target.info("clients")["blocked_clients"] == "1")
        yield mover


def test_a_key_stays_until_the_targets_replica_has_it(node, shard):
    target, replica = shard
    node.call("SET k v")
    with paused(replica):
        refusal = node.call(*migration(target, timeout_ms=300))
        assert refusal.message.startswith("NOREPLICAS Only 0 of the target's 1 linked replicas confirmed")
        assert (node.call("GET k"), target.call("EXISTS k")) == (b"v", 0)
    assert node.call(*migration(target)) == "OK"
    assert (node.call("EXISTS k"), replica.call("GET k")) == (0, b"v")


def test_a_copy_that_a_client_has_changed_is_not_taken_back(node, shard):
    target, _ = shard
    node.call("SET k v")
    with in_flight(node, shard) as mover:
        target.call("SET k newer")
        waiter = next(
            line for line in target.call("CLIENT LIST").split(b"\n") if re.search(rb" flags=\w*b", line)
        )
        target.call("CLIENT", "UNBLOCK", waiter.split()[0].removeprefix(b"id="))
        assert "the target may keep copies" in mover.read().message
    assert (node.call("GET k"), target.call("GET k")) == (b"v", b"newer")


def test_a_transaction_waits_for_the_targets_replica_too(node, own_shard):
    target, replica = own_shard
    node.call("SET k v")
    client = node.connect()

    def in_transaction(timeout_ms):
        return [client("MULTI"), client(*migration(target, timeout_ms=timeout_ms)), client("EXEC")][-1][0]

    with paused(replica):
        assert in_transaction(300).message.startswith("NOREPLICAS")
    assert in_transaction(LONG_MS) == "OK"
    assert (node.call("EXISTS k"), replica.call("GET k")) == (0, b"v")


def test_a_target_that_is_demoted_meanwhile_does_not_get_the_key(node, servers):
    target = start_primary(servers)
    shard = target, start_replica(servers, target)
    node.call("SET k v")
    with in_flight(node, shard) as mover:
        target.call("REPLICAOF", "127.0.0.1", shard[1].port)
        assert isinstance(mover.read(), Error)
    assert node.call("GET k") == b"v"


def test_a_user_that_may_only_restore_still_gets_confirmation(node, own_shard):
    target, replica = own_shard
    target.call("ACL SETUSER mover on >secret ~k +select +restore")
    node.call("SET k v")
    with paused(replica):
        refusal = node.call(*migration(target, "k", "AUTH2", "mover", "secret", timeout_ms=300))
    assert refusal.message.startswith("NOREPLICAS")
    assert node.call(*migration(target, "k", "AUTH2", "mover", "secret")) == "OK"


def test_a_foreign_target_that_forbids_wait_is_refused_only_if_it_shows_replicas(node, shards):
    target, _ = emptied(shards["valkey"])
    node.call("SET k v")
    target.call("ACL SETUSER seeing on >secret ~* +select +restore +info")
    target.call("ACL SETUSER blind on >secret ~* +select +restore")
    assert "refused to WAIT" in node.call(*migration(target, "k", "AUTH2", "seeing", "secret")).message
    assert node.call(*migration(target, "k", "REPLACE", "AUTH2", "blind", "secret")) == "OK"
    assert "cannot wait for any replicas there" in node.log()


def test_only_requests_that_could_change_the_key_wait_for_its_move(node, own_shard):
    target, _ = own_shard
    node.call("RPUSH k moved")
    feeder = node.connect()
    feeder.send("BLMOVE feed k LEFT RIGHT 0")
    wait_for_field(node, "blocked_clients", 1)
    requests = [
        ("RPUSH k later",),
        ("RPUSH feed fed",),
        ("EVAL", "return redis.call('RPUSH', 'k', 'scripted')", 0),
        ("SWAPDB 0 0",),
        migration(target, "absent"),
    ]
    with in_flight(node, own_shard) as mover:
        assert [node.call("LRANGE k 0 -1"), node.call("SET other 1")] == [[b"moved"], "OK"]
        waiting = [node.connect() for _ in range(len(requests) + 1)]
        assert [waiting[0]("MULTI"), waiting[0]("RPUSH k queued")] == ["OK", "QUEUED"]
        for client, request in zip(waiting, [("EXEC",), *requests], strict=True):
            client.send(*request)
        wait_for_field(node, "blocked_clients", 2 + len(waiting))
    assert [mover.read(), feeder.read()] == ["OK", b"fed"]
    assert not any(isinstance(client.read(), Error) for client in waiting)
    assert target.call("LRANGE k 0 -1") == [b"moved"]
    assert sorted(node.call("LRANGE k 0 -1")) == [b"fed", b"later", b"queued", b"scripted"]


def test_a_move_ends_though_its_client_has_left(node, own_shard):
    node.call("SET k v")
    with in_flight(node, own_shard) as mover:
        mover.close()
        wait_for_field(node, "blocked_clients", 0)
    wait_for(lambda: node.call("EXISTS k") == 0)
    assert own_shard[0].call("GET k") == b"v"


def test_a_source_that_hands_over_meanwhile_keeps_the_key_in_its_shard(servers, own_shard):
    source = start_primary(servers)
    heir = start_replica(servers, source)
    source.call("SET k v")
    with in_flight(source, own_shard):
        assert source.call("FAILOVER") == "OK"
        wait_for_field(heir, "role", "master")
    wait_for(lambda: own_shard[0].call("EXISTS k") == 0)
    assert (source.call("GET k"), heir.call("GET k")) == (b"v", b"v")


def test_a_key_is_not_removed_while_writes_are_paused(node, own_shard):
    node.call("SET k v")
    with in_flight(node, own_shard) as mover:
        node.call("CLIENT", "PAUSE", LONG_MS, "WRITE")
    wait_for_field(own_shard[0], "blocked_clients", 0)
    time.sleep(0.1)  # For a removal that must not come.
    still_here = node.call("EXISTS k")
    node.call("CLIENT UNPAUSE")
    assert (still_here, mover.read(), node.call("EXISTS k")) == (1, "OK", 0)
