import pytest

from tests.support.certificates import Certificates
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
from tests.support.ports import reserve_ports
from tests.support.resp import Error, pack
from tests.support.waiting import wait_for


@pytest.fixture(scope="module")
def pair(module_servers):
    return start_pair(module_servers)


@pytest.mark.parametrize(("diskless_sync", "diskless_load"), [("yes", "disabled"), ("no", "swapdb")])
def test_a_full_sync_under_writes_copies_everything(servers, diskless_sync, diskless_load):
    primary = start_primary(servers, "--repl-diskless-sync", diskless_sync, "--rdb-key-save-delay", 100)
    fill(primary, 2000)
    client = primary.client(db=3)
    with Writer(lambda number: client.rpush("log", number)) as writer:
        replica = start_replica(servers, primary, "--repl-diskless-load", diskless_load)
        writer.wait_for_more(20)
    assert_same_data(primary, replica)
    assert sync_counts(primary) == (1, 0)


def test_a_replica_refuses_writes_and_shows_its_role(pair):
    primary, replica = pair
    assert replica.call("SET k v").message.startswith("READONLY")
    assert replica.call("ROLE")[:4] == [b"slave", b"127.0.0.1", primary.port, b"connected"]
    assert primary.call("ROLE")[2][0][:2] == [b"127.0.0.1", b"%d" % replica.port]
    assert replica.call("CONFIG GET replicaof")[1] == b"127.0.0.1 %d" % primary.port
    assert replica.call("REPLICAOF", "127.0.0.1", primary.port) == "OK Already connected to specified master"


def test_a_broken_link_resumes_in_the_database_that_was_selected(pair):
    primary, replica = pair
    client = primary.client(db=5)
    client.set("a", 1)
    wait_until_level(primary, replica)
    full, partial = sync_counts(primary)
    assert primary.call("CLIENT KILL TYPE replica") == 1
    client.set("b", 2)
    assert_same_data(primary, replica)
    assert sync_counts(primary) == (full, partial + 1)


def test_a_replica_hides_an_expired_key_until_the_primary_deletes_it(pair):
    primary, replica = pair
    primary.call("FLUSHALL")
    primary.call("DEBUG SET-ACTIVE-EXPIRE 0")
    primary.call("SET k v PX 50")
    wait_until_level(primary, replica)
    wait_for(lambda: replica.call("GET k") is None)
    assert replica.call("DBSIZE") == 1
    primary.call("DEBUG SET-ACTIVE-EXPIRE 1")
    wait_for(lambda: replica.call("DBSIZE") == 0)


def test_a_writable_replica_expires_its_own_keys(pair):
    primary, replica = pair
    primary.call("FLUSHALL")
    wait_until_level(primary, replica)
    replica.call("CONFIG SET replica-read-only no")
    assert replica.call("SET local v PX 10") == "OK"
    replica.call("CONFIG SET replica-read-only yes")
    wait_for(lambda: replica.call("DBSIZE") == 0)


def test_messages_reach_the_subscribers_of_a_replica(pair):
    primary, replica = pair
    subscriber = replica.connect()
    subscriber("SUBSCRIBE news")
    primary.call("PUBLISH news hello")
    assert subscriber.read() == [b"message", b"news", b"hello"]


def test_a_chain_resumes_after_its_head_and_middle_swap_roles(servers):
    # A ping sent after the promotion would put the old head past the fork, and cost it a full sync.
    first, second = start_pair(servers, "--repl-ping-replica-period", 3600)
    first.client(db=2).set("a", 1)
    third = start_replica(servers, second)
    first.client(db=2).set("b", 1)
    assert_same_data(first, second, third)
    second.call("REPLICAOF NO ONE")
    first.call("REPLICAOF", "127.0.0.1", second.port)
    second.call("SET c 1")
    assert_same_data(second, first, third)
    assert sync_counts(second) == (1, 2)


def test_an_old_primary_that_went_on_writing_is_copied_afresh(servers):
    old, new = start_pair(servers)
    new.call("REPLICAOF NO ONE")
    old.call("SET only-here 1")
    blocked = old.connect()
    blocked.send("BLPOP list 0")
    wait_for_field(old, "blocked_clients", 1)
    old.call("REPLICAOF", "127.0.0.1", new.port)
    assert blocked.read().message.startswith("UNBLOCKED")
    assert_same_data(new, old)
    assert sync_counts(new) == (1, 0)


