"""`shutdown-on-sigterm failover`: a primary hands over to its replica before it exits."""

import threading
from contextlib import contextmanager

import redis

from tests.support.clusters import cluster_client, form, is_primary, rows, start_nodes, wait_until_settled
from tests.support.sentinels import start_group
from tests.support.waiting import DEADLINE_S, wait_for

HANDS_OVER = ("--shutdown-on-sigterm", "failover", "--shutdown-timeout", DEADLINE_S // 2)


@contextmanager
def constant_writes(client):
    """Yields the keys written so far. A write that got an error is not among them."""
    done, acknowledged = threading.Event(), []

    def write():
        for number in range(10**7):
            if done.wait(0.002):
                return
            try:
                client.set(f"key{number}", "value")
            except (redis.RedisError, redis.exceptions.RedisClusterException):
                continue
            acknowledged.append(f"key{number}")

    writer = threading.Thread(target=write)
    writer.start()
    try:
        yield acknowledged
    finally:
        done.set()
        writer.join()


def wait_for_more(acknowledged):
    wanted = len(acknowledged) + 30
    wait_for(lambda: len(acknowledged) >= wanted, "writes to go on")


def test_a_rolling_restart_of_six_nodes_without_files_loses_no_write(servers):
    # With this timeout, only a handover can promote a replica within the test.
    nodes = form(start_nodes(servers, 6, *HANDS_OVER, timeout_ms=600_000), shards=3)
    with cluster_client(nodes[0]) as client, constant_writes(client) as acknowledged:
        for number, node in enumerate(nodes):
            wait_for_more(acknowledged)
            assert is_primary(node)
            assert node.stop() == 0
            assert is_primary(nodes[(number + 3) % 6])
            wait_for_more(acknowledged)
            node.start()
            wait_until_settled(nodes)
    with cluster_client(nodes[0]) as client:
        assert client.mget_nonatomic(acknowledged) == [b"value"] * len(acknowledged)


def test_a_primary_under_sentinels_has_them_promote_its_replica(servers):
    group = start_group(servers, arguments=HANDS_OVER)
    (replica,) = group.replicas
    with group.client() as client, constant_writes(client) as acknowledged:
        wait_for_more(acknowledged)
        assert group.primary.stop() == 0
        assert "No replica took over" not in group.primary.log()
        wait_for_more(acknowledged)
    assert replica.call("MGET", *acknowledged) == [b"value"] * len(acknowledged)
    assert group.wait_for_failover() is replica


def test_a_primary_waits_for_a_replica_that_has_yet_to_report_its_first_sync(servers):
    nodes = start_nodes(servers, 2, *HANDS_OVER, "--repl-diskless-sync-delay", 600)
    primary, replica = form(nodes, shards=1, settled=False)
    wait_for(lambda: any(row.primary_id != "-" and row.link == "connected" for row in rows(primary).values()))
    assert primary.call("SET key kept") == "OK"
    primary.process.terminate()
    wait_for(lambda: "Handing over" in primary.log() or primary.process.poll() is not None)
    assert primary.call("CONFIG SET repl-diskless-sync-delay 0") == "OK"
    assert primary.process.wait(DEADLINE_S) == 0
    assert replica.call("GET key") == b"kept"


def test_a_primary_with_no_replica_exits_without_waiting(servers):
    (node,) = form(start_nodes(servers, 1, *HANDS_OVER), shards=1)
    assert node.stop() == 0
    assert "Handing over" not in node.log()


def test_a_primary_whose_replica_does_not_respond_exits_after_the_timeout(servers):
    arguments = ("--shutdown-on-sigterm", "failover", "--shutdown-timeout", 1)
    primary, replica = form(start_nodes(servers, 2, *arguments, timeout_ms=600_000), shards=1)
    replica.pause()
    assert primary.stop() == 0
    assert "No replica took over" in primary.log()
