import pytest

from tests.support.resp import Error


@pytest.mark.parametrize("fill", ["RPUSH k 3 10 1 2", "SADD k 3 10 1 2", "ZADD k 1 3 2 10 3 1 4 2"])
def test_sorting_by_value_and_by_other_keys(both, fill):
    both(fill)
    both("MSET weight_1 5 weight_2 5 weight_3 -1 name_1 one name_10 ten")
    both("HSET row_2 rank 1")
    for options in [
        *("", "DESC LIMIT 1 2", "ALPHA", "BY weight_*", "BY row_*->rank DESC", "BY nosort DESC LIMIT 1 -1"),
        *("GET # GET name_* GET row_*->rank GET fixed", "LIMIT 9 1"),
    ]:
        both(f"SORT_RO k {options}")
        both(f"SORT k {options} STORE out")
        both("LRANGE out 0 -1")


def test_what_cannot_be_sorted_is_refused(both):
    both("RPUSH l 1 x")
    both("SET s v")
    for line in ["SORT l", "SORT s", "SORT_RO l ALPHA STORE out", "SORT l LIMIT 1", "SORT l LIMIT x 1"]:
        both.fails(line)


def test_patterns_need_access_to_every_key(servers):
    client = servers.start().connect()
    client("RPUSH l 1")
    client("ACL SETUSER narrow on nopass +@all ~l")
    client("AUTH narrow any")
    assert client("SORT l BY nosort") == [b"1"]
    assert client("SORT l GET secret*") == Error(
        "ERR GET option of SORT denied due to insufficient ACL permissions."
    )
    assert client("SORT l STORE l STORE other").message.startswith("NOPERM")
