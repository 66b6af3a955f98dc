"""Ways in which Redis's replication is known to lose data or to never finish."""

import pytest

from node.replication import sync_requests
from tests.support.pairs import (
    ScriptedPrimary,
    Writer,
    assert_same_data,
    fill,
    start_pair,
    start_primary,
    start_replica,
    sync_counts,
    wait_for_field,
    wait_for_link,
    wait_until_level,
)
from tests.support.rdb_samples import rdb_file, record, string
from tests.support.waiting import wait_for

MEGABYTE = 1024 * 1024


def lose_the_primarys_data(primary, replica):
    primary.call("SET precious 1")
    wait_until_level(primary, replica)
    primary.kill()
    (primary.folder / "dump.rdb").unlink(missing_ok=True)
    primary.start()


@pytest.mark.parametrize("kind", ["slotwise", "valkey"])
def test_a_replica_does_not_copy_a_primary_that_restarted_empty(servers, kind):
    primary = start_primary(servers, kind=kind)
    replica = start_replica(servers, primary)
    lose_the_primarys_data(primary, replica)
    primary.call("SET written-since 1")
    wait_for_field(replica, "master_sync_refused", "empty-primary")
    assert replica.call("GET precious") == b"1"
    assert "restarted without its data" in replica.log()
    assert replica.call("REPLICAOF", "127.0.0.1", primary.port) == "OK"
    wait_for_link(replica)
    assert replica.call("KEYS *") == [b"written-since"]


def test_the_refusal_outlasts_a_restart_of_the_replica_and_can_be_turned_off(servers):
    primary = start_primary(servers)
    replica = start_replica(servers, primary, "--appendonly", "yes")
    lose_the_primarys_data(primary, replica)
    replica.stop()
    replica.start()
    wait_for_field(replica, "master_sync_refused", "empty-primary")
    replica.call("CONFIG SET replica-refuse-empty-primary no")
    wait_for_link(replica)
    assert replica.call("DBSIZE") == 0


def test_a_primary_that_was_emptied_on_purpose_is_copied(servers):
    primary = start_primary(servers)
    replica = start_replica(servers, primary, "--appendonly", "yes")
    primary.call("SET k v")
    wait_until_level(primary, replica)
    replica.stop()
    primary.call("FLUSHALL")
    replica.start()
    wait_for_link(replica)
    assert replica.call("DBSIZE") == 0


def test_a_cut_or_damaged_snapshot_leaves_the_old_data(servers):
    source = start_primary(servers)
    fill(source, 500)
    source.call("SAVE")
    snapshot = (source.folder / "dump.rdb").read_bytes()
    replica = source
    replica.call("FLUSHALL")
    replica.call("SET old 1")
    damaged = snapshot.replace(b"key:250", b"key:!!!")
    with ScriptedPrimary() as primary:
        replica.call("REPLICAOF", "127.0.0.1", primary.port)
        for transfer in (
            b"$%d\r\n%b" % (len(snapshot), snapshot[:-100]),
            b"$%d\r\n%b" % (len(damaged), damaged),
            b"$EOF:%b\r\n%b" % (b"m" * 40, snapshot),
            b"-ERR no\r\n",
            b"$-5\r\n",
        ):
            primary.accept_psync()
            primary.send(b"+FULLRESYNC %b 0\r\n%b" % (b"a" * 40, transfer))
        assert primary.accept_psync() == [b"?", b"-1"]
    assert replica.call("KEYS *") == [b"old"]
    assert not list(replica.folder.glob("temp-*"))


def start_slow_sync(servers, *primary_arguments):
    """The replica is stopped before it has its snapshot, so the writes which follow have nowhere to go."""
    primary = start_primary(servers, "--client-output-buffer-limit", "replica 1mb 0 0", *primary_arguments)
    fill(primary, 1000)
    assert primary.call("CONFIG SET repl-diskless-sync-delay 600") == "OK"
    replica = start_primary(servers, "--replicaof", "127.0.0.1", primary.port)
    wait_for_field(primary, "connected_slaves", 1)
    replica.pause()
    assert primary.call("CONFIG SET repl-diskless-sync-delay 0") == "OK"
    wait_for(lambda: "state=online" in primary.info("replication")["slave0"], "the snapshot to be sent")
    fill(primary, 30, MEGABYTE, prefix="during")
    replica.resume()
    return primary, replica