def test_either_side_resumes_after_a_clean_restart(servers):
    primary, replica = start_pair(servers, "--save", "3600 1")
    primary.client(db=1).set("a", 1)
    wait_until_level(primary, replica)
    replica.stop()
    primary.client(db=1).set("b", 1)
    replica.start()
    assert_same_data(primary, replica)
    assert sync_counts(primary) == (1, 1)
    primary.stop()
    primary.start()
    primary.call("SET c 1")
    assert_same_data(primary, replica)
    assert sync_counts(primary) == (0, 1)


def test_a_replica_logs_in_as_a_user_who_may_only_replicate(servers):
    primary = start_primary(servers)
    admin = primary.connect()
    admin("SET k v")
    admin("ACL SETUSER copier on >secret +psync +replconf +ping")
    admin("CONFIG SET requirepass other")
    replica = start_primary(
        servers, "--replicaof", "127.0.0.1", primary.port, "--replica-serve-stale-data", "no"
    )
    wait_for(lambda: "NOAUTH" in replica.log())
    assert replica.call("GET k").message.startswith("MASTERDOWN")
    replica.call("CONFIG SET masteruser copier masterauth secret")
    wait_for(lambda: replica.call("GET k") == b"v")
    assert admin("ACL LOG") == []


def test_writes_need_enough_good_replicas(servers):
    primary = start_primary(servers, "--min-replicas-to-write", 1)
    refused = Error("NOREPLICAS Not enough good replicas to write.")
    assert primary.call("SET k v") == refused
    replica = start_replica(servers, primary, "--replica-announce-ip", "db-2", "--replica-announce-port", 99)
    wait_for(lambda: primary.call("SET k v") == "OK")
    assert primary.info()["slave0"].startswith("ip=db-2,port=99,state=online")
    replica.kill()
    wait_for(lambda: primary.call("SET k v") == refused)


def test_half_a_transaction_is_neither_applied_nor_counted(servers):
    replica = start_primary(servers)
    replica.call("SAVE")
    snapshot, history = (replica.folder / "dump.rdb").read_bytes(), b"a" * 40
    with ScriptedPrimary() as primary:
        replica.call("REPLICAOF", "127.0.0.1", primary.port)
        primary.accept_psync()
        whole = pack("SET a 1")
        primary.send(b"\n+FULLRESYNC %b 100\r\n\n$%d\r\n%b" % (history, len(snapshot), snapshot))
        primary.send(whole + pack("MULTI") + pack("SET b 1") + b"*1\r\n$4\r\nEX")
        wait_for(lambda: replica.call("GET a") == b"1")
        assert primary.accept_psync() == [history, b"%d" % (101 + len(whole))]
    assert replica.call("GET b") is None


def test_replication_runs_over_tls(servers, tmp_path):
    flags, tls_port = Certificates(tmp_path / "tls").server_flags(), reserve_ports()
    primary = start_primary(servers, *flags, "--tls-port", tls_port)
    fill(primary, 20, 100_000)
    replica = start_primary(servers, *flags, "--tls-replication", "yes", "--replicaof", "127.0.0.1", tls_port)
    wait_for_link(replica)
    fill(primary, 20, 100_000, prefix="later")
    assert_same_data(primary, replica)


def test_a_silent_primary_is_given_up_on(servers):
    primary = start_primary(servers, "--repl-ping-replica-period", 1)
    replica = start_replica(servers, primary, "--repl-timeout", 2)
    primary.pause()
    wait_for_link(replica, "down")
    primary.resume()
    wait_for_link(replica)


@pytest.mark.parametrize("written_at", [0, 1], ids=["before", "after"])
def test_a_write_in_the_transaction_that_demotes_a_primary_does_not_outlive_the_resync(servers, written_at):
    old, new = start_pair(servers)
    old.call("SET shared 1")
    wait_until_level(old, new)
    new.call("REPLICAOF NO ONE")
    queued = [f"REPLICAOF 127.0.0.1 {new.port}"]
    queued.insert(written_at, "SET stray 1")
    client = old.connect()
    assert [client(request) for request in ("MULTI", *queued, "EXEC")][-1] == ["OK", "OK"]
    assert_same_data(new, old)
    assert old.call("GET stray") is None
