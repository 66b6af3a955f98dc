"""`replication-durability sync` with real nodes and sentinels."""

import json
from contextlib import contextmanager, suppress

import pytest

from slotwise_kit.resp.requests import pack_command
from tests.faults.detection import quick_sentinels, set_down_after
from tests.support.pairs import Writer, start_pair, wait_for_field
from tests.support.resp import Error
from tests.support.sentinels import (
    NAME,
    follows,
    replicas_of,
    start_group,
    view_of,
    wait_for_primary,
    wait_until_in_sync,
)
from tests.support.waiting import is_waiting, wait_for

SYNC = ("--replication-durability", "sync", "--replication-sync-timeout", 60_000)
AOF = ("--appendonly", "yes")


def start_synced(servers, *arguments, replica_count=1):
    group = start_group(servers, replica_count=replica_count, arguments=(*SYNC, *arguments))
    wait_until_in_sync(group.primary, replica_count)
    return group


def wait_for_value(node, key, value):
    wait_for(lambda: node.call("GET", key) == value, f"{key} to be {value}", ignoring=OSError)


@pytest.fixture(scope="module")
def patient(module_servers):
    """A group in which no one is ever given up on."""
    group = start_synced(module_servers, replica_count=2)
    set_down_after(group.sentinels, 600_000)
    wait_for_field(group.primary, "insync_down_after_ms", 600_000)  # It goes by the sentinels' reports.
    return group


def test_without_sentinels_that_can_keep_the_set_data_commands_are_refused(servers):
    primary, _ = start_pair(servers, *SYNC)
    assert "no majority of Slotwise sentinels" in primary.call("SET k v").message
    assert primary.call("PING") == "PONG"
    assert primary.call("CONFIG SET replication-durability async") == "OK"
    assert primary.call("SET k v") == "OK"


def test_no_reply_shows_a_write_until_every_member_has_it(patient):
    primary, (stalled, healthy) = patient.primary, patient.replicas
    writer, reader, blocked, replica_reader = (
        node.connect() for node in (primary, primary, primary, healthy)
    )
    blocked.send("BLPOP queue 0")
    wait_for(lambda: "cmd=blpop" in primary.call("CLIENT LIST").decode())
    stalled.pause()
    writer.send("RPUSH queue a b")
    wait_for(lambda: "db0" in healthy.info("keyspace"))
    reader.send("LRANGE queue 0 -1")
    replica_reader.send("LRANGE queue 0 -1")
    assert primary.call("PING") == "PONG"
    assert all(map(is_waiting, (writer, reader, blocked, replica_reader)))
    stalled.resume()
    assert [writer.read(), blocked.read()] == [2, [b"queue", b"a"]]
    assert reader.read() == replica_reader.read() == [b"b"]


def test_a_reply_that_cannot_be_confirmed_in_time_closes_the_connection(patient):
    primary, stalled = patient.primary, patient.replicas[0]
    primary.call("CONFIG SET replication-sync-timeout 100")
    stalled.pause()
    writer = primary.connect()
    writer.send("SET unknown 1")
    assert writer.is_closed()
    primary.call("CONFIG SET replication-sync-timeout 60000")
    stalled.resume()
    assert primary.call("GET unknown") == b"1"


def test_bad_reports_and_needless_loss_are_refused(patient):
    assert patient.primary.call("INSYNC", "EXCHANGE", "{}").message.startswith("ERR Invalid report")
    assert isinstance(patient.replicas[0].call("INSYNC ACCEPT-LOSS"), Error)
    assert "is alive" in patient.sentinels[0].call("SENTINEL", "ACCEPT-LOSS", NAME).message


def test_writes_go_on_without_the_replica_and_without_the_sentinels_but_not_without_both(servers):
    group = start_synced(servers)
    primary, (replica,) = group.primary, group.replicas
    replica.kill()
    assert primary.call("SET a 1") == "OK"
    assert primary.info()["insync_replicas"] == "0"
    replica.start()
    wait_for_field(primary, "insync_replicas", 1)
    for sentinel in group.sentinels:
        sentinel.kill()
    assert primary.call("SET b 1") == "OK"
    replica.kill()
    writer = primary.connect()
    writer.send("SET c 1")
    assert is_waiting(writer)
    for sentinel in group.sentinels[:2]:
        sentinel.start()
    assert writer.read() == "OK"


def test_a_deposed_primary_acknowledges_nothing(servers):
    group = start_synced(servers)
    old, client = group.primary, group.primary.connect()
    assert client("SET k before") == "OK"
    old.pause()
    client.send("SET k lost")
    with quick_sentinels(group.sentinels):
        new = group.wait_for_failover()
    wait_for_value(new, "k", b"before")
    old.resume()
    assert client.is_closed() or client.read().message.startswith("READONLY")
    wait_for_field(new, "insync_replicas", 1)
    wait_for_value(old, "k", b"before")


def test_a_primary_that_restarts_with_an_old_dump_gives_way_to_its_replica(servers):
    group = start_synced(servers)
    group.primary.call("SET k old")
    group.primary.call("SAVE")
    group.primary.call("SET k new")
    group.primary.kill()
    group.primary.start()
    with suppress(ConnectionError):  # The sentinels may already be demoting it.
        assert group.primary.call("GET k") != b"old"
    wait_for_value(group.wait_for_failover(), "k", b"new")
    wait_for_value(group.primary, "k", b"new")


