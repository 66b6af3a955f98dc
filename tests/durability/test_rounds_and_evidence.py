"""What a real primary in sync mode answers while a member is silent, and what a failing disk stops."""

import os
import resource
import select
from contextlib import contextmanager

import pytest

from node.replication.identity_file import IdentityFile
from slotwise_kit.process import files
from tests.durability.test_sync_mode import AOF, start_synced
from tests.support.full_disk import ROOM_BYTES, TOO_LARGE, limit_files
from tests.support.pairs import wait_for_field
from tests.support.resp import Error, Tagged, pack
from tests.support.sentinels import view_of, wait_until_in_sync
from tests.support.waiting import wait_for

needs_prlimit = pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")


@pytest.fixture(scope="module")
def shared_group(module_servers):
    return start_synced(module_servers, *AOF)


@pytest.fixture
def group(shared_group):
    wait_until_in_sync(shared_group.primary)
    return shared_group


@contextmanager
def stalled(*servers):
    for server in servers:
        server.pause()
    try:
        yield
    finally:
        for server in servers:
            server.resume()


def sent(node, *commands):
    client = node.connect()
    client.sock.sendall(b"".join(map(pack, commands)))
    return client


def all_wait(clients):
    return not select.select([client.sock for client in clients], [], [], 0.2)[0]


def test_a_command_that_changes_nothing_waits_for_the_members(group):
    replies = {
        "GET text": b"v",
        "DEL none": 0,
        "SET text other NX": None,
        "LLEN text": Error("WRONGTYPE Operation against a key holding the wrong kind of value"),
        "BLPOP none 0.01": Tagged("*", None),
        "EVAL \"return redis.call('exists', 'none')\" 0": 0,
        "KEYS none": [],
    }
    primary = group.primary
    primary.call("SET text v")
    with stalled(group.replicas[0]):
        clients = [sent(primary, command) for command in replies]
        transaction = primary.connect()
        assert [transaction("MULTI"), transaction("GET text")] == ["OK", "QUEUED"]
        transaction.send("EXEC")
        assert all_wait([*clients, transaction])
    assert [client.read() for client in clients] == list(replies.values())
    assert transaction.read() == [b"v"]


def test_with_local_reads_only_a_write_waits(group):
    primary = group.primary
    primary.call("CONFIG SET replication-sync-reads local")
    with stalled(*group.sentinels):  # Their hellos are replicated, and a read waits for them as for a write.
        primary.call("SET text v")
        with stalled(group.replicas[0]):
            assert primary.call("GET text") == b"v"
            writer = sent(primary, "DEL none")
            assert all_wait([writer])
    assert writer.read() == 0
    primary.call("CONFIG SET replication-sync-reads linearizable")


def test_a_refusal_does_not_wait_for_the_writes_of_others(group):
    primary = group.primary
    with stalled(group.replicas[0]):
        writer = sent(primary, "SET held 1")
        assert all_wait([writer])
        primary.call("CONFIG SET min-replicas-to-write 2")
        assert primary.call("SET refused 1").message.startswith("NOREPLICAS")
        primary.call("CONFIG SET min-replicas-to-write 0")
    assert writer.read() == "OK"


def test_reads_leave_the_offset_still_during_a_handover_and_go_on_during_a_client_pause(group):
    primary = group.primary
    primary.call("SET text v")
    with stalled(group.replicas[0]):
        early_reader = sent(primary, "GET text")
        assert all_wait([early_reader])
        assert primary.call("FAILOVER") == "OK"
        offset = primary.info()["master_repl_offset"]
        late_reader = sent(primary, "GET text")
        assert all_wait([late_reader])
        assert primary.info()["master_repl_offset"] == offset
        assert primary.call("FAILOVER ABORT") == "OK"
    assert early_reader.read() == late_reader.read() == b"v"
    primary.call("CLIENT PAUSE 600000 WRITE")
    assert primary.call("GET text") == b"v"
    primary.call("CLIENT UNPAUSE")


@needs_prlimit
def test_a_replica_with_a_full_disk_leaves_the_set_until_it_has_room(group):
    primary, (replica,) = group.primary, group.replicas
    client = primary.connect()
    limit_files(replica, ROOM_BYTES)
    assert client("SET", "large", TOO_LARGE) == "OK"
    assert (primary.info()["insync_replicas"], client("WAIT 1 50")) == ("0", 0)
    assert "AOF" in replica.info()["insync_halted"]
    limit_files(replica, resource.RLIM_INFINITY)
    wait_for_field(primary, "insync_replicas", 1)
    assert client("WAIT 1 0") == 1


@needs_prlimit
def test_a_primary_with_a_full_disk_acknowledges_nothing_and_stays_a_member(group):
    primary, (replica,) = group.primary, group.replicas
    replica.kill()
    assert primary.call("SET kept 1") == "OK"
    waiter = sent(primary, "BLPOP none 0")
    wait_for(lambda: "cmd=blpop" in primary.call("CLIENT LIST").decode())
    limit_files(primary, ROOM_BYTES)
    writer = primary.connect()
    writer.send("SET", "lost", TOO_LARGE)
    assert writer.is_closed()
    assert waiter.read().message.startswith("MISCONF")
    assert primary.call("EXISTS lost").message.startswith("MISCONF")
    primary.kill()
    primary.start()
    replica.start()
    wait_for(lambda: primary.call("MGET kept lost") == [b"1", None])


def test_a_replica_follows_a_member_that_was_emptied_while_it_was_away(group):
    primary, (replica,) = group.primary, group.replicas
    primary.call("SET drained 1")
    replica.stop()
    assert primary.call("FLUSHALL") == "OK"
    primary.stop()
    primary.start()
    replica.start()
    wait_until_in_sync(primary)
    assert replica.call("DBSIZE") == 0
    wait_for(lambda: all(view_of(sentinel)["flags"] == "master" for sentinel in group.sentinels))


@pytest.mark.parametrize(
    ("evidence", "can_remove", "is_misleading"),
    [("aof", False, True), ("aof", True, False), ("", False, False)],
)
def test_a_file_lies_only_if_it_names_evidence_and_can_be_neither_saved_nor_removed(
    tmp_path, monkeypatch, evidence, can_remove, is_misleading
):
    def refuse(*_):
        raise OSError(30, "Read-only file system")

    file = IdentityFile(lambda: str(tmp_path / "dump.rdb"))
    file.save({"evidence": evidence})
    with monkeypatch.context() as patch:
        patch.setattr(files, "replace_file", refuse)
        if not can_remove:
            patch.setattr(os, "unlink", refuse)
        file.save({"evidence": "newer"})
    assert (file.is_misleading, bool(file.read())) == (is_misleading, not can_remove)
    file.save({"evidence": "newer"})
    assert (file.is_misleading, file.error) == (False, "")
