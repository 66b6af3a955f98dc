import os
import re
import signal
import time

import pytest

from tests.support.datasets import (
    AOF,
    DEBUG,
    contents,
    fill,
    last_increment,
    persistence,
    refusal,
    restart,
    wait_for_children,
)
from tests.support.rdb_samples import VALUES, rdb_file, record
from tests.support.resp import Error, pack
from tests.support.waiting import wait_for


def part_names(server):
    return sorted(path.name for path in (server.folder / "appendonlydir").glob("*.[ar][od][fb]"))


def with_log(servers, log, *arguments):
    """A node, not started yet, whose AOF is one increment."""
    server = servers.prepare(*AOF, *arguments)
    folder = server.folder / "appendonlydir"
    folder.mkdir()
    (folder / "appendonly.aof.manifest").write_text("file appendonly.aof.1.incr.aof seq 1 type i\n")
    last_increment(server).write_bytes(log)
    return server


@pytest.mark.parametrize(("policy", "preamble"), [("always", "yes"), ("everysec", "no"), ("no", "yes")])
def test_every_type_comes_back_from_the_log_and_from_a_rewrite(servers, policy, preamble):
    server = servers.start(*AOF, *DEBUG, "--appendfsync", policy, "--aof-use-rdb-preamble", preamble)
    fill(server)
    before = contents(server)
    assert contents(restart(server)) == before
    assert server.call("BGREWRITEAOF") == "Background append only file rewriting started"
    wait_for_children(server)
    base = f"appendonly.aof.2.base.{'rdb' if preamble == 'yes' else 'aof'}"
    assert part_names(server) == [base, "appendonly.aof.2.incr.aof"]
    assert server.call("DEBUG LOADAOF") == "OK"
    assert contents(server) == before
    assert contents(restart(server)) == before


def test_writes_around_a_rewrite_and_a_restart_stay_in_their_database(servers):
    server = servers.start(*AOF)
    client = server.connect()
    client("SELECT 3")
    for command in ("INCR n", "BGREWRITEAOF", "INCR n"):
        client(command)
    restart(server).call("SET zero 0")
    client = restart(server).connect()
    assert [client("KEYS *"), client("SELECT 3"), client("GET n")] == [[b"zero"], "OK", b"2"]


@pytest.mark.parametrize("command", ["BGREWRITEAOF", "CONFIG SET appendonly yes"])
def test_a_rewrite_asked_for_inside_a_transaction_does_not_split_it(servers, command):
    server = servers.start(*(AOF if command == "BGREWRITEAOF" else ()))
    client = server.connect()
    for step in ("MULTI", "INCR n", command, "INCR n", "EXEC"):
        client(step)
    wait_for_children(server)
    assert restart(server, *AOF).call("GET n") == b"2"


def test_a_key_does_not_expire_part_way_through_the_replay(servers):
    log = pack("SET k 1 PXAT 5") + pack("INCR k") + pack("PERSIST k") + pack("SET gone 1 PXAT 5")
    assert with_log(servers, log).start().call("MGET k gone") == [b"2", None]


def test_replaced_files_can_be_kept_and_are_listed_newest_first(servers):
    server = servers.start(*AOF, "--aof-disable-auto-gc", "yes")
    server.call("BGREWRITEAOF")
    wait_for_children(server)
    lines = (server.folder / "appendonlydir/appendonly.aof.manifest").read_text().splitlines()
    history = [line.split()[1] for line in lines if line.endswith("type h")]
    assert history == ["appendonly.aof.1.incr.aof", "appendonly.aof.1.base.rdb"]
    server.call("CONFIG SET aof-disable-auto-gc no")
    assert part_names(server) == ["appendonly.aof.2.base.rdb", "appendonly.aof.2.incr.aof"]


def test_growth_starts_a_rewrite(servers):
    server = servers.start(*AOF, "--auto-aof-rewrite-min-size", "10kb")
    for _ in range(3):
        server.call("SET", "k", "v" * 4000)
    wait_for(lambda: "appendonly.aof.2.base.rdb" in part_names(server))
    assert int(persistence(server, "aof_current_size")) < 10_000


def test_switching_on_at_run_time_takes_in_old_and_new_writes(servers):
    server = servers.start(*AOF)
    client = server.connect()
    for command in ("SET stale 1", "CONFIG SET appendonly no", "DEL stale", "INCR n"):
        client(command)
    client("CONFIG SET appendonly yes rdb-key-save-delay 200000")
    client("INCR n")
    wait_for_children(server)
    client("INCR n")
    assert restart(server).call("MGET stale n") == [None, b"3"]


def test_a_stop_before_the_first_rewrite_has_ended_loses_nothing(servers):
    server = servers.start("--rdb-key-save-delay", 30_000_000)
    client = server.connect()
    for command in ("INCR n", "CONFIG SET appendonly yes", "INCR n", "CONFIG SET rdb-key-save-delay 0"):
        client(command)
    assert server.stop() == 0
    assert server.start(*AOF).call("GET n") == b"2"


