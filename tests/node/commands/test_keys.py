import itertools

import pytest


@pytest.mark.parametrize("first", ["PERSIST k", "EXPIREAT k 9000000000"])
def test_expire_conditions(both, first):
    both("SET k v")
    for deadline, condition in itertools.product(
        (8 * 10**9, 9 * 10**9, 10**10), ("NX", "XX", "GT", "LT", "XX LT")
    ):
        both(first)
        both(f"EXPIREAT k {deadline} {condition}")
        both("EXPIRETIME k")


def test_expire_refuses_bad_arguments(both):
    for arguments in ["x", "1 NX XX", "1 GT LT", "1 soon", "9223372036854775807", "-9223372036854775808"]:
        both.fails(f"EXPIRE k {arguments}")


def test_a_deadline_in_the_past_deletes(both):
    both("MSET a 1 b 2")
    both("EXPIRE a -1")
    both("PEXPIREAT b 0")
    both("DBSIZE")
    both("TTL a")


def test_rename_move_and_copy_carry_the_deadline(both):
    both("SET a v EXAT 9999999999")
    both("SET taken v")
    both("RENAMENX a taken")
    both("RENAME a a")
    both("RENAME a b")
    both("COPY b taken")
    both("COPY b taken REPLACE")
    both("COPY b c DB 1")
    both("MOVE taken 1")
    both("SWAPDB 0 1")
    both.sorted("KEYS *")
    both("EXPIRETIME c")
    both("EXPIRETIME taken")
    for command in ["RENAME missing b", "MOVE c 0", "MOVE c 16", "COPY c c", "SELECT 16", "SWAPDB 0 x"]:
        both.fails(command)


def test_counting_keys(both):
    both("MSET a 1 b 2 c 3")
    both("EXISTS a a missing")
    both("TOUCH a missing")
    both("TYPE a")
    both("DEL a a")
    both("UNLINK b missing")
    both("RANDOMKEY")
    both("FLUSHDB ASYNC")
    both("RANDOMKEY")
    both.fails("FLUSHALL NOW")


def test_scan_filters_by_pattern_and_type(node):
    client = node.client()
    client.mset({f"s{number}": 1 for number in range(500)})
    client.rpush("s1-list", 1)
    expected = [f"s{number}".encode() for number in range(500) if str(number).startswith("1")]
    assert sorted(client.scan_iter("s1*", _type="string")) == sorted(expected)


def test_scan_refuses_bad_arguments(both):
    for arguments in ["x", "18446744073709551616", "0 COUNT 0", "0 COUNT", "0 COUNT x", "0 LIMIT 1"]:
        both.fails(f"SCAN {arguments}")


def test_a_key_can_expire_in_five_years(node):
    node.call("SET k v")
    assert node.call("EXPIRE k 157680000") == 1
    assert 157679900 < node.call("TTL k") <= 157680000


def test_a_pattern_with_many_stars_does_not_backtrack(node):
    # Trying every split would take days, so an answer before the client's deadline shows that it does not.
    node.call("SET", "a" * 60, "v")
    assert node.call("KEYS a*a*a*a*a*a*a*a*a*a*a*a*b") == []
