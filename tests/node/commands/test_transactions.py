import pytest

from tests.support.resp import Error
from tests.support.waiting import wait_for


def test_an_error_while_running_does_not_stop_the_rest(both):
    both("MULTI")
    for command in ["SET k v", "INCR k", "SETEX other 100 v", "PUBLISH news hello", "BLPOP none 0", "GET k"]:
        both(command)
    both("EXEC")


def test_an_error_while_queueing_discards_everything(both):
    both("MULTI")
    both("SET k v")
    both.fails("GET")
    both.fails("EXEC")
    both("EXISTS k")
    both.fails("EXEC")
    both.fails("DISCARD")


def test_multi_cannot_be_nested(node):
    client = node.connect()
    assert client("MULTI") == "OK"
    assert client("MULTI") == Error("ERR MULTI calls can not be nested")
    assert client("WATCH k") == Error("ERR WATCH inside MULTI is not allowed")
    assert client("EXEC") == []


@pytest.mark.parametrize(
    "change",
    [
        "SET k v",
        "DEL k",
        "EXPIRE k 100",
        "FLUSHALL",
        "SWAPDB 0 1",
        "RENAME k j",
        "GET k",
        "SET j v",
        "PERSIST k",
    ],
)
def test_watch_notices_changes_and_nothing_else(both, change):
    both("SET k v")
    both("WATCH k")
    both(change)
    both("MULTI")
    both("PING")
    both("EXEC")


def test_a_watched_key_that_expires_counts_as_changed(node):
    watcher = node.connect(3)

    def watches_a_living_key():
        watcher("UNWATCH")
        watcher("SET k v PX 200")
        return watcher("WATCH k") == "OK" and watcher("EXISTS k")

    wait_for(watches_a_living_key)
    wait_for(lambda: not node.call("EXISTS k"))
    assert [watcher("MULTI"), watcher("EXEC")] == ["OK", None]


def test_setex_and_publish_work_inside_multi(node):
    listener, client = node.connect(), node.connect()
    listener("SUBSCRIBE news")
    for line in ["MULTI", "SETEX k 1000 v", "PUBLISH news hello"]:
        client(line)
    assert client("EXEC") == ["OK", 1]
    assert listener.read() == [b"message", b"news", b"hello"]
    assert 900 < client("TTL k") <= 1000
