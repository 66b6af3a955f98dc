"""Failovers of plain primaries, with real processes."""

import itertools
import threading

import pytest
import redis

from tests.faults.detection import quick_sentinels
from tests.support.sentinels import NAME, follows, start_group, view_of, wait_for_primary
from tests.support.waiting import wait_for

OURS = ("slotwise",) * 3


def wait_until_writable(client):
    wait_for(lambda: client.set("after", "failover"), "writes to resume", ignoring=redis.RedisError)


def replace_primary(group):
    with quick_sentinels(group.sentinels):
        return group.wait_for_failover()


def wait_until_demoted(node, primary, key_count):
    """Each sentinel that saw it as a primary drops its clients, perhaps after it has synced."""
    wait_for(lambda: follows(node, primary) and node.call("DBSIZE") == key_count, ignoring=ConnectionError)


def test_a_killed_primary_is_replaced_and_comes_back_as_a_replica(servers):
    group = start_group(servers, replica_count=2)
    group.fill(1000)
    client = group.client()
    assert client.get("key:1") == b"1"
    events = group.sentinels[0].connect()
    events("SUBSCRIBE +switch-master")

    group.primary.kill()
    promoted = replace_primary(group)
    wait_until_writable(client)
    assert client.dbsize() == 1001
    change = f"{NAME} 127.0.0.1 {group.primary.port} 127.0.0.1 {promoted.port}"
    assert events.read() == [b"message", b"+switch-master", change.encode()]

    for sentinel in group.sentinels:  # So that the client is there before the node is demoted.
        sentinel.pause()
    stale_client = group.primary.start().connect()
    assert stale_client("ROLE")[0] == b"master"
    for sentinel in group.sentinels:
        sentinel.resume()
    for node in {group.primary, *group.replicas} - {promoted}:
        wait_until_demoted(node, promoted, 1001)
    assert stale_client.is_closed()


@pytest.mark.parametrize("node_kind", ["slotwise", "redis"])
@pytest.mark.parametrize("leader_kind", ["slotwise", "redis"])
def test_a_mixed_quorum_fails_over_either_kind_of_node(servers, node_kind, leader_kind):
    voter_kind = "redis" if leader_kind == "slotwise" else "slotwise"
    group = start_group(servers, node_kind, sentinel_kinds=(leader_kind, voter_kind, voter_kind))
    leader, *voters = group.sentinels
    for voter in voters:  # They agree and vote, but can never reach a quorum of their own.
        assert voter.call("SENTINEL", "SET", NAME, "quorum", 4) == "OK"
    group.fill()
    group.primary.kill()
    assert replace_primary(group).call("DBSIZE") == 100
    assert "+elected-leader" in leader.log()


class Appender(threading.Thread):
    """Appends numbers through the sentinels without pause, and keeps those that were acknowledged."""

    def __init__(self, client):
        super().__init__(daemon=True)
        self.client, self.acknowledged, self.done = client, [], threading.Event()

    def run(self):
        for number in itertools.takewhile(lambda _: not self.done.is_set(), range(1_000_000)):
            try:
                self.client.rpush("log", number)
                self.acknowledged.append(b"%d" % number)
            except redis.RedisError:
                self.done.wait(0.01)

    def wait_for_more(self):
        goal = len(self.acknowledged) + 200
        wait_for(lambda: len(self.acknowledged) >= goal)


@pytest.mark.parametrize(("kind", "keyword"), [("slotwise", ()), ("redis", ("COORDINATED",))])
def test_a_planned_failover_loses_no_write_and_needs_no_full_sync(servers, kind, keyword):
    group = start_group(servers, kind)
    appender = Appender(group.client())
    appender.start()
    try:
        appender.wait_for_more()
        assert group.sentinels[0].call("SENTINEL", "FAILOVER", NAME, *keyword) == "OK"
        promoted = group.wait_for_failover()
        wait_for(lambda: follows(group.primary, promoted))
        appender.wait_for_more()
    finally:
        appender.done.set()
        appender.join()
    assert set(appender.acknowledged) <= set(promoted.call("LRANGE log 0 -1"))
    assert promoted.info("stats")["sync_full"] == "0"


def test_a_primary_that_cannot_hand_over_stays_unless_the_failover_is_forced(servers):
    group = start_group(
        servers, "redis", sentinel_kinds=OURS[:1], arguments=("--rename-command", "FAILOVER", "")
    )
    (sentinel,) = group.sentinels
    assert sentinel.call("SENTINEL", "FAILOVER", NAME) == "OK"
    wait_for(lambda: "-failover-abort-refused" in sentinel.log())
    assert follows(group.replicas[0], group.primary)
    assert sentinel.call("SENTINEL", "FAILOVER", NAME, "FORCE") == "OK"
    promoted = group.wait_for_failover()
    wait_for(lambda: follows(group.primary, promoted))


@pytest.mark.parametrize("kind", ["slotwise", "redis"])
def test_a_primary_that_restarts_empty_before_down_after_gives_way_to_its_replica(servers, kind):
    group = start_group(servers, kind)
    group.fill()
    for sentinel in group.sentinels:
        sentinel.call("SENTINEL", "SET", NAME, "down-after-milliseconds", 600_000)
    group.primary.kill()
    # A Redis replica does not refuse the empty data set, so only the wait for the copy protects it.
    group.primary.start("--repl-diskless-sync-delay", 60 if kind == "redis" else 0)
    promoted = group.wait_for_failover()
    wait_until_demoted(group.primary, promoted, 100)
    assert promoted.call("DBSIZE") == 100


def test_a_primary_whose_disk_refuses_writes_is_replaced(servers):
    group = start_group(servers)
    group.fill()
    (group.primary.folder / "dump.rdb").unlink(missing_ok=True)
    (group.primary.folder / "dump.rdb").mkdir()
    group.primary.call("CONFIG", "SET", "save", "3600 1")
    group.primary.call("BGSAVE")
    assert replace_primary(group).call("SET a b") == "OK"


def test_paused_writes_do_not_make_a_primary_look_dead(servers):
    group = start_group(servers, "redis", sentinel_kinds=OURS[:1])
    (sentinel,) = group.sentinels
    sentinel.call("SENTINEL", "SET", NAME, "down-after-milliseconds", 30_000)
    group.primary.call("CLIENT PAUSE 600000 WRITE")
    wait_for(lambda: group.primary.info("clients")["blocked_clients"] == "1", "a hello to be held up")

    def pings():
        return group.primary.info("commandstats")["cmdstat_ping"].partition(",")[0]

    before = pings()
    wait_for(lambda: pings() != before, "a ping to be answered meanwhile")
    assert view_of(sentinel)["flags"] == "master"


def test_a_restarted_sentinel_names_the_new_primary_with_nobody_to_ask(servers):
    group = start_group(servers, "redis", sentinel_kinds=OURS[:1])
    (sentinel,) = group.sentinels
    group.primary.kill()
    promoted = replace_primary(group)
    promoted.kill()
    sentinel.kill()
    assert wait_for_primary([sentinel.start()], [promoted, group.primary]) is promoted
