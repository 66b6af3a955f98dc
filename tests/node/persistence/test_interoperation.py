import subprocess

import pytest

from tests.support.datasets import AOF, DEBUG, contents, copy_data, fill, wait_for_children
from tests.support.servers import require_program

DIRECTIONS = [("slotwise", "redis"), ("redis", "slotwise"), ("slotwise", "valkey"), ("valkey", "slotwise")]


@pytest.mark.parametrize(("writer", "reader"), DIRECTIONS)
def test_snapshots_and_aof_folders_pass_between_servers(servers, writer, reader):
    # Under `everysec` Redis answers a write before it is in the file, if the last sync is still running.
    source = servers.start(*AOF, *DEBUG, "--appendfsync", "no", kind=writer)

    def assert_opens_in_reader(*options):
        target = servers.prepare(*options, *DEBUG, "--sanitize-dump-payload", "yes", kind=reader)
        copy_data(source.folder, target)
        assert contents(target.start()) == contents(source)
        target.close()

    fill(source)
    assert_opens_in_reader(*AOF)
    for preamble in ("no", "yes"):
        source.call("CONFIG", "SET", "aof-use-rdb-preamble", preamble)
        source.call("BGREWRITEAOF")
        wait_for_children(source)
        source.call("RPUSH list after")
        assert_opens_in_reader(*AOF)
    source.call("SAVE")
    assert_opens_in_reader()


def test_the_checkers_of_redis_accept_our_files(servers):
    checkers = {
        require_program("redis-check-rdb"): "dump.rdb",
        require_program("redis-check-aof"): "appendonlydir/appendonly.aof.manifest",
    }
    server = servers.start(*AOF)
    fill(server)
    server.call("SAVE")
    for checker, path in checkers.items():
        result = subprocess.run([checker, server.folder / path], capture_output=True, text=True)
        assert result.returncode == 0, result.stdout
