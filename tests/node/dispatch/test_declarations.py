import pytest

import node.commands
from node.dispatch.table import load_commands


@pytest.mark.parametrize(
    ("requests", "expected"),
    [
        ("GET k, SET k v, SET k v KEEPTTL, SETNX k v, MSET k v, MSETNX k v, RPUSH k a, INCR k", False),
        ("DEL k, SET k v ex 1, SETEX k 1 v, EXPIRE k 1, LPOP k, SINTERSTORE k a, LMOVE k a LEFT LEFT", True),
        ("EVAL s 1 k, RENAME a k, FLUSHALL", True),
    ],
)
def test_a_command_knows_whether_it_may_delete_a_key(requests, expected):
    commands = load_commands("node.commands", node.commands.__path__[0])
    for args in map(bytes.split, requests.encode().split(b",")):
        assert commands[args[0].lower()].may_delete(args) is expected, args
