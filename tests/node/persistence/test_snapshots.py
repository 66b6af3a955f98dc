import os
import re
import signal

import pytest

from tests.support.datasets import DEBUG, contents, fill, persistence, refusal, restart, wait_for_children
from tests.support.rdb_samples import VALUES, rdb_file, record
from tests.support.resp import Error
from tests.support.waiting import DEADLINE_S, wait_for

RARELY = ("--save", "3600 1000000")


def start_slow_bgsave(server):
    """Return the child's process id."""
    client = server.connect()
    client("MSET", *(word for number in range(1000) for word in (number, "v")))
    client("CONFIG SET rdb-key-save-delay 100000")
    assert client("BGSAVE") == "Background saving started"
    client("CONFIG SET rdb-key-save-delay 0")  # Only that child is slow.
    return int(re.findall(r"saving started by pid (\d+)", server.log())[-1])


def data_files(server):
    return sorted(path.name for path in server.folder.iterdir() if path != server.log_path)


@pytest.mark.parametrize("command", ["SAVE", "BGSAVE"])
def test_a_snapshot_brings_every_type_back_after_a_crash(servers, command):
    server = servers.start(*DEBUG)
    fill(server)
    before = contents(server)
    assert persistence(server, "rdb_changes_since_last_save") != "0"
    server.call(command)
    wait_for_children(server)
    assert persistence(server, "rdb_changes_since_last_save") == "0"
    assert data_files(server) == ["dump.rdb"]
    assert contents(restart(server)) == before
    assert server.call("DEBUG RELOAD") == "OK"
    assert contents(server) == before


def test_a_save_point_takes_a_snapshot_unasked(servers):
    server = servers.start("--save", "1 2")
    started_s = server.call("LASTSAVE")
    server.call("MSET a 1 b 2")
    wait_for(lambda: server.call("LASTSAVE") > started_s)
    assert restart(server).call("MGET a b") == [b"1", b"2"]


@pytest.mark.parametrize(
    ("options", "shutdown", "kept"),
    [(RARELY, None, True), (RARELY, "NOSAVE", False), ((), "SAVE", True), ((), None, False)],
)
def test_shutdown_saves_when_there_are_save_points_or_when_told_to(servers, options, shutdown, kept):
    server = servers.start(*options)
    server.call("SET k v")
    if shutdown:
        server.connect().send("SHUTDOWN", shutdown)
    assert (server.process.wait(DEADLINE_S) if shutdown else server.stop()) == 0
    assert server.start().call("EXISTS k") == kept


def test_a_node_that_cannot_save_stays_up(servers):
    server = servers.start(*RARELY)
    server.call("SET k v")
    (server.folder / "dump.rdb").mkdir()
    assert isinstance(server.call("SHUTDOWN"), Error)
    assert server.call("GET k") == b"v"
    assert data_files(server) == ["dump.rdb"]


def test_a_background_save_holds_the_data_as_it_was_when_it_began(servers):
    server = servers.start("--rdb-key-save-delay", 100_000)
    client = server.connect()
    client("SET k before")
    client.sock.sendall(b"BGSAVE\r\nBGSAVE\r\nSAVE\r\nSET k after\r\n")
    refused = Error("ERR Background save already in progress")
    assert [client.read() for _ in range(4)] == ["Background saving started", refused, refused, "OK"]
    wait_for_children(server)
    assert persistence(server, "rdb_changes_since_last_save") == "1"
    assert restart(server).call("GET k") == b"before"


def test_a_node_killed_during_a_save_restarts_while_its_child_lives_on(servers):
    server = servers.start("--appendonly", "yes")
    child_pid = start_slow_bgsave(server)
    wait_for(lambda: f"temp-{child_pid}.rdb" in data_files(server))
    os.kill(child_pid, signal.SIGSTOP)
    try:
        assert restart(server).call("DBSIZE") == 1000
    finally:
        os.kill(child_pid, signal.SIGCONT)
    wait_for(lambda: data_files(server) == ["appendonlydir"], "the orphan to give up and tidy up")


