"""Snapshots and the AOF on a disk that has filled up."""

import resource

import pytest

from tests.support.datasets import AOF, last_increment, persistence, restart, wait_for_children
from tests.support.full_disk import ROOM_BYTES, TOO_LARGE, limit_files
from tests.support.resp import Error
from tests.support.waiting import wait_for

pytestmark = pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")


def assert_refuses_writes_until_there_is_room(server):
    client = server.connect()
    assert client("SET refused 1").message.startswith("MISCONF ")
    assert client("GET early") == b"1"
    limit_files(server, resource.RLIM_INFINITY)
    wait_for(lambda: client("SET late 1") == "OK", "writes to resume")


def test_a_snapshot_that_does_not_fit_leaves_the_last_one_whole(servers):
    server = servers.start("--save", "3600 1000000", "--rdbcompression", "no")
    server.call("SET early 1")
    server.call("SAVE")
    saved = (server.folder / "dump.rdb").read_bytes()
    limit_files(server, ROOM_BYTES)
    server.call("SET", "large", TOO_LARGE)
    assert isinstance(server.call("SAVE"), Error)
    server.call("BGSAVE")
    wait_for_children(server)
    assert (server.folder / "dump.rdb").read_bytes() == saved
    assert_refuses_writes_until_there_is_room(server)
    assert [path.name for path in server.folder.glob("*.rdb")] == ["dump.rdb"]
    assert restart(server).call("GET large") == TOO_LARGE


@pytest.mark.parametrize("policy", ["always", "everysec"])
def test_a_log_that_does_not_fit_stays_whole_and_catches_up(servers, policy):
    server = servers.start(*AOF, "--appendfsync", policy)
    server.call("SET early 1")
    logged = last_increment(server).read_bytes()
    limit_files(server, ROOM_BYTES)
    writer = server.connect()
    writer.send("SET", "large", TOO_LARGE)
    if policy == "always":
        assert writer.is_closed(), "a write that is not on the disk was acknowledged"
    else:
        assert writer.read() == "OK"
    assert persistence(server, "aof_last_write_status") == "err"
    wait_for(lambda: last_increment(server).read_bytes() == logged)
    assert_refuses_writes_until_there_is_room(server)
    assert restart(server).call("MGET early large refused late") == [b"1", TOO_LARGE, None, b"1"]


def test_an_aof_whose_first_base_does_not_fit_refuses_writes(servers):
    server = servers.start("--rdbcompression", "no")
    server.call("MSET", "early", 1, "large", TOO_LARGE)
    limit_files(server, ROOM_BYTES)
    server.call("CONFIG SET appendonly yes")
    wait_for(lambda: persistence(server, "aof_last_bgrewrite_status") == "err")
    assert_refuses_writes_until_there_is_room(server)
    assert restart(server, *AOF).call("MGET large late") == [TOO_LARGE, b"1"]