def test_with_no_member_alive_the_shard_stays_down_until_the_loss_is_accepted(servers):
    group = start_synced(servers)
    primary, (replica,), sentinel = group.primary, group.replicas, group.sentinels[0]
    primary.call("SET k kept")
    replica.pause()
    with quick_sentinels(group.sentinels):
        assert primary.call("SET later 1") == "OK"
        primary.kill()
        replica.resume()
        wait_for(lambda: any("-failover-abort-no-good-slave" in each.log() for each in group.sentinels))
        wait_for(lambda: view_of(sentinel)["insync-status"] == "no-member-alive")
        wait_for(lambda: replicas_of(sentinel)[replica.port]["flags"] == "slave")
        assert replica.info()["role"] == "slave"
        assert sentinel.call("SENTINEL", "ACCEPT-LOSS", NAME) == "OK"
        wait_for_value(group.wait_for_failover(), "k", b"kept")
    assert replica.call("SET k again") == "OK"
    wait_for(lambda: view_of(sentinel)["insync-accepted-losses"] == "1")


@pytest.mark.parametrize(
    ("arguments", "end"), [(AOF, "kill"), (("--save", "3600 1"), "stop")], ids=["aof-killed", "dump-stopped"]
)
def test_a_group_that_keeps_its_files_comes_back_by_itself(servers, arguments, end):
    group = start_synced(servers, *arguments)
    nodes = [group.primary, *group.replicas]
    group.primary.call("SET k v")
    for process in group.sentinels + nodes:
        getattr(process, end)()
    for process in group.sentinels + nodes:
        process.start(ready=False)
    wait_for(lambda: any(node.call("SET other 1") == "OK" for node in nodes), ignoring=OSError)
    for node in nodes:
        wait_for_value(node, "k", b"v")


def test_a_planned_failover_moves_the_set_and_loses_nothing(servers):
    group = start_synced(servers)
    acknowledged = []

    def write(number):
        for node in (group.primary, *group.replicas):
            try:
                if node.call("SADD", "numbers", number) == 1:
                    acknowledged.append(number)
            except OSError:
                continue

    with Writer(write) as writer:
        writer.wait_for_more(10)
        assert group.sentinels[0].call("SENTINEL", "FAILOVER", NAME) == "OK"
        new = wait_for_primary(group.sentinels, group.replicas)
        wait_for(lambda: follows(group.primary, new))
        wait_for_field(new, "insync_replicas", 1)
    assert set(acknowledged) <= set(map(int, new.call("SMEMBERS numbers")))


def test_the_floor_of_replicas_still_holds(servers):
    group = start_synced(servers, "--min-replicas-to-write", 1)
    client = group.primary.connect()
    assert client("SET k 1") == "OK"
    group.replicas[0].pause()
    client.send("SET k 2")
    with quick_sentinels(group.sentinels):
        assert client.is_closed()
    assert group.primary.call("SET k 3").message.startswith("NOREPLICAS")


SPIN_UNTIL_A_GET = "while not redis.call('INFO', 'commandstats'):find('cmdstat_get:') do end"


@contextmanager
def slow_script_and_stalled_member(group, writer, *pipeline):
    """The script in the pipeline ends on entry, and the member resumes on exit."""
    primary, stalled = group.primary, group.replicas[0]
    primary.call("CONFIG RESETSTAT")
    primary.call("CONFIG SET notify-keyspace-events KA busy-reply-threshold 10")
    slow_scripts = primary.log().count("Slow script")
    stalled.pause()
    writer.sock.sendall(b"".join(map(pack_command, pipeline)))
    wait_for(lambda: primary.log().count("Slow script") > slow_scripts)
    assert primary.call("GET slow").message.startswith("BUSY")
    try:
        yield
    finally:
        stalled.resume()


def set_publish_period(sentinels, milliseconds):
    for sentinel in sentinels:
        assert sentinel.call("SENTINEL", "DEBUG", "publish-period", milliseconds) == "OK"


def test_a_slow_script_shows_no_write_while_it_runs(patient):
    listener, writer = patient.primary.connect(), patient.primary.connect()
    listener("SUBSCRIBE __keyspace@0__:slow")
    script = f"redis.call('SET', 'slow', 1) {SPIN_UNTIL_A_GET}"
    with slow_script_and_stalled_member(patient, writer, ["EVAL", script, 0]):
        assert is_waiting(listener)
    assert listener.read()[2] == b"set"


def test_the_reply_of_a_slow_script_waits_although_an_earlier_reply_left_while_it_ran(patient):
    writer = patient.primary.connect()
    writer("CONFIG SET replication-sync-reads local")  # So that the earlier reply needs no member.
    # A sentinel's hello is a write too, and would hold that reply for the stalled member.
    set_publish_period(patient.sentinels, 3_600_000)
    assert writer("SET slow 1") == "OK"
    script = f"{SPIN_UNTIL_A_GET} return redis.call('SET', 'slow', 2)"
    short_wait = ["XREAD", "BLOCK", 10, "STREAMS", "none", "$"]
    with slow_script_and_stalled_member(patient, writer, short_wait, ["EVAL", script, 0]):
        assert writer.sock.recv(5) == b"*-1\r\n"
        assert is_waiting(writer)
    assert writer.read() == "OK"
    writer("CONFIG SET replication-sync-reads linearizable")
    set_publish_period(patient.sentinels, 500)


def test_an_aof_that_is_not_synced_during_rewrites_vouches_for_nothing_after_a_reboot(servers):
    primary = start_synced(servers, *AOF, "--appendfsync", "always").primary
    identity = primary.folder / "dump.rdb.replication"
    assert json.loads(identity.read_text())["evidence"] == "aof"
    primary.call("CONFIG SET no-appendfsync-on-rewrite yes")
    assert json.loads(identity.read_text())["evidence"].startswith("aof-since-boot:")
