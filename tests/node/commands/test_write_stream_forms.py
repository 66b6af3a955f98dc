"""Data commands go to the write stream as outcomes, which involve no chance and no waiting."""

import pytest

from tests.support.resp import pack

FAR_MS = 4_000_000_000_000


@pytest.fixture(scope="module")
def logging_node(module_servers):
    return module_servers.start("--appendonly", "yes", "--appendfsync", "always")


@pytest.mark.parametrize(
    ("setup", "line", "expected"),
    [
        ("DEL k", f"SET k v EXAT {FAR_MS // 1000}", f"SET k v PXAT {FAR_MS}"),
        ("DEL k", f"set k v nx get pxat {FAR_MS}", f"set k v nx pxat {FAR_MS}"),
        ("SADD k a", "SPOP k", "SREM k a"),
        ("SADD k a b", "SPOP k 5", "DEL k"),
        ("HSET k f 1", "HINCRBYFLOAT k f 0.5", "HSET k f 1.5"),
        ("RPUSH k a b", "BRPOP missing k 0", "RPOP k"),
        ("RPUSH k a b", "BLMPOP 0 2 missing k LEFT COUNT 9", "LPOP k 2"),
        ("RPUSH k a b", "BLMOVE k k LEFT RIGHT 0", "LMOVE k k LEFT RIGHT"),
        ("RPUSH k a b", "BRPOPLPUSH k k 0", "RPOPLPUSH k k"),
        ("ZADD k 1 a", "BZPOPMIN k 0", "ZPOPMIN k"),
        ("ZADD k 1 a", "ZMPOP 1 k MAX COUNT 9", "ZPOPMAX k 1"),
    ],
)
def test_a_command_is_logged_as_its_outcome(logging_node, setup, line, expected):
    for each in ("FLUSHALL", setup, line):
        logging_node.call(each)
    (log_file,) = logging_node.folder.glob("appendonlydir/*.incr.aof")
    assert log_file.read_bytes().endswith(pack(expected))