def test_a_failed_rewrite_loses_nothing(servers):
    server = servers.start(*AOF, "--rdb-key-save-delay", 30_000_000)
    client = server.connect()
    client("INCR n")
    client("BGREWRITEAOF")
    assert client("BGREWRITEAOF") == Error("ERR Background append only file rewriting already in progress")
    assert client("BGSAVE SCHEDULE") == "Background saving scheduled"
    client("CONFIG SET rdb-key-save-delay 0")
    os.kill(int(re.findall(r"rewriting started by pid (\d+)", server.log())[-1]), signal.SIGKILL)
    wait_for(lambda: persistence(server, "aof_last_bgrewrite_status") == "err")
    client("INCR n")
    wait_for((server.folder / "dump.rdb").exists)
    assert restart(server).call("GET n") == b"2"


def test_a_snapshot_is_not_ignored_when_the_aof_is_first_switched_on(servers):
    server = servers.prepare(*AOF)
    (server.folder / "dump.rdb").write_bytes(rdb_file(record(b"k", VALUES["string"])))
    assert server.start().call("GET k") == b"plain"
    (server.folder / "dump.rdb").unlink()
    assert restart(server).call("GET k") == b"plain"


@pytest.mark.parametrize("preamble", [b"", rdb_file(record(b"n", b"\0\x010"), header=b"REDIS0009")], ids=len)
def test_a_single_file_from_redis_6_is_moved_into_the_folder(servers, preamble):
    server = servers.prepare(*AOF)
    (server.folder / "appendonly.aof").write_bytes(preamble + pack("INCR n") + pack("INCR n")[:-3])
    assert server.start().call("INCR n") == 2
    assert not (server.folder / "appendonly.aof").exists()
    assert restart(server).call("GET n") == b"2"


@pytest.mark.parametrize(
    "tail", [pack("INCR n")[:-2], bytes(5000), pack("MULTI") + pack("INCR n")], ids=["cut", "zeros", "multi"]
)
def test_an_unfinished_tail_is_moved_to_a_side_file(servers, tail):
    server = with_log(servers, pack("INCR n") + tail)
    assert "Unexpected end of file" in refusal(server, "--aof-load-truncated", "no")
    assert server.start().call("INCR n") == 2
    (side_file,) = (server.folder / "appendonlydir").glob("*.trimmed-*")
    assert side_file.read_bytes() == tail
    assert side_file.name in server.log()
    assert restart(server).call("GET n") == b"2"


@pytest.mark.parametrize(
    "damage", [b"\0\0\0", pack("JSON.SET k $ 1"), pack("GET"), pack("SELECT 99")], ids=repr
)
def test_damage_in_the_middle_refuses_start_up_and_gives_the_offset(servers, damage):
    log = pack("INCR n") + damage + pack("INCR n")
    server = with_log(servers, log)
    assert f"offset {len(pack('INCR n'))}" in refusal(server)
    assert last_increment(server).read_bytes() == log


def test_a_command_that_fails_is_logged_and_passed_over_unless_told_to_panic(servers):
    server = with_log(servers, pack("INCR n") + pack("LPUSH n x") + pack("INCR n"))
    assert server.start().call("GET n") == b"2"
    assert "WRONGTYPE" in server.log()
    server.kill()
    assert "Fatal error" in refusal(server, "--propagation-error-behavior", "panic")


def test_only_the_last_file_may_be_trimmed(servers):
    server = with_log(servers, pack("INCR n")[:-1])
    with (server.folder / "appendonlydir/appendonly.aof.manifest").open("a") as manifest:
        manifest.write("file later seq 2 type i\n")
    assert "No such file" in refusal(server)
    last_increment(server).write_bytes(pack("INCR n"))
    assert "not the last" in refusal(server)


def test_files_whose_manifest_is_lost_are_not_written_over(servers):
    server = with_log(servers, pack("INCR n"))
    (server.folder / "appendonlydir/appendonly.aof.manifest").unlink()
    assert "Restore the manifest" in refusal(server)


def test_two_nodes_cannot_share_an_aof(servers):
    first = servers.start(*AOF)
    assert "a running node is using" in refusal(servers.prepare(*AOF, "--dir", first.folder))


def test_the_folder_cannot_be_changed_under_an_open_aof(servers, tmp_path):
    server = servers.start(*AOF, "--enable-protected-configs", "yes")
    assert "appendonly" in server.call("CONFIG", "SET", "dir", tmp_path).message


def test_timestamps_are_noted_when_asked_for(servers):
    server = servers.start(*AOF, "--aof-timestamp-enabled", "yes")
    before_s = int(time.time())
    server.call("SET k v")
    assert before_s <= int(re.match(rb"#TS:(\d+)\r\n", last_increment(server).read_bytes())[1]) <= time.time()
    assert restart(server).call("GET k") == b"v"


def test_reloading_while_the_first_base_is_written_leaves_files_that_match_the_data(servers):
    server = servers.start(*AOF, *DEBUG)
    client = server.connect()
    for command in ("SET logged 1", "CONFIG SET appendonly no", "SET unlogged 1"):
        client(command)
    client("CONFIG SET appendonly yes rdb-key-save-delay 30000000")
    client("CONFIG SET rdb-key-save-delay 0")
    assert [client("DEBUG LOADAOF"), client("KEYS *")] == ["OK", [b"logged"]]
    wait_for_children(server)
    assert restart(server).call("KEYS *") == [b"logged"]
