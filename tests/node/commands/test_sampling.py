"""SRANDMEMBER, HRANDFIELD and ZRANDMEMBER with a negative count, which allows repeats."""

import pytest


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
