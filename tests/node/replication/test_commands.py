import subprocess

import pytest

from tests.support.pairs import (
    Writer,
    assert_same_data,
    start_pair,
    sync_counts,
    wait_for_field,
    wait_for_link,
)
from tests.support.resp import Error
from tests.support.servers import require_program


@pytest.fixture(scope="module")
def pair(module_servers):
    return start_pair(module_servers, "--appendonly", "yes")


def test_bad_arguments_get_the_usual_errors(both):
    for command in (
        "REPLICAOF localhost 70000",
        "REPLCONF listening-port",
        "REPLCONF nonsense 1",
        "REPLCONF rdb-filter-only keys",
        "WAIT x 0",
        "WAIT 0 -1",
        "WAITAOF 2 0 0",
        "WAITAOF 0 -1 0",
        "WAITAOF 1 0 0",
        "FAILOVER",
        "FAILOVER ABORT",
        "FAILOVER TIMEOUT 0",
        "FAILOVER TO localhost",
    ):
        both.fails(command)
    both("REPLICAOF NO ONE")
    both("WAIT 0 0")
    both("WAIT 1 1")
    both("WAITAOF 0 0 0")


def test_an_announced_address_cannot_add_fields_to_info(node):
    assert isinstance(node.call("REPLCONF", "ip-address", "a,port=1"), Error)


def test_wait_counts_only_replicas_that_have_the_write(pair):
    primary, replica = pair
    client = primary.connect()
    client("SET k 1")
    assert client("WAIT 1 0") == 1
    replica.pause()
    client("SET k 2")
    assert client("WAIT 1 20") == 0
    client.send("WAIT 1 0")
    replica.resume()
    assert client.read() == 1
    assert replica.call("GET k") == b"2"


def test_waitaof_counts_the_disks_that_have_the_write(pair):
    primary, replica = pair
    client = primary.connect()
    client("SET k 1")
    assert client("WAITAOF 1 1 0") == [1, 1]
    replica.pause()
    client("SET k 2")
    assert client("WAITAOF 1 0 0") == [1, 0]
    replica.resume()


def test_redis_cli_downloads_a_snapshot(pair, tmp_path):
    primary, _ = pair
    primary.call("SET downloaded 1")
    command = [require_program("redis-cli"), "-p", str(primary.port)]
    subprocess.run([*command, "--rdb", tmp_path / "all.rdb"], check=True, capture_output=True)
    subprocess.run([*command, "--functions-rdb", tmp_path / "code.rdb"], check=True, capture_output=True)
    assert b"downloaded" in (tmp_path / "all.rdb").read_bytes()
    assert b"downloaded" not in (tmp_path / "code.rdb").read_bytes()
    subprocess.run(
        [require_program("redis-check-rdb"), tmp_path / "all.rdb"], check=True, capture_output=True
    )


def test_failover_swaps_roles_under_writes_and_loses_none(servers):
    old, new = start_pair(servers)
    client, acknowledged = old.connect(), []

    def write(number):
        if client("RPUSH", "log", number) == number + 1:
            acknowledged.append(b"%d" % number)

    with Writer(write) as writer:
        writer.wait_for_more(20)
        assert old.call("FAILOVER") == "OK"
        wait_for_link(old)
    assert new.call("LRANGE log 0 -1") == acknowledged
    assert_same_data(new, old)
    assert sync_counts(new) == (0, 1)


def test_a_failover_that_times_out_or_is_aborted_lets_writes_go_on(pair):
    primary, replica = pair
    replica.pause()
    primary.call("SET k 1")
    assert primary.call("FAILOVER TIMEOUT 50") == "OK"
    assert primary.call("SET k 2") == "OK"
    assert primary.call("FAILOVER", "TO", "127.0.0.1", replica.port, "TIMEOUT", 10, "FORCE") == "OK"
    wait_for_field(primary, "master_failover_state", "failover-in-progress")
    assert primary.call("FAILOVER ABORT") == "OK"
    assert primary.call("SET k 3") == "OK"
    replica.resume()
    assert_same_data(primary, replica)