def test_a_slow_full_sync_completes_although_its_writes_exceed_the_output_limit(servers):
    primary, replica = start_slow_sync(servers)
    client = primary.client()
    with Writer(lambda number: client.set("steady", number)):
        wait_for(lambda: replica.call("EXISTS during:29") == 1)
    assert_same_data(primary, replica)
    assert sync_counts(primary) == (1, 0)


def test_a_full_sync_that_outgrows_the_spool_backs_off_and_names_the_setting(servers):
    primary, replica = start_slow_sync(servers, "--repl-sync-spool-limit", "8mb")
    wait_for(lambda: "Raise 'repl-sync-spool-limit'" in replica.log())
    assert "Raise 'repl-sync-spool-limit'" in primary.log()
    primary.call("CONFIG SET repl-sync-spool-limit 1gb")
    assert_same_data(primary, replica)


def test_a_back_off_doubles_and_refuses_once_even_if_it_is_over(monkeypatch):
    now_s = 0.0
    monkeypatch.setattr(sync_requests, "monotonic", lambda: now_s)
    first = sync_requests.Backoff(None)
    second = sync_requests.Backoff(first)
    now_s = 7.5
    assert [first.ask(), first.ask(), second.ask(), second.ask()] == [1, 0, 3, 3]


def test_a_replica_that_stops_reading_is_dropped_at_its_output_limit(servers):
    primary, replica = start_pair(servers, "--client-output-buffer-limit", "replica 4mb 0 0")
    assert primary.client().wait(1, 0) == 1
    replica.pause()
    fill(primary, 30, MEGABYTE)
    wait_for_field(primary, "connected_slaves", 0)
    assert "client-output-buffer-limit replica" in primary.log()


def test_a_primary_waits_for_its_replica_before_it_shuts_down(servers):
    primary, replica = start_pair(servers, "--shutdown-timeout", 60)
    assert primary.client().wait(1, 0) == 1
    replica.pause()
    fill(primary, 20, MEGABYTE)
    assert int(primary.info("memory")["mem_total_replication_buffers"]) > 2 * MEGABYTE
    primary.process.terminate()
    wait_for(lambda: "Waiting for replicas" in primary.log())
    replica.resume()
    assert primary.process.wait(40) == 0
    assert replica.call("DBSIZE") == 20


def test_a_sync_through_the_disk_sends_the_file_that_was_saved_for_it(servers):
    primary = start_primary(servers, "--repl-diskless-sync", "no", "--enable-protected-configs", "yes")
    primary.call("SAVE")
    fill(primary, 50)
    primary.call("CONFIG SET dbfilename fresh.rdb rdb-key-save-delay 10000")
    replica = start_primary(servers)
    replica.call("REPLICAOF", "127.0.0.1", primary.port)
    wait_for(lambda: "Background saving started" in primary.log())
    primary.call("CONFIG SET dbfilename dump.rdb")
    wait_for_link(replica)
    assert_same_data(primary, replica)


def test_a_snapshot_that_cannot_be_installed_is_freed(servers):
    replica = start_primary(servers)
    position = {b"repl-id": b"a" * 40, b"repl-offset": b"0", b"repl-stream-db": b"99"}
    aux = [b"\xfa" + string(name) + string(value) for name, value in position.items()]
    snapshot = rdb_file(*aux, record(b"key", b"\0" + string(b"value")))
    with ScriptedPrimary() as primary:
        replica.call("REPLICAOF", "127.0.0.1", primary.port)
        primary.accept_psync()
        primary.send(b"+FULLRESYNC %b 0\r\n$%d\r\n%b" % (b"a" * 40, len(snapshot), snapshot))
        wait_for(lambda: "raise 'databases'" in replica.log())
        wait_for(lambda: replica.info("memory")["lazyfreed_objects"] != "0")
    assert replica.call("DBSIZE") == 0
