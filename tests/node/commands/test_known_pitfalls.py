"""Cases on which other Redis-compatible servers have failed their users."""

import pytest

from tests.support.resp import Error, Tagged


def test_resp3_scores_come_as_pairs_with_doubles_inside_exec_too(node):
    client = node.connect(3)
    client("ZADD z 1 a 2.5 b")
    expected = "[[b'a', 1.0], [b'b', 2.5]]"
    assert repr(client("ZRANGE z 0 -1 WITHSCORES")) == expected
    client("MULTI")
    client("ZRANGE z 0 -1 WITHSCORES")
    assert repr(client("EXEC")[0]) == expected


def test_setex_and_publish_work_inside_multi(node):
    listener, client = node.connect(), node.connect()
    listener("SUBSCRIBE news")
    for line in ["MULTI", "SETEX k 1000 v", "PUBLISH news hello"]:
        client(line)
    assert client("EXEC") == ["OK", 1]
    assert listener.read() == [b"message", b"news", b"hello"]
    assert 900 < client("TTL k") <= 1000


def test_a_key_can_expire_in_five_years(node):
    node.call("SET k v")
    assert node.call("EXPIRE k 157680000") == 1
    assert 157679900 < node.call("TTL k") <= 157680000


def test_a_resp3_subscriber_may_run_any_command(node):
    client = node.connect(3)
    assert client("SUBSCRIBE news") == Tagged(">", [b"subscribe", b"news", 1])
    assert [client("SET k v"), client("GET k")] == ["OK", b"v"]


def test_a_resp2_subscriber_gets_an_error_and_keeps_its_connection(node):
    client = node.connect()
    client("SUBSCRIBE news")
    assert client("GET k").message.startswith("ERR Can't execute 'get': only (P|S)SUBSCRIBE")
    node.call("PUBLISH news hello")
    assert client.read() == [b"message", b"news", b"hello"]


@pytest.mark.parametrize("line", ["LINSERT k BEFORE a b", "LPUSHX k a", "RPUSHX k a"])
def test_adding_only_to_an_existing_list_gives_zero_without_one(both, line):
    assert both(line) == 0
    assert both("EXISTS k") == 0


@pytest.mark.parametrize("line", ["INCRBY n 1_0", "INCRBY n ' 1'", "ZADD n nan a"])
def test_numbers_that_only_python_accepts_are_errors(both, line):
    both.fails(line)
    assert both("EXISTS n") == 0


def test_incrbyfloat_gives_the_digits_that_redis_does(both):
    both("SET n 150.5")
    assert both("INCRBYFLOAT n 100.3") == b"250.8"


def test_a_pattern_with_many_stars_does_not_backtrack(node):
    # Trying every split would take days, so an answer before the client's deadline shows that it does not.
    node.call("SET", "a" * 60, "v")
    assert node.call("KEYS a*a*a*a*a*a*a*a*a*a*a*a*b") == []


def test_a_value_above_the_limit_is_refused_from_its_header_alone(node):
    client = node.connect()
    client.sock.sendall(b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$536870913\r\n")
    assert client.read() == Error("ERR Protocol error: invalid bulk length")


@pytest.mark.parametrize(
    "line", ["SETRANGE k 536870912 x", "SETBIT k 4294967296 1", "BITFIELD k SET u8 4294967296 1"]
)
def test_a_string_above_the_limit_is_never_made(both, line):
    both.fails(line)
    assert both("EXISTS k") == 0


@pytest.mark.parametrize(
    ("fill", "pick"),
    [("SADD k a", "SRANDMEMBER"), ("HSET k a 1", "HRANDFIELD"), ("ZADD k 1 a", "ZRANDMEMBER")],
)
def test_a_vast_count_of_repeats_is_refused(node, fill, pick):
    node.call(fill)
    assert node.call(pick, "k", -9999999999).message.startswith("ERR value is out of range")
    assert node.call(pick, "k", 9999999999) == [b"a"]


def test_repeats_of_a_large_value_are_refused_before_they_are_written_out(node):
    node.call("HSET", "h", "f", "v" * 1_000_000)
    assert node.call("HRANDFIELD h -100000 WITHVALUES").message.startswith("ERR value is out of range")