def test_a_killed_child_stops_writes_until_a_save_succeeds(servers):
    server = servers.start(*RARELY)
    child_pid = start_slow_bgsave(server)
    (server.folder / "dump.rdb").mkdir()  # The node tries again unasked, and must not succeed yet.
    os.kill(child_pid, signal.SIGKILL)
    wait_for(lambda: persistence(server, "rdb_last_bgsave_status") == "err")
    assert "terminated by signal 9" in server.log()
    client = server.connect()
    assert client("SET k v").message.startswith("MISCONF ")
    client("CONFIG SET stop-writes-on-bgsave-error no")
    assert client("SET k v") == "OK"
    client("CONFIG SET stop-writes-on-bgsave-error yes")
    (server.folder / "dump.rdb").rmdir()
    wait_for(lambda: client("SET k v") == "OK")
    assert data_files(server) == ["dump.rdb"]


def test_flushall_ends_a_running_save_so_that_the_keys_do_not_come_back(servers):
    server = servers.start(*RARELY)
    start_slow_bgsave(server)
    server.call("FLUSHALL")
    assert persistence(server, "rdb_bgsave_in_progress") == "0"
    assert server.call("SET k v") == "OK"
    assert restart(server).call("DBSIZE") == 0


def test_clients_get_loading_and_a_stop_meanwhile_leaves_the_file_alone(servers):
    server = servers.prepare(*RARELY, "--key-load-delay", 50_000)
    data = rdb_file(*(record(b"%d" % number, VALUES["string"]) for number in range(5000)))
    (server.folder / "dump.rdb").write_bytes(data)
    server.start(ready=False)
    assert wait_for(lambda: server.call("GET 1"), ignoring=OSError).message.startswith("LOADING ")
    assert persistence(server, "loading_total_bytes") == str(len(data))
    assert server.stop() == 0
    assert (server.folder / "dump.rdb").read_bytes() == data


def test_keys_that_expired_while_the_node_was_down_are_gone(servers):
    server = servers.start(*DEBUG)
    client = server.connect()
    client("DEBUG SET-ACTIVE-EXPIRE 0")
    client("SET stays v")
    client("SET goes v PX 1")
    client("SAVE")
    info = restart(server).info("persistence")
    assert (info["rdb_last_load_keys_loaded"], info["rdb_last_load_keys_expired"]) == ("1", "1")
    assert server.call("DBSIZE") == 1


def test_use_counts_survive_a_restart(servers):
    server = servers.start("--maxmemory-policy", "allkeys-lfu", "--lfu-decay-time", 0)
    server.call("SET k v")
    server.call("RESTORE", "k", 0, server.call("DUMP k"), "REPLACE", "FREQ", 77)
    server.call("SAVE")
    assert restart(server).call("OBJECT FREQ k") == 77


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (rdb_file(record(b"k", VALUES["hash"]))[:-1] + b"?", "CRC error"),
        (rdb_file(record(b"k", b"\7\0")), "a module's value"),
        (rdb_file(b"\xf5\3bad"), "function"),
        (b"", "ends too soon"),
    ],
    ids=["checksum", "module", "function", "empty"],
)
def test_a_bad_snapshot_refuses_start_up_and_is_left_alone(servers, data, reason):
    server = servers.prepare(*RARELY)
    (server.folder / "dump.rdb").write_bytes(data)
    assert reason in refusal(server)
    assert (server.folder / "dump.rdb").read_bytes() == data


def test_a_failed_reload_keeps_the_data(servers):
    server = servers.start(*DEBUG)
    server.call("SET k v")
    (server.folder / "dump.rdb").write_bytes(b"REDIS0010\0")
    assert isinstance(server.call("DEBUG RELOAD NOSAVE"), Error)
    assert server.call("GET k") == b"v"


def test_a_node_with_an_empty_dbfilename_starts_and_cannot_save(servers):
    server = servers.start("--dbfilename", "")
    assert isinstance(server.call("SAVE"), Error)
    assert data_files(server) == []


def test_a_node_whose_launcher_ignores_sigchld_still_saves_in_the_background(servers):
    server = servers.prepare()
    inherited = signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    try:
        server.start(ready=False)
    finally:
        signal.signal(signal.SIGCHLD, inherited)
    wait_for(lambda: server.call("BGSAVE") == "Background saving started", ignoring=OSError)
    wait_for(lambda: "terminated with success" in server.log() or server.process.poll() is not None)
    assert data_files(server) == ["dump.rdb"]
