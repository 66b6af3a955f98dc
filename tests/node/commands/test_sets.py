from collections import Counter

import pytest


def test_integers_come_in_numeric_order_and_keep_it_when_text_joins(both):
    for line in ["SADD s 10 -3 2", "SADD s a 1", "SREM s a"]:
        both(line)
        both("SMEMBERS s")
        both("OBJECT ENCODING s")


def test_algebra_treats_a_missing_key_as_empty(both):
    both("SADD", "a", *range(700))
    both("SADD b 5 699 700 x")
    for name in ("SINTER", "SUNION", "SDIFF"):
        for keys in ("a b", "b a", "a a", "b missing", "missing b"):
            both.sorted(f"{name} {keys}")
            both(f"{name}STORE out {keys}")
            both("EXISTS out")
    both("SINTERCARD 2 a b LIMIT 1")


def test_a_key_of_another_type_is_an_error_even_after_a_missing_one(both):
    both("SET text v")
    both.fails("SINTER missing text")
    both.fails("SDIFFSTORE out missing text")


@pytest.mark.parametrize("size", [10, 1000])
def test_spop_takes_each_member_once(node, size):
    client = node.connect()
    client("SADD", "s", *range(size))
    taken = [
        client("SPOP s"),
        *client("SPOP s 3"),
        *client("SPOP", "s", size // 2),
        *client("SPOP", "s", size),
    ]
    assert sorted(map(int, taken)) == list(range(size))
    assert client("EXISTS s") == 0


def test_picks_are_spread_evenly(node):
    client = node.connect()
    client("SADD", "s", *range(2000))
    tenths = Counter(int(member) // 200 for _ in range(200) for member in client("SRANDMEMBER s 50"))
    assert all(750 < tenths[tenth] < 1250 for tenth in range(10))  # Eight standard deviations.


@pytest.mark.parametrize(("add", "scan"), [("SADD", "SSCAN"), ("HSET", "HSCAN"), ("ZADD", "ZSCAN")])
def test_a_scan_finds_every_element_that_stays_while_others_come(node, add, scan):
    client = node.connect()
    words_each = 1 if add == "SADD" else 2

    def put(numbers):
        client(add, "k", *(number for number in numbers for _ in range(words_each)))

    put(range(1000))
    cursor, seen, added = 0, set(), 1000
    while True:
        cursor, found = client(scan, "k", cursor, "COUNT", 50)
        seen.update(map(int, found))
        assert len(found) < 300 * words_each
        if cursor == b"0":
            break
        put(range(added, added + 40))
        added += 40
    assert seen >= set(range(1000))
